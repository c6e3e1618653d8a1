"""How well each value of a coin explains the readings that followed it.

A *target* is one sensor in one of the holds after the draw. A score is the log of a mixture of
Student's t over the targets, with a *part* for each kind of trouble. The later coins, and the other
actuators' coins, count as noise: a bet that saw them would not be fair.
"""

from typing import NamedTuple

import numpy as np
import scipy

_DRIFT_KEPT = 0.9  # from one hold to the next


class Noise(NamedTuple):
    """What to expect of a kind of plant.

    Attributes:
        parts: each has its weight; the variance of a smooth drift, in units of one hold's noise;
            and the plant's gain, as a share of the usual one.
        degrees: of the t that scores.
        row_degrees: of the t that weighs a lesson's rows, so that odd readings teach less.
    """

    parts: tuple[tuple[float, float, float], ...]
    degrees: float
    row_degrees: float


IN_A_LOOP = Noise(
    ((0.7, 0, 1), (0.06, 30, 1), (0.05, 1e3, 1), (0.04, 3e4, 1), (0.08, 0, 0.4), (0.07, 0, 0.1)),
    degrees=6,
    row_degrees=6,
)
IN_AN_ENVIRONMENT = Noise(((1, 0, 1),), degrees=2, row_degrees=4)


class Scorer(NamedTuple):
    """Each part has axes along which both its noise and the coins' are uncorrelated.

    So one scorer serves any strength.

    Attributes:
        axes: `[target, part, axis]`, along each of which the noise has a variance of 1.
        effects: `[action, part, axis]`, of the watermark.
        variances: `[part, axis]`, of the coins at full strength.
        offsets: `[part]`, the logarithms of their weights and their densities' scales.
        terms: the degrees; and 1 if `variances` have the scored coin too, and else 0.
    """

    axes: np.ndarray
    effects: np.ndarray
    variances: np.ndarray
    offsets: np.ndarray
    terms: np.ndarray

    @classmethod
    def of(
        cls, noise: Noise, errors: np.ndarray, effect: np.ndarray, coins: np.ndarray, ahead: int
    ) -> "Scorer":
        """From the covariances of the `errors` and the `coins`, and `effect[action, target]`."""
        n_sensors = len(errors) // ahead
        has_own = np.array_equal(coins, np.diag(coins.diagonal()))  # else it is one choice's
        marks = np.zeros(errors.shape)
        for lag in range(0 if has_own else 1, ahead):
            later = effect @ np.eye(len(errors), k=lag * n_sensors)
            marks += later.T @ coins @ later
        rises = np.tri(ahead) @ scipy.linalg.toeplitz(_DRIFT_KEPT ** np.arange(ahead))
        drift = np.kron(rises @ np.tri(ahead).T, np.diag(errors.diagonal()[:n_sensors]))
        axes, effects, variances, offsets = [], [], [], []
        for weight, drifting, gain in noise.parts:
            sizes, basis = scipy.linalg.eigh(marks, errors + drifting * drift, check_finite=False)
            axes.append(basis)
            effects.append(gain * effect @ basis)
            variances.append(gain**2 * sizes.clip(min=0))
            offsets.append(np.log(weight) + np.linalg.slogdet(basis).logabsdet)
        terms = np.array([noise.degrees, has_own], float)
        return cls(
            np.stack(axes, 1), np.stack(effects, 1), np.array(variances), np.array(offsets), terms
        )

    def scores(self, unexplained: np.ndarray, marks: np.ndarray, power: np.ndarray) -> np.ndarray:
        """`[copy, coin, value]`. The coins' `power` is each copy's share of the full variance."""
        n_parts, n_axes = self.variances.shape
        degrees, has_own = self.terms.tolist()
        errors = unexplained.dot(self.axes.reshape(n_axes, -1)).reshape(-1, 1, 1, n_parts, n_axes)
        moves = marks.dot(self.effects.reshape(len(self.effects), -1))
        moves = moves.reshape(*marks.shape[:3], n_parts, n_axes)
        precisions = 1 / (1 + power.reshape(-1, 1, 1, 1, 1) * self.variances)
        weighted = moves * precisions
        along, own = np.vecdot(weighted, errors), np.vecdot(weighted, moves)
        change, rest = own - 2 * along, 1.0
        if has_own:  # Sherman and Morrison's formula takes the scored coin out of the noise
            rest = np.maximum(1 - own, 1e-9)
            change = (change + along * along) / rest
        distances = np.maximum(np.vecdot(errors * precisions, errors) + change, 0)
        scores = np.log(degrees + distances) * (-(degrees + n_axes) / 2)
        if n_parts == 1:
            return scores[..., 0]
        scores += self.offsets + (np.log(precisions).sum(axis=-1) - np.log(rest)) / 2
        return np.logaddexp.reduce(scores, axis=-1)
