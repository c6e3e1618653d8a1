"""Models. They only score the values of a coin, so none can break the guarantee.

When a coin is drawn, a model gives a *forecast*. That holds all that the scores may rest on, and
never changes. Later it is shown its own sensors' readings and no more, as `[copy, target]`. A
*target* is one sensor in one of the holds after the draw.
"""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy

from wm_gym.guard.coins import Law
from wm_gym.guard.features import Hold
from wm_gym.guard.scores import Noise, Scorer

Score = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]

_MEMORY = 4000  # bets, over which the moments are forgotten
_ROUNDS = 12
_FROZEN = 30  # rows in which nothing changes
_RIDGE = 1e-8  # of each variance
_FLOOR = 0.03  # of the watermark's effect, under each error
_WILD = 100  # times the size that a tenth of a lesson's rows have


class Forecast(NamedTuple):
    """What a model knew when a coin was drawn. The last three are a learned model's."""

    law: Law
    last: np.ndarray  # [copy, sensor]
    known: Any = None  # [copy, feature]
    expected: Any = None  # [copy, target], with no watermark
    scorer: Scorer | None = None


class LearnedModel:
    """A regression of the next holds' readings, less the last one.

    It is on what was known, on the watermark, and on the later holds' watermarks.

    Args:
        features: what is known, as one of the classes in `features.py` gives it.
        noise: what to expect.
        coins: the watermark's covariance at full strength.
        n_sensors, ahead: the targets.

    Attributes:
        moments: the second moments of all those, weighted, and slowly forgotten.
        count: how many bets they are worth.
        trend, effect: `[feature, target]` and `[action, target]`.
        scorer: None until there are enough bets.
    """

    def __init__(
        self, features: Any, noise: Noise, coins: np.ndarray, n_sensors: int, ahead: int
    ) -> None:
        self.features = features
        self.window = features.window
        self._noise = noise
        self._coins = coins
        self._ahead = ahead
        self._sensors = np.tile(np.arange(n_sensors), ahead)  # of each target
        self._n_inputs = features.size + ahead * len(coins)
        size = self._n_inputs + len(self._sensors)
        self.moments = np.zeros((size, size))
        self.count = 0.0
        self._solve()

    def forecast(self, past: Sequence[Hold], readings: np.ndarray, law: Law) -> Forecast:
        """For new coins, which start from these readings."""
        known = self.features.known(past, readings, law.mean)
        expected = readings.take(self._sensors, axis=1) + known.dot(self.trend)
        return Forecast(law, readings, known, expected, self.scorer)

    def scores(self, forecast: Forecast, later: np.ndarray) -> np.ndarray:
        """The log-likelihoods, `[copy, coin, value]`."""
        law = forecast.law
        if forecast.scorer is None:
            return np.zeros(law.chances.shape)
        return forecast.scorer.scores(later - forecast.expected, law.marks, law.power)

    def next_readings(self, readings: np.ndarray, planned: Any, applied: Any) -> np.ndarray:
        """Those that it expects a hold after these, for features that need no past."""
        known = self.features.known((), readings, planned)
        rises = known.dot(self.trend) + (applied - planned).dot(self.effect)
        return readings + rises[:, : readings.shape[1]]

    def effect_sizes(self) -> np.ndarray:
        """`[target]`, the standard deviation of what the watermark at full strength adds."""
        return np.sqrt(np.vecdot(self.effect.T, self.effect.T @ self._coins).clip(min=0))

    def row(self, forecast: Forecast, marks: np.ndarray, later: np.ndarray, copy: int) -> Any:
        """What a lesson keeps of one copy's bet, given the `marks` of its hold and the next."""
        return [forecast.known[copy], marks, later[copy] - forecast.last[copy, self._sensors]]

    @property
    def rows_needed(self) -> int:
        """For the next lesson. The first must be enough for a fit."""
        return 0 if self.scorer else min(4 * len(self.moments), _MEMORY)

    def learn(self, rows: np.ndarray) -> None:
        """Take a lesson. The first is weighed again and again, until its odd rows count little."""
        moves = rows[:, self._n_inputs :].any(axis=1)
        # A frozen reading would teach that there is no noise.
        is_frozen = scipy.ndimage.binary_opening(~moves, np.ones(_FROZEN))
        rows = rows[_are_tame(rows) & ~is_frozen]
        if not len(rows):
            return
        if self.scorer is not None:
            kept = (1 - 1 / _MEMORY) ** len(rows)
            self._fit(rows, kept * self.moments, kept * self.count)
        else:
            rows[:, : self.features.size] = self.features.fitted(rows[:, : self.features.size])
            for _ in range(_ROUNDS):
                self._fit(rows, np.zeros(self.moments.shape), 0.0)

    def _fit(self, rows: np.ndarray, moments: np.ndarray, count: float) -> None:
        weights = np.ones(len(rows))
        if self.scorer is not None:
            inputs, rises = np.hsplit(rows, [self._n_inputs])
            errors = (rises - inputs @ self._coefficients) @ self.scorer.axes[:, 0]
            weights = _weights(errors, self._noise.row_degrees)
        self.moments = moments + rows.T @ (weights[:, None] * rows)
        self.count = count + len(rows)
        self._solve()

    def state(self) -> dict[str, np.ndarray]:
        """All that it has learned."""
        return {
            "moments": self.moments[np.triu_indices_from(self.moments)],
            "count": np.array([self.count]),
            "features": self.features.weights,
        }

    def restore(self, state: dict[str, np.ndarray]) -> None:
        """Take up what `state` gave. Format 1 has no moments of the later watermarks."""
        kept = np.arange(len(self.moments))
        if "tolerances" in state:
            kept = np.delete(kept, slice(self.features.size + len(self._coins), self._n_inputs))
        rows, columns = kept[np.array(np.triu_indices(len(kept)))]
        self.moments[rows, columns] = self.moments[columns, rows] = state["moments"]
        self.count = state["count"].item()
        if self.features.weights.size and state["features"].any():
            self.features.weights[:] = state["features"].reshape(self.features.weights.shape)
        self._solve()

    def _solve(self) -> None:
        """Moments that floating point can't solve are forgotten."""
        self._coefficients = np.zeros((self._n_inputs, len(self._sensors)))
        self.scorer: Scorer | None = None
        own = slice(self.features.size, self.features.size + len(self._coins))
        if self.count > min(2 * len(self.moments), 0.9 * _MEMORY):
            with contextlib.suppress(np.linalg.LinAlgError, ValueError):
                coefficients, errors = _regression(self.moments / self.count, self._n_inputs)
                effect = coefficients[own]
                errors *= (1 + self._n_inputs / self.count) ** 2  # new ones exceed fitted ones
                errors += np.diag(_FLOOR**2 * np.vecdot(effect.T, effect.T @ self._coins))
                self.scorer = Scorer.of(self._noise, errors, effect, self._coins, self._ahead)
                self._coefficients = coefficients
            if self.scorer is None:
                self.moments, self.count = np.zeros(self.moments.shape), 0.0
        self.trend, self.effect = self._coefficients[: own.start], self._coefficients[own]


