"""Which pairs of rows are transitions. Fitting and monitoring both go by this."""

from typing import NamedTuple

import numpy as np

from wm_gym._log_format import folded
from wm_gym.logs.coding import EMPTY, Coding
from wm_gym.logs.reading.numbers import NumberReader
from wm_gym.logs.reading.reader import Cells, Chunk, LogReader

_ROUNDING = 0.02


class Links(NamedTuple):
    """How each row follows the one before.

    Attributes:
        regular: by one step of the loop, so that the two are a transition.
        gapless: with no row lost between them.
    """

    regular: np.ndarray
    gapless: np.ndarray

    @classmethod
    def of(cls, same_run: np.ndarray, steps: np.ndarray, limits: tuple[float, float]) -> "Links":
        """From the time since the row before. A short step, as to an event's row, loses none."""
        return cls(same_run & within(steps, limits), same_run & within(steps, (0, limits[1])))


class Transitions(NamedTuple):
    """Transitions in order. `rows` is where each arrives; `mixes` may have no columns."""

    rows: np.ndarray
    states: np.ndarray
    actions: np.ndarray
    next_states: np.ndarray
    mixes: np.ndarray

    def select(self, which: np.ndarray | slice) -> "Transitions":
        """Some of them."""
        return Transitions(*(each[which] for each in self))

    @property
    def arguments(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray | None]:
        """For `DetectorStream.scan`."""
        return (
            self.states,
            self.actions,
            self.next_states,
            self.mixes if self.mixes.shape[1] else None,
        )


def transitions(
    first_row: int, states: np.ndarray, actions: np.ndarray, mixes: np.ndarray, linked: np.ndarray
) -> Transitions:
    """From consecutive rows, where `linked[k]` says that row `k + 1` directly follows row `k`."""
    whole = (states[:-1] != EMPTY) & (actions[:-1] != EMPTY) & (states[1:] != EMPTY)
    (k,) = np.nonzero(linked & whole & ~np.isnan(mixes[:-1]).any(axis=1))
    return Transitions(first_row + k + 1, states[k], actions[k], states[k + 1], mixes[k])


def within(steps: np.ndarray, limits: tuple[float, float]) -> np.ndarray:
    """Which steps are no gap."""
    return (steps >= limits[0]) & (steps <= limits[1])


def run_starts(cells: Cells, before: str | None) -> tuple[np.ndarray, str | None]:
    """Which rows start a new run, and the last row's run. An empty cell continues the run."""
    starts, known = (
        np.zeros(len(cells.texts), bool),
        {text: folded(text) for text in set(cells.texts)},
    )
    if set(known.values()) != {before}:
        for k, text in enumerate(cells.texts):
            starts[k] = bool(known[text]) and before is not None and known[text] != before
            before = known[text] or before
    return starts, before


def read_mixes(
    reader: LogReader, chunk: Chunk, numbers: NumberReader, action: Coding, columns: tuple[str, ...]
) -> np.ndarray:
    """Each row's announced distribution over the action's symbols; NaN where it can't be read."""
    if not columns:
        return np.zeros((len(chunk.lines), 0))
    mixes = np.zeros((len(chunk.lines), action.size))
    for k, name in enumerate(columns, start=len(action.values) - len(columns)):
        mixes[:, k] = numbers.read(cells := reader.cells(chunk, name))
        for row in np.flatnonzero((mixes[:, k] < 0) | (mixes[:, k] > 1)).tolist():
            cells.reject(row, "is not a probability from 0 to 1")
            mixes[row] = np.nan
    if len(columns) < len(action.values):
        mixes[:, 0] = 1 - mixes[:, 1]
    totals = mixes.sum(axis=1, keepdims=True)
    for row in np.flatnonzero(abs(totals - 1) > _ROUNDING).tolist():
        cells.reject(row, f"brings the row's probabilities to {totals[row, 0]:.4g}, not 1")
        totals[row] = np.nan
    return mixes / totals


def held(values: np.ndarray, cells: Cells, gapless: np.ndarray, before: np.ndarray) -> np.ndarray:
    """Each blank cell with the value above it. A gap or a fault may hide a change, and ends that.

    `before` has the one value above the first.
    """
    stops = np.array([bool(text.strip()) for text in cells.texts]) | ~gapless
    stops[[k for k, column in cells.chunk.faults if column is None]] = True
    sources = np.maximum.accumulate(np.where(stops, np.arange(1, len(values) + 1), 0))
    return np.concatenate([before, values])[sources]
