"""What can be computed of a policy's table: its exact figures, and its worst attacker."""

import math
from collections.abc import Callable
from typing import Any, Unpack

import numpy as np

from wm_gym import theory
from wm_gym._defaults import CELLS, MTBFA
from wm_gym._files import PathLike
from wm_gym._progress import shows_progress
from wm_gym._specs import plain
from wm_gym.agents.agent import Agent, Wrap
from wm_gym.agents.record import warn_of
from wm_gym.agents.tables import table_of
from wm_gym.detectors.base import BaseDetector
from wm_gym.detectors.python import adapted
from wm_gym.envs.keywords import TaskKeywords, spelled_out
from wm_gym.evaluation.running.calibration import threshold_caveats
from wm_gym.evaluation.running.worst_case import best_scored, detectors_to_try
from wm_gym.evaluation.tasks.choosing import on_finite_task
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
    agent, settings = on_finite_task(policy, keywords, wrap)
    settings.check_exact("analyze")
    settings.check_no_truth("analyze")
    mdp = settings.mdp
    table = stationary_table(mdp, table_of(agent))
    figures: dict[str, Any] = {
        "plant": settings.name,
        "average_cost": theory.average_cost(mdp, table),
        "optimal_cost": theory.solve(mdp).cost,
        "control_loss": theory.control_loss(mdp, table),
        "discount": discount,
        "discounted_cost": theory.discounted_cost(mdp, table, discount),
        "optimal_discounted_cost": theory.solve(mdp, discount).cost,
        "scene_miss_rate": theory.scene_miss_rate(mdp, table),
        "evidence_rate": theory.evidence_rate(mdp, table),
        "certified_rate": theory.certificate(mdp, table).rate,
        "objective": theory.objective(mdp, table, settings.detection_weight),
    }
    failures: dict[str, list[str]] = {}
    if caveat := rate_caveat(mdp, table):
        failures[caveat] = ["certified_rate"]
        if math.isinf(delay_allowance(mdp, table)):
            figures["certified_rate"] = None
    if settings.audit_rate:
        audited = ["average_cost", "control_loss", "objective"]
        figures |= {name: settings.with_audits(figures[name]) for name in audited}
        failures[f"with {settings.audit_loss:g} for audits, which the rest leave out"] = audited

    def attempt(compute: Callable[[], Any], *names: str) -> None:
        try:
            figures.update(zip(names, compute(), strict=False))
        except (theory.AssumptionError, theory.TooLargeError) as error:
            figures.update(dict.fromkeys(names))
            failures.setdefault(str(error), []).extend(names)

    def attacker() -> Any:
        if len(stack := settings.attacks()) != 1:
            raise theory.AssumptionError(f"exact analysis needs one attacker, not {len(stack)}")
        return stack[0].attacker

    def constants() -> tuple[float, int, bool]:
        return adapted(settings.made_detector() or BaseDetector(math.inf)).paper_constants()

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


@spelled_out
@shows_progress
def exploit(
    policy: Any,
    mtbfa: float | None = None,
    *,
    cells: int = CELLS,
    picture: PathLike | None = None,
    overwrite: bool = False,
    wrap: Wrap | None = None,
    **keywords: Unpack[TaskKeywords],
) -> dict[str, Any]:
    """How long the worst blind attacker lasts against a policy and its detector.

    The figures are computed on a grid. A seeded simulation then checks them, and an
    `AssumptionError` says so if it contradicts them.

    Args:
        policy: as for `simulate`. It must have a table.
        mtbfa: the mean time between false alarms; 140,000, unless a threshold is given. A
            countdown keeps its own threshold unless this is given.
        cells: of the grid over the statistic.
        picture: where to draw the places in which the attacker hides.
        overwrite: replace that picture.
        wrap: as for `simulate`.
        **keywords: the environment's. `detector` is `watermark`, `minimax`, `tilted` or
            `countdown`. By default it is the policy's own; for a plain table, the
            better of the first two, or `watermark` if a threshold is given.

    Returns:
        `threshold`, `mtbfa` and `control_loss`; mean delays, which are infinite above 100,000; and
        `score`, which is `control_loss + late_worst_delay / 1000`. The worst attacker has
        `late_worst_delay` at a random moment, `waiting_worst_delay` if it waits for a statistic of
        0, and `worst_delay` at the best moment and state. `spoof` has `spoof_delay` from the start,
        and `late_spoof_delay`. `grid_error` has each figure's change from a grid with half the
        cells, which estimates its error, and is no bound.
    """
    if picture is not None:
        from wm_gym.evaluation.reports import design_figures, style

        style.check_picture(picture, overwrite=overwrite)
    agent, settings = on_finite_task(policy, keywords, wrap)
    settings.check_exact("exploit")
    table = table_of(agent)
    candidates = [settings]
    if "detector" not in keywords:
        stated = Agent(policy).keywords.get("detector")
        detectors = [stated] if stated else detectors_to_try(agent.but(policy=table))
        candidates = [settings.but(detector=each) for each in detectors]
    caveats = threshold_caveats(candidates[0], mtbfa)
    if mtbfa is None and (candidates[0].states_threshold or candidates[0].countdown()):
        candidates = candidates[:1]  # scores at one threshold have different false alarms
    elif mtbfa is None:
        mtbfa = MTBFA

    countdown = candidates[0].countdown()
    if countdown and picture is not None:
        raise ValueError(
            "under a countdown an attacker has no place to hide, so there is no picture"
        )

    found = best_scored(table, candidates, mtbfa, cells)
    caveats += found.caveats
    warn_of(caveats, stacklevel=3)
    notes = [*agent.notes, *caveats, *found.notes]
    if found.settings is not candidates[0]:
        notes.append(
            f"all figures are under {found.settings.detector}, which scores better here than "
            f"{candidates[0].detector}; run the policy with it, or name the detector"
        )
    if picture is not None:
        assert found.chains is not None and found.delays is not None
        style.save(
            design_figures.hiding_figure(found.chains.fine, found.delays),
            picture,
            overwrite=overwrite,
        )
    detector = str(plain(found.settings.detector))
    if countdown:
        detector = countdown.changed(threshold=found.figures["threshold"]).name()
    return found.figures | {
        "grid_error": found.grid_error,
        "detector": detector,
        "plant": settings.name,
        "cells": None if countdown else cells,
        "notes": notes,
    }
