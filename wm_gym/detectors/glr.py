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

import math
from typing import NamedTuple

import numpy as np

from wm_gym._compiled import kernel, rule
from wm_gym.detectors.verdict import Role, submit

# Bounds and exact values are summed in different orders; this covers their rounding.
_SLACK = 1e-7
# A skipped bound becomes part of the ceiling, and one near the floor would force a walk at once.
_HEADROOM = 0.95
# A node's bound need not be tight where it is this far below the floor.
_NODE_FLOOR = 0.45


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


@kernel
def score_glr(lanes: np.ndarray, bank: GLRBank) -> None:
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
