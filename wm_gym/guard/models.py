"""Models. They only score the values of a coin, so none can break the guarantee.

When a coin is drawn, a model gives a *forecast*. That holds all that the scores may rest on, and
never changes. Later it is shown its own sensors' readings and no more, as `[copy, target]`. A
*target* is one sensor in one of the holds after the draw.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy

from wm_gym.guard.coins import Law

Score = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]

_DEGREES = 6.0  # of Student's t, so that odd readings bet less
_MEMORY = 4000  # bets, over which the moments are forgotten
_RIDGE = 1e-8  # of each variance
_DRIFT = 0.04  # of a tolerance, in one hold
_DRIFT_KEPT = 0.9  # from one hold to the next
_SURPRISE = 4  # times the largest error of a usual lesson
_SURPRISE_MEMORY = 16  # lessons


class Fit(NamedTuple):
    """A regression of the next holds' readings, less the last one.

    Attributes:
        trend: `[feature, target]`.
        effect: `[action, target]`, of the watermark.
        whitening: `[target, target]`, which gives the errors a covariance of 1.
        exponents: `[target]`, those of Student's t.
    """

    trend: np.ndarray
    effect: np.ndarray
    whitening: np.ndarray
    exponents: np.ndarray


class LearnedForecast(NamedTuple):
    """What a `LearnedModel` expected when a coin was drawn."""

    fit: Fit
    law: Law
    last: np.ndarray  # [copy, sensor]
    known: np.ndarray  # [copy, feature]
    expected: np.ndarray  # [copy, target], with no watermark

    def of_copy(self, copy: list[int]) -> "LearnedForecast":
        """The part for one copy."""
        law = Law(*(each[copy] for each in self.law))
        return LearnedForecast(
            self.fit, law, self.last[copy], self.known[copy], self.expected[copy]
        )

    def scores(self, later: np.ndarray) -> np.ndarray:
        """The log-likelihoods, `[copy, coin, value]`. Each coin is scored with the others at 0."""
        unexplained = (later - self.expected)[:, None, None]
        errors = (unexplained - self.law.marks @ self.fit.effect) @ self.fit.whitening
        return np.log(_DEGREES + errors * errors).dot(self.fit.exponents)


class LearnedModel:
    """Keeps the second moments of (what was known, the watermark, the readings that followed).

    Attributes:
        features: what is known, as one of the classes in `features.py` gives it.
        moments: those sums, weighted, and slowly forgotten.
        count: how many bets they are worth.
        fit: their regression. It is all zeros until there are enough.
        tolerances: for each sensor, how far the first hold's reading may be from its forecast.
    """

    def __init__(self, features: Any, n_sensors: int, n_actions: int, ahead: int) -> None:
        self.features = features
        self._n_sensors = n_sensors
        self._sensors = np.tile(np.arange(n_sensors), ahead)  # of each target
        self._n_known = self.features.size
        self._n_inputs = self._n_known + n_actions
        size = self._n_inputs + ahead * n_sensors
        self.moments = np.zeros((size, size))
        self.count = 0.0
        self.tolerances = np.full((1, n_sensors), np.inf)
        self.fit = self._solved()

    @property
    def window(self) -> int:
        """The holds that it must see after a gap, before its forecasts are at their best."""
        return self.features.window

    def restart(self) -> None:
        """Forget the recent past, after a gap."""
        self.features.restart()

    def forecast(self, readings: np.ndarray, actions: np.ndarray, law: Law) -> LearnedForecast:
        """For new coins, after a hold with these readings and actions. Call it at each hold."""
        known = self.features.known(readings, actions, law.mean)
        expected = readings.take(self._sensors, axis=1) + known.dot(self.fit.trend)
        return LearnedForecast(self.fit, law, readings, known, expected)

    def surprises(
        self, forecast: Any, readings: np.ndarray, actions: np.ndarray, hold: int
    ) -> np.ndarray | None:
        """`[copy, sensor]`: which readings, of a step in a forecast's first hold, are far from it.

        The forecast is of the hold's mean. One step has more noise than that, and from none to
        twice its rise. The result may be None if no reading is far.
        """
        expected = forecast.expected[:, : self._n_sensors]
        errors = readings - expected
        if not np.count_nonzero(abs(errors) > self.tolerances):
            return None
        answer = (actions - forecast.law.mean) @ forecast.fit.effect[:, : self._n_sensors]
        tolerances = self.tolerances * math.sqrt(hold)
        if hold > 1:
            tolerances = tolerances + abs(expected - forecast.last) + abs(answer)
        return abs(errors - answer) > tolerances

    def learn(self, forecasts: Sequence[Any], marks: np.ndarray, later: np.ndarray) -> None:
        """Take a lesson: forecasts, with the watermarks and the readings that followed them."""
        known = np.concatenate([each.known for each in forecasts])
        last = np.concatenate([each.last for each in forecasts])
        changes = np.diff(
            later.reshape(len(later), -1, self._n_sensors), axis=1, prepend=last[:, None]
        )
        tame = self.features.are_tame(known, changes)
        self.features.learn(forecasts)
        rises = later - last[:, self._sensors]
        known, marks, rises = known[tame], marks[tame], rises[tame]
        if not rises.any():  # a frozen reading would teach that there is no noise
            return
        errors = rises - known @ self.fit.trend - marks @ self.fit.effect
        weights = np.ones(len(errors))
        if self._has_fit:
            weights = _weights(errors @ self.fit.whitening, self.features.degrees)
            self._note_errors(errors[:, : self._n_sensors])

        rows = np.column_stack([known, marks, rises])
        kept = (1 - 1 / _MEMORY) ** len(forecasts)
        self.moments = kept * self.moments + rows.T @ (weights[:, None] * rows)
        self.count = kept * self.count + len(rows)
        self.fit = self._solved()

    def state(self) -> dict[str, np.ndarray]:
        """All that it has learned."""
        return {
            "moments": self.moments[np.triu_indices_from(self.moments)],
            "count": np.array([self.count]),
            "tolerances": self.tolerances,
            "features": self.features.state(),
        }

    def restore(self, state: dict[str, np.ndarray]) -> None:
        """Take up what `state` gave."""
        rows, columns = np.triu_indices_from(self.moments)
        self.moments[rows, columns] = state["moments"]
        self.moments[columns, rows] = state["moments"]
        self.count = state["count"].item()
        self.tolerances[:] = state["tolerances"]
        self.features.state()[:] = state["features"].reshape(self.features.state().shape)
        self.fit = self._solved()

    @property
    def _has_fit(self) -> bool:
        return self.count > min(2 * len(self.moments), 0.9 * _MEMORY)

    def _note_errors(self, errors: np.ndarray) -> None:
        """A geometric mean of the lessons' largest errors, so that one fault moves it little."""
        seen = _SURPRISE * abs(errors).max(axis=0)
        is_first = np.isinf(self.tolerances) | (self.tolerances == 0)
        before = np.where(is_first, seen, self.tolerances)
        seen = np.maximum(seen, before / 2)
        self.tolerances = before ** (1 - 1 / _SURPRISE_MEMORY) * seen ** (1 / _SURPRISE_MEMORY)

    def _solved(self) -> Fit:
        size, n_inputs = len(self.moments), self._n_inputs
        coefficients = np.zeros((n_inputs, size - n_inputs))
        whitening = np.zeros((size - n_inputs, size - n_inputs))
        if self._has_fit:
            moments = self.moments / self.count
            if self.features.expects_drift:
                moments += self._drift_moments()
            coefficients, whitening = _regression(moments, n_inputs)
            whitening /= 1 + n_inputs / self.count  # new errors are larger than fitted ones
        trend, effect = np.split(coefficients, [self._n_known])
        return Fit(trend, effect, whitening, np.full(len(whitening), -(_DEGREES + 1) / 2))

    def _drift_moments(self) -> np.ndarray:
        """Those of a slow drift in each reading. Expecting some, it outlives a disturbance."""
        moments = np.zeros(self.moments.shape)
        window = self.features.window
        for sensor, size in enumerate(np.nan_to_num(_DRIFT * self.tolerances[0], posinf=0)):
            targets = self._n_inputs + np.flatnonzero(self._sensors == sensor)
            columns = np.append(self.features.columns_of(sensor), targets)
            of_changes = scipy.linalg.toeplitz(_DRIFT_KEPT ** np.arange(len(columns)))
            to_rises = scipy.linalg.block_diag(np.eye(window), np.tri(len(targets)))
            moments[np.ix_(columns, columns)] = size**2 * to_rises @ of_changes @ to_rises.T
        return moments


