"""A file that carries a loop's state across a restart. It knows nothing of what the state means."""

import contextlib
import json
import os
import weakref
import zlib
from collections.abc import Collection
from pathlib import Path
from typing import Any

import filelock

from wm_gym._files import (
    PathLike,
    atomic,
    check_free,
    for_owner_only,
    json_values,
    read_json,
    sync_folder,
    to_json,
)
from wm_gym.shell.alarms import WriteGuard

_REMEDY = "Move it away to start with a full balance and no alarm"
_ENDING = 64  # bytes
_MOST_ENTRIES = 512


class StateFile:
    """A JSON object with a checksum and one writer. A write that fails is reported, not raised.

    A lock keeps other processes out. Within one process, as in a notebook, a new object may take
    over from one that was never closed. Once either has changed the file, the other is refused.

    Small changes may go to a *journal*, `NAME.journal`. Its first line is the checksum of the
    object that it continues, and each other line is one entry, in JSON. An entry outlives a kill,
    but perhaps not a loss of power.

    Args:
        path: the file. Its lock and its scratch file are hidden beside it.
        kind: what it holds, for messages.
        formats: the versions that can be read.
        unchecked: those of them that have no checksum.
    """

    def __init__(
        self, path: PathLike, kind: str, formats: Collection[int], unchecked: Collection[int] = ()
    ) -> None:
        self.path = Path(path).resolve()
        self._kind = kind
        self._formats = formats
        self._unchecked = unchecked
        self._guard = WriteGuard(f"a restart may lose an alarm, as {path} can't be saved")
        self._lock_guard = WriteGuard(f"{path} can't be locked against a second writer")
        self._journal = self.path.with_name(f"{self.path.name}.journal")
        self._lock_path = self._beside("lock")
        self._checksum: str | None = None  # of our last write, while the journal can continue that
        self._entries = 0
        self._unsaved: dict[str, Any] | None = None
        self._release: weakref.finalize | None = None
        if os.path.islink(path) and not self.path.exists():  # as to a disk that is not mounted
            raise FileNotFoundError(f"{path} is a link to {self.path}, which does not exist")
        check_free(self.path, overwrite=True)
        self._lock()
        self._known = self._ending()
        self._first_journal: Any = self._journal_lines()  # until our first write

    def read(self) -> dict[str, Any] | None:
        """What the file holds, or None if there is none yet."""
        if not self.path.exists():
            return None
        try:
            content = read_json(self.path, self._kind, self._formats)
        except ValueError as error:
            raise ValueError(f"{error}. {_REMEDY}") from None
        checksum = content.pop("checksum", None)
        if checksum is None and content["format"] in self._unchecked:
            return content
        if checksum is None:
            raise ValueError(f"{self.path} is no {self._kind} file, or has lost its checksum")
        if checksum != checksum_of(content):
            raise ValueError(
                f"{self.path} is damaged or was edited: its checksum is wrong. {_REMEDY}"
            )
        return content

    def claim(self) -> None:
        """Refuse to go on if a write would undo another writer's. A damaged file is no one's."""
        if self._release is None or not os.path.exists(self._lock_path):  # it may have been moved
            self._lock()
        first = self._first_journal
        is_overtaken = first is not None and first != self._journal_lines()
        if self._ending() == self._known and not is_overtaken:
            return
        self._checksum = None
        with contextlib.suppress(OSError, ValueError):
            if self.read() is not None:
                self._unlock()
                raise RuntimeError(f"another writer has changed {self.path}; start anew from it")

    def write(self, content: dict[str, Any]) -> None:
        """Replace the file in one move, once the new one is on the disk."""
        self._unsaved = content
        self._checksum, self._entries = None, 0
        checksum = checksum_of(content)
        data = to_json(content | {"checksum": checksum}).encode()
        with self._guard.writing():
            with (
                atomic(self.path, overwrite=True, scratch_name=self._beside("new").name) as scratch,
                open(scratch, "wb", opener=for_owner_only) as file,
            ):
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
            self._known, self._first_journal = data[-_ENDING:], None
            sync_folder(self.path)
            self._journal.unlink(missing_ok=True)
            self._unsaved, self._checksum = None, checksum

    def append(self, entry: Any) -> bool:
        """Add to the journal. False says that it is full or broken, and a `write` is due."""
        if self._checksum is None or self._entries >= _MOST_ENTRIES:
            return False
        try:
            with open(self._journal, "ab", buffering=0, opener=for_owner_only) as file:
                is_whole = (file.tell() > 0) == (self._entries > 0)
                head = "" if self._entries else f"{self._checksum}\n"
                line = f"{head}{json.dumps(entry)}\n".encode()
                self._entries += 1
                return is_whole and file.write(line) == len(line)
        except OSError:
            return False

    def journal_of(self, content: dict[str, Any]) -> list[Any]:
        """The entries that continue what `read` gave, up to any that a crash has torn."""
        head, *lines = self._first_journal or [b""]
        if not lines or head != checksum_of(content).encode():
            return []
        entries = []
        with contextlib.suppress(ValueError):
            for line in lines:
                entries.append(json.loads(line))
        return entries

    @property
    def is_behind(self) -> bool:
        """Whether our journal has entries that the file lacks."""
        return self._entries > 0 and self._ending() == self._known

    def close(self) -> None:
        """Try a failed write again, and let another process have the file."""
        try:
            if self._unsaved is not None:
                self.claim()
                self.write(self._unsaved)
        finally:
            self._unlock()

    def _lock(self) -> None:
        self._unlock()
        lock = filelock.FileLock(self._lock_path, thread_local=False, is_singleton=True)
        with self._lock_guard.writing():
            self.path.parent.mkdir(parents=True, exist_ok=True)
            try:
                lock.acquire(timeout=0)
            except filelock.Timeout:
                raise RuntimeError(self._taken()) from None
            except NotImplementedError as error:  # a disk that has no locks
                raise OSError(str(error)) from None
            self._release = weakref.finalize(self, lock.release)
            self._release.atexit = False  # the system releases it, after any last step

    def _unlock(self) -> None:
        if self._release is not None:
            self._release()
        self._release = None

    def _taken(self) -> str:
        return f"another writer has {self.path}; stop that one, or give each loop its own file"

    def _beside(self, ending: str) -> Path:
        return self.path.with_name(f".{self.path.name}.{ending}")

    def _ending(self) -> bytes | None:
        """It has the checksum."""
        try:
            with open(self.path, "rb", buffering=0) as file:
                file.seek(max(0, file.seek(0, os.SEEK_END) - _ENDING))
                return file.read(_ENDING)
        except OSError:
            return None

    def _journal_lines(self) -> list[bytes]:
        return self._journal.read_bytes().splitlines() if self._journal.exists() else []


def checksum_of(content: dict[str, Any]) -> str:
    """Of the values, so that other line endings or spaces don't matter."""
    text = json.dumps(json_values(content), sort_keys=True)
    return f"{zlib.crc32(text.encode()):08x}"
