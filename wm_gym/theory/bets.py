"""The countdown's bets. The detector and the exact figures both use this one rule.

A step costs 1, and the rest of the balance is staked on the plant's actions at fair odds:

    sum_a u_a stake_a <= balance - 1

where `u` is the announced mix. The stake of the applied action is the next balance. Balances are
whole, so a stake is paid as a fair lottery between two of them.

*Proportional* stakes follow `(R(y' | y, a) + doubt) ** boldness`. The *best* stakes follow from a
table `worth[y', balance]`, the cost of going on from there. They minimise

    sum_a u_a R(y' | y, a) worth(y', stake_a)

Lotteries may span any two balances, and money may be thrown away. So only the corners of that
table's falling convex hull are worth staking, and money goes to the steepest segment first.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
import scipy

from wm_gym import _checks as check
from wm_gym._balance import capped, pay, refilled, runs_out
from wm_gym._compiled import kernel, rule
from wm_gym._defaults import BALANCE, BOLDNESS, DOUBT
from wm_gym.engine.lanes import Index, mix_mean
from wm_gym.engine.tables import SparseKernel
from wm_gym.model.policy import Policy, checked_worth

_TINY = 1e-250  # sums of smaller numbers lose digits, and the odds would not be fair

for _function in (pay, capped, runs_out, refilled):
    rule(_function)


class Bets(NamedTuple):
    """How to bet on one plant, as tables for compiled code."""

    slots: np.ndarray  # [state, next state]; -1 for a report that no action explains
    weights: np.ndarray  # [state, slot, action]: how well the action explains the report
    corners: np.ndarray  # [next state, k]: rising balances from 0; empty for proportional stakes
    slopes: np.ndarray  # [next state, k]: what a unit saves from that corner on; 0 from the last


@dataclasses.dataclass(frozen=True, eq=False)
class Betting:
    """A countdown's options. With `worth` the stakes are the best, and `boldness` plays no part."""

    threshold: int = BALANCE
    boldness: float = BOLDNESS
    doubt: float = DOUBT
    worth: np.ndarray | None = None

    def __post_init__(self) -> None:
        vars(self)["threshold"] = check.balance(self.threshold)
        vars(self)["boldness"] = check.number("boldness", self.boldness, 0)
        vars(self)["doubt"] = check.number("doubt", self.doubt, 0, 1)

    @property
    def name(self) -> str:
        """The detector's name, with all options but the table."""
        if self.worth is None:
            return (
                f"countdown,threshold={self.threshold},boldness={self.boldness},doubt={self.doubt}"
            )
        return f"countdown,threshold={self.threshold},doubt={self.doubt}"

    def policy(self, cuts: np.ndarray, tables: np.ndarray) -> Policy:
        """The policy whose levels follow this countdown's statistic, `threshold - balance`."""
        levels = list(zip(cuts, tables[1:], strict=True))
        if self.worth is None:
            return Policy(tables[0], levels, detector=self.name)
        worth = _resized(self.worth, self.threshold)
        return Policy(tables[0], levels, detector=self.name, worth=worth)

    def bets(self, plant: SparseKernel) -> Bets:
        """The tables, for the plant that the countdown takes for the true one."""
        if self.worth is None:
            likelihoods = np.exp(plant.log_kernel) + self.doubt
            best = likelihoods.max(axis=1, keepdims=True).clip(min=_TINY)
            weights = (likelihoods / best) ** self.boldness
            corners = slopes = np.zeros((0, 0))
        else:
            weights = doubted(plant, self.doubt).clip(min=_TINY)
            corners, slopes = _hulls(self._worth_for(len(plant.slots)))
        return Bets(plant.slots, np.ascontiguousarray(weights.swapaxes(1, 2)), corners, slopes)

    def _worth_for(self, n_states: int) -> np.ndarray:
        assert self.worth is not None
        if len(self.worth) != n_states:
            raise ValueError(
                f"the countdown's worth table has {len(self.worth)} states, but the plant has "
                f"{n_states}; give the plant that it was made for"
            )
        return checked_worth(_resized(self.worth, self.threshold), self.name, n_states)


