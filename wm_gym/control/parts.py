"""What the objects in a real loop share: a secret coin, readings, and the plant's actions."""

import contextlib
import logging
import math
import random
import reprlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from wm_gym import _checks as check
from wm_gym._files import PathLike
from wm_gym._log_format import MISSING, folded

LOGGER = logging.getLogger("wm_gym")


def secret_generator(seed: int | None) -> random.Random:
    """The operating system's secure generator, unless a seed is given."""
    if seed is None:
        return random.SystemRandom()
    generator = random.Random(check.integer("seed", seed))
    LOGGER.warning("seed= is for tests: it makes the coin predictable, which voids the guarantee")
    return generator


def check_outlets(log: PathLike | None, state: PathLike | None, on_alarm: Any) -> None:
    """The arguments that say where a loop's records and alarms go."""
    if not (on_alarm is None or callable(on_alarm)):
        raise ValueError(f"on_alarm must be a function of the alarm; got {on_alarm!r}")
    if log is not None and state is not None and Path(log).resolve() == Path(state).resolve():
        raise ValueError(f"log and state must be two files; both are {log}")


def draw(generator: random.Random, mix: np.ndarray) -> int:
    """The coin: the number of an action."""
    return generator.choices(range(len(mix)), mix.tolist())[0]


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


def index_of(name: str, action: Any, actions: Sequence[Any]) -> int:
    """The number of one of the plant's actions."""
    if np.ndim(action) != 0 or action not in actions:
        raise ValueError(f"{name} must be one of the actions {list(actions)}; got {action!r}")
    return actions.index(action)


class WriteGuard:
    """A full disk must not stop a control loop. So a failed write is reported, and not raised."""

    def __init__(self, loss: str) -> None:
        self._loss = loss
        self._failing = False

    @contextlib.contextmanager
    def writing(self) -> Iterator[None]:
        """Around one write. Of a series of failures, the first is reported."""
        try:
            yield
        except OSError as error:
            if not self._failing:
                LOGGER.error("%s: %s", self._loss, error)
            self._failing = True
        else:
            self._failing = False
