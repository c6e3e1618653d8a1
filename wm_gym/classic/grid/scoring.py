"""A policy's score against the worst attacker. `exploit` and the ranked suite both take it here."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from wm_gym._defaults import CELLS, STEPS_BETWEEN_ATTACKS
from wm_gym.agents.record import AgentRecord
from wm_gym.classic.grid import settling
from wm_gym.classic.grid.chains import Chains
from wm_gym.classic.grid.confirming import ContradictedError, confirm_delays, confirm_quiet
from wm_gym.classic.grid.exploitation import Delays, QuietChain, delays
from wm_gym.classic.grid.narrow import narrow_levels_matter
from wm_gym.detectors.names import watched_by
from wm_gym.envs.task import Task
from wm_gym.evaluation.running.least_threshold import NoThresholdError, least_threshold
from wm_gym.evaluation.running.overhead import (
    Sampling,
    caveats_about,
    chain_of,
    has_chain,
    long_run,
)
from wm_gym.evaluation.running.rows import SET_ON_THE_MODEL
from wm_gym.model.policy import Policy
from wm_gym.theory.chains import AssumptionError, TooLargeError

_AUDITED = "the control loss has the audits' cost; the delays leave audits out, so are bounds"
_LONG_RUN = "the control loss and the late delays are means over the long run"
_DOUBTFUL = 0.05  # a grid's error, as a share of the figure


class Scored(NamedTuple):
    """A table's figures under one detector.

    Attributes:
        task: with that detector.
        chains, delays: on the grid, with no attack and under it. A countdown needs no grid.
        figures: those of `exploit`.
        grid_error: each one's change from the coarse grid.
        caveats: what the user must be warned of.
        notes: what the user should know too.
        rankable: whether the score is sure enough for a place in a table.
    """

    task: Task
    chains: Chains | None
    delays: Delays | None
    figures: dict[str, Any]
    grid_error: dict[str, float]
    caveats: list[str]
    notes: list[str]
    rankable: bool = True


def score(control_loss: float, late_worst_delay: float) -> float:
    """The cost per step if an attack came once in 1,000 steps, and each of its steps cost 1."""
    return control_loss + late_worst_delay / STEPS_BETWEEN_ATTACKS


def detectors_to_try(agent: AgentRecord) -> list[Any]:
    """Those that an agent is scored under, if the call names none. The best one counts."""
    if agent.stated_detector is not None:
        return [agent.stated_detector]
    if agent.table is None:
        if agent.own_statistic and agent.task.observe_statistic:
            return [agent.task.statistic_record() or agent.task.detector]
    elif agent.table.worth is not None:
        return [watched_by(agent.table)]
    elif agent.table._has_detector:
        return [agent.table.detector]
    if agent.task.countdown():
        return [agent.task.detector]
    if agent.table is None:
        return ["watermark"]
    return ["watermark", "minimax"]


def best_scored(
    table: Policy | None, tasks: Sequence[Task], mtbfa: float | None, cells: int = CELLS
) -> Scored:
    """The best score over the tasks' detectors that a simulation confirms, or an error."""
    if table is not None and has_chain(table, tasks[0]):
        return _under_countdown(table, tasks[0], mtbfa)
    if len(tasks) > 1 and tasks[0].truth is not None:  # a defender chooses on its model
        chosen = best_scored(table, [task.but(truth=None) for task in tasks], mtbfa, cells).task
        tasks = [task for task in tasks if task.detector is chosen.detector]
    candidates = []
    errors: list[Exception] = []
    for task in tasks:
        try:
            candidates.append(scored(Chains.of(table, task, mtbfa, cells), task, mtbfa))
        except (AssumptionError, TooLargeError) as error:
            errors.append(error)
    for found in sorted(candidates, key=lambda each: round(each.figures["score"], 6)):
        assert table is not None and found.chains is not None and found.delays is not None
        try:
            confirm_delays(table, found.task, found.chains, found.delays)
            confirm_quiet(table, found.task, found.chains)
        except ContradictedError as error:
            if cells < CELLS and found.caveats:  # a rough look was asked for, and is marked as one
                return found._replace(caveats=[*found.caveats, str(error)], rankable=False)
            errors.insert(0, error)
        else:
            return found
    raise errors[0]


