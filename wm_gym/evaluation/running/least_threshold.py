"""The least threshold of a countdown that gives a stated mean time between false alarms.

A countdown's bets depend on its balance, so each threshold needs figures of its own. A table that
reacts to the balance may suit one threshold and fail at a higher one, so each is tried in turn. For
any other agent the search bisects, and so assumes that a higher threshold adds no false alarms.
"""

import bisect
from collections.abc import Callable

from wm_gym import _checks as check
from wm_gym._defaults import MAX_MTBFA
from wm_gym.agents.record import AgentRecord
from wm_gym.detectors.python import adapted
from wm_gym.engine.tables import sparse_kernel
from wm_gym.envs.task import Task
from wm_gym.evaluation.running.intervals import Estimate
from wm_gym.evaluation.running.overhead import Overhead, Sampling, has_chain, overhead_of
from wm_gym.theory.chains import AssumptionError
from wm_gym.theory.countdown import largest_threshold

MAX_SEARCHED = 2000


class NoThresholdError(AssumptionError):
    """No threshold makes a countdown's false alarms as rare as was asked."""


def threshold_caveats(task: Task, mtbfa: float | None) -> list[str]:
    """Calibration replaces a threshold. As a keyword that is refused, and in a detector said."""
    if mtbfa is None or not task.states_threshold:
        return []
    if task.threshold is not None:
        raise ValueError("give mtbfa or threshold, not both: calibration chooses the threshold")
    return [
        f"the detector's threshold of {task.value('threshold'):g} is replaced by the one for an "
        f"MTBFA of {mtbfa:,.0f}"
    ]


def least_threshold(
    agent: AgentRecord, task: Task, mtbfa: float, sampling: Sampling
) -> tuple[Estimate, Overhead]:
    """The task's `threshold` for that MTBFA on the model, with its interval, and the figures."""
    task = task.but(truth=None)
    mtbfa = check.number("mtbfa", mtbfa, 10, MAX_MTBFA)
    scale, own = next(
        (scale, int(part.threshold))
        for part, scale in adapted(task.made_detector()).scaled_parts()
        if part.countdown()
    )
    largest = MAX_SEARCHED
    in_turn = False
    table = agent.answers
    if table is not None and has_chain(table, task):
        largest = max(1, min(largest, largest_threshold(sparse_kernel(task.mdp))))
        in_turn = table.reactive
    if in_turn:
        largest = min(largest, 2 * own)

    tried: dict[int, Overhead] = {}

    def figures_at(balance: int) -> Overhead:
        if balance not in tried:
            tried[balance] = overhead_of(agent, task.but(threshold=balance * scale), sampling)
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
