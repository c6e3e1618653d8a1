"""A loop's actuators: from the user's values to the core's arrays, and back."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from wm_gym import _checks as check
from wm_gym.guard.coins import ChoiceCoin, NumberCoins
from wm_gym.guard.forms import DICT, NUMBER, SEQUENCE, Form, kind_of
from wm_gym.guard.sensors import LARGEST
from wm_gym.shell.loop import as_number, says_missing

MAX_ACTUATORS = 16  # and choices of one


class Numbers:
    """Actuators that each take a number."""

    def __init__(self, form: Form, strength: Any, limits: Any) -> None:
        self.form = form
        self._low, self._high = _limits_of(form, limits)
        self.limits = list(zip(self._low, self._high, strict=True))
        self.strength = self.strength_of(strength)
        if not self.strength.any():
            raise ValueError("strength must be above 0, or there is no watermark")
        self.coins = NumberCoins(np.array(self._low), np.array(self._high), self.strength[0])

    def strength_of(self, strength: Any) -> np.ndarray:
        """`[1, actuator]`."""
        parts = self.form.one_for_each("strength", strength)
        strengths = np.array([check.number("strength", part, 0, LARGEST) for part in parts])
        for each, low, high in zip(strengths, self._low, self._high, strict=True):
            if 2 * each > high - low:
                raise ValueError(
                    f"a strength of {each:g} does not fit the limits ({low:g}, {high:g}): it is "
                    "added and taken off, so it may be half their distance at most"
                )
        return strengths[None]

    def vector_of(self, wanted: Any) -> list[Any]:
        """With None for each part that is no finite number."""
        numbers = map(as_number, self.form.parts("wanted", wanted))
        return [None if each is None else min(max(each, -LARGEST), LARGEST) for each in numbers]

    def limited(self, vector: list[float]) -> list[float]:
        """The nearest action within the limits."""
        return list(map(min, map(max, vector, self._low), self._high))

    def value_of(self, vector: list[float], like: Any) -> Any:
        """An action, in the form of the wanted one."""
        return self.form.rebuilt(vector, like)

    def cells_of(self, vector: list[float]) -> list[Any]:
        """An action, for a log."""
        return vector

    def batch(self, vectors: np.ndarray) -> Any:
        """Many actions, for a user's model."""
        return self.form.batch(vectors)


class Choices:
    """One actuator, which takes one of some actions. Its methods are as for `Numbers`."""

    form = Form(NUMBER, (0,))
    limits = None

    def __init__(self, actions: Sequence[Any], strength: Any, most: int = MAX_ACTUATORS) -> None:
        if kind_of(actions) == DICT or isinstance(actions, str) or not hasattr(actions, "__len__"):
            raise ValueError(f"actions must be a sequence of choices; got {actions!r}")
        count = check.integer("the number of actions", len(actions), 2, most)
        self._actions = list(actions)
        if [self._index_of(each) for each in self._actions] != list(range(count)):
            raise ValueError(f"actions must all differ; got {self._actions}")
        self._vectors = np.eye(count).tolist()
        self.strength = self.strength_of(strength)
        self.coins = ChoiceCoin(count, self.strength[0])
        if not 0 < self.strength.item() < 1:
            raise ValueError(
                "for an action that is a choice, strength is a chance: above 0, and under 1"
            )

    def strength_of(self, strength: Any) -> np.ndarray:
        return np.array([[check.number("strength, as a chance,", strength, 0, 1)]])

    def vector_of(self, wanted: Any) -> list[Any]:
        index = self._index_of(wanted)
        if index is not None:
            return self._vectors[index]
        if isinstance(wanted, str) or not says_missing(wanted):
            raise ValueError(f"wanted must be one of the actions {self._actions}; got {wanted!r}")
        return [None] * len(self._actions)

    def limited(self, vector: list[float]) -> list[float]:
        return vector

    def value_of(self, vector: list[float], like: Any) -> Any:
        return self._actions[vector.index(1)]

    def cells_of(self, vector: list[float]) -> list[Any]:
        return [self.value_of(vector, None)]

    def batch(self, vectors: np.ndarray) -> Any:
        return np.array(self._actions)[vectors.argmax(axis=1)]

    def _index_of(self, value: Any) -> int | None:
        return next((k for k, each in enumerate(self._actions) if check.same(each, value)), None)


def form_of_arguments(strength: Any, limits: Any) -> Form:
    """The action's form, as far as these tell it before any step."""
    for value in (strength, _ends(limits)[0]):
        if kind_of(value) != NUMBER:
            return Form.of("strength or limits", value, MAX_ACTUATORS)
    return Form(NUMBER, (0,))


def _limits_of(form: Form, limits: Any) -> tuple[list[float], list[float]]:
    ends = _ends(limits)
    try:
        lows, highs = (form.one_for_each("limits", each) for each in ends)
    except ValueError:
        raise ValueError(f"limits, like the action, must be {form}, with a pair for each") from None
    low = [_limit("a low limit", each, -math.inf) for each in lows]
    high = [_limit("a high limit", each, math.inf) for each in highs]
    if not np.less_equal(low, high).all():
        raise ValueError(f"each of limits must be (low, high), with low under high; got {limits!r}")
    return low, high


def _limit(name: str, value: Any, endless: float) -> float:
    return endless if value is None else check.number(name, value, finite=False)


def _ends(limits: Any) -> tuple[Any, Any]:
    """The low limits and the high ones, from a pair, or from a sequence or a dict of pairs."""
    if limits is None:
        return None, None
    if _is_pair(limits):
        return limits[0], limits[1]
    if kind_of(limits) == SEQUENCE and all(map(_is_pair, limits)):
        return [pair[0] for pair in limits], [pair[1] for pair in limits]
    if kind_of(limits) == DICT and all(map(_is_pair, limits.values())):
        return {k: pair[0] for k, pair in limits.items()}, {
            k: pair[1] for k, pair in limits.items()
        }
    raise ValueError(f"limits must be (low, high), or one such for each actuator; got {limits!r}")


def _is_pair(value: Any) -> bool:
    return kind_of(value) == SEQUENCE and [kind_of(each) for each in value] == [NUMBER, NUMBER]
