"""A guard's arguments, checked."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from wm_gym import _checks as check
from wm_gym._files import json_values
from wm_gym._specs import plain
from wm_gym.guard.actuators import Choices, Numbers, form_of_arguments
from wm_gym.guard.core import Terms, Timing
from wm_gym.guard.forms import Form
from wm_gym.guard.sensors import Sensors, checked_groups
from wm_gym.shell.alarms import LOGGER


@dataclasses.dataclass
class Settings:
    """Those arguments of `Guard` that say how to mark and how to bet."""

    strength: Any
    response: int
    hold: int | None
    limits: Any
    actions: Sequence[Any] | None
    mtbfa: float | None
    delay: float | None
    groups: Any
    model: Callable[[Any, Any, Any], Any] | None
    leverage: float | None
    thrifty: bool

    def __post_init__(self) -> None:
        if self.actions is not None and self.limits is not None:
            raise ValueError(
                "give limits for an actuator that takes a number, or actions; not both"
            )
        self.timing = Timing.of(self.response, self.hold)
        self.groups = checked_groups(self.groups)
        check.flag("thrifty", self.thrifty)
        check_model(self.model, self.timing, self.groups)
        self._terms = Terms.of(self.timing, self.mtbfa, self.delay, self.leverage)
        self.actuators(form_of_arguments(self.strength, self.limits))  # so that it fails now

    def actuators(self, form: Form) -> Numbers | Choices:
        """For wanted actions in this form."""
        if self.actions is None:
            return Numbers(form, self.strength, self.limits)
        return Choices(self.actions, self.strength)

    def sensors(self, form: Form) -> Sensors:
        """For readings in this form."""
        return Sensors(form, self.groups if self.model is None else [list(form.keys)])

    def terms(self, sensors: Sensors, actuators: Numbers | Choices) -> Terms:
        """With any model of the user's, on the core's arrays."""
        if self.model is None:
            return self._terms
        return self._terms._replace(score=UsersScore(self.model, sensors.form, actuators))

    def to_json(self) -> dict[str, Any]:
        """All that a model and its thresholds were learned for."""
        names = ("response", "mtbfa", "delay", "leverage", "groups")
        return json_values({name: getattr(self, name) for name in names}) | {
            "hold": self.timing.hold,
            "number of actions": None if self.actions is None else len(self.actions),
            "own model": self.model is not None,
            "list of actions": None
            if self.actions is None
            else [str(plain(each)) for each in self.actions],
        }

    def check_same(self, stored: dict[str, Any]) -> None:
        """Refuse the state of another guard. Its model does not depend on the delay."""
        for name, value in self.to_json().items():
            if stored.get(name, value) != value and name not in ("mtbfa", "delay"):
                raise ValueError(
                    f"it is the state of a guard whose {name} is {stored[name]}, and not {value}; "
                    "give another file, which starts with no model and no alarm"
                )


def check_model(model: Any, timing: Timing, groups: Sequence[Any]) -> None:
    """A user's model, if there is one."""
    if model is None:
        return
    if not callable(model):
        raise ValueError(
            f"model must be a function (reading, action, next_reading) -> score; got {model!r}"
        )
    if timing != (1, 1) or groups:
        raise ValueError(
            "a model scores one step of all sensors, so it needs response=1, and takes no longer "
            "hold and no groups"
        )


@dataclasses.dataclass
class UsersScore:
    """Calls a model in the user's forms. If it fails there is no bet, and the loop goes on."""

    model: Callable[[Any, Any, Any], Any]
    form: Form
    actuators: Numbers | Choices
    has_failed: bool = False  # ever
    is_failing: bool = False  # at the last call

    def __call__(self, readings: np.ndarray, actions: np.ndarray, later: np.ndarray) -> np.ndarray:
        batches = self.form.batch(readings), self.actuators.batch(actions), self.form.batch(later)
        try:
            scores = check.floats("the model's scores", self.model(*batches))
            scores = check.shaped(scores.squeeze(), (len(readings),), "the model's scores")
        except Exception:
            if not self.has_failed:
                LOGGER.exception("the guard's model has failed. Whenever it does, there is no bet")
            self.has_failed = True
            scores = np.full(len(readings), math.nan)
        self.is_failing = not np.isfinite(scores).all()
        return scores
