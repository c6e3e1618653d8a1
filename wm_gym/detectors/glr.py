"""The exact GLR statistic: the largest `S(k, n)` over the candidate change times `k`.

A *cell* is a context (state and action) with one outcome. Over the transitions from `k` to `n`,

    S = sum_cells f(count) - sum_contexts f(count) - sum_cells count * log p,     f(c) = c log c.

Walking `k` backwards adds one transition at a time, at two look-ups each. Most of that walk is
skipped, because `S(k, n) <= S(k, m) + S(m, n)`:

* History is cut into leaves, under a Fenwick tree. The node that ends at `m` stores its counts and
  a bound on `S(k, m)` for its own `k`. If that bound plus `S(m, n)` can't matter, the walk jumps.
* One transition adds at most `-log p` to any `S`. When only alarms are wanted, a running ceiling
  on all candidates puts off the next walk until the threshold is within reach.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
import scipy

from wm_gym import _checks as check
from wm_gym._compiled import kernel, rule
from wm_gym.detectors.base import BaseDetector, Stage
from wm_gym.detectors.verdict import Role, submit
from wm_gym.engine.batch import Batch
from wm_gym.engine.lanes import MAX_STEPS, NEVER
from wm_gym.engine.tables import SparseKernel
from wm_gym.model.mdp import FiniteMDP

# Bounds and exact values are summed in different orders; this covers their rounding.
_SLACK = 1e-7
# A skipped bound becomes part of the ceiling, and one near the floor would force a walk at once.
_HEADROOM = 0.95
# A node's bound need not be tight where it is this far below the floor.
_NODE_FLOOR = 0.45


@dataclasses.dataclass(frozen=True)
class GLR(BaseDetector):
    """The paper's generalised likelihood ratio CUSUM, computed exactly.

    Args:
        threshold: the paper's c.
        min_samples: the fewest transitions that a candidate change spans. The paper's M.
        window: the most that it spans. With a window, memory and time per step are constant.
        full: watch the whole state (Section III), and not just the sensor bit (Section V).
    """

    threshold: float = 15.0
    min_samples: int = 10
    window: int | None = None
    full: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check.integer("min_samples", self.min_samples, 1, MAX_STEPS)
        if self.window is not None:
            check.integer("window", self.window, self.min_samples, MAX_STEPS)
        check.flag("full", self.full)

    def stage(self, batch: Batch, role: Role, exact: bool) -> Stage:
        model, size = _cells(batch.mdp, self.full), len(batch.lanes)
        # A leaf has at least a step for each cell, so the nodes take no more room than the steps.
        leaf_bits = max(4, (len(model.context) - 1).bit_length())
        least, most = int(self.min_samples), int(self.window or NEVER)
        history = _history(size, model, leaf_bits, capacity=1)
        return _Growing(
            batch, GLRBank(role, least, most, leaf_bits, exact, np.zeros(size), model, history)
        )

    def spec(self) -> str:
        return f"glr{'-full' * self.full},min_samples={self.min_samples},window={self.window}"

    def paper_constants(self) -> tuple[float, int, bool]:
        if self.window or math.isinf(self.threshold):
            return super().paper_constants()
        return self.threshold, self.min_samples, self.full

    def weigh(self, mdp: FiniteMDP, moves: np.ndarray) -> tuple[float, np.ndarray]:
        x, a, y = moves[-(self.window or 0) :].T
        labels, law = mdp.watched(self.full)
        context = labels[x] * mdp.n_actions + a
        cell, chance = context * len(law) + labels[y], law[labels[x], a, labels[y]]
        if chance[-1] == 0:
            return math.inf, np.array([math.inf])
        chance = np.maximum(chance, 1e-300)
        in_cell, in_context = _growth(cell[::-1]), _growth(context[::-1])
        statistics = np.cumsum(in_cell - in_context - np.log(chance[::-1]))
        # Honest rows add half a nat for each free parameter that they bring in, which would pull
        # the onset back to the window's start. Akaike's charge of one nat each corrects that.
        parameters = np.cumsum(in_cell == 0) - np.cumsum(in_context == 0)
        span = 1 + int((statistics - parameters).argmax())
        weights = np.log(_tally(cell[-span:]) / _tally(context[-span:]) / chance[-span:])
        return statistics.max(), weights


class _Growing(Stage):
    """A stage whose history grows on demand."""

    def reserve(self, steps: int) -> None:
        bank, old, lanes = self.bank, self.bank.history, self.batch.lanes
        needed = min(int(lanes["scored"].max()) + steps, bank.window)
        if needed > old.mask:
            new = _history(len(lanes), bank.model, bank.leaf_bits, 1 << needed.bit_length())
            for name in ("cells", "peaks", "node_counts"):  # no ring has wrapped yet
                kept = getattr(old, name)
                getattr(new, name)[:, : kept.shape[1]] = kept
            super().__init__(self.batch, bank._replace(history=new))


class Cells(NamedTuple):
    """The model. Cell 0 holds every transition that it rules out."""

    labels: np.ndarray  # [state]: the part of the state that is watched
    cell: np.ndarray  # [label, action, next label]
    context: np.ndarray  # [cell]: its context's place in the counts, after all the cells
    surprise: np.ndarray  # [cell]: -log p
    counts: np.ndarray  # [cell or context]: scratch, all 0 between walks


class History(NamedTuple):
    """The lanes' past, in rings whose sizes are powers of two."""

    mask: int  # ring size - 1
    cells: np.ndarray  # [lane, time]
    peaks: np.ndarray  # [lane, node]
    node_counts: np.ndarray  # [lane, node, cell]
    xlogx: np.ndarray  # [count]: f
    growth: np.ndarray  # [count]: f(count + 1) - f(count)


