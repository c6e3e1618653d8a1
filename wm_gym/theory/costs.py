"""Exact costs of policies, and optimal policies by policy iteration.

Average costs are taken from the plant's start, so they exist for any number of recurrent classes
and for periodic chains. The solver is Howard's multichain iteration: it improves the gain first,
and the bias among the actions that tie on gain.
"""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from wm_gym.model.mdp import FiniteMDP
from wm_gym.model.policy import Policy, PolicyLike, stationary_table
from wm_gym.theory import chains

MAX_ITERATIONS = 10_000
IDLING = (
    "on this episodic task a policy that never ends an episode has the best average cost, so costs "
    "can't tell it from one that does; pay for the end, as in from_toy_text(env, end_reward=100)"
)
RUNAWAY = (
    "the plant's long run lies in states that no run meets for over a million steps, as where it "
    "runs away in the end. So a countdown's rank is for a run of about that length. Other "
    "optima, designs and control losses are not those of a real run; leave those states out, for "
    "a fitted plant by narrower edges"
)
LONGEST_RUN = 1e6


class Solution(NamedTuple):
    """An optimal policy, its cost from the start, and each state's value (or bias)."""

    policy: Policy
    cost: float
    values: np.ndarray


def occupancy(mdp: FiniteMDP, policy: PolicyLike) -> np.ndarray:
    """The long-run share of time in each state."""
    return chains.long_run_distribution(mdp.chain(stationary_table(mdp, policy)), mdp.start)


def average_cost(mdp: FiniteMDP, policy: PolicyLike) -> float:
    """The long-run cost per step."""
    table = stationary_table(mdp, policy)
    return float(occupancy(mdp, table) @ step_cost(mdp, table))


def control_loss(mdp: FiniteMDP, policy: PolicyLike) -> float:
    """The average cost above the optimum."""
    cost = mdp.cost - _usual_cost(mdp)
    tables = stationary_table(mdp, policy), solve(mdp).policy.probabilities
    own, best = (occupancy(mdp, table) @ (table * cost).sum(axis=1) for table in tables)
    return max(0.0, float(own - best))


def scene_miss_rate(mdp: FiniteMDP, policy: PolicyLike) -> float:
    """The long-run share of steps with a scene miss."""
    return float(occupancy(mdp, policy) @ mdp._hook("miss_probability"))


def discounted_values(mdp: FiniteMDP, policy: PolicyLike, discount: float) -> np.ndarray:
    """The total discounted cost from each state. The paper's eta, with its alpha as `discount`."""
    table = stationary_table(mdp, policy)
    return chains.discounted_total(mdp.chain(table), step_cost(mdp, table), discount)


def discounted_cost(mdp: FiniteMDP, policy: PolicyLike, discount: float) -> float:
    """The total discounted cost from the start. The paper's J."""
    return float(mdp.start @ discounted_values(mdp, policy, discount))


def solve(mdp: FiniteMDP, discount: float | None = None) -> Solution:
    """The optimal policy for average cost, or for discounted cost if a discount is given."""
    if discount is not None:
        table = _best_discounted(mdp, discount)
        values = discounted_values(mdp, table, discount)
        return Solution(Policy(table, plant=mdp), float(mdp.start @ values), values)
    # From a myopic start the iteration can meet chains that all but split in two, whose bias is
    # past floating point. A discount keeps every system regular, and its answer is close.
    pure = np.eye(mdp.n_actions)
    start = _best_discounted(mdp, 1 - 1e-6)
    optimum = iterate_policy(mdp, start, lambda q: pure[q.argmin(axis=1)])
    if idling_is_optimal(mdp, optimum):
        warnings.warn(IDLING, stacklevel=2)
    if runs_away(mdp, optimum):
        warnings.warn(RUNAWAY, stacklevel=2)
    return optimum


def runs_away(mdp: FiniteMDP, optimum: Solution) -> bool:
    """Whether the cost of its first phase, less the long run's, is more than any run could have."""
    spread = np.ptp(mdp.cost) + 1e-9 * abs(mdp.cost).max()
    return bool(abs(mdp.start @ optimum.values) > LONGEST_RUN * spread)


def best_for_longest_run(mdp: FiniteMDP) -> Solution:
    """The least average cost of a run that ends with the chance `1 / LONGEST_RUN` a step."""
    policy, total, values = solve(mdp, 1 - 1 / LONGEST_RUN)
    return Solution(policy, total / LONGEST_RUN, values - total)


