"""Exact costs of policies, and optimal policies by policy iteration.

Average costs are taken from the plant's start, so they exist for any number of recurrent classes
and for periodic chains. The solver is Howard's multichain iteration: it improves the gain first,
and the bias among the actions that tie on gain.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from wm_gym.model.mdp import FiniteMDP
from wm_gym.model.policy import Policy, PolicyLike, stationary_table
from wm_gym.theory.chains import (
    AssumptionError,
    discounted_total,
    gain_and_bias,
    long_run_distribution,
)

MAX_ITERATIONS = 10_000


class Solution(NamedTuple):
    """An optimal policy, its cost from the start, and each state's value (or bias)."""

    policy: Policy
    cost: float
    values: np.ndarray


def occupancy(mdp: FiniteMDP, policy: PolicyLike) -> np.ndarray:
    """The long-run share of time in each state."""
    return long_run_distribution(mdp.chain(stationary_table(mdp, policy)), mdp.start)


def average_cost(mdp: FiniteMDP, policy: PolicyLike) -> float:
    """The long-run cost per step."""
    table = stationary_table(mdp, policy)
    return float(occupancy(mdp, table) @ step_cost(mdp, table))


def control_loss(mdp: FiniteMDP, policy: PolicyLike) -> float:
    """The average cost above the optimum."""
    best = solve(mdp).policy
    return max(0.0, average_cost(mdp, policy) - average_cost(mdp, best))


def scene_miss_rate(mdp: FiniteMDP, policy: PolicyLike) -> float:
    """The long-run share of steps with a scene miss."""
    return float(occupancy(mdp, policy) @ mdp._hook("miss_probability"))


def discounted_values(mdp: FiniteMDP, policy: PolicyLike, discount: float) -> np.ndarray:
    """The total discounted cost from each state. The paper's eta, with its alpha as `discount`."""
    table = stationary_table(mdp, policy)
    return discounted_total(mdp.chain(table), step_cost(mdp, table), discount)


def discounted_cost(mdp: FiniteMDP, policy: PolicyLike, discount: float) -> float:
    """The total discounted cost from the start. The paper's J."""
    return float(mdp.start @ discounted_values(mdp, policy, discount))


def solve(mdp: FiniteMDP, discount: float | None = None) -> Solution:
    """The optimal policy for average cost, or for discounted cost if a discount is given."""
    pure = np.eye(mdp.n_actions)
    if discount is None:
        # From a myopic start the iteration can meet chains that all but split in two, whose bias is
        # past floating point. A discount keeps every system regular, and its answer is close.
        start = solve(mdp, 1 - 1e-6).policy.probabilities
        return iterate_policy(mdp, start, lambda q: pure[q.argmin(axis=1)])
    table = pure[mdp.cost.argmin(axis=1)]
    for _ in range(MAX_ITERATIONS):
        values = discounted_values(mdp, table, discount)
        q = mdp.cost + discount * (mdp.kernel @ values)
        better = q.min(axis=1) < values - _tolerance(values)
        if not better.any():
            return Solution(Policy(table, plant=mdp), float(mdp.start @ values), values)
        table[better] = pure[q.argmin(axis=1)][better]
    raise AssumptionError("policy iteration did not settle: the plant is too badly conditioned")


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
    found, seen = None, set()
    for _ in range(MAX_ITERATIONS):
        gain, bias = gain_and_bias(mdp.chain(table), step_cost(mdp, table) - bonus(table))
        cost, key = float(mdp.start @ gain), hash(table.tobytes())
        if found is not None and (key in seen or cost > found.cost + 1e3 * _tolerance(gain)):
            return found  # only rounding can lead back or uphill
        found = Solution(Policy(table, plant=mdp), cost, bias)
        seen.add(key)
        next_gain = mdp.kernel @ gain
        least = next_gain.min(axis=1)
        q = mdp.cost + mdp.kernel @ bias
        best = best_mixes(np.where(next_gain <= least[:, None] + _tolerance(gain), q, np.inf))
        better = least < gain - _tolerance(gain)
        if not better.any():
            gap = ((table - best) * q).sum(axis=1) - bonus(table) + bonus(best)
            better = gap > _tolerance(bias)
        if not better.any():
            return found
        table = np.where(better[:, None], best, table)
    raise AssumptionError("policy iteration did not settle: the plant is too badly conditioned")


def advantages(mdp: FiniteMDP, optimum: Solution) -> np.ndarray:
    """What each `[state, action]` costs in the long run, above the average-cost optimum.

    Its long-run mean under any policy is that policy's control loss.
    """
    return mdp.cost + mdp.kernel @ optimum.values - optimum.values[:, None] - optimum.cost


def step_cost(mdp: FiniteMDP, table: np.ndarray) -> np.ndarray:
    """Each state's expected cost for one step."""
    return (table * mdp.cost).sum(axis=1)


def _tolerance(values: np.ndarray) -> float:
    return 1e-11 * (1 + float(abs(values).max()))
