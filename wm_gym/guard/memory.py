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
