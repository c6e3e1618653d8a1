"""The check of a loop's sensor for a jump that lasts. It has no guarantee.

A *jump* is one step's change that is unlike the two before it and the two after it, while those
are alike. So a spike, which comes back, is none. Nor is a new load, which goes on.
"""

import collections
from collections.abc import Callable

_TOLERANCE = 3  # times the largest honest jump
_FIRST_STEPS = 300  # in which every jump is honest


class JumpCheck:
    """`largest` is the largest jump so far that raised no alarm."""

    def __init__(self, largest: float = 0.0) -> None:
        self.largest = largest
        self._steps_to_learn = 0 if largest else _FIRST_STEPS
        self._last: float | None = None
        self._changes = collections.deque[float](maxlen=5)

    def finds(self, reading: float | None, explained: Callable[[], float | None]) -> bool:
        """Whether the reading jumped two steps ago. A missing one ends any jump.

        `explained` gives the size that the actions could explain, or None while that is unknown.
        """
        last, self._last = self._last, reading
        if reading is None or last is None:
            self._changes.clear()
            return False
        self._changes.append(reading - last)
        self._steps_to_learn -= 1
        if len(self._changes) < 5:
            return False
        first, second, change, third, fourth = self._changes
        low, high = min(first, second, third, fourth), max(first, second, third, fourth)
        size = max(change - high, low - change)
        if size <= self.largest or size <= 2 * (high - low):
            return False
        by_actions = explained() if self._steps_to_learn < 0 else None
        if by_actions is None:  # a fault's code must not set the tolerance
            self.largest = min(size, 2 * _TOLERANCE * self.largest or size)
        elif size <= _TOLERANCE * self.largest:
            self.largest = size
        else:
            return size > by_actions
        return False
