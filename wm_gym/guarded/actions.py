"""An environment's actions: from an agent's to the core's arrays, and on to the environment's."""

from typing import Any

import numpy as np
from gymnasium import spaces

from wm_gym import _checks as check
from wm_gym.guard.actuators import Choices, Numbers
from wm_gym.guard.forms import SEQUENCE, Form

MAX_NUMBERS = 32
SHARES = (0, 1 / 8, 1 / 2, 1)  # of the strength, that a discrete action can choose


class BoxActions:
    """Each number has its own coin."""

    def __init__(self, space: spaces.Box, strength: Any, copies: int) -> None:
        self.space = space
        self._low, self._high = (each.ravel().astype(float) for each in (space.low, space.high))
        size = check.integer("the size of an action", len(self._low), 1, MAX_NUMBERS)
        if np.ndim(strength):
            strength = np.ravel(strength).tolist()
        limits = np.column_stack([self._low, self._high]).tolist()
        numbers = Numbers(Form(SEQUENCE, tuple(range(size))), strength, limits)
        self.coins = numbers.coins
        self._strength = numbers.strength.repeat(copies, axis=0)

    def with_strength(self) -> spaces.Space:
        """The flat space, with a last coordinate from -1 to 1."""
        low, high = np.append(self._low, -1), np.append(self._high, 1)
        return spaces.Box(low.astype(np.float32), high.astype(np.float32))

    def read(self, actions: Any, choose: bool) -> tuple[np.ndarray, np.ndarray]:
        """The wanted actions and the strengths. With `choose`, the actions have those too."""
        copies, size = self._strength.shape
        numbers = check.floats("the action", actions)
        if numbers.size != copies * (size + choose) or not np.isfinite(numbers).all():
            raise ValueError(f"an action must be {size + choose} finite numbers; got {actions!r}")
        numbers = numbers.reshape(copies, -1)
        if not choose:
            return numbers, self._strength
        shares = (numbers[:, -1:].clip(-1, 1) + 1) / 2
        return numbers[:, :-1], shares * self._strength

    def applied(self, vectors: np.ndarray) -> np.ndarray:
        """`[copy, ...]`, for the environment."""
        within = np.minimum(np.maximum(vectors, self._low), self._high)
        return within.astype(self.space.dtype).reshape(-1, *self.space.shape)

    def for_model(self, vectors: np.ndarray) -> np.ndarray:
        """As a user's model gets them."""
        return vectors


class DiscreteActions:
    """One coin, which may flip the action. Its methods are as for `BoxActions`."""

    def __init__(self, space: spaces.Discrete, strength: Any, copies: int) -> None:
        self.space = space
        self._count = check.integer("the number of actions", space.n, 2, MAX_NUMBERS)
        self._first = int(space.start)
        choices = Choices(range(self._count), strength, most=MAX_NUMBERS)
        self.coins = choices.coins
        self._strength = choices.strength.repeat(copies, axis=0)
        self._one_hot = np.eye(self._count)

    def with_strength(self) -> spaces.Space:
        return spaces.Discrete(self._count * len(SHARES), start=self._first)

    def read(self, actions: Any, choose: bool) -> tuple[np.ndarray, np.ndarray]:
        count = self._count * (len(SHARES) if choose else 1)
        if self._first:
            actions = np.subtract(actions, self._first)
        if isinstance(actions, int | np.integer) and 0 <= actions < count:  # the usual, quickly
            indices = np.array([actions], int)
        else:
            indices = check.indices("the action, counted from the first,", actions, count).ravel()
        if len(indices) != len(self._strength):
            raise ValueError(f"expected {len(self._strength)} of the actions; got {actions!r}")
        if not choose:
            return self._one_hot.take(indices, axis=0), self._strength
        shares, wanted = np.divmod(indices, self._count)
        return self._one_hot[wanted], np.take(SHARES, shares)[:, None] * self._strength

    def applied(self, vectors: np.ndarray) -> np.ndarray:
        indices = vectors.argmax(axis=1)
        return indices + self._first if self._first else indices

    for_model = applied


def actions_of(space: spaces.Space, strength: Any, copies: int) -> BoxActions | DiscreteActions:
    """For one copy's action space."""
    if isinstance(space, spaces.Discrete):
        return DiscreteActions(space, strength, copies)
    if isinstance(space, spaces.Box) and np.issubdtype(space.dtype, np.floating):
        return BoxActions(space, strength, copies)
    raise ValueError(f"a guard needs Discrete actions, or a Box of floats; got {space}")
