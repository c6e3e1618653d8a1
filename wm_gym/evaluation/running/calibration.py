"""The threshold that gives a stated mean time between false alarms.

Each run goes on without restarts, and notes every new record of the statistic. The first alarm at
threshold `c` would have come at the first record above `c`, so one set of runs gives the MTBFA at
every threshold: all steps up to those alarms, or to the horizon, over the number of alarms.

A countdown's bets depend on its balance, so each threshold needs figures of its own. A table that
reacts to the balance may suit one threshold and fail at a higher one, so each is tried in turn. For
any other agent the search bisects, and so assumes that a higher threshold adds no false alarms.
"""

import bisect
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from wm_gym import _checks as check
from wm_gym._defaults import MAX_MTBFA
from wm_gym._progress import Progress
from wm_gym.agents.record import AgentRecord
from wm_gym.detectors.python import adapted
from wm_gym.engine.tables import sparse_kernel
from wm_gym.envs.settings import Settings
from wm_gym.evaluation.running.intervals import Estimate, fading_caveats, mean_time_between
from wm_gym.evaluation.running.overhead import Overhead, Sampling, has_chain, overhead_of
from wm_gym.evaluation.running.runner import affordable, collect
from wm_gym.theory.chains import AssumptionError
from wm_gym.theory.countdown import largest_threshold

METHODS = ("simulate", "chain")
MAX_SEARCHED = 2000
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


def find_threshold(
    agent: AgentRecord,
    settings: Settings,
    mtbfa: float,
    runs: int | None,
    seed: int,
    threads: int | None,
    progress: Progress | None,
) -> _Found:
    """`calibrate`, by simulation. A defender calibrates on its model."""
    settings = settings.but(truth=None)
    mtbfa = check.number("mtbfa", mtbfa, 10, MAX_MTBFA)
    detector = settings.made_detector()
    if detector is None:
        raise ValueError("calibration needs a detector")
    if settings.countdown():
        threshold, found = least_threshold(
            agent, settings, mtbfa, Sampling(runs, None, seed, threads)
        )
        return Calibration(threshold, found.whole_mtbfa, found.runs, found.horizon), []
    if runs is None:
        runs = 100 if agent.table is None else affordable(2400, settings)
    horizon = math.ceil(2 * mtbfa)
    quiet = settings.but(attacker=None, threshold=0.0)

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


class NoThresholdError(AssumptionError):
    """No threshold makes a countdown's false alarms as rare as was asked."""


def threshold_caveats(settings: Settings, mtbfa: float | None) -> list[str]:
    """Calibration replaces a threshold. As a keyword that is refused, and in a detector said."""
    if mtbfa is None or not settings.states_threshold:
        return []
    if settings.threshold is not None:
        raise ValueError("give mtbfa or threshold, not both: calibration chooses the threshold")
    return [
        f"the detector's threshold of {settings.threshold_in_force:g} is replaced by that for an "
        f"MTBFA of {mtbfa:,.0f}"
    ]


def least_threshold(
    agent: AgentRecord, settings: Settings, mtbfa: float, sampling: Sampling
) -> tuple[Estimate, Overhead]:
    """The task's `threshold` for that MTBFA on the model, with its interval, and the figures."""
    settings = settings.but(truth=None)
    mtbfa = check.number("mtbfa", mtbfa, 10, MAX_MTBFA)
    scale, own = next(
        (scale, int(part.threshold))
        for part, scale in adapted(settings.made_detector()).scaled_parts()
        if part.countdown()
    )
    largest = MAX_SEARCHED
    in_turn = False
    table = agent.answers
    if table is not None and has_chain(table, settings):
        largest = max(1, min(largest, largest_threshold(sparse_kernel(settings.mdp))))
        in_turn = table.reactive
    if in_turn:
        largest = min(largest, 2 * own)

    tried: dict[int, Overhead] = {}

    def figures_at(balance: int) -> Overhead:
        if balance not in tried:
            tried[balance] = overhead_of(agent, settings.but(threshold=balance * scale), sampling)
        return tried[balance]

    def least(end: Callable[[Estimate], float], guess: int) -> int | None:
        def enough(balance: int) -> bool:
            return end(figures_at(balance).whole_mtbfa) >= mtbfa

        if in_turn:
            return next(filter(enough, range(1, largest + 1)), None)
        return _bisected(enough, guess, largest)

    found = least(lambda each: each.value, min(own, largest))
    if found is None:
        best = max(tried, key=lambda each: tried[each].whole_mtbfa.value)
        raise NoThresholdError(
            f"no threshold up to {largest:,} gives the countdown an MTBFA of {mtbfa:,.0f}; the "
            f"best is {tried[best].whole_mtbfa:,.0f}, at {best:,}. The policy's watermark is too "
            "weak for that"
        )
    low = least(lambda each: each.high, found) or found
    high = least(lambda each: each.low, found) or largest
    threshold = Estimate(found * scale, min(low, found) * scale, max(high, found) * scale)
    return threshold, figures_at(found)


def _bisected(enough: Callable[[int], bool], guess: int, largest: int) -> int | None:
    """The least whole number from 1 to `largest` that is enough. It looks near `guess` first."""
    too_low, high = guess - 1, guess
    step = 1
    while not enough(high):
        if high == largest:
            return None
        too_low, high = high, min(largest, high + step)
        step *= 8
    while too_low > 0 and enough(too_low):
        too_low, high = max(0, too_low - step), too_low
        step *= 8
    return bisect.bisect_left(range(high), True, too_low + 1, key=enough)
