"""The threshold that gives a stated mean time between false alarms.

Each run goes on without restarts, and notes every new record of the statistic. The first alarm at
threshold `c` would have come at the first record above `c`, so one set of runs gives the MTBFA at
every threshold: all steps up to those alarms, or to the horizon, over the number of alarms.
"""

import math
from typing import Any, NamedTuple, Unpack

import numpy as np

from wm_gym import _checks as check
from wm_gym._defaults import MAX_MTBFA
from wm_gym._lookup import ON_A_GRID
from wm_gym._progress import shows_progress
from wm_gym.agents.record import AgentRecord, Wrap, warn_of
from wm_gym.agents.resolving import resolve_for_running
from wm_gym.agents.tables import table_of
from wm_gym.envs.keywords import TaskKeywords, spelled_out
from wm_gym.envs.task import Task
from wm_gym.evaluation.running.intervals import Estimate, fading_caveats, mean_time_between
from wm_gym.evaluation.running.least_threshold import least_threshold
from wm_gym.evaluation.running.overhead import Sampling, has_chain
from wm_gym.evaluation.running.runner import Progress, affordable, collect

METHODS = ("simulate", "chain")
_PILOT_RUNS = 100


class Calibration(NamedTuple):
    """A threshold with its interval, the MTBFA of these same runs at it, and their size.

    If the statistic never left 0, as for the `watermark` detector with no watermark, the threshold
    is the detector's own and the MTBFA is infinite. From the chain there are no runs, and
    each interval is the change from a grid with half the cells.
    """

    threshold: Estimate
    mtbfa: Estimate
    runs: int
    horizon: int


_Found = tuple[Calibration, list[str]]  # with what the user must be warned of


@spelled_out
@shows_progress
def calibrate(
    policy: Any,
    mtbfa: float,
    *,
    runs: int | None = None,
    seed: int = 0,
    threads: int | None = None,
    progress: Progress | None = None,
    wrap: Wrap | None = None,
    method: str = "simulate",
    **keywords: Unpack[TaskKeywords],
) -> Calibration:
    """The least threshold at which false alarms are `mtbfa` steps apart on average.

    Args:
        policy: as for `simulate`.
        mtbfa: the target, from 10 to 10 million.
        runs: of twice `mtbfa` steps each. The achieved MTBFA has a standard error of about
            `1.1 / sqrt(runs)`. By default 2,400, or 100 for an agent in Python.
        seed: of all the draws.
        threads: as for `simulate`.
        progress: as for `simulate`.
        wrap: as for `simulate`.
        method: `"chain"` computes the threshold with no sampling, as `exploit` does. That needs a
            table, and the detector `watermark`, `minimax` or `tilted`. A countdown's threshold is
            computed wherever it can be, with either method; it is whole, and at most 2,000.
        **keywords: the environment's, such as `detector`.
    """
    agent, task = resolve_for_running(policy, keywords, wrap)
    task.check_no_truth("calibrate")
    if task.mdp._fit is not None:
        warn_of(task.mdp._fit.caveats, stacklevel=3)
    if check.one_of("method", method, METHODS) == "chain" and not has_chain(agent.table, task):
        return ON_A_GRID["calibrate"](table_of(agent), task, mtbfa)
    found, caveats = find_threshold(agent, task, mtbfa, runs, seed, threads, progress)
    warn_of(caveats, stacklevel=3)
    return found


def find_threshold(
    agent: AgentRecord,
    task: Task,
    mtbfa: float,
    runs: int | None,
    seed: int,
    threads: int | None,
    progress: Progress | None,
) -> _Found:
    """`calibrate`, for what is resolved already. A defender calibrates on its model."""
    task = task.but(truth=None)
    mtbfa = check.number("mtbfa", mtbfa, 10, MAX_MTBFA)
    detector = task.made_detector()
    if detector is None:
        raise ValueError("calibration needs a detector")
    if task.countdown():
        threshold, found = least_threshold(agent, task, mtbfa, Sampling(runs, None, seed, threads))
        return Calibration(threshold, found.whole_mtbfa, found.runs, found.horizon), []
    if runs is None:
        runs = 100 if agent.table is None else affordable(2400, task)
    horizon = math.ceil(2 * mtbfa)
    quiet = task.but(attacker=None, threshold=0.0)

    def attempt(count: int, target: float, top: float, bar: Progress | None) -> _Found:
        events = collect(agent, quiet, count, horizon, seed, threads, bar, rise_to=top)
        if not events["alarm"].any():
            never = mean_time_between(count * horizon, 0)
            return Calibration(Estimate.exact(float(detector.threshold)), never, count, horizon), []
        records = events[events["alarm"]]
        calibration = _read_off(records, target, count, horizon)
        return calibration, _fading_caveats(records, calibration)

    # A run has told all that it can once its record is above the answer. A pilot finds a level that
    # is almost surely above it, which saves nearly half the steps and changes nothing.
    if check.integer("runs", runs, 1) >= 8 * _PILOT_RUNS:
        pilot, _ = attempt(_PILOT_RUNS, 1.6 * mtbfa, math.inf, None)
        cut_short, caveats = attempt(runs, mtbfa, pilot.threshold.value, progress)
        if cut_short.threshold.high <= pilot.threshold.value:
            return cut_short, caveats
    return attempt(runs, mtbfa, math.inf, progress)


def _read_off(records: np.ndarray, mtbfa: float, runs: int, horizon: int) -> Calibration:
    thresholds, exposure, alarms = _ladder(records, runs, horizon)

    def least(factor: float) -> int:
        return int(np.argmax(exposure >= mtbfa * factor * alarms))

    at = least(1.0)
    achieved = mean_time_between(float(exposure[at]), int(alarms[at]))
    spread = mean_time_between(max(1, alarms[at]), max(1, alarms[at]))
    low = float(thresholds[least(1 / spread.high)])
    high = float(thresholds[least(1 / spread.low)])
    return Calibration(Estimate(float(thresholds[at]), low, high), achieved, runs, horizon)


def _fading_caveats(records: np.ndarray, calibration: Calibration) -> list[str]:
    alarms = records[records["cusum"] > calibration.threshold.value]
    alarmed_runs, first = np.unique(alarms["replicate"], return_index=True)
    steps = np.full(calibration.runs, calibration.horizon)
    steps[alarmed_runs] = alarms["time"][first]
    alarmed = np.isin(np.arange(calibration.runs), alarmed_runs)
    return fading_caveats(steps, alarmed, calibration.horizon)


def _ladder(records: np.ndarray, runs: int, horizon: int) -> tuple[np.ndarray, ...]:
    """Rising thresholds, with the steps that all runs take and the alarms that they raise."""
    times = records["time"]
    last = np.append(np.diff(records["replicate"]) != 0, True)
    first = np.roll(last, 1)
    # Once the threshold reaches a record, that run goes on to its next one, or to the horizon.
    extra = np.where(last, horizon, np.roll(times, -1)) - times
    order = np.argsort(records["cusum"])
    values = records["cusum"][order]
    exposure = times[first].sum() + (runs - first.sum()) * horizon + np.cumsum(extra[order])
    alarms = first.sum() - np.cumsum(last[order])
    # Records that differ by rounding alone are one step of the ladder; a threshold clears it.
    step = np.append(np.diff(values) > 2e-6, True)
    return values[step] + 1e-6, exposure[step], alarms[step]
