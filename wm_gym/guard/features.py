"""What a model knows when a coin is drawn."""

from collections.abc import Sequence

import numpy as np

_LEAST_WINDOW = 10  # holds
_CURVES = 128


Hold = tuple[np.ndarray, np.ndarray]  # its mean readings and actions


class RecentChanges:
    """A loop's past, as the changes of its readings and its actions from hold to hold.

    Levels would tie a model to one set-point and one load. The window is short, since a new
    set-point spoils the forecasts for about as long.

    Attributes:
        window: how many holds it looks back.
        size: how many features it gives.
        weights: what it has learned, which is nothing.
    """

    weights = np.zeros(0)

    def __init__(self, n_readings: int, n_actions: int, ahead: int) -> None:
        self.window = max(_LEAST_WINDOW, ahead + 2)
        self.size = (n_readings + n_actions) * self.window + n_actions

    def known(self, past: Sequence[Hold], readings: np.ndarray, planned: np.ndarray) -> np.ndarray:
        """`[copy, feature]`, given the last holds, the newest first, and the next mean action."""
        parts = [part for hold in past for part in hold]
        parts += past[-1] * (self.window + 1 - len(past))
        levels = np.concatenate(parts, axis=1)
        width = levels.shape[1] // (self.window + 1)
        changes = levels[:, :-width] - levels[:, width:]
        return np.concatenate([planned - past[0][1], changes], axis=1)

    def fitted(self, known: np.ndarray) -> np.ndarray:
        """Learn from the first lesson's features, and give them as they are from now on."""
        return known


class CurvedState:
    """An environment's present observation and planned action, with random `tanh` curves of them.

    Its members are as for `RecentChanges`. It has no past, so a reset does not disturb it. Until it
    has seen enough states to scale the curves, its features are a 0 and then its inputs.
    """

    window = 0

    def __init__(self, n_readings: int, n_actions: int) -> None:
        n_inputs = n_readings + n_actions
        self.size = 1 + n_inputs + _CURVES
        # From the inputs, and then a 1, to: a 1, the scaled inputs, and the curves' arguments.
        self.weights = np.eye(n_inputs + 1, self.size, 1)
        self.weights[-1] = 0

    def known(self, past: Sequence[Hold], readings: np.ndarray, planned: np.ndarray) -> np.ndarray:
        known = np.concatenate([readings, planned], axis=1).dot(self.weights[:-1])
        known += self.weights[-1]
        curves = known[:, -_CURVES:]
        np.tanh(curves, out=curves)
        return known

    def fitted(self, known: np.ndarray) -> np.ndarray:
        if self.weights[-1, 0]:
            return known
        inputs = known[:, 1 : len(self.weights)]
        means, scales = inputs.mean(axis=0), inputs.std(axis=0)
        is_constant = scales < 1e-9 * (1 + abs(inputs).max(axis=0))
        # Its feature must be just 0, or the fit would give huge weights to the mean's rounding.
        means[is_constant], scales[is_constant] = inputs[0, is_constant], 1
        rng = np.random.default_rng(0)
        mixing = rng.normal(0, len(scales) ** -0.5, (len(scales), _CURVES))
        weights = np.column_stack([np.eye(len(scales)), mixing]) / scales[:, None]
        offsets = np.append(np.zeros(len(scales)), rng.normal(0, 1, _CURVES))
        self.weights[:-1, 1:] = weights
        self.weights[-1] = np.append(1, offsets - means @ weights)
        return self.known([], inputs, inputs[:, :0])
