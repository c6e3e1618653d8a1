"""Which pairs of rows are transitions. Fitting and monitoring both go by this."""

from typing import NamedTuple

import numpy as np

from wm_gym.logs.coding import EMPTY, Coding
from wm_gym.logs.numbers import NumberReader
from wm_gym.logs.reader import Cells, Chunk, LogReader, folded

_ROUNDING = 0.02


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
        return self.states, self.actions, self.next_states, self.mixes if self.mixes.size else None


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
    """Each row's announced distribution over the action's symbols; NaN where a cell is empty."""
    if not columns:
        return np.zeros((len(chunk.lines), 0))
    mixes = np.zeros((len(chunk.lines), action.size))
    for k, name in enumerate(columns, start=len(action.values) - len(columns)):
        mixes[:, k] = numbers.read(cells := reader.cells(chunk, name))
        if (bad := (mixes[:, k] < 0) | (mixes[:, k] > 1)).any():
            raise cells.error(int(bad.argmax()), "is not a probability from 0 to 1")
    if len(columns) < len(action.values):
        mixes[:, 0] = 1 - mixes[:, 1]
    totals = mixes.sum(axis=1, keepdims=True)
    if (bad := abs(totals - 1) > _ROUNDING).any():
        k = int(bad.argmax())
        raise cells.error(k, f"brings the row's probabilities to {totals[k, 0]:.4g}, not 1")
    return mixes / totals