class GLRBank(NamedTuple):
    """A GLR detector for a batch of lanes."""

    role: Role
    min_samples: int
    window: int
    leaf_bits: int
    exact: bool  # if not, a statistic under the threshold is given as 0
    ceilings: np.ndarray  # [lane]
    model: Cells
    history: History

    @staticmethod
    @kernel
    def score(lanes: np.ndarray, plant: SparseKernel, bank: "GLRBank") -> None:
        """Add each lane's transition, and submit the statistic."""
        model, past = bank.model, bank.history
        for i in range(len(lanes)):
            lane = lanes[i]
            if lane.idle or lane.jump:
                continue
            action = np.uint64(lane.applied_action)
            cell = model.cell[model.labels[lane.report], action, model.labels[lane.next_report]]
            past.cells[i, np.uint64(lane.scored & past.mask)] = cell
            n = lane.scored + 1
            oldest = max(0, n - bank.window)
            ceiling = (bank.ceilings[i] if n > 1 else 0.0) + model.surprise[cell]
            floor = 0.0 if bank.exact else lane.threshold / bank.role.scale - _SLACK

            statistic = 0.0
            if ceiling > floor:
                statistic, ceiling = _walk(bank, i, oldest, n, bank.min_samples, floor, False)
            bank.ceilings[i] = ceiling
            submit(lane, bank.role, statistic if statistic > floor else 0.0)

            if n & ((1 << bank.leaf_bits) - 1) == 0 and past.peaks.shape[1] > 0:
                _walk(bank, i, max(oldest, n - (n & -n)), n, 1, _NODE_FLOOR * floor, True)


@rule
def _walk(
    bank: GLRBank, i: int, oldest: int, n: int, shortest: int, floor: float, store: bool
) -> tuple[float, float]:
    """Search `S(k, n)` for `oldest <= k <= n - shortest`.

    Returns the maximum, which is exact if above `floor`, and a ceiling on `S(k, n)` for every `k`
    from `oldest` on. With `store`, the ceiling and the counts become the node that ends at `n`.
    """
    model, past, counts = bank.model, bank.history, bank.model.counts
    n_cells, n_nodes, leaf = len(model.context), past.peaks.shape[1], 1 << bank.leaf_bits
    best, ceiling, s, k = 0.0, 0.0, 0.0, n
    while k > oldest:
        if k & (leaf - 1) == 0 and k < n and n_nodes > 0:
            node = np.uint64((k >> bank.leaf_bits) & (n_nodes - 1))
            bound = s + past.peaks[i, node]
            if bound <= max(_HEADROOM * floor, best - _SLACK):
                ceiling = max(ceiling, bound)
                k -= k & -k
                if k > oldest or (store and k == oldest):
                    s = _add_counts(model, past.xlogx, past.node_counts[i, node])
                continue
        stop, long_enough = max(oldest, (k - 1) & -leaf), n - k + 1 >= shortest
        if not long_enough:
            stop = max(stop, n - shortest + 1)
        top = 0.0
        while k > stop:
            k -= 1
            cell = past.cells[i, np.uint64(k & past.mask)]
            context = model.context[cell]
            in_cell, in_context = counts[cell], counts[context]
            s += past.growth[in_cell] - past.growth[in_context] + model.surprise[cell]
            counts[cell], counts[context] = in_cell + 1, in_context + 1
            top = max(top, s)
        ceiling = max(ceiling, top)
        if long_enough or top == math.inf:
            best = max(best, top)

    if store:
        node = (n >> bank.leaf_bits) & (n_nodes - 1)
        past.peaks[i, node] = ceiling
        for index in range(n_cells):
            past.node_counts[i, node, index] = counts[index]
    if len(counts) <= 8 * (n - oldest):
        for index in range(len(counts)):
            counts[index] = 0
    else:
        for time in range(oldest, n):
            cell = past.cells[i, time & past.mask]
            counts[cell], counts[model.context[cell]] = 0, 0
    return best, ceiling


