"""What a model knows when a coin is drawn."""

import collections
from collections.abc import Sequence
from typing import Any

import numpy as np

_LEAST_WINDOW = 10  # holds
_KEPT = 64  # holds, to tell a wild change by
_WILD = 100  # times the median change
_ROUNDING = 1e-12  # of a level
_FEWEST_CHANGES = 3  # to take a median from. One faulty reading makes two
_CURVES = 128
_FIRST_STATES = 500  # from which the curves take their scale
_FARTHEST = 1e4  # of those scales


class RecentChanges:
    """A loop's past, as the changes of its readings and its actions from hold to hold.

    Levels would tie a model to one set-point and one load. The window is short, since a new
    set-point spoils the forecasts for about as long.

    Attributes:
        window: how many holds it looks back.
        size: how many features it gives.
        bounds: the largest change that is not wild, for each planned action, reading and action.
    """

    expects_drift = True
    degrees = 6.0  # of the t that weighs a lesson's rows, so that odd readings teach less

    def __init__(self, n_readings: int, n_actions: int, ahead: int) -> None:
        self.window = max(_LEAST_WINDOW, ahead + 2)
        self.size = (n_readings + n_actions) * self.window + n_actions
        self.bounds = np.zeros((1, n_readings + 2 * n_actions))
        self._n_readings = n_readings
        self._n_actions = n_actions
        self._levels: collections.deque[np.ndarray] = collections.deque(maxlen=_KEPT)
        self._known = np.zeros(0)

    def columns_of(self, reading: int) -> np.ndarray:
        """The features that are one reading's changes, the oldest first."""
        holds_ago = np.arange(self.window)[::-1]
        return self._n_actions + reading + holds_ago * (self._n_readings + self._n_actions)

    def restart(self) -> None:
        """Forget the past, after a gap."""
        self._levels.clear()

    def known(self, readings: np.ndarray, actions: np.ndarray, planned: np.ndarray) -> np.ndarray:
        """`[copy, feature]`, given the last hold's means, and the next one's mean action."""
        now = np.concatenate([planned, readings, actions], axis=1)
        if not self._levels:
            self._levels.append(now)
            self._known = np.zeros((len(now), self.size))
        changes = now - self._levels[-1]
        changes[:, : self._n_actions] = planned - actions
        self._levels.append(now)
        older = self._known[:, self._n_actions : -self._n_readings - self._n_actions]
        self._known = np.concatenate([_within(changes, self.bounds), older], axis=1)
        return self._known

    def are_tame(self, known: np.ndarray, changes: np.ndarray) -> np.ndarray:
        """Which rows are far from wild, in their features and `changes[row, hold, reading]`."""
        planned, past = np.split(self.bounds[0] / 2, [self._n_actions])
        is_known_tame = abs(known) <= np.append(planned, np.tile(past, self.window))
        is_later_tame = abs(changes) <= past[: self._n_readings]
        return np.logical_and(is_known_tame.all(axis=1), is_later_tame.all(axis=(1, 2)))

    def state(self) -> np.ndarray:
        """What it has learned. Writing to the array restores that."""
        return self.bounds

    def learn(self, forecasts: Sequence[Any]) -> None:
        """Find out anew which changes are wild."""
        levels = np.array(self._levels)
        sizes = abs(np.diff(levels, axis=0))
        is_change = sizes > _ROUNDING * abs(levels[1:])
        for column in range(self._n_actions, self.bounds.size):
            found = np.sort(sizes[..., column][is_change[..., column]])
            if len(found) >= _FEWEST_CHANGES:
                self.bounds[0, column] = _WILD * found[(len(found) - 1) // 2]
        self.bounds[:, : self._n_actions] = self.bounds[:, -self._n_actions :]


class CurvedState:
    """An environment's present observation and planned action, with random `tanh` curves of them.

    Its methods are as for `RecentChanges`. It has no past, so a reset does not disturb it. Its
    features are all 0 until it has seen enough states to scale the curves.
    """

    expects_drift = False
    degrees = 1e4  # a large error is seldom a fault here: it marks the states to learn most about
    window = 0

    def __init__(self, n_readings: int, n_actions: int) -> None:
        n_inputs = n_readings + n_actions
        self.size = 1 + n_inputs + _CURVES
        self._n_readings = n_readings
        self._first: list[np.ndarray] = []
        # From the inputs, and then a 1, to: a 1, the scaled inputs, and the curves' arguments.
        self._weights = np.zeros((n_inputs + 1, self.size))

    def restart(self) -> None:
        """It has no past."""

    def known(self, readings: np.ndarray, actions: np.ndarray, planned: np.ndarray) -> np.ndarray:
        inputs = np.concatenate([readings, planned], axis=1)
        known = inputs.dot(self._weights[:-1])
        known += self._weights[-1]
        curves = known[:, -_CURVES:]
        np.tanh(curves, out=curves)
        return known

    def are_tame(self, known: np.ndarray, changes: np.ndarray) -> np.ndarray:
        scaled = changes * self._weights.diagonal(1)[: self._n_readings]
        is_near = (abs(known) < _FARTHEST).all(axis=1) & (abs(scaled) < _FARTHEST).all(axis=(1, 2))
        return (known[:, 0] == 1) & is_near

    def state(self) -> np.ndarray:
        return self._weights

    def learn(self, forecasts: Sequence[Any]) -> None:
        if self._weights.any():
            return
        self._first += [np.append(each.last, each.law.mean) for each in forecasts]
        if len(self._first) < _FIRST_STATES:
            return
        inputs = np.ma.masked_invalid(self._first)
        self._first = []
        scales = inputs.std(axis=0).filled(1)
        scales[scales < 1e-9 * (1 + abs(inputs).max(axis=0).filled(0))] = 1
        rng = np.random.default_rng(0)
        mixing = rng.normal(0, len(scales) ** -0.5, (len(scales), _CURVES))
        weights = np.column_stack([np.eye(len(scales)), mixing]) / scales[:, None]
        offsets = np.append(np.zeros(len(scales)), rng.normal(0, 1, _CURVES))
        self._weights[:-1, 1:] = weights
        self._weights[-1] = np.append(1, offsets - inputs.mean(axis=0).filled(0) @ weights)


def _within(values: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    return np.minimum(np.maximum(values, -bounds), bounds)
