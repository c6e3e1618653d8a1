"""The guard's rule. The guarantee rests on this file, whatever the model is.

A model gives each value of a coin a *score*: how well it explains the readings that followed.

    gain     = the score of the value that fell, less the mean score under the coin's law
    balance' = min(threshold, balance - 1 + leverage * gain)

If the readings don't depend on the coin, neither do the scores, and the gain has the mean 0. No bet
can lose more than the balance has. Those are the two things that `_balance.py` asks of a bettor.

Arrays have the axes `[copy, coin, value]`. A copy is one of a batch of plants.
"""

from typing import Any

import numpy as np

from wm_gym._balance import capped, pay

_LARGEST_LOSS = 1 / 3  # of the threshold, in one bet
_LARGEST_RISK = 1e150  # so that no gain overflows
_TINY = 1e-100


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


def lowered(leverage: float, risks: np.ndarray, budgets: Any, threshold: float) -> np.ndarray:
    """The leverage, or less where a bet could lose more than its budget."""
    affordable = np.minimum(budgets, _LARGEST_LOSS * threshold)
    return np.minimum(leverage, affordable / risks)


def next_balances(
    balances: np.ndarray, gains: np.ndarray, risks: np.ndarray, leverage: float, threshold: float
) -> np.ndarray:
    """Pay 1, and settle a bet with this `outcome_of`."""
    budgets = pay(capped(balances, threshold))  # the threshold may have fallen
    won = lowered(leverage, risks, budgets, threshold) * gains
    return capped(budgets + won, threshold)
