"""What an operator sees of a guard: its alarms, and where each balance went."""

import collections
import dataclasses
from typing import Any, NamedTuple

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
    """Where one balance has gone since it was last high."""

    def __init__(self, losses: dict[str, float] | None = None) -> None:
        self.losses = collections.defaultdict(float, losses or {})

    def book(self, outcome: Outcome, before: float, after: float, high: float) -> None:
        """A bet, and the balances around it."""
        if after >= high:
            self.losses.clear()
        else:
            self.losses[outcome] += before - after

    def close(self) -> tuple[str, dict[str, float]]:
        """At an alarm: the losses in words, and as numbers with the largest first."""
        ranked = sorted(self.losses.items(), key=lambda item: -item[1])
        losses = {str(outcome): round(lost, 1) for outcome, lost in ranked if lost >= 0.05}
        self.losses.clear()
        return losses_in_words(losses), losses


FORMAT = 2


@dataclasses.dataclass
class Status(Latch):
    """The part that an operator sees.

    Attributes:
        suspended: the reason, for as long as it is.
        grace: the steps for which it stays paused after `resume`.
        learning_steps: those since the model was fresh, at which it could learn.
        wanted: the last wanted action, as a vector.
    """

    suspended: str | None = None
    grace: int = 0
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
