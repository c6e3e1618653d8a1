"""What `rank`, `calibrate`, `benchmark` and the training callback take from a grid."""

import contextlib
import math

from wm_gym._defaults import DELAY_PRICE, MTBFA
from wm_gym.agents.record import AgentRecord
from wm_gym.classic.grid.chains import Chains, loop_of_task
from wm_gym.classic.grid.confirming import confirm_quiet
from wm_gym.classic.grid.exploitation import calibrated, delays
from wm_gym.classic.grid.scoring import best_scored, detectors_to_try, score
from wm_gym.classic.grid.settling import EarlyRun
from wm_gym.classic.grid.statistic import check_size
from wm_gym.detectors.python import adapted
from wm_gym.envs.task import Task
from wm_gym.evaluation.running.calibration import Calibration
from wm_gym.evaluation.running.intervals import Estimate
from wm_gym.evaluation.running.measuring import Baseline, Entry, exact_figures
from wm_gym.evaluation.running.overhead import Overhead
from wm_gym.evaluation.running.rows import COMPUTED
from wm_gym.evaluation.suites.rank import Graded
from wm_gym.model.policy import Policy
from wm_gym.theory.chains import AssumptionError
from wm_gym.theory.countdown import Figures

_SCORE_CELLS = 120


def graded(agent: AgentRecord, task: Task, mtbfa: float | None) -> Graded:
    """The score of `exploit`, plus the price of the false alarms."""
    found = best_scored(agent.table, [task], mtbfa)
    loss, delay = found.figures["control_loss"], found.figures["late_worst_delay"]
    parts = Figures(loss, delay, 1 / found.figures["mtbfa"])
    figures = Overhead.exact(parts, task.prices, found.caveats)
    notes = list(found.notes)
    if math.isfinite(delay):
        error = found.grid_error["score"] * max(1, task.delay_price / DELAY_PRICE)
        notes.append(
            f"the figures are from a grid; half its cells move the overhead by {error:.1g}"
        )
    assert agent.table is not None
    detector = adapted(task.made_detector()).made_for(agent.table)
    task = task.but(detector=detector, threshold=found.figures["threshold"])
    longest, error = found.figures["worst_delay"], found.grid_error["late_worst_delay"]
    return Graded(task, figures, longest, notes, found.rankable, error)


def calibration(table: Policy, task: Task, mtbfa: float) -> Calibration:
    """That of `calibrate`, by the method `"chain"`."""
    return _calibration_of(_confirmed_chains(table, task, mtbfa))


def baseline(entry: Entry, mtbfa: float) -> Baseline:
    """A benchmark's figures with no attack."""
    return baseline_of(entry, _confirmed_chains(entry.agent.table, entry.quiet, mtbfa))


def baseline_of(entry: Entry, chains: Chains) -> Baseline:
    """The baseline from the chains."""
    task = entry.quiet
    calibration = _calibration_of(chains)
    chances = task.true_mdp._hook("miss_probability")
    losses = [task.with_audits(chain.control_loss) for chain in chains]
    misses = [chain.shares.reshape(len(chances), -1).sum(axis=1) @ chances for chain in chains]
    mtbfa = calibration.mtbfa
    if task.truth is not None:  # where the two grids were not set to agree
        mtbfa = mtbfa.widened([chains.coarse.mtbfa])
    figures = {
        "threshold": calibration.threshold,
        "control_loss": _with_grid_error(*losses),
        "scene_miss_rate": _with_grid_error(*misses),
        "mtbfa": mtbfa,
    }
    return Baseline(figures | exact_figures(entry), 0, 0, COMPUTED)


def rough_score(agent: AgentRecord, task: Task) -> float:
    """That of `exploit`, on a coarse grid and with no check; NaN if it has none."""
    if task.truth is not None:
        return math.nan
    scores = []
    for detector in detectors_to_try(agent):
        with contextlib.suppress(ValueError):
            own = task.but(detector=detector, min_samples=None, window=None)
            loop = loop_of_task(agent.table, own)
            check_size(loop, 16 * _SCORE_CELLS)  # or a look would take long
            quiet = calibrated(loop, MTBFA, _SCORE_CELLS)
            if quiet is None:
                scores.append(math.inf)
            else:
                scores.append(score(task.with_audits(quiet.control_loss), delays(quiet).late_worst))
    return min(scores, default=math.nan)


def _confirmed_chains(table: Policy | None, task: Task, mtbfa: float) -> Chains:
    """The chains at the threshold for `mtbfa`. A table with levels is checked by simulation."""
    chains = Chains.of(table, task, mtbfa)
    if table is not None and table.reactive:
        if caveat := EarlyRun.of(chains.fine).caveat:
            raise AssumptionError(f"{caveat}, so no threshold gives one steady rate")
        confirm_quiet(table, task, chains)
    return chains


def _calibration_of(chains: Chains) -> Calibration:
    """The calibration that a chain has."""
    threshold = chains.fine.grid.threshold
    mtbfa = chains.fine.mtbfa
    error = abs(threshold - chains.coarse.grid.threshold)
    spread = Estimate(mtbfa, mtbfa * math.exp(-error), mtbfa * math.exp(error))
    return Calibration(Estimate.around(threshold, error), spread, 0, 0)


def _with_grid_error(fine: float, coarse: float) -> Estimate:
    return Estimate.around(fine, abs(fine - coarse))
