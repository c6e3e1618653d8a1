"""The best mixed action at each state, for a price on evidence.

`log Z(u) = logsumexp_y' (u @ log R(y' | y, .))` is convex in the mix `u`, so minimising
`u @ q + weight * log Z(u)` over the simplex is a small convex problem at each state.

Where one action can reach a state and another can't, evidence jumps as soon as both are mixed, and
no best mix exists. There the missing probability counts as `exp(LOG_FLOOR)`. That evidence is
continuous and never more than the true one, so what is designed with it keeps its promise.
"""

import numpy as np

from wm_gym.engine.tables import sparse_kernel
from wm_gym.model.mdp import FiniteMDP

LOG_FLOOR = -10.0


class Mixer:
    """Evidence as a smooth function of the policy's table, for all states at once.

    Attributes:
        exact: whether this evidence is the true one, as all actions share their supports.
    """

    def __init__(self, mdp: FiniteMDP) -> None:
        plant = sparse_kernel(mdp)
        possible = plant.log_kernel > -np.inf
        used = possible.any(axis=1)
        self.exact = bool((possible.all(axis=1) == used).all())
        self.successors = plant.successors.astype(int)
        self._logs = np.where(possible, plant.log_kernel, LOG_FLOOR)
        self._padding = np.where(used, 0.0, -np.inf)

    def terms(
        self, table: np.ndarray, log_vector: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each state's `log sum G v`, its forgery `G v / sum` by slot, and the gradient in `u`."""
        logs = np.einsum("xa,xas->xs", table, self._logs) + self._padding
        if log_vector is not None:
            logs += log_vector[self.successors]
        top = logs.max(axis=1, keepdims=True)
        forgery = np.exp(logs - top)
        total = forgery.sum(axis=1, keepdims=True)
        forgery /= total
        return (top + np.log(total))[:, 0], forgery, np.einsum("xas,xs->xa", self._logs, forgery)

    def evidence(self, table: np.ndarray) -> np.ndarray:
        """Each state's evidence."""
        return -self.terms(table)[0]

    def best(self, q: np.ndarray, weight: float) -> np.ndarray:
        """Each state's minimiser of `u @ q - weight * evidence(u)`; an infinite `q` is avoided."""
        table, widths = np.zeros(q.shape), (self._padding == 0).sum(axis=1)
        for width in np.unique(widths):
            alike = widths == width
            table[alike] = _minimise(self._logs[alike, :, :width], q[alike], weight)
        return table


def _minimise(logs: np.ndarray, q: np.ndarray, weight: float) -> np.ndarray:
    """Each round moves probability from the worst action in use to the best, as far as pays."""
    table, states = np.eye(q.shape[1])[q.argmin(axis=1)], np.arange(len(q))
    for _ in range(100 * q.shape[1]):
        mixes, own, k = table[states], logs[states], np.arange(len(states))
        mean = np.einsum("xa,xas->xs", mixes, own)
        slope = q[states] + weight * np.einsum("xas,xs->xa", own, _softmax(mean))
        worst, best = np.where(mixes > 0, slope, -np.inf).argmax(axis=1), slope.argmin(axis=1)
        k = k[slope[k, worst] - slope[k, best] > 1e-9 * weight]
        if not len(k):
            break
        states, worst, best = states[k], worst[k], best[k]
        rise = q[states, best] - q[states, worst]
        step = _step(mean[k], own[k, best] - own[k, worst], rise, weight, mixes[k, worst])
        table[states, worst] -= step
        table[states, best] += step
    return table


def _step(
    mean: np.ndarray, shift: np.ndarray, rise: np.ndarray, weight: float, most: np.ndarray
) -> np.ndarray:
    """The `t` up to `most` with the least `t * rise + weight * logsumexp(mean + t * shift)`."""

    def falling(t: np.ndarray) -> np.ndarray:
        return rise + weight * (_softmax(mean + t[:, None] * shift) * shift).sum(axis=1) < 0

    low, high = np.where(falling(most), most, 0.0), most
    for _ in range(40):
        middle = (low + high) / 2
        further = falling(middle)
        low, high = np.where(further, middle, low), np.where(further, high, middle)
    return low


def _softmax(logs: np.ndarray) -> np.ndarray:
    weights = np.exp(logs - logs.max(axis=1, keepdims=True))
    return weights / weights.sum(axis=1, keepdims=True)
