"""An environment's observations and actions, to and from the core's arrays."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.vector.utils import concatenate, create_empty_array, iterate

from wm_gym import _checks as check
from wm_gym.guard.actuators import Choices, Numbers
from wm_gym.guard.forms import SEQUENCE, Form

MAX_NUMBERS = 512  # in an observation
MAX_ACTIONS = 32  # numbers in an action, or choices
SHARES = (0, 1 / 8, 1 / 2, 1)  # of the strength, that a discrete action can choose
_LARGEST = 1e30  # of a forged number


class Observations:
    """Those of one copy's `space`.

    Attributes:
        size: how many numbers each has.
        codes: the slices of those that are one-hot codes.
    """

    def __init__(self, space: spaces.Space) -> None:
        if _has_image(space):
            raise ValueError(
                f"a guard can't bet on images, as in {space}; put a wrapper that gives a few "
                "features inside it"
            )
        if not space.is_np_flattenable:
            raise ValueError(f"a guard needs observations that flatten to numbers; got {space}")
        self.space = space
        self.size = spaces.flatdim(space)
        if self.size > MAX_NUMBERS:
            raise ValueError(f"an observation may have {MAX_NUMBERS} numbers; got {self.size:,}")
        self._flat: Any = spaces.flatten_space(space)
        self.codes = list(_codes_in(space, 0))

    def with_suspicion(self) -> spaces.Box:
        """The flat space, with a last coordinate from 0 to 1."""
        low, high = np.append(self._flat.low, 0), np.append(self._flat.high, 1)
        return spaces.Box(low.astype(np.float32), high.astype(np.float32))

    def row_of(self, observation: Any) -> np.ndarray:
        """`[1, number]`."""
        if type(self.space) is spaces.Box:
            return np.array(observation, float).reshape(1, self.size)
        return np.array(spaces.flatten(self.space, observation), float)[None]

    def rows_of(self, observations: Any, batch_space: spaces.Space) -> np.ndarray:
        """`[copy, number]`, from a vector environment's."""
        if type(self.space) is spaces.Box:
            return np.array(observations, float).reshape(-1, self.size)
        return np.concatenate([self.row_of(each) for each in iterate(batch_space, observations)])

    def within(self, row: np.ndarray, true_row: np.ndarray) -> np.ndarray:
        """A forged row, as the space can hold it. A code that is no longer one-hot stays true."""
        row = row.clip(-_LARGEST, _LARGEST).clip(self._flat.low, self._flat.high)
        for code in self.codes:
            if not np.count_nonzero(row[code]) == row[code].sum() == 1:
                row[code] = true_row[code]
        return self.row_of(self.observation_of(row))[0]

    def observation_of(self, row: np.ndarray) -> Any:
        """The reverse of `row_of`."""
        if type(self.space) is spaces.Box:
            return row.astype(self.space.dtype).reshape(self.space.shape)
        return spaces.unflatten(self.space, row.astype(self._flat.dtype))

    def for_infos(self, rows: np.ndarray) -> np.ndarray:
        """An array with an observation for each copy."""
        if type(self.space) is spaces.Box:
            return rows.astype(self.space.dtype).reshape(-1, *self.space.shape)
        return np.fromiter(map(self.observation_of, rows), object)

    def batch_of(self, rows: np.ndarray) -> Any:
        """The reverse of `rows_of`."""
        batch: Any = create_empty_array(self.space, len(rows))
        return concatenate(self.space, [self.observation_of(row) for row in rows], batch)


def _codes_in(space: spaces.Space, start: int) -> Iterator[slice]:
    if isinstance(space, spaces.Discrete):
        yield slice(start, start + int(space.n))
    parts: Iterable[spaces.Space] = ()
    if isinstance(space, spaces.MultiDiscrete):
        parts = map(spaces.Discrete, space.nvec.ravel())
    elif isinstance(space, spaces.Dict | spaces.Tuple):
        parts = space.values() if isinstance(space, spaces.Dict) else space
    for part in parts:
        yield from _codes_in(part, start)
        start += spaces.flatdim(part)