def idling_is_optimal(mdp: FiniteMDP, optimum: Solution) -> bool:
    """Whether the plant has episodes, and a policy that never ends one can be optimal."""
    if mdp._ends is None or not mdp._ends.any():
        return False
    regret = advantages(mdp, optimum)
    idle = ~mdp._ends & (regret <= 1e-9 * abs(mdp.cost).max())
    can_idle = chains.reachable(mdp.kernel.max(axis=1), mdp.start)
    while True:
        stays = mdp.kernel @ ~can_idle == 0
        still = can_idle & (idle & stays).any(axis=1)
        if (still == can_idle).all():
            return bool(still.any())
        can_idle = still


def _best_discounted(mdp: FiniteMDP, discount: float) -> np.ndarray:
    pure = np.eye(mdp.n_actions)
    cost = mdp.cost - _usual_cost(mdp)
    table = pure[cost.argmin(axis=1)]
    seen = set()
    for _ in range(MAX_ITERATIONS):
        values = chains.discounted_total(mdp.chain(table), (table * cost).sum(axis=1), discount)
        q = cost + discount * (mdp.kernel @ values)
        better = q.min(axis=1) < values - _tolerance(mdp, table, cost, values)
        if not better.any() or table.tobytes() in seen:  # only rounding can lead back
            return table
        seen.add(table.tobytes())
        table[better] = pure[q.argmin(axis=1)][better]
    raise chains.AssumptionError(
        "policy iteration did not settle: the plant is too badly conditioned"
    )


def iterate_policy(
    mdp: FiniteMDP,
    table: np.ndarray,
    best_mixes: Callable[[np.ndarray], np.ndarray],
    bonus: Callable[[np.ndarray], np.ndarray | float] = lambda table: 0.0,
) -> Solution:
    """Minimise the average of cost less `bonus(table)[state]`, starting from `table`.

    `best_mixes(q)` gives each state's minimiser of `mix @ q[state] - bonus`. It must avoid the
    actions whose `q` is infinite.
    """
    usual = _usual_cost(mdp)
    cost = mdp.cost - usual
    found = None
    seen = set()
    for _ in range(MAX_ITERATIONS):
        gain, bias = chains.gain_and_bias(
            mdp.chain(table), (table * cost).sum(axis=1) - bonus(table)
        )
        average = float(mdp.start @ gain) + usual
        same_gain = _tolerance(mdp, table, cost, gain)
        if found is not None and (
            table.tobytes() in seen or average > found.cost + 1e3 * same_gain.max()
        ):
            return found  # only rounding can lead back or uphill
        found = Solution(Policy(table, plant=mdp), average, bias)
        seen.add(table.tobytes())
        next_gain = mdp.kernel @ gain
        least = next_gain.min(axis=1)
        q = cost + mdp.kernel @ bias
        best = best_mixes(np.where(next_gain <= (least + same_gain)[:, None], q, np.inf))
        better = least < gain - same_gain
        if not better.any():
            gap = ((table - best) * q).sum(axis=1) - bonus(table) + bonus(best)
            better = gap > _tolerance(mdp, table, cost, bias)
        if not better.any():
            return found
        table = np.where(better[:, None], best, table)
    raise chains.AssumptionError(
        "policy iteration did not settle: the plant is too badly conditioned"
    )


def advantages(mdp: FiniteMDP, optimum: Solution) -> np.ndarray:
    """What each `[state, action]` costs in the long run, above the average-cost optimum.

    Its long-run mean under any policy is that policy's control loss.
    """
    return mdp.cost + mdp.kernel @ optimum.values - optimum.values[:, None] - optimum.cost


def step_cost(mdp: FiniteMDP, table: np.ndarray) -> np.ndarray:
    """Each state's expected cost for one step."""
    return (table * mdp.cost).sum(axis=1)


def _usual_cost(mdp: FiniteMDP) -> float:
    """It is taken off all costs, so that a large constant does not drown their differences."""
    return float(np.median(mdp.cost.min(axis=1)))


def _tolerance(
    mdp: FiniteMDP, table: np.ndarray, cost: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """For each state, the difference that may be rounding. It scales with the costs, and a huge
    cost in one state barely widens it in the others.
    """
    own = (table * (abs(cost) + mdp.kernel @ abs(values))).sum(axis=1) + abs(values)
    return 1e-11 * own + 1e-15 * (abs(values).max() + abs(cost).max())
