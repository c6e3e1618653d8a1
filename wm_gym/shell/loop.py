"""What a `Controller` and a `Guard` share: all that an operator meets, and their readings."""

import dataclasses
import math
import random
import reprlib
import threading
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Generic, Self, TypeVar

import numpy as np

from wm_gym import _checks as check
from wm_gym._files import PathLike
from wm_gym._log_format import MISSING, folded
from wm_gym.shell.alarms import LOGGER, announce
from wm_gym.shell.state_file import StateFile

A = TypeVar("A")  # the kind of alarm


@dataclasses.dataclass(kw_only=True)
class Latch:
    """An alarm stands until it is acknowledged, also across a restart."""

    steps: int = 0
    alarms: int = 0
    last_alarm: Any = None
    unacknowledged: bool = False

    def trip(self, alarm: A) -> A:
        """Count an alarm, and let it stand."""
        self.last_alarm = alarm
        self.alarms += 1
        self.unacknowledged = True
        return alarm


class KeepsLog:
    """It may have a log, and closes that at the end of a `with`."""

    _log: Any = None

    def close(self) -> None:
        """Put the log on the disk. Without this call, only a loss of power can lose rows."""
        if self._log is not None:
            self._log.sync()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()


class LoopShell(KeepsLog, Generic[A]):
    """A call that changes the state holds `_lock`, and goes from `_claim` to `_publish`."""

    _status: Latch
    _file: StateFile | None = None

    def __init__(
        self, log: PathLike | None, state: PathLike | None, on_alarm: Callable[[A], object] | None
    ) -> None:
        if not (on_alarm is None or callable(on_alarm)):
            raise ValueError(f"on_alarm must be a function of the alarm; got {on_alarm!r}")
        if log is not None and state is not None and Path(log).resolve() == Path(state).resolve():
            raise ValueError(f"log and state must be two files; both are {log}")
        self._on_alarm = on_alarm
        self._lock = threading.RLock()  # an operator may call from another thread

    @property
    def alarm(self) -> bool:
        """Whether an alarm has come. It stays true until `acknowledge` is called."""
        return self._status.unacknowledged

    @property
    def alarms(self) -> int:
        """How many alarms there have been."""
        return self._status.alarms

    @property
    def last_alarm(self) -> A | None:
        """The latest alarm, with its reason."""
        return self._status.last_alarm

    def acknowledge(self) -> None:
        """Say that an operator has seen the alarm, so that `alarm` is false again."""
        with self._lock:
            self._claim()
            if self.alarm:
                self._note("acknowledged")
                self._status.unacknowledged = False
                self._publish()

    def close(self) -> None:
        """Put the log on the disk, bring the state file up to date, and unlock it."""
        with self._lock:
            super().close()
            if self._file is not None:
                if self._file.is_behind:
                    self._file.write(self._to_json())
                self._file.close()

    def _claim(self) -> None:
        if self._file is not None:
            self._file.claim()

    def _publish(
        self, alarms: Sequence[A] = (), row: Sequence[Any] = (), entry: Any = None
    ) -> None:
        """The state comes first, so that the log has no alarm that a restart would forget.

        A step with no alarm may go to the file's journal, as an `entry`.
        """
        if self._file is not None and (alarms or entry is None or not self._file.append(entry)):
            self._file.write(self._to_json())
        self._write_log(row)
        for alarm in alarms:
            announce(alarm, self._on_alarm)

    def _recall_alarm(self) -> None:
        if self.alarm:
            LOGGER.critical("an ALARM from before the restart stands: %s", self.last_alarm)

    def _note(self, event: str) -> None:
        """For a log that has events."""

    def _to_json(self) -> dict[str, Any]:
        raise NotImplementedError

    def _write_log(self, row: Sequence[Any]) -> None:
        raise NotImplementedError


def secret_generator(seed: int | None) -> random.Random:
    """The operating system's secure generator, unless a seed is given."""
    if seed is None:
        return random.SystemRandom()
    generator = random.Random(check.integer("seed", seed))
    LOGGER.warning("seed= is for tests: it makes the coin predictable, which voids the guarantee")
    return generator


def as_number(reading: Any) -> float | None:
    """None for whatever is not one finite number."""
    if type(reading) is float and math.isfinite(reading):
        return reading
    if np.ma.is_masked(reading):
        return None
    try:
        number = float(np.asarray(reading).item())
    except (TypeError, ValueError, OverflowError):
        return None
    return number if math.isfinite(number) else None


def says_missing(reading: Any) -> bool:
    """Whether it is one of the usual ways to say that no reading came."""
    if reading is None or reading is np.ma.masked:
        return True
    if isinstance(reading, str):
        return folded(reading) in MISSING
    try:
        return not math.isfinite(np.ma.filled(reading, math.nan).item())
    except (TypeError, ValueError, OverflowError):
        return False


class ReadingNotes:
    """Logs the first reading of each kind that a loop can't use. `wanted` says what it can."""

    def __init__(self, wanted: str) -> None:
        self._wanted = wanted
        self._kinds: set[object] = set()

    def outside(self, value: Any) -> None:
        """For a reading that is no state."""
        if self._is_first("outside"):
            LOGGER.warning("can't use the reading %r: %s", value, self._wanted)

    def unread(self, reading: Any) -> None:
        """For a reading that counts as missing. It may be of the wrong kind, such as a vector."""
        if not says_missing(reading) and self._is_first(type(reading)):
            LOGGER.error(
                "the reading %s is of the wrong kind. It counts as missing, as will others like "
                "it: %s",
                reprlib.repr(reading),
                self._wanted,
            )

    def _is_first(self, kind: object) -> bool:
        is_first = kind not in self._kinds
        self._kinds.add(kind)
        return is_first
