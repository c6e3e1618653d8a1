"""What every countdown does with its balance, be its bets from a table or from scores.

A step pays 1, and the rest may be staked. A bettor must keep to two things: no result is negative,
and for reports that don't depend on the coin, the mean result is at most what was staked. The
balance then falls by 1 or more a step on average. So a blind attack lasts, on average, at most as
many steps as the balance was at its start.

That holds from every state, which bounds the tail too. Let `S` be the chance of lasting, `G(t)` its
integral from `t` on, and `d` the threshold. Then `G <= d S`, so `G(t) <= d exp(-t / d)`; and
`d S(t) <= G(t - d)`. So an attack lasts `k d` steps with a chance of at most `exp(1 - k)`.

Each function takes numbers or arrays. `theory/bets.py` compiles them too.
"""

from typing import Any

import numpy as np


def pay(balance: Any) -> Any:
    """What a step leaves to bet with."""
    return balance - 1.0


def capped(balance: Any, threshold: Any) -> Any:
    """Winnings above the threshold are lost, so that it bounds the delay from any moment."""
    return np.minimum(balance, threshold)


def runs_out(balance: Any) -> Any:
    """Whether it can't pay for another step. That is the alarm."""
    return balance < 1.0


def refilled(balance: Any, threshold: Any) -> Any:
    """What the next step starts from: after an alarm, the finite threshold."""
    return np.maximum(balance, runs_out(balance) * threshold)
