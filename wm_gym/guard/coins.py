"""The watermark: a coin's law, its draw, and the action that it gives.

A model sees an action as a vector: the actuators' numbers, or a one-hot choice.
"""

from typing import Any, NamedTuple

import numpy as np


class Law(NamedTuple):
    """All that a model may know of the coins. It never learns how they fell before it has scored.

    Attributes:
        mean: `[copy, action]`, the mean action.
        marks: `[copy, coin, value, action]`, what each value adds to that.
        chances: `[copy, coin, value]`.
        power: `[copy]`, the watermark's variance as a share of that at full strength.
    """

    mean: np.ndarray
    marks: np.ndarray
    chances: np.ndarray
    power: np.ndarray


class Toss(NamedTuple):
    """The coins of one hold.

    Attributes:
        law: theirs.
        fell: `[copy, coin, value]`, 1 for the value that each took, and else 0.
        wanted: `[copy, action]`, at the draw.
    """

    law: Law
    fell: np.ndarray
    wanted: np.ndarray


class _Room(NamedTuple):
    """Where the mean action must lie, or saturation would take the watermark off."""

    strength: np.ndarray
    low: np.ndarray
    high: np.ndarray
    marks: np.ndarray
    chances: np.ndarray
    power: np.ndarray

    def nearest(self, wanted: np.ndarray) -> np.ndarray:
        return np.minimum(np.maximum(wanted, self.low), self.high)


class NumberCoins:
    """A fair coin for each actuator, which takes `strength` off the wanted number, or adds it."""

    def __init__(self, low: np.ndarray, high: np.ndarray, strength: np.ndarray) -> None:
        self.strength = strength  # in full
        self.low = low
        self.high = high
        self.size = len(low)  # of an action
        self.count = len(low)  # of coins
        self._room: _Room | None = None
        self._sides = np.eye(2)
        self._signs = np.array([-1.0, 1.0])
        self._directions = np.eye(self.size)[:, None, :] * self._signs[:, None]

    def toss(
        self, wanted: np.ndarray, strength: np.ndarray, uniforms: np.ndarray, allowed: Any = None
    ) -> Toss:
        """Each argument is `[copy, actuator]`. `uniforms` are secret draws from 0 to 1."""
        room = self._room_for(strength)
        law = Law(room.nearest(wanted), room.marks, room.chances, room.power)
        return Toss(law, self._sides.take(uniforms >= 0.5, axis=0), wanted)

    def action(self, wanted: np.ndarray, strength: np.ndarray, toss: Toss) -> np.ndarray:
        """The action to apply, for as long as the coins are held. Rounding may pass a limit."""
        mean = self._room_for(strength).nearest(wanted)
        return mean + strength * toss.fell.dot(self._signs)

    def limited(self, wanted: np.ndarray) -> np.ndarray:
        """The nearest actions within the limits."""
        return np.minimum(np.maximum(wanted, self.low), self.high)

    def covariance(self) -> np.ndarray:
        """Of the watermark at full strength."""
        return np.diag(self.strength**2)

    def _room_for(self, strength: np.ndarray) -> _Room:
        """It is kept for as long as the very same array is given."""
        if self._room is None or self._room.strength is not strength:
            marks = strength[:, :, None, None] * self._directions
            chances = np.full(marks.shape[:3], 0.5)
            power = np.vecdot(strength, strength) / self.strength.dot(self.strength)
            low, high = self.low + strength, self.high - strength
            self._room = _Room(strength, low, high, marks, chances, power)
        return self._room


class ChoiceCoin:
    """One coin, whose value is the choice. With the chance `strength` it is not the wanted one."""

    count = 1

    def __init__(self, size: int, strength: np.ndarray) -> None:
        self.strength = strength  # in full
        self.size = size
        self._choices = np.eye(size)
        self._spreading = (1 - self._choices) / (size - 1) - self._choices  # to the other choices

    def toss(
        self, wanted: np.ndarray, strength: np.ndarray, uniforms: np.ndarray, allowed: Any = None
    ) -> Toss:
        """`wanted` is one-hot, and it flips only to `allowed` choices. The rest are `[copy, 1]`."""
        if allowed is None:
            mean = wanted + strength * wanted.dot(self._spreading)
            marks = self._choices - mean[:, None, None, :]
        else:
            others = allowed * (1 - wanted)
            count = others.sum(axis=1, keepdims=True)
            strength = strength * (count > 0)
            mean = (1 - strength) * wanted + strength * others / np.maximum(count, 1)
            marks = (self._choices - mean[:, None, None, :]) * (mean > 0)[:, None, :, None]
        law = Law(mean, marks, mean[:, None, :], strength[:, 0] / self.strength)
        passed = mean[:, :-1].cumsum(axis=1) <= uniforms
        return Toss(law, self._choices[passed.sum(axis=1, keepdims=True)], wanted)

    def action(self, wanted: np.ndarray, strength: np.ndarray, toss: Toss) -> np.ndarray:
        """The choice that fell, unless another is wanted by now, or the watermark is off."""
        if wanted is toss.wanted:  # the step of the draw
            return toss.fell[:, 0]
        holds = strength * np.vecdot(wanted, toss.wanted)[:, None] > 0
        return np.where(holds, toss.fell[:, 0], wanted)

    def limited(self, wanted: np.ndarray) -> np.ndarray:
        """A choice has no limits."""
        return wanted

    def covariance(self) -> np.ndarray:
        """About that of the watermark at full strength, over all wanted choices."""
        return 2 * self.strength * (self._choices - 1 / self.size) / (self.size - 1)


Coins = NumberCoins | ChoiceCoin
