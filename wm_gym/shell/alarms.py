"""Where a balance went, and how a loop tells of alarms and of failed writes."""

import contextlib
import enum
import logging
from collections.abc import Callable, Iterator, Mapping
from typing import Any

LOGGER = logging.getLogger("wm_gym")


class Outcome(enum.StrEnum):
    """What became of a step's bet."""

    BET = "bet"
    NO_COIN = "no coin"
    UNEXPLAINED = "unexplained"
    MISSING = "missing"
    OUTSIDE = "outside"
    RESTART = "restart"
    SUSPENSION = "suspension"
    NO_SCORE = "no score"


_IN_WORDS = {
    Outcome.BET: "readings that did not answer the coin (they are forged, or the model is wrong, "
    "or the watermark is too weak)",
    Outcome.NO_COIN: "steps with no coin",
    Outcome.UNEXPLAINED: "moves that the model has under no action",
    Outcome.MISSING: "missing readings",
    Outcome.OUTSIDE: "readings outside the edges",
    Outcome.RESTART: "restarts",
    Outcome.SUSPENSION: "suspensions",
    Outcome.NO_SCORE: "failures of the model",
}


def losses_in_words(losses: Mapping[str, float]) -> str:
    """Where a balance went, given how much each `Outcome` took."""
    return "; ".join(f"{lost} to {_IN_WORDS[Outcome(key)]}" for key, lost in losses.items())


def announce(alarm: Any, on_alarm: Callable[[Any], object] | None) -> None:
    """Tell the logger, and the user's function."""
    LOGGER.critical("ALARM at step %d: %s", alarm.step, alarm.reason)
    if on_alarm is not None:
        try:
            on_alarm(alarm)
        except Exception:  # the plant still needs this step's action
            LOGGER.exception("on_alarm has failed")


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
