"""What runs beside the countdown: the checks, and a user's detector. Neither has a guarantee."""

import collections
import copy
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np

from wm_gym import _checks as check
from wm_gym.guard.models import LearnedModel
from wm_gym.guarded.spaces import BoxActions, DiscreteActions, Observations

TOLERANCE = 4  # times the largest honest error
_FIRST_STEPS = 10_000  # in which every error is honest
_KEPT_EVERY = 500  # steps


class Transitions(NamedTuple):
    """One step of all copies, as it was reported. Each array is `[copy, ...]`.

    Attributes:
        before, after: the flat observations.
        planned, applied: the mean action at full strength, as a model knows it best; and the true.
        is_watched: False where there was no step, or an alarm has just changed the channel.
        models: each group's coordinates and model; None until the guard is armed.
        learn, is_warming_up: the guard's.
    """

    before: np.ndarray
    planned: np.ndarray
    applied: np.ndarray
    after: np.ndarray
    is_watched: np.ndarray
    models: Sequence[tuple[Any, Any]] | None
    learn: bool
    is_warming_up: bool


class Detector:
    """One for all copies."""

    kind: ClassVar[str] = "surprise"  # of its alarms
    is_ready = True

    def finds(self, step: Transitions) -> np.ndarray:
        """`[copy]`, whether it alarms."""
        raise NotImplementedError

    def restart(self, copy_index: int, was_attacked: bool = False) -> None:
        """After any alarm, and at a reset that starts afresh."""


class Checks(Detector):
    """Alarms if a coordinate is far from what the guard's model expects, or from its last value.

    The model is the sharper test, unless it has erred wildly at some rare state. A user's `model`
    only scores, and so expects no change.

    Attributes:
        largest: `[test, coordinate]`, the largest honest error so far.
    """

    def __init__(self, size: int) -> None:
        self.largest = np.zeros((2, size))
        self._steps = 0  # at which it has learned
        self._kept = collections.deque([self.largest], maxlen=2)

    @property
    def is_ready(self) -> bool:  # type: ignore[override]
        return self._steps >= _FIRST_STEPS

    def finds(self, step: Transitions) -> np.ndarray:
        if step.models is None:
            return np.zeros(len(step.after), bool)
        expected, tolerances = step.before.copy(), TOLERANCE * self.largest
        for group, model in step.models:
            if isinstance(model, LearnedModel):
                readings = step.before[:, group]
                expected[:, group] = model.next_readings(readings, step.planned, step.applied)
                effects = model.effect_sizes()[: len(group)]
                tolerances[:, group] = np.maximum(tolerances[:, group], effects)
        errors = abs(np.stack([step.after - expected, step.after - step.before], axis=1))
        is_armed = self.is_ready and not step.is_warming_up
        alarms: Any = ~(errors <= tolerances).all(axis=(1, 2)) & is_armed
        if step.learn:
            self._learn(errors[step.is_watched & np.isfinite(errors).all(axis=(1, 2))])
        return alarms

    def restart(self, copy_index: int, was_attacked: bool = False) -> None:
        """An attack that is found must not have widened the tolerances."""
        if was_attacked:
            self.restore(self._kept[0], self._steps)

    def restore(self, largest: np.ndarray, steps: int = _FIRST_STEPS) -> None:
        """Go on from these errors."""
        self.largest, self._steps = largest, steps
        self._kept.extend([largest, largest])

    def _learn(self, errors: np.ndarray) -> None:
        self.largest = np.maximum(self.largest, errors.max(axis=0, initial=0))
        self._steps += 1
        if self._steps == _FIRST_STEPS:
            self.restore(self.largest)
        elif self._steps % _KEPT_EVERY == 0:
            self._kept.append(self.largest)


class UsersDetector(Detector):
    """Each copy has its own copy of the user's object, and a fresh one after an alarm."""

    kind = "detector"

    def __init__(
        self, own: Any, observations: Observations, actions: BoxActions | DiscreteActions
    ) -> None:
        if isinstance(own, type) or not callable(getattr(own, "update", None)):
            raise ValueError(
                "a guard's detector must be an instance of a class with a threshold and an "
                f"update(observation, action, next_observation) method; got {own!r}"
            )
        self._name = type(own).__name__
        check.number(f"{self._name}.threshold", getattr(own, "threshold", None), finite=False)
        self._original = copy.deepcopy(own)
        self._observations, self._actions = observations, actions
        self._copies: dict[int, Any] = {}

    def finds(self, step: Transitions) -> np.ndarray:
        alarms = np.zeros(len(step.after), bool)
        actions, observation_of = (
            self._actions.applied(step.applied),
            self._observations.observation_of,
        )
        for k in () if step.is_warming_up else np.flatnonzero(step.is_watched).tolist():
            if k not in self._copies:
                self._copies[k] = copy.deepcopy(self._original)
            own = self._copies[k]
            value = own.update(
                observation_of(step.before[k]), actions[k], observation_of(step.after[k])
            )
            name = f"the statistic of {self._name}.update"
            alarms[k] = check.number(name, value, finite=False) > own.threshold
        return alarms

    def restart(self, copy_index: int, was_attacked: bool = False) -> None:
        self._copies.pop(copy_index, None)
