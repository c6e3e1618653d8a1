"""All that a guard remembers across a restart, and its file's content."""

import base64
import dataclasses
from typing import Any

import numpy as np

from wm_gym.guard.alarms import GuardAlarm
from wm_gym.guard.countdown import Countdown

FORMAT = 1


@dataclasses.dataclass
class Status:
    """The part that an operator sees.

    Attributes:
        steps, alarms: how many there have been.
        last_alarm: the latest.
        unacknowledged: whether an alarm has come since the operator last acknowledged one.
        suspended: the reason, for as long as it is.
        learning_steps: those since the model was fresh, at which it could learn.
        wanted: the last wanted action, as a vector.
    """

    steps: int = 0
    alarms: int = 0
    last_alarm: GuardAlarm | None = None
    unacknowledged: bool = False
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


def countdown_to_json(countdown: Countdown) -> dict[str, str]:
    """Each array is the Base64 of its little-endian doubles. No coin or open bet is kept."""
    arrays = countdown.model.state() | countdown.calibration.state()
    arrays["balances"] = countdown.balances
    data = {name: each.astype("<f8").tobytes() for name, each in arrays.items()}
    return {name: base64.b64encode(each).decode() for name, each in data.items()}


def restore_countdown(countdown: Countdown, content: dict[str, str]) -> None:
    """Give a fresh countdown what `countdown_to_json` gave."""
    arrays = {name: np.frombuffer(base64.b64decode(text), "<f8") for name, text in content.items()}
    countdown.model.restore(arrays)
    countdown.calibration.restore(arrays)
    countdown.balances[:] = arrays["balances"]
