"""The guard's rule. The guarantee rests on this file, whatever the model is.

A model gives each value of a coin a *score*: how well it explains the readings that followed.

    gain     = the score of the value that fell, less the mean score under the coin's law
    balance' = min(threshold, balance - 1 + leverage * gain)

If the readings don't depend on the coin, neither do the scores, and the gain has the mean 0. No bet
can lose more than the balance has. Those are the two things that `_balance.py` asks of a bettor.

Arrays have the axes `[copy, coin, value]`. A copy is one of a batch of plants.
"""

from typing import NamedTuple

import numpy as np

from wm_gym._balance import capped, pay

REST = 0.85  # of the threshold. Above this, a thrifty guard adds no watermark
_LARGEST_RISK = 1e150  # so that no gain overflows
_TINY = 1e-100


class Stakes(NamedTuple):
    """A bet's terms, which are fixed before its coin is drawn.

    Attributes:
        threshold: the highest balance.
        leverage, largest_loss: of one bet, at an empty balance.
        boldness: the leverage rises with the balance, by so many times itself at `REST`. The
            largest loss rises by a quarter as many.
    """

    threshold: float
    leverage: float
    largest_loss: float
    boldness: float

    def leverages(self, budgets: np.ndarray | float, risks: np.ndarray) -> np.ndarray:
        """Lower where a bet could lose more than its budget, or than the largest loss."""
        fullness = np.minimum(budgets / (REST * self.threshold), 1.0)
        rises = self.boldness * fullness * fullness
        affordable = np.minimum(budgets, self.largest_loss * (1 + rises / 4))
        return np.minimum(self.leverage * (1 + rises), affordable / risks)


def gains_of(scores: np.ndarray, chances: np.ndarray) -> np.ndarray:
    """What each value would gain."""
    gaps = scores - scores[:, :, :1]  # so that a large constant costs no digits
    return gaps - np.vecdot(gaps, chances)[:, :, None]


def outcome_of(gains: np.ndarray, fell: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The gain of all coins together, and their *risk*: the most that they could have lost.

    `fell` is 1 for the value that each coin took, and else 0. The risk does not depend on it. If a
    score is not finite, there is no bet.
    """
    risks = _TINY - np.add.reduce(np.minimum.reduce(gains, axis=2), axis=1)
    won = np.vecdot(gains.reshape(len(gains), -1), fell.reshape(len(gains), -1))
    is_sound = risks < _LARGEST_RISK
    if np.count_nonzero(is_sound) < len(risks):
        return np.where(is_sound, won, 0.0), np.where(is_sound, risks, _TINY)
    return won, risks


def next_balances(
    balances: np.ndarray, gains: np.ndarray, risks: np.ndarray, stakes: Stakes
) -> np.ndarray:
    """Pay 1, and settle a bet with this `outcome_of`."""
    budgets = pay(capped(balances, stakes.threshold))  # the threshold may have fallen
    return capped(budgets + stakes.leverages(budgets, risks) * gains, stakes.threshold)