def _are_tame(rows: np.ndarray) -> np.ndarray:
    """Which have no number that is far from the others of its column, as a fault's code is."""
    sizes = np.nan_to_num(abs(rows), nan=np.inf, posinf=np.inf)
    usual = np.sort(sizes, axis=0)[-len(rows) // 10]
    is_rare = usual < 1e-12 * np.median(usual)  # such as a flag
    return ((sizes <= _WILD * usual) | is_rare).all(axis=1) & (sizes < np.inf).all(axis=1)


def _weights(errors: np.ndarray, degrees: float) -> np.ndarray:
    """Those of Student's t, for whitened errors. If most are large, it is the model that is off."""
    size = errors.shape[1]
    distances = np.vecdot(errors, errors)
    distances /= max(1, np.sort(distances)[len(distances) // 4] / size)
    return (degrees + size) / (degrees + distances)


def _regression(moments: np.ndarray, n_inputs: int) -> tuple[np.ndarray, np.ndarray]:
    """The later columns' coefficients on the first `n_inputs`, and their errors' covariance."""
    scales = np.sqrt(moments.diagonal())
    scales[scales < 1e-150] = 1
    correlations = moments / np.outer(scales, scales) + _RIDGE * np.eye(len(scales))
    factor = np.linalg.cholesky(correlations) * scales[:, None]
    of_inputs, (explained, errors) = factor[:n_inputs], np.hsplit(factor[n_inputs:], [n_inputs])
    return scipy.linalg.solve_triangular(of_inputs[:, :n_inputs].T, explained.T), errors @ errors.T


class GivenModel:
    """A user's function `(readings, actions, next readings) -> scores`. It learns nothing.

    Its methods are as for `LearnedModel`.
    """

    window = rows_needed = 0
    effect = None

    def __init__(self, score: Score) -> None:
        self._score = score

    def forecast(self, past: Sequence[Hold], readings: np.ndarray, law: Law) -> Forecast:
        return Forecast(law, readings)

    def scores(self, forecast: Forecast, later: np.ndarray) -> np.ndarray:
        law = forecast.law
        repeats = law.chances[0].size
        actions = law.mean[:, None, None] + law.marks
        scores = self._score(
            forecast.last.repeat(repeats, axis=0),
            actions.reshape(-1, actions.shape[-1]),
            later.repeat(repeats, axis=0),
        )
        return scores.reshape(law.chances.shape)

    def row(self, forecast: Forecast, marks: np.ndarray, later: np.ndarray, copy: int) -> Any:
        return []

    def state(self) -> dict[str, np.ndarray]:
        return {}

    def restore(self, state: dict[str, np.ndarray]) -> None: ...

    def learn(self, rows: np.ndarray) -> None: ...
