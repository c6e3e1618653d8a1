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

from wm_gym._files import PathLike, check_free
from wm_gym._log_format import MISSING, RUN_COLUMN, folded, number_label, probability_column
from wm_gym.control.parts import WriteGuard

_NAME = re.compile(r"[^\W\d_][\w .-]*")  # which no spreadsheet takes for a formula


class LoopLog:
    """Appends a row for each step, and hands it to the operating system at once.

    A log that exists is continued, as a new run. A run is named by the time at which it started.
    """

    def __init__(self, path: PathLike, actions: Sequence[Any], more: Sequence[str] = ()) -> None:
        self._labels = [_label(action) for action in actions]
        if len(set(self._labels)) < len(actions):
            raise ValueError(f"a log can't tell the actions {list(actions)} apart")
        self._path = Path(path).absolute()
        self._run = time.time_ns() // 1000
        self._step = 0
        self._guard = WriteGuard(f"rows of the log {path} are being lost")
        chances = [probability_column("action", label) for label in self._labels]
        self._header = _line([RUN_COLUMN, "step", "state", "action", *chances, *more, "unix_time"])
        check_free(self._path, overwrite=True)
        self._check_header()
        self._path.parent.mkdir(parents=True, exist_ok=True)
        self._append(b"")

    def write(self, reading: Any, action: int, mix: np.ndarray, more: Sequence[Any] = ()) -> None:
        """A reading, or None; the action that was applied at it; and the mix that it came from."""
        if isinstance(reading, str) and not _NAME.fullmatch(reading):
            reading = repr(reading[:100])
        cells = [self._run, self._step, reading, self._labels[action], *mix.tolist(), *more]
        self._step += 1
        with self._guard.writing():
            self._append(_line([*cells, f"{time.time():.3f}"]))

    def sync(self) -> None:
        """Wait until the rows are on the disk, where they survive a loss of power too."""
        with self._guard.writing(), self._path.open("ab") as file:
            os.fsync(file.fileno())

    def _check_header(self) -> None:
        if not self._path.exists():
            return
        with self._path.open("rb") as file:
            start = file.read(len(self._header))
        if start not in (b"", self._header):
            raise FileExistsError(
                f"{self._path} exists, and has other columns than {self._header.decode().strip()}; "
                "choose another name"
            )

    def _append(self, row: bytes) -> None:
        """The file is opened for each row, so it may be moved away while the loop runs."""
        with self._path.open("a+b") as file:
            if file.seek(0, os.SEEK_END) == 0:
                file.write(self._header + row)
                return
            file.seek(-1, os.SEEK_END)
            if file.read(1) != b"\n":  # a row was cut off, and must not spoil this one
                row = b"\n" + row
            file.write(row)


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


def _label(action: Any) -> str:
    """An action as `fit` names it."""
    if not isinstance(action, str):
        return number_label(action)
    if not _NAME.fullmatch(action) or folded(action) in MISSING:
        raise ValueError(
            f"a log can't hold the action {action!r}; give a number, or a name that starts with a "
            "letter and does not mean an empty cell"
        )
    return folded(action)


def _line(cells: Sequence[Any]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerow(cells)
    return text.getvalue().encode("utf-8", "backslashreplace")
