"""An environment's observations, as rows of numbers."""

from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.vector.utils import concatenate, create_empty_array, iterate

MAX_NUMBERS = 512
_LARGEST = 1e30  # of a forged number


class Observations:
    """Those of one copy's `space`.

    Attributes:
        size: how many numbers each has.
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
        self._flat: Any = spaces.flatten_space(space)
        self.size = spaces.flatdim(space)
        if self.size > MAX_NUMBERS:
            raise ValueError(f"an observation may have {MAX_NUMBERS} numbers; got {self.size:,}")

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

    def within(self, row: np.ndarray) -> np.ndarray:
        """A forged row, as the space can hold it."""
        finite = row.clip(-_LARGEST, _LARGEST)
        return finite.clip(self._flat.low, self._flat.high).astype(self._flat.dtype).astype(float)

    def observation_of(self, row: np.ndarray) -> Any:
        """The reverse of `row_of`."""
        return spaces.unflatten(self.space, row.astype(self._flat.dtype))

    def batch_of(self, rows: np.ndarray) -> Any:
        """The reverse of `rows_of`."""
        batch: Any = create_empty_array(self.space, len(rows))
        return concatenate(self.space, [self.observation_of(row) for row in rows], batch)


def _has_image(space: spaces.Space) -> bool:
    if isinstance(space, spaces.Dict):
        return any(map(_has_image, space.values()))
    if isinstance(space, spaces.Tuple):
        return any(map(_has_image, space))
    return isinstance(space, spaces.Box) and space.dtype == np.uint8 and len(space.shape) > 1
