"""A CSV file that a loop appends to. It knows nothing of what the rows mean."""

import csv
import io
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from wm_gym._files import PathLike, check_free, for_owner_only, sync_folder
from wm_gym.shell.alarms import WriteGuard

_LONGEST_TAIL = 2**14  # bytes, to look for the start of the last row in


class CsvFile:
    """Hands each row to the operating system at once. A failed write is reported, not raised.

    A log shows the coin, so only its owner may read a new one.
    """

    def __init__(self, path: PathLike, titles: Sequence[str]) -> None:
        self._path = Path(path).absolute()
        self._header = _line([" ".join(title.splitlines()) for title in titles])
        self._guard = WriteGuard(f"rows of the log {path} are being lost")
        check_free(self._path, overwrite=True)

    def can_continue(self) -> bool:
        """Whether any file there has this header, or as much of it as a full disk took."""
        if not self._path.exists():
            return True
        with self._path.open("rb") as file:
            return self._header.startswith(file.read(len(self._header)))

    def create(self) -> None:
        """Write the header, unless the file has it."""
        if not self.can_continue():
            raise FileExistsError(
                f"{self._path} exists, and has other columns than {self._header.decode().strip()}; "
                "choose another name"
            )
        with self._guard.writing():
            self._path.parent.mkdir(parents=True, exist_ok=True)
            self._append(b"")

    def append(self, cells: Sequence[Any]) -> None:
        """One row."""
        with self._guard.writing():
            self._append(_line(cells))

    def sync(self) -> None:
        """Wait until the rows are on the disk, where they survive a loss of power too."""
        with self._guard.writing(), open(self._path, "ab", opener=for_owner_only) as file:
            os.fsync(file.fileno())
            sync_folder(self._path)

    def _append(self, row: bytes) -> None:
        """The file is opened for each row, so it may be moved away while the loop runs."""
        with open(self._path, "a+b", opener=for_owner_only) as file:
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


def _line(cells: Sequence[Any]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerow(cells)
    return text.getvalue().encode("utf-8", "backslashreplace")
