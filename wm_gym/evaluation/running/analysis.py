"""Every exact figure of a policy, in one call."""

import math
from collections.abc import Callable
from typing import Any, Unpack

import numpy as np

from wm_gym import theory
from wm_gym._progress import shows_progress
from wm_gym.agents.record import Wrap
from wm_gym.agents.resolving import resolve
from wm_gym.agents.tables import table_of
from wm_gym.detectors.base import BaseDetector
from wm_gym.detectors.python import adapted
from wm_gym.envs.keywords import TaskKeywords, spelled_out
from wm_gym.model.policy import stationary_table
from wm_gym.theory.rates import delay_allowance, rate_caveat


@spelled_out
@shows_progress
def analyze(
    policy: Any,
    discount: float = 0.5,
    *,
    wrap: Wrap | None = None,
    **keywords: Unpack[TaskKeywords],
) -> dict[str, Any]:
    """Costs, rates and the paper's bounds for a stationary policy, with no simulation.

    `policy` and `wrap` are as for `simulate`. `keywords` are the environment's: they give the
    plant, the attacker and the detector. A figure that does not exist is None, and `notes` says
    which assumption failed. It also names the figures that are infinite, since JSON writes those
    as null too.
    """
    agent, task = resolve(policy, keywords, wrap)
    task.check_exact("analyze")
    task.check_no_truth("analyze")
    mdp = task.mdp
    table = stationary_table(mdp, table_of(agent))
    figures: dict[str, Any] = {
        "plant": task.name,
        "average_cost": theory.average_cost(mdp, table),
        "optimal_cost": theory.solve(mdp).cost,
        "control_loss": theory.control_loss(mdp, table),
        "discount": discount,
        "discounted_cost": theory.discounted_cost(mdp, table, discount),
        "optimal_discounted_cost": theory.solve(mdp, discount).cost,
        "scene_miss_rate": theory.scene_miss_rate(mdp, table),
        "evidence_rate": theory.evidence_rate(mdp, table),
        "certified_rate": theory.certificate(mdp, table).rate,
        "objective": theory.objective(mdp, table, task.detection_weight),
    }
    failures: dict[str, list[str]] = {}
    if caveat := rate_caveat(mdp, table):
        failures[caveat] = ["certified_rate"]
        if math.isinf(delay_allowance(mdp, table)):
            figures["certified_rate"] = None
    if task.audit_rate:
        audited = ["average_cost", "control_loss", "objective"]
        figures |= {name: task.with_audits(figures[name]) for name in audited}
        failures[f"with {task.audit_loss:g} for audits, which the rest leave out"] = audited

    def attempt(compute: Callable[[], Any], *names: str) -> None:
        try:
            figures.update(zip(names, compute(), strict=False))
        except (theory.AssumptionError, theory.TooLargeError) as error:
            figures.update(dict.fromkeys(names))
            failures.setdefault(str(error), []).extend(names)

    def attacker() -> Any:
        if len(stack := task.attacks()) != 1:
            raise theory.AssumptionError(f"exact analysis needs one attacker, not {len(stack)}")
        return stack[0].attacker

    def constants() -> tuple[float, int, bool]:
        return adapted(task.made_detector() or BaseDetector(math.inf)).paper_constants()

    def false_alarms() -> list[float]:
        c, m, full = constants()
        labels, _ = mdp.watched(full)
        sources, targets = np.nonzero(mdp.chain(table))
        nonzeros = len(np.unique(labels[sources] * mdp.n_states + labels[targets]))
        return [theory.false_alarm_bound(c, m, nonzeros)]

    def delay() -> list[float]:
        c, m, full = constants()
        return [theory.delay_bound(mdp, table, attacker(), c, m, full=full)]

    attempt(
        lambda: [float(mdp.start @ v) for v in theory.control_loss_slope(mdp, table, discount)],
        "printed_slope",
        "full_slope",
    )
    attempt(
        lambda: theory.doeblin(theory.state_action_kernel(mdp, table)),
        "doeblin_steps",
        "doeblin_mass",
    )
    attempt(lambda: [theory.attacked_cost(mdp, table, attacker())], "attacked_cost")
    attempt(
        lambda: [theory.information_rate(mdp, table, attacker(), full=f) for f in (False, True)],
        "information_rate_glr",
        "information_rate_glr_full",
    )
    attempt(false_alarms, "mtbfa_bound")
    attempt(delay, "delay_bound")

    if infinite := [name for name, value in figures.items() if value in (math.inf, -math.inf)]:
        failures["infinite, as some report is ruled out for an applied action"] = infinite
    notes = [f"the policy: {caveat}" for caveat in agent.notes]
    notes += [f"{', '.join(names)}: {why}" for why, names in failures.items()]
    return figures | {"notes": notes}
