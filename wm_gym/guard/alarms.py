"""A guard's alarms, and the reason for each."""

import collections
import math
from typing import NamedTuple

from wm_gym.control.alarms import Outcome, losses_in_words
from wm_gym.guard.forms import Key


class GuardAlarm(NamedTuple):
    """An alarm of a `Guard`.

    Attributes:
        step: the call of `step` that raised it, from 0, and counted across restarts.
        time: in seconds since 1970.
        reason: in words.
        losses: where the balance went since it was last full, by the kind of bet.
        sensor: its name or index. If a group's balance ran out, a tuple of them.
        kind: `"countdown"` if the balance ran out, and `"surprise"` if a check failed.
    """

    step: int
    time: float
    reason: str
    losses: dict[str, float]
    sensor: Key | tuple[Key, ...]
    kind: str


class Accounts:
    """Where one balance has gone since it was last full."""

    def __init__(self, losses: dict[str, float] | None = None) -> None:
        self.losses = collections.defaultdict(float, losses or {})

    def book(self, outcome: Outcome, balance: float, threshold: float) -> None:
        """A bet, and the balance after it."""
        if balance >= threshold or balance == math.inf:
            self.losses.clear()
        else:
            self.losses[outcome] += threshold - balance - sum(self.losses.values())

    def close(self) -> tuple[str, dict[str, float]]:
        """At an alarm: the losses in words, and as numbers with the largest first."""
        ranked = sorted(self.losses.items(), key=lambda item: -item[1])
        losses = {str(outcome): round(lost, 1) for outcome, lost in ranked if lost >= 0.05}
        self.losses.clear()
        return losses_in_words(losses), losses
