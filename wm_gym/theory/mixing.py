"""The best mixed action at each state, for a price on evidence.

`log Z(u) = logsumexp_y' (u @ log R(y' | y, .))` is convex in the mix `u`, so minimising
`u @ q + weight * log Z(u)` over the simplex is a small convex problem at each state.

Where one action can reach a state and another can't, evidence jumps as soon as both are mixed, and
no best mix exists. There the missing probability counts as `exp(LOG_FLOOR)`. That evidence is
continuous and never more than the true one, so what is designed with it keeps its promise.
"""

import numpy as np

from wm_gym.model.mdp import FiniteMDP
from wm_gym.model.tables import plant_tables

LOG_FLOOR = -10.0


class Mixer:
    """Evidence as a smooth function of the policy's table, for all states at once.

    Attributes:
        exact: whether this evidence is the true one, as all actions share their supports.
    """

    def __init__(self, mdp: FiniteMDP) -> None:
        plant = plant_tables(mdp)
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
        """Each state's minimiser of `u @ q - weight * evidence(u)`; an infinite `q` is avoided.

        Each round moves probability from the worst action in use to the best one, as far as pays.
        """
        states, pure = np.arange(len(q)), np.eye(q.shape[1])
        table = pure[q.argmin(axis=1)]
        for _ in range(200 * q.shape[1]):
            slope = q + weight * self.terms(table)[2]
            worst, best = np.where(table > 0, slope, -np.inf).argmax(axis=1), slope.argmin(axis=1)
            gap = slope[states, worst] - slope[states, best]
            if gap.max() <= 1e-9 * (1 + weight):
                break
            direction = pure[best] - pure[worst]
            rise = q[states, best] - q[states, worst]

            def falling(step: np.ndarray) -> np.ndarray:
                gradient = self.terms(table + step[:, None] * direction)[2]  # noqa: B023
                return rise + weight * (gradient * direction).sum(axis=1) < 0  # noqa: B023

            high = table[states, worst] * (gap > 0)
            low = np.where(falling(high), high, 0.0)
            for _ in range(45):
                middle = (low + high) / 2
                further = falling(middle)
                low, high = np.where(further, middle, low), np.where(further, high, middle)
            table = table + low[:, None] * direction
        return table
