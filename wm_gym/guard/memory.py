"""All that a guard remembers across a restart: its alarms, its accounts and its model."""

import base64
import collections
import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from wm_gym.guard.countdown import Countdown
from wm_gym.guard.forms import Key
from wm_gym.shell.alarms import Outcome, losses_in_words
from wm_gym.shell.loop import Latch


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


FORMAT = 1


@dataclasses.dataclass
class Status(Latch):
    """The part that an operator sees.

    Attributes:
        suspended: the reason, for as long as it is.
        learning_steps: those since the model was fresh, at which it could learn.
        wanted: the last wanted action, as a vector.
    """

    suspended: str | None = None
    learning_steps: int = 0
    wanted: list[float] | None = None

    def to_json(self) -> dict[str, Any]:
        """Its part of a state file."""
        return vars(self) | {"last_alarm": self.last_alarm and self.last_alarm._asdict()}

    @classmethod
    def from_json(cls, content: dict[str, Any]) -> "Status":
        """What `to_json` gave."""
        alarm = content["last_alarm"] and GuardAlarm(**content["last_alarm"])
        if alarm and isinstance(alarm.sensor, list):
            alarm = alarm._replace(sensor=tuple(alarm.sensor))
        return dataclasses.replace(cls(**content), last_alarm=alarm)


def learning_to_json(countdown: Countdown) -> dict[str, str]:
    """Its model and its calibration. Each array is the Base64 of its little-endian doubles."""
    arrays = countdown.model.state() | countdown.calibration.state()
    return {name: _encoded(each) for name, each in arrays.items()}


def restore_learning(countdown: Countdown, content: dict[str, str]) -> None:
    """Give a fresh countdown what `learning_to_json` gave."""
    arrays = {name: _decoded(text) for name, text in content.items()}
    countdown.model.restore(arrays)
    countdown.calibration.restore(arrays)


def countdown_to_json(countdown: Countdown) -> dict[str, str]:
    """With its balances too. No coin or open bet is kept."""
    return learning_to_json(countdown) | {"balances": _encoded(countdown.balances)}


def restore_countdown(countdown: Countdown, content: dict[str, str]) -> None:
    """Give a fresh countdown what `countdown_to_json` gave."""
    restore_learning(countdown, content)
    countdown.balances[:] = _decoded(content["balances"])


def _encoded(array: np.ndarray) -> str:
    return base64.b64encode(array.astype("<f8").tobytes()).decode()


def _decoded(text: str) -> np.ndarray:
    return np.frombuffer(base64.b64decode(text), "<f8")
