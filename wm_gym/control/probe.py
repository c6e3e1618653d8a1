"""A user's own rule with a little randomness, to record a log that a plant can be fitted to."""

import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from wm_gym import _checks as check
from wm_gym._files import PathLike
from wm_gym._log_format import MAX_CATEGORIES
from wm_gym.control.log import LoopLog, draw, index_of
from wm_gym.model.actions import plain_values
from wm_gym.model.policy import watermark
from wm_gym.shell.loop import KeepsLog, ReadingNotes, as_number, secret_generator


class Probe(KeepsLog):
    """Runs your rule, now and then applies another action, and logs each step for `fit`.

    Under a plain rule the action follows from the reading, so a fit can't tell what the action
    does. A probe detects no attack.

    Args:
        rule: a function from a reading, which is a number, to one of `actions`.
        actions: all that the plant takes: numbers, booleans, names, or an enum's members.
        strength: the chance of another action than the rule's.
        log: a CSV file. One that exists is continued.
        limits: `(low, high)`. At a reading outside these, the rule's action is always applied.
        when_missing: the action at a reading that is None, NaN or no number. By default it is the
            rule's last answer, and before any, the first of `actions`.
        seed: for tests. It makes the coin predictable.
    """

    def __init__(
        self,
        rule: Callable[[float], Any],
        actions: Sequence[Any] = (0, 1),
        strength: float = 0.1,
        log: PathLike | None = None,
        *,
        limits: tuple[float, float] | None = None,
        when_missing: Any = None,
        seed: int | None = None,
    ) -> None:
        if not callable(rule):
            raise ValueError(f"rule must be a function from a reading to an action; got {rule!r}")
        values = plain_values("actions", actions)
        check.integer("the number of actions", len(values), 2)
        if log is not None and len(values) > MAX_CATEGORIES:
            warnings.warn(
                f"fit tells at most {MAX_CATEGORIES} actions apart, so no design can come from "
                f"a probe with {len(values)}; give fewer",
                stacklevel=2,
            )
        self._rule = rule
        self._actions = list(actions)
        self._certain = np.eye(len(values))
        self._mixed = watermark(self._certain, check.number("strength", strength, 0, 1))
        self._low, self._high = _checked_limits(limits)
        self._when_missing = None
        if when_missing is not None:
            self._when_missing = index_of("when_missing", when_missing, self._actions)
        self._last_answer = 0
        self._readings = ReadingNotes("a probe takes one number at each step")
        self._generator = secret_generator(seed)
        self._log = None if log is None else LoopLog(log, self._actions)

    def step(self, reading: float | None) -> Any:
        """The action to apply now."""
        number = as_number(reading)
        if number is None:
            self._readings.unread(reading)
        mix = self._mix_at(number)
        action = draw(self._generator, mix)
        if self._log is not None:
            self._log.write(number, action, mix)
        return self._actions[action]

    def _mix_at(self, number: float | None) -> np.ndarray:
        if number is None:
            if self._when_missing is None:
                return self._certain[self._last_answer]
            return self._certain[self._when_missing]
        self._last_answer = index_of("the rule's answer", self._rule(number), self._actions)
        if self._low <= number <= self._high:
            return self._mixed[self._last_answer]
        return self._certain[self._last_answer]


def _checked_limits(limits: Any) -> tuple[float, float]:
    if limits is None:
        return -math.inf, math.inf
    if np.shape(limits) != (2,):
        raise ValueError(f"limits must be (low, high); got {limits!r}")
    low = check.number("the low limit", limits[0], finite=False)
    return low, check.number("the high limit", limits[1], low, finite=False)
