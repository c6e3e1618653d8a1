"""The GLR's alarms alone, in nearly constant time, since `S(k, n) <= S(k, m) + S(m, n)`.

* The leaves are under a Fenwick tree. The node that ends at `m` stores its counts and a bound on
  `S(k, m)` for its own `k`. If that bound plus `S(m, n)` can't matter, the search jumps.
* One transition adds at most `-log p` to any `S`. So a running ceiling on all candidates puts off
  the next search until the threshold is within reach.
"""

import math
from typing import NamedTuple

import numpy as np

from wm_gym._compiled import kernel, rule
from wm_gym.detectors.glr_history import Cells, History, remember, statistic, walk
from wm_gym.detectors.verdict import Role, submit
from wm_gym.engine.tables import SparseKernel

# Bounds and exact values are summed in different orders; this covers their rounding.
_SLACK = 1e-7
# A skipped bound becomes part of the ceiling, and one near the floor would force a search at once.
_HEADROOM = 0.95
# A node's bound need not be tight where it is this far below the floor.
_NODE_FLOOR = 0.45


class AlarmBank(NamedTuple):
    """A GLR for a batch of lanes."""

    role: Role
    exact: bool  # if not, a statistic under the threshold is given as 0; if so, few jumps are left
    model: Cells  # its counts are all 0 between searches
    history: History
    ceilings: np.ndarray  # [lane]
    peaks: np.ndarray  # [lane, node]
    node_counts: np.ndarray  # [lane, node, cell]

    @classmethod
    def empty(cls, role: Role, model: Cells, past: History, exact: bool) -> "AlarmBank":
        """One that has seen nothing."""
        shape = len(past.cells), (past.mask + 1) >> model.leaf_bits
        counts = np.zeros((*shape, len(model.context)), np.uint32)
        return cls(role, exact, model, past, np.zeros(shape[0]), np.zeros(shape), counts)

    def grown(self, past: History) -> "AlarmBank":
        """The same, on a history with more room."""
        new, kept = self.empty(self.role, self.model, past, self.exact), self.peaks.shape[1]
        new.peaks[:, :kept], new.node_counts[:, :kept] = self.peaks, self.node_counts
        return new._replace(ceilings=self.ceilings)

    @staticmethod
    @kernel
    def score(lanes: np.ndarray, plant: SparseKernel, bank: "AlarmBank") -> None:
        """Add each lane's transition, and submit the statistic."""
        model, past = bank.model, bank.history
        for k in range(len(lanes)):
            lane = lanes[k]
            if lane.idle or lane.jump:
                continue
            i, n, cell = lane.index, lane.scored + 1, remember(lane, model, past)
            oldest = max(0, n - past.window)
            ceiling = (bank.ceilings[i] if n > 1 else 0.0) + model.surprise[cell]
            floor = 0.0 if bank.exact else lane.threshold / bank.role.scale - _SLACK

            best = 0.0
            if ceiling > floor:
                best, ceiling = _search(bank, i, oldest, n, past.min_samples, floor, False)
            bank.ceilings[i] = ceiling
            submit(lane, bank.role, best if best > floor else 0.0)

            if n & ((1 << model.leaf_bits) - 1) == 0 and bank.peaks.shape[1] > 0:
                _search(bank, i, max(oldest, n - (n & -n)), n, 1, _NODE_FLOOR * floor, True)


@rule
def _search(
    bank: AlarmBank, i: int, oldest: int, n: int, shortest: int, floor: float, store: bool
) -> tuple[float, float]:
    """Search `S(k, n)` for `oldest <= k <= n - shortest`.

    Returns the maximum, which is exact if above `floor`, and a ceiling on `S(k, n)` for every `k`
    from `oldest` on. With `store`, the ceiling and the counts become the node that ends at `n`.
    """
    model, past, counts = bank.model, bank.history, bank.model.counts
    n_nodes, leaf = bank.peaks.shape[1], 1 << model.leaf_bits
    best, ceiling, s, k = 0.0, 0.0, 0.0, n
    while k > oldest:
        if k & (leaf - 1) == 0 and k < n and n_nodes > 0:
            node = np.uint64((k >> model.leaf_bits) & (n_nodes - 1))
            bound = s + bank.peaks[i, node]
            if bound <= max(_HEADROOM * floor, best - _SLACK):
                ceiling = max(ceiling, bound)
                k -= k & -k
                if k > oldest or (store and k == oldest):
                    s = _add_counts(model, past, bank.node_counts[i, node])
                continue
        stop, long_enough = max(oldest, (k - 1) & -leaf), n - k + 1 >= shortest
        if not long_enough:
            stop = max(stop, n - shortest + 1)
        s, top = walk(model, past, i, k, stop, s)
        ceiling, k = max(ceiling, top), stop
        if long_enough or top == math.inf:
            best = max(best, top)

    if store:
        node = (n >> model.leaf_bits) & (n_nodes - 1)
        bank.peaks[i, node] = ceiling
        for index in range(len(model.context)):
            bank.node_counts[i, node, index] = counts[index]
    if len(counts) <= 8 * (n - oldest):
        for index in range(len(counts)):
            counts[index] = 0
    else:
        for time in range(oldest, n):
            cell = past.cells[i, time & past.mask]
            counts[cell], counts[model.context[cell]] = 0, 0
    return best, ceiling


@rule
def _add_counts(model: Cells, past: History, more: np.ndarray) -> float:
    """Add a node's counts to the walk's, and return `S` of the sum."""
    for cell in range(len(more)):
        model.counts[cell] += more[cell]
        model.counts[model.context[cell]] += more[cell]
    return statistic(model, past) if model.counts[0] == 0 else math.inf
