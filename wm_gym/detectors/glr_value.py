"""The GLR's exact value at every step, in a time that grows as the square root of the history.

The past is cut into *segments*, each with a ceiling on its candidates' `S`. A step walks only the
segments whose ceiling is above the best `S` so far, which makes their ceilings tight again.

A new transition in a cell of chance `p` adds at most `log(1 + z / e)` to `S(k, n)`. Here `e` is the
cell's expected count since `k`, and `z` its count less `e`, with the new transition as a half in
both. A segment knows its highest `z`, so one vectorised loop raises all the ceilings. For old
candidates the rise is small, and close to the truth.
"""

import math
from typing import NamedTuple

import numpy as np

from wm_gym._compiled import kernel, record, rule
from wm_gym.detectors.glr_history import Cells, History, remember, statistic, walk
from wm_gym.detectors.verdict import Role, submit
from wm_gym.engine.lanes import MAX_STEPS, NEVER
from wm_gym.engine.tables import SparseKernel

MAX_CELLS = 512  # with more, counts for each segment and lane take too much room
_MARGIN = np.float32(1e-6)  # at each step, for the rounding of single precision
_LEAST_CHANCE = 1e-20  # at which a rise is `-log p` anyway, and nothing overflows
_VECTOR = 16  # ceilings that one instruction may raise
_LEAST_BITS = 5  # shorter segments wait on memory
_BALANCE = 8  # the most segments, over their length
_LAYOUT = record(
    {
        "start": np.int64,  # of the first segment
        "bits": np.int64,  # a segment has 2**bits steps
        "leader": np.int64,  # the segment that won at the last step
        "ruled_out": np.int64,  # how many transitions there were at the last one in cell 0
    }
)


class ValueBank(NamedTuple):
    """A GLR for a batch of lanes. A lane's segments depend on nothing but its own past."""

    role: Role
    model: Cells
    history: History
    layouts: np.ndarray  # [lane]
    totals: np.ndarray  # [lane, cell or context]: only their differences count, so they may wrap
    marks: np.ndarray  # [lane, cell or context, segment]: the totals at its start
    highs: np.ndarray  # [lane, cell, segment]: the highest z, from a candidate to its end
    ceilings: np.ndarray  # [lane, segment]

    @classmethod
    def empty(cls, role: Role, model: Cells, past: History) -> "ValueBank":
        """One that has seen nothing."""
        size, n_counts = len(past.cells), len(model.counts)
        sizes = range(_bits_for(model, 0), _bits_for(model, min(past.mask, past.window)) + 1)
        longest = past.mask if past.mask < past.window else NEVER
        segments = max(min(longest, _reach(past, bits)) >> bits for bits in sizes)
        width = segments + min(segments, _VECTOR) + 1
        return cls(
            role,
            model,
            past,
            layouts=np.zeros(size, _LAYOUT),
            totals=np.zeros((size, n_counts), np.uint32),
            marks=np.zeros((size, n_counts, width), np.uint32),
            highs=np.zeros((size, len(model.context), width), np.float32),
            ceilings=np.zeros((size, width), np.float32),
        )

    def grown(self, past: History) -> "ValueBank":
        """The same, on a history with more room."""
        new = self.empty(self.role, self.model, past)
        for name in self._fields[3:]:
            kept = getattr(self, name)
            getattr(new, name)[..., : kept.shape[-1]] = kept
        return new

    @staticmethod
    @kernel
    def score(lanes: np.ndarray, plant: SparseKernel, bank: "ValueBank") -> None:
        """Add each lane's transition, and submit the statistic."""
        for k in range(len(lanes)):
            lane = lanes[k]
            if not (lane.idle or lane.jump):
                _add(bank, lane.index, lane.scored + 1, remember(lane, bank.model, bank.history))
                submit(lane, bank.role, _search(bank, lane.index, lane.scored + 1))


@rule
def _add(bank: ValueBank, i: int, n: int, cell: int) -> None:
    """Take in transition number `n`."""
    layout, oldest = bank.layouts[i], max(0, n - bank.history.window)
    if n == 1 or cell == 0:
        layout.ruled_out = n if cell == 0 else 0
    if n == 1 or n - layout.start > _reach(bank.history, layout.bits):
        _lay_out(bank, i, oldest, n)
        return
    if cell:
        _raise_ceilings(bank, i, cell, oldest, n - 1)
    _count(bank, i, n, cell)


@rule
def _reach(past: History, bits: int) -> int:
    """How many steps a layout holds."""
    return min(_BALANCE << 2 * bits, 4 * min(past.window, MAX_STEPS))


@rule
def _bits_for(model: Cells, length: int) -> int:
    bits = max(_LEAST_BITS, model.leaf_bits)
    while _BALANCE << 2 * bits < 2 * length:
        bits += 1
    return bits


@rule
def _lay_out(bank: ValueBank, i: int, oldest: int, n: int) -> None:
    """Cut the past into segments afresh."""
    layout, past = bank.layouts[i], bank.history
    layout.start, layout.bits, layout.leader = oldest, _bits_for(bank.model, n - oldest), -1
    for index in range(bank.totals.shape[1]):
        bank.marks[i, index, 0] = bank.totals[i, index]
    for time in range(oldest, n):
        _count(bank, i, time + 1, past.cells[i, time & past.mask])


