"""What both searches for the GLR statistic share: the model's cells, the past, and a plain walk.

A *cell* is a context (state and action) with one outcome. Over the transitions from `k` to `n`,

    S(k, n) = sum_cells f(count) - sum_contexts f(count) - sum_cells count * log p,  f(c) = c log c.

Walking `k` backwards adds one transition at a time, at two look-ups each. The past is cut into
*leaves*, and a search walks only those that it can't rule out.
"""

from typing import Any, NamedTuple

import numpy as np

from wm_gym import _checks as check
from wm_gym._compiled import rule
from wm_gym.detectors.base import Stage
from wm_gym.model.mdp import FiniteMDP


class Cells(NamedTuple):
    """The model. Cell 0 holds every transition that it rules out."""

    labels: np.ndarray  # [state]: the part of the state that is watched
    cell: np.ndarray  # [label, action, next label]
    context: np.ndarray  # [cell]: its context's place in the counts, after all the cells
    chance: np.ndarray  # [cell]: p
    surprise: np.ndarray  # [cell]: -log p
    leaf_bits: int
    counts: np.ndarray  # [cell or context]: a walk's scratch


class History(NamedTuple):
    """The lanes' past, in rings whose size is a power of two."""

    min_samples: int
    window: int
    mask: int  # ring size - 1
    cells: np.ndarray  # [lane, time]
    xlogx: np.ndarray  # [count]: f
    growth: np.ndarray  # [count]: f(count + 1) - f(count)


class Growing(Stage):
    """A stage whose history grows on demand. Its bank has `model`, `history` and `grown`."""

    def reserve(self, steps: int) -> int:
        old, lanes = self.bank.history, self.batch.lanes
        longest = int(lanes["scored"].max())
        needed = min(longest + steps, old.window)
        if needed > old.mask:
            new = history(len(lanes), self.bank.model, old.min_samples, old.window, needed)
            new.cells[:, : old.mask + 1] = old.cells[:, : old.mask + 1]  # no ring has wrapped yet
            super().__init__(self.batch, self.bank.grown(new))
        mask = self.bank.history.mask
        return mask - longest if mask < old.window else super().reserve(steps)

    def own_bank(self) -> Any:
        model = self.bank.model
        return self.bank._replace(
            model=model._replace(counts=scratch(len(model.counts), np.uint32))
        )


def cells(mdp: FiniteMDP, full: bool) -> Cells:
    """The cells of the whole state, or of the sensor alone."""
    labels, law = mdp.watched(full)
    name = f"what {type(mdp).__name__}.watched returns"
    check.shaped(check.indices(name, labels, len(law)), (mdp.n_states,), name)
    check.shaped(law, (len(law), mdp.n_actions, len(law)), name)
    possible = np.flatnonzero(law)
    n_cells = len(possible) + 1
    cell = np.zeros(law.shape, np.uint16 if n_cells <= 2**16 else np.uint32)
    cell.flat[possible] = np.arange(1, n_cells)
    context = n_cells + np.append(0, 1 + possible // len(law))
    return Cells(
        labels=labels.astype(np.uint32),
        cell=cell,
        context=context.astype(np.uint32),
        chance=np.append(0.0, law.flat[possible]),
        surprise=np.append(np.inf, np.maximum(0.0, -np.log(law.flat[possible]))),
        # A leaf has at least a step for each cell, so its counts take no more room than its steps.
        leaf_bits=max(4, (n_cells - 1).bit_length()),
        counts=scratch(context[-1] + 1, np.uint32),
    )


def scratch(size: int, kind: type) -> np.ndarray:
    """Zeros, with margins that keep them out of any cache line that another thread writes to."""
    return np.zeros(size + 64, kind)[32:-32]


def history(size: int, model: Cells, min_samples: int, window: int, steps: int) -> History:
    """Empty rings for `size` lanes, with room for `steps`."""
    capacity, per_leaf = 1 << steps.bit_length(), 8 + 4 * len(model.context)
    per_lane = capacity * model.cell.itemsize + (capacity >> model.leaf_bits) * per_leaf
    what = f"a GLR history of {capacity:,} steps in {size:,} lanes (a window would bound it)"
    check.fits(what, size * per_lane + 32 * capacity)
    count = np.arange(1.0, capacity + 1)
    return History(
        min_samples=min_samples,
        window=window,
        mask=capacity - 1,
        # The padding keeps the lanes' rows from all falling into one set of the CPU's cache.
        cells=np.zeros((size, capacity + 32), model.cell.dtype),
        xlogx=np.append(0.0, count * np.log(count)),
        growth=np.append(0.0, np.log(count + 1) + count * np.log1p(1 / count)),
    )


@rule
def remember(lane: np.record, model: Cells, past: History) -> int:
    """Put the lane's transition into its history, and return its cell."""
    action = np.uint64(lane.applied_action)
    cell = model.cell[model.labels[lane.report], action, model.labels[lane.next_report]]
    past.cells[lane.index, np.uint64(lane.scored & past.mask)] = cell
    return cell


@rule
def walk(model: Cells, past: History, i: int, k: int, stop: int, s: float) -> tuple[float, float]:
    """Take the counts and `s` from `S(k, n)` back to `S(stop, n)`; also the largest on the way."""
    counts, top = model.counts, 0.0
    while k > stop:
        k -= 1
        cell = past.cells[i, np.uint64(k & past.mask)]
        context = model.context[cell]
        in_cell, in_context = counts[cell], counts[context]
        s += past.growth[in_cell] - past.growth[in_context] + model.surprise[cell]
        counts[cell], counts[context] = in_cell + 1, in_context + 1
        top = max(top, s)
    return s, top


@rule
def statistic(model: Cells, past: History) -> float:
    """`S` of the counts, if cell 0 has none."""
    counts, s = model.counts, 0.0
    for cell in range(1, len(model.context)):
        s += past.xlogx[counts[cell]] + counts[cell] * model.surprise[cell]
    for context in range(len(model.context) + 1, len(counts)):
        s -= past.xlogx[counts[context]]
    return s
