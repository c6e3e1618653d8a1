"""The draw of a real loop's action, and the log of it, as `fit` and `monitor` read that."""

import random
import re
import time
from collections.abc import Sequence
from typing import Any

import numpy as np

from wm_gym._files import PathLike
from wm_gym._log_format import (
    CLOCK_COLUMN,
    MISSING,
    RUN_COLUMN,
    folded,
    number_label,
    probability_column,
    type_column,
)
from wm_gym.model.actions import label_of, plain_values, type_note
from wm_gym.shell.csv_file import CsvFile

_NAME = re.compile(r"[^\W\d_][\w .-]*")  # which no spreadsheet takes for a formula


class LoopLog:
    """Has a row for each step.

    A log that exists is continued, as a new run. A run is named by the time at which it started.
    """

    def __init__(self, path: PathLike, actions: Sequence[Any], more: Sequence[str] = ()) -> None:
        values = plain_values("actions", actions)
        self._cells = [_cell(value) for value in values]
        labels = [label_of(value) for value in values]
        if len(set(labels)) < len(actions):
            raise ValueError(f"a log can't tell the actions {list(actions)} apart")
        self._run = time.time_ns() // 1000
        self._step = 0
        chances = [probability_column("action", label) for label in labels]
        titles = [RUN_COLUMN, "step", "state", "action", *chances, *more, CLOCK_COLUMN]
        self._types = [type_note(action) for action in actions]
        self._file = CsvFile(path, [*titles, type_column("action")])
        if not (any(self._types) and self._file.can_continue()):  # an older log has no such column
            self._types = []
            self._file = CsvFile(path, titles)
        self._file.create()

    def write(self, reading: Any, action: int, mix: np.ndarray, more: Sequence[Any] = ()) -> None:
        """A reading, or None; the action that was applied at it; and the mix that it came from."""
        if isinstance(reading, str) and not _NAME.fullmatch(reading):
            reading = repr(reading[:100])
        cells = [self._run, self._step, reading, self._cells[action], *mix.tolist(), *more]
        cells.append(f"{time.time():.3f}")
        if self._types:
            cells.append(self._types[action])
        self._step += 1
        self._file.append(cells)

    def sync(self) -> None:
        """Wait until the rows are on the disk."""
        self._file.sync()


def _cell(action: str | float) -> str:
    """A plain action, as the user spells it."""
    if not isinstance(action, str):
        return number_label(action)
    if not _NAME.fullmatch(action) or folded(action) in MISSING:
        raise ValueError(
            f"a log can't hold the action {action!r}; give a number, or a name that starts with a "
            "letter, has only letters, digits, spaces and _.-, and does not mean an empty cell"
        )
    return action


def draw(generator: random.Random, mix: np.ndarray) -> int:
    """The coin: the number of an action."""
    return generator.choices(range(len(mix)), mix.tolist())[0]


def index_of(name: str, action: Any, actions: Sequence[Any]) -> int:
    """The number of one of the plant's actions."""
    if np.ndim(action) != 0 or action not in actions:
        raise ValueError(f"{name} must be one of the actions {list(actions)}; got {action!r}")
    return actions.index(action)