def mask_in(info: dict[str, Any], observation: Any) -> Any:
    """The `action_mask`, where Gymnasium or PettingZoo would have it; else None."""
    if isinstance(observation, dict) and "action_mask" in observation:
        return observation["action_mask"]
    return info.get("action_mask")


def _has_image(space: spaces.Space) -> bool:
    if isinstance(space, spaces.Dict):
        return any(map(_has_image, space.values()))
    if isinstance(space, spaces.Tuple):
        return any(map(_has_image, space))
    return isinstance(space, spaces.Box) and space.dtype == np.uint8 and len(space.shape) > 1


class BoxActions:
    """Each number has its own coin."""

    def __init__(self, space: spaces.Box, strength: Any, copies: int) -> None:
        self.space = space
        self._low, self._high = (each.ravel().astype(float) for each in (space.low, space.high))
        size = check.integer("the size of an action", len(self._low), 1, MAX_ACTIONS)
        if np.ndim(strength):
            strength = np.ravel(strength).tolist()
        else:  # a number that is locked gets none
            strength = [strength if is_free else 0 for is_free in self._low < self._high]
        limits = np.column_stack([self._low, self._high]).tolist()
        numbers = Numbers(Form(SEQUENCE, tuple(range(size))), strength, limits)
        self.coins = numbers.coins
        self.strength = numbers.strength.repeat(copies, axis=0)

    def with_strength(self) -> spaces.Space:
        """The flat space, with a last coordinate from -1 to 1."""
        low, high = np.append(self._low, -1), np.append(self._high, 1)
        return spaces.Box(low.astype(np.float32), high.astype(np.float32))

    def read(self, actions: Any, choose: bool) -> tuple[np.ndarray, np.ndarray]:
        """The wanted actions and the strengths. With `choose`, the actions have those too."""
        copies, size = self.strength.shape
        numbers = check.floats("the action", actions)
        if numbers.size != copies * (size + choose) or not np.isfinite(numbers).all():
            raise ValueError(f"an action must be {size + choose} finite numbers; got {actions!r}")
        numbers = numbers.reshape(copies, -1)
        if not choose:
            return numbers, self.strength
        shares = (numbers[:, -1:].clip(-1, 1) + 1) / 2
        return numbers[:, :-1], shares * self.strength

    def allowed(self, masks: Any) -> np.ndarray | None:
        """`[copy, choice]`, from any action masks. Numbers have none."""
        return None

    def applied(self, vectors: np.ndarray) -> np.ndarray:
        """`[copy, ...]`, for the environment."""
        return self.coins.limited(vectors).astype(self.space.dtype).reshape(-1, *self.space.shape)

    def for_model(self, vectors: np.ndarray) -> np.ndarray:
        """As a user's model gets them."""
        return vectors


class DiscreteActions:
    """One coin, which may flip the action. Its methods are as for `BoxActions`."""

    def __init__(self, space: spaces.Discrete, strength: Any, copies: int) -> None:
        self.space = space
        self._count = check.integer("the number of actions", space.n, 2, MAX_ACTIONS)
        self._first = int(space.start)
        choices = Choices(range(self._count), strength, most=MAX_ACTIONS)
        self.coins = choices.coins
        self.strength = choices.strength.repeat(copies, axis=0)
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
        if len(indices) != len(self.strength):
            raise ValueError(f"expected {len(self.strength)} of the actions; got {actions!r}")
        if not choose:
            return self._one_hot.take(indices, axis=0), self.strength
        shares, wanted = np.divmod(indices, self._count)
        return self._one_hot[wanted], np.take(SHARES, shares)[:, None] * self.strength

    def allowed(self, masks: Any) -> np.ndarray | None:
        flags = check.floats("the action mask", masks)
        if flags.size != len(self.strength) * self._count:
            raise ValueError(f"an action mask must have {self._count} flags; got {masks!r}")
        return flags.reshape(-1, self._count) > 0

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