def _resized(worth: np.ndarray, threshold: int) -> np.ndarray:
    """A table for another threshold. A balance above the table's last is worth no more."""
    check.fits("the countdown's worth table", 32 * len(worth) * threshold)
    return worth[:, np.arange(threshold + 1).clip(max=worth.shape[1] - 1)]


def doubted(plant: SparseKernel, doubt: float) -> np.ndarray:
    """`[state, action, slot]`: the kernel, with the share `doubt` spread over possible moves."""
    chances = np.exp(plant.log_kernel)
    possible = chances.any(axis=1, keepdims=True)
    return (1 - doubt) * chances + doubt * possible / possible.sum(axis=2, keepdims=True)


def safe_balance(bets: Bets) -> float:
    """A balance from which no one step can end in an alarm. The best stakes have none."""
    if len(bets.corners):
        return np.inf
    return 2 + 1 / max(bets.weights.min(), _TINY)  # no weight is above 1


def _hulls(worth: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The corners and slopes of `Bets`. A hull's slopes are the isotonic fit of the table's."""
    corners = np.zeros(worth.shape)
    slopes = np.zeros(worth.shape)
    for state, row in enumerate(worth):
        fit = scipy.optimize.isotonic_regression(np.diff(row))
        corners[state, : len(fit.blocks)] = fit.blocks
        slopes[state, : len(fit.blocks) - 1] = np.maximum(-fit.x[fit.blocks[:-1]], 0)
    return corners, slopes


@rule
def winnings(ticket: tuple[float, float, float], draw: float, threshold: float) -> float:
    """The balance after a `lottery`, given a uniform draw."""
    low, high, chance = ticket
    return capped(low + (draw < chance) * (high - low), threshold)  # with no branch to mispredict


@rule
def lottery(
    bets: Bets,
    mix: np.ndarray,
    report: Index,
    next_report: Index,
    action: Index,
    balance: float,
    reached: np.ndarray,
) -> tuple[float, float, float]:
    """The next balance if `action` was applied: a low one, a high one, and the high one's chance.

    `reached` is scratch, with an entry for each action. It must be 0, or be left from a call with
    the same mix and reports and no higher balance.
    """
    budget = pay(balance)
    slot = bets.slots[report, next_report]
    if slot < 0:
        return budget, budget, 0.0
    weights = bets.weights[report, np.uint64(slot)]
    total = _total(mix)
    weighted = mix_mean(mix, weights)
    if not (mix[action] > 0 and 0.5 < total < 2 and weighted > 2 * _TINY):
        return budget, budget, 0.0
    if len(bets.corners):
        corners, slopes = bets.corners[next_report], bets.slopes[next_report]
        return _best_lottery(corners, slopes, weights, mix, action, budget * total, reached)
    stake = budget * total * weights[action] / weighted
    low = np.floor(stake)
    return low, low + 1.0, stake - low


@rule
def _total(mix: np.ndarray) -> float:
    """The coin divides a mix by this, and so must the odds. A negative chance makes it 0."""
    if len(mix) == 2:
        return (mix[0] + mix[1]) * (min(mix[0], mix[1]) >= 0)
    total = 0.0
    for chance in mix:
        if chance < 0:
            return 0.0
        total += chance
    return total


@kernel
def _best_lottery(
    corners: np.ndarray,
    slopes: np.ndarray,
    weights: np.ndarray,
    mix: np.ndarray,
    action: Index,
    budget: float,
    reached: np.ndarray,
) -> tuple[float, float, float]:
    """Raise one stake after another to its next corner, until the money runs out."""
    for each in range(len(mix)):
        budget -= mix[each] * corners[reached[each]]
    while True:
        steepest = -1
        saving = 0.0
        for each in range(len(mix)):
            if mix[each] > 0 and weights[each] * slopes[reached[each]] > saving:
                steepest = each
                saving = weights[each] * slopes[reached[each]]
        if steepest < 0:
            break
        low, high = corners[reached[steepest]], corners[reached[steepest] + 1]
        price = mix[steepest] * (high - low)
        if price > budget:
            if steepest == np.int64(action):
                return low, high, max(0.0, budget) / max(price, _TINY)
            break
        budget -= price
        reached[steepest] += 1
    stake = corners[reached[action]]
    return stake, stake, 0.0