def _weights(errors: np.ndarray, degrees: float) -> np.ndarray:
    """Those of Student's t, for whitened errors. If most are large, it is the model that is off."""
    size = errors.shape[1]
    distances = np.vecdot(errors, errors)
    distances /= max(1, np.sort(distances)[len(distances) // 4] / size)
    return (degrees + size) / (degrees + distances)


def _regression(moments: np.ndarray, n_inputs: int) -> tuple[np.ndarray, np.ndarray]:
    """The later columns' coefficients on the first `n_inputs`, and their errors' whitening."""
    scales = np.sqrt(moments.diagonal())
    scales[scales < 1e-150] = 1
    correlations = moments / np.outer(scales, scales) + _RIDGE * np.eye(len(scales))
    factor = np.linalg.cholesky(correlations)
    targets = np.eye(len(scales))[:, n_inputs:]
    # These columns of the inverse factor take a whole row to its whitened errors.
    inverse = scipy.linalg.solve_triangular(factor.T, targets) / scales[:, None]
    whitening = inverse[n_inputs:]
    return -np.linalg.solve(whitening.T, inverse[:n_inputs].T).T, whitening


class GivenForecast(NamedTuple):
    """What a `GivenModel` needs of the moment at which a coin was drawn."""

    score: Score
    law: Law
    last: np.ndarray

    def of_copy(self, copy: list[int]) -> "GivenForecast":
        """The part for one copy."""
        return GivenForecast(self.score, Law(*(each[copy] for each in self.law)), self.last[copy])

    def scores(self, later: np.ndarray) -> np.ndarray:
        """One call of the function, for all copies, coins and values."""
        shape = self.law.chances.shape
        repeats = shape[1] * shape[2]
        actions = self.law.mean[:, None, None] + self.law.marks
        scores = self.score(
            self.last.repeat(repeats, axis=0),
            actions.reshape(-1, actions.shape[-1]),
            later.repeat(repeats, axis=0),
        )
        return scores.reshape(shape)


class GivenModel:
    """A user's function `(readings, actions, next readings) -> scores`. It learns nothing."""

    window = 0

    def __init__(self, score: Score) -> None:
        self._score = score

    def forecast(self, readings: np.ndarray, actions: np.ndarray, law: Law) -> GivenForecast:
        """For new coins, after a step with these readings."""
        return GivenForecast(self._score, law, readings)

    def surprises(self, forecast: Any, readings: Any, actions: Any, hold: int) -> None:
        """Scores alone don't say what is far."""

    def state(self) -> dict[str, np.ndarray]:
        """It has none, and so the other methods have nothing to do."""
        return {}

    def restore(self, state: dict[str, np.ndarray]) -> None: ...

    def restart(self) -> None: ...

    def learn(self, forecasts: Sequence[Any], marks: np.ndarray, later: np.ndarray) -> None: ...
