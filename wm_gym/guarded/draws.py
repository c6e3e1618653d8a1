"""The coins' uniform draws, with a stream for each copy."""

import numpy as np

_BLOCK = 256  # steps that are drawn at once


class Draws:
    """A copy's draws follow from its own seed, whatever the other copies do."""

    def __init__(self, copies: int, coins: int) -> None:
        self._generators = np.random.default_rng().spawn(copies)
        self._blocks = np.zeros((copies * _BLOCK, coins))
        self._ends = _BLOCK * np.arange(1, copies + 1)
        self._next = self._ends.copy()
        self._least_left = 0

    def seed(self, copy: int, generator: np.random.Generator) -> None:
        """Start one copy's stream anew."""
        self._generators[copy] = generator
        self._next[copy] = self._ends[copy]
        self._least_left = 0

    def take(self, idle: np.ndarray | None) -> np.ndarray:
        """`[copy, coin]`. An `idle` copy gets the same draws again the next time."""
        if self._least_left == 0:
            self._refill()
        draws = self._blocks.take(self._next, axis=0)
        self._next += 1 if idle is None else ~idle
        self._least_left -= 1
        return draws

    def _refill(self) -> None:
        for copy in np.flatnonzero(self._next == self._ends).tolist():
            self._next[copy] -= _BLOCK
            self._generators[copy].random(out=self._blocks[self._next[copy] : self._ends[copy]])
        self._least_left = int((self._ends - self._next).min())