def scored(chains: Chains, task: Task, mtbfa: float | None) -> Scored:
    """The worst attacker on both grids. `mtbfa` is what the threshold was meant to give."""
    rough = delays(chains.coarse)
    found = delays(chains.fine, chains.coarse.grid.refined(rough.values, chains.fine.grid))
    fine = _figures(chains.fine, found, task)
    coarse = _figures(chains.coarse, rough, task)
    errors = {}
    doubtful = []
    for key in fine:
        errors[key] = 0.0 if fine[key] == coarse[key] else abs(fine[key] - coarse[key])
        if errors[key] > _DOUBTFUL * min(fine[key], coarse[key]) + 1e-9:
            doubtful.append(key)

    caveats = []
    notes = []
    rankable = True
    if doubtful:
        caveats.append(f"the grid is too coarse for {', '.join(doubtful)}; give more cells")
    if narrow_levels_matter(chains.fine, found, _DOUBTFUL):
        rankable = False
        caveats.append(
            "a level that is narrower than the grid's cells is a better place to hide than its "
            "neighbours, so the delays may be far longer; widen it, or give more cells"
        )
    if len(chains.fine.grid.loop.cuts):
        early = settling.EarlyRun.of(chains.fine)
        if early.caveat:
            rankable = False
            caveats.append(early.caveat)
        if early.share_elsewhere > 0.1:
            notes.append(f"the statistic is slow to settle, or a level holds it; {_LONG_RUN}")
    if task.audit_rate:
        notes.append(_AUDITED)
    if mtbfa is not None and task.truth is not None:
        notes.append(SET_ON_THE_MODEL)
    elif mtbfa is not None and not math.isclose(fine["mtbfa"], mtbfa, rel_tol=0.02):
        rankable &= fine["mtbfa"] > mtbfa
        notes.append(
            f"no threshold gives an MTBFA of {mtbfa:,.0f}: the statistic has few values, "
            "or the policy has no watermark"
        )
    if not settling.settles(chains.fine):
        notes.append(f"the plant is slow to forget its start, or never does; {_LONG_RUN}")
    if settling.first_phase_effect(chains.fine) > settling.SAME_RATE:
        rankable = False
        notes.append(settling.first_and_later(chains.fine))
    return Scored(task, chains, found, fine, errors, caveats, notes, rankable)


def _under_countdown(table: Policy, task: Task, mtbfa: float | None) -> Scored:
    """These figures are exact, so they need no check."""
    threshold = task.value("threshold")
    notes = []
    if mtbfa is not None:
        try:
            threshold = least_threshold(AgentRecord(table, task), task, mtbfa, Sampling())[0].value
        except NoThresholdError as error:
            notes.append(str(error))
    rankable = not notes
    if task.audit_rate:
        notes.append(_AUDITED)
    chain = chain_of(table, task.but(threshold=threshold))
    assert chain is not None
    found = long_run(chain, task)
    worst = chain.best_response().times
    spoof = chain.spoof_times()
    late_worst = float(found.law @ worst)
    waiting = late_worst
    when_full = found.law * (chain.game.balances == threshold)
    if when_full.sum() > 1e-9:
        waiting = max(waiting, float(when_full @ worst / when_full.sum()))
    loss = task.with_audits(found.figures.control_loss)
    figures = {
        "threshold": threshold,
        "mtbfa": found.figures.mtbfa,
        "control_loss": loss,
        "spoof_delay": float(chain.game.first_law() @ spoof),
        "late_spoof_delay": float(found.law @ spoof),
        "worst_delay": float(worst.max()),
        "waiting_worst_delay": waiting,
        "late_worst_delay": late_worst,
        "score": score(loss, late_worst),
    }
    no_error = dict.fromkeys(figures, 0.0)
    caveats = caveats_about(chain, found)
    return Scored(task, None, None, figures, no_error, caveats, notes, rankable)


def _figures(chain: QuietChain, found: Delays, task: Task) -> dict[str, float]:
    loss = task.with_audits(chain.control_loss)
    return {
        "threshold": chain.grid.threshold,
        "mtbfa": chain.mtbfa,
        "control_loss": loss,
        "spoof_delay": found.spoof,
        "late_spoof_delay": found.late_spoof,
        "worst_delay": found.worst,
        "waiting_worst_delay": found.waiting_worst,
        "late_worst_delay": found.late_worst,
        "score": score(loss, found.late_worst),
    }