@rule
def _count(bank: ValueBank, i: int, n: int, cell: int) -> None:
    """Count transition number `n`, and fill in the segment that it may complete."""
    model, past, counts, layout = bank.model, bank.history, bank.model.counts, bank.layouts[i]
    bank.totals[i, cell] += 1
    bank.totals[i, model.context[cell]] += 1
    if (n - layout.start) & ((1 << layout.bits) - 1):
        return
    segment = np.uint64(((n - layout.start) >> layout.bits) - 1)
    bank.ceilings[i, segment] = math.inf
    for index in range(len(counts)):
        bank.marks[i, index, segment + np.uint64(1)], counts[index] = bank.totals[i, index], 0
    for index in range(len(model.context)):
        bank.highs[i, index, segment] = 0
    for time in range(n - 1, n - 1 - min(1 << layout.bits, past.window), -1):
        own = past.cells[
            i, np.uint64(time & past.mask)
        ]  # only its own transitions raise a cell's z
        counts[own] += 1
        counts[model.context[own]] += 1
        z = counts[own] - counts[model.context[own]] * model.chance[own]
        bank.highs[i, own, segment] = max(bank.highs[i, own, segment], z)


@rule
def _raise_ceilings(bank: ValueBank, i: int, cell: int, oldest: int, n: int) -> None:
    """For a transition in `cell`, after `n` others."""
    model, layout, half = bank.model, bank.layouts[i], np.float32(0.5)
    context, chance = model.context[cell], np.float32(max(model.chance[cell], _LEAST_CHANCE))
    in_cell, in_context = bank.totals[i, cell], bank.totals[i, context]
    cells, contexts = bank.marks[i, cell], bank.marks[i, context]
    highs, ceilings, most = bank.highs[i, cell], bank.ceilings[i], np.float32(model.surprise[cell])
    first, stop = (oldest - layout.start) >> layout.bits, (n - layout.start) >> layout.bits
    stop = min(stop + (first - stop) % _VECTOR, len(ceilings) - 1)  # so no remainder is left
    for j in range(np.uint64(first), np.uint64(stop)):
        after = j + np.uint64(1)
        least = (_since(in_context, contexts[after]) + half) * chance
        greatest = (_since(in_context, contexts[j]) + half) * chance
        z = _since(in_cell, cells[after]) + half - least + highs[j]
        u = z / (least if z > 0 else greatest)
        rise = u * (np.float32(6) + u) / (np.float32(6) + np.float32(4) * u)  # >= log(1 + u)
        ceilings[j] = (ceilings[j] + min(rise, most) + _MARGIN) * (np.float32(1) + _MARGIN)


@rule
def _since(total: np.uint32, mark: np.uint32) -> np.float32:
    return np.float32(np.int32(total - mark))


@rule
def _search(bank: ValueBank, i: int, n: int) -> float:
    """The largest `S(k, n)` for `n - window <= k <= n - min_samples`."""
    model, past, layout = bank.model, bank.history, bank.layouts[i]
    oldest, newest, ceilings = max(0, n - past.window), n - past.min_samples + 1, bank.ceilings[i]
    if layout.ruled_out > oldest:
        return math.inf
    if newest <= oldest:
        return 0.0
    first, stop = (oldest - layout.start) >> layout.bits, (newest - layout.start) >> layout.bits
    leader, best = layout.leader, 0.0
    if first <= leader < stop:
        best = _walk_segment(bank, i, leader, oldest, _jump(bank, i, leader))[1]

    for index in range(len(model.counts)):
        model.counts[index] = 0
    s = walk(model, past, i, n, newest, 0.0)[0]
    s, top = walk(model, past, i, newest, max(oldest, layout.start + (stop << layout.bits)), s)
    if top > best:
        best, layout.leader = top, stop
    at = stop
    for segment in range(stop - 1, first - 1, -1):
        if ceilings[np.uint64(segment)] > best and segment != leader:
            s = s if at == segment + 1 else _jump(bank, i, segment)
            at, (s, top) = segment, _walk_segment(bank, i, segment, oldest, s)
            if top > best:
                best, layout.leader = top, segment
    return best


@rule
def _jump(bank: ValueBank, i: int, segment: int) -> float:
    """Set the walk's counts to those after a segment, and return their `S`."""
    for index in range(len(bank.model.counts)):
        mark = bank.marks[i, np.uint64(index), np.uint64(segment + 1)]
        bank.model.counts[index] = bank.totals[i, index] - mark
    return statistic(bank.model, bank.history)


@rule
def _walk_segment(
    bank: ValueBank, i: int, segment: int, oldest: int, s: float
) -> tuple[float, float]:
    """`walk`, from the segment's end."""
    layout = bank.layouts[i]
    start = layout.start + (segment << layout.bits)
    s, top = walk(bank.model, bank.history, i, start + (1 << layout.bits), max(start, oldest), s)
    bank.ceilings[i, np.uint64(segment)] = top
    return s, top
