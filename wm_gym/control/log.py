"""The log of a real loop, as `fit` and `monitor` read it."""

import csv
import io
import os
import re
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np

from wm_gym._files import PathLike, check_free, sync_folder
from wm_gym._log_format import (
    CLOCK_COLUMN,
    MISSING,
    RUN_COLUMN,
    folded,
    number_label,
    probability_column,
    type_column,
)
from wm_gym.control.parts import WriteGuard
from wm_gym.model.actions import label_of, plain_values, type_note

_NAME = re.compile(r"[^\W\d_][\w .-]*")  # which no spreadsheet takes for a formula
_LONGEST_TAIL = 2**14  # bytes, to look for the start of the last row in


class LoopLog:
    """Appends a row for each step, and hands it to the operating system at once.

    A log that exists is continued, as a new run. A run is named by the time at which it started.
    """

    def __init__(self, path: PathLike, actions: Sequence[Any], more: Sequence[str] = ()) -> None:
        values = plain_values("actions", actions)
        self._cells = [_cell(value) for value in values]
        labels = [label_of(value) for value in values]
        if len(set(labels)) < len(actions):
            raise ValueError(f"a log can't tell the actions {list(actions)} apart")
        self._path = Path(path).absolute()
        self._run = time.time_ns() // 1000
        self._step = 0
        self._guard = WriteGuard(f"rows of the log {path} are being lost")
        chances = [probability_column("action", label) for label in labels]
        titles = [RUN_COLUMN, "step", "state", "action", *chances, *more, CLOCK_COLUMN]
        check_free(self._path, overwrite=True)
        self._types = [type_note(action) for action in actions]
        self._header = _line([*titles, type_column("action")])
        if not (any(self._types) and self._can_continue()):  # an older log has no such column
            self._types = []
            self._header = _line(titles)
        if not self._can_continue():
            raise FileExistsError(
                f"{self._path} exists, and has other columns than {self._header.decode().strip()}; "
                "choose another name"
            )
        with self._guard.writing():
            self._path.parent.mkdir(parents=True, exist_ok=True)
            self._append(b"")

    def write(self, reading: Any, action: int, mix: np.ndarray, more: Sequence[Any] = ()) -> None:
        """A reading, or None; the action that was applied at it; and the mix that it came from."""
        if isinstance(reading, str) and not _NAME.fullmatch(reading):
            reading = repr(reading[:100])
        cells = [self._run, self._step, reading, self._cells[action], *mix.tolist(), *more]
        cells.append(f"{time.time():.3f}")
        if self._types:
            cells.append(self._types[action])
        self._step += 1
        with self._guard.writing():
            self._append(_line(cells))

    def sync(self) -> None:
        """Wait until the rows are on the disk, where they survive a loss of power too."""
        with self._guard.writing(), self._path.open("ab") as file:
            os.fsync(file.fileno())
            sync_folder(self._path)

    def _can_continue(self) -> bool:
        """Whether any file there has this header, or as much of it as a full disk took."""
        if not self._path.exists():
            return True
        with self._path.open("rb") as file:
            return self._header.startswith(file.read(len(self._header)))

    def _append(self, row: bytes) -> None:
        """The file is opened for each row, so it may be moved away while the loop runs."""
        with self._path.open("a+b") as file:
            size = file.seek(0, os.SEEK_END)
            file.seek(max(0, size - _LONGEST_TAIL))
            file.write(self._mending(file.read()) + row)

    def _mending(self, tail: bytes) -> bytes:
        """What ends a header or a row that was cut off, so that it spoils no later row."""
        if self._header.startswith(tail):
            return self._header[len(tail) :]
        cut_row = tail.rpartition(b"\n")[2]
        if cut_row.count(b'"') % 2:
            return b'"\n'
        return b"\n" if cut_row else b""


class KeepsLog:
    """A probe or a controller, which may have a log, and closes it at the end of a `with`."""

    _log: LoopLog | None

    def close(self) -> None:
        """Put the log on the disk. Without this call, only a loss of power can lose rows."""
        if self._log is not None:
            self._log.sync()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()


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


def _line(cells: Sequence[Any]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerow(cells)
    return text.getvalue().encode("utf-8", "backslashreplace")