@rule
def _add_counts(model: Cells, xlogx: np.ndarray, more: np.ndarray) -> float:
    """Add a node's counts to the walk's, and return `S` of the sum."""
    counts, s = model.counts, 0.0
    counts[0] += more[0]
    for cell in range(1, len(more)):
        count = counts[cell] + more[cell]
        counts[cell] = count
        counts[model.context[cell]] += more[cell]
        s += xlogx[count] + count * model.surprise[cell]
    for context in range(len(more) + 1, len(counts)):
        s -= xlogx[counts[context]]
    return s if counts[0] == 0 else math.inf


def _cells(mdp: FiniteMDP, full: bool) -> Cells:
    labels, law = mdp.watched(full)
    name = f"what {type(mdp).__name__}.watched returns"
    check.shaped(check.indices(name, labels, len(law)), (mdp.n_states,), name)
    check.shaped(law, (len(law), mdp.n_actions, len(law)), name)
    possible = np.flatnonzero(law)
    n_cells = len(possible) + 1
    cell = np.zeros(law.shape, np.uint16 if n_cells <= 2**16 else np.uint32)
    cell.flat[possible] = np.arange(1, n_cells)
    context = n_cells + np.append(0, 1 + possible // len(law))
    surprise = np.append(np.inf, np.maximum(0.0, -np.log(law.flat[possible])))
    # The margins keep this hot scratch out of any cache line that another thread writes to.
    counts = np.zeros(context[-1] + 1 + 64, np.uint32)[32:-32]
    return Cells(labels.astype(np.uint32), cell, context.astype(np.uint32), surprise, counts)


def _history(size: int, model: Cells, leaf_bits: int, capacity: int) -> History:
    n_nodes, n_cells = capacity >> leaf_bits, len(model.context)
    per_lane = capacity * model.cell.itemsize + n_nodes * (8 + 4 * n_cells)
    what = f"a GLR history of {capacity:,} steps in {size:,} lanes (a window would bound it)"
    check.fits(what, size * per_lane + 32 * capacity)
    count = np.arange(1.0, capacity + 1)
    return History(
        mask=capacity - 1,
        # The padding keeps the lanes' rows from all falling into one set of the CPU's cache.
        cells=np.zeros((size, capacity + 32), model.cell.dtype),
        peaks=np.zeros((size, n_nodes)),
        node_counts=np.zeros((size, n_nodes, n_cells), np.uint32),
        xlogx=np.append(0.0, count * np.log(count)),
        growth=np.append(0.0, np.log(count + 1) + count * np.log1p(1 / count)),
    )


def _tally(keys: np.ndarray) -> np.ndarray:
    """How often each entry occurs."""
    _, which, counts = np.unique(keys, return_inverse=True, return_counts=True)
    return counts[which]


def _growth(keys: np.ndarray) -> np.ndarray:
    """What each entry adds to the sum of `c log c` over the counts of the keys so far."""
    order = np.argsort(keys, kind="stable")
    before = np.empty(len(keys))
    before[order] = np.arange(len(keys)) - np.searchsorted(keys[order], keys[order])
    return scipy.special.xlogy(before + 1, before + 1) - scipy.special.xlogy(before, before)
