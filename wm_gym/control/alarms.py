"""A controller's alarms, and the reason for each: where the balance went."""

import collections
import enum
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from wm_gym.control.parts import LOGGER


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


class PaidStep(NamedTuple):
    """One step in a controller's accounts."""

    outcome: Outcome
    started_from: int


class ControllerAlarm(NamedTuple):
    """An alarm of a `Controller`.

    Attributes:
        step: the call of `step` that raised it, from 0, and counted across restarts.
        time: in seconds since 1970.
        reason: where the balance went, in words.
        losses: the same as numbers, by the kind of step.
    """

    step: int
    time: float
    reason: str
    losses: dict[str, int]


def explained(step: int, time: float, entries: Sequence[PaidStep]) -> ControllerAlarm:
    """The alarm that ends these steps. It accounts for the fall from their last highest balance."""
    balances = [entry.started_from for entry in entries]
    top = max(range(len(balances)), key=lambda k: (balances[k], k))
    losses: collections.Counter[Outcome] = collections.Counter()
    changes = itertools.pairwise([*balances[top:], 0])
    for entry, (before, after) in zip(entries[top:], changes, strict=True):
        losses[entry.outcome] += before - after
    largest_first = {str(outcome): lost for outcome, lost in losses.most_common() if lost > 0}
    parts = losses_in_words(largest_first)
    reason = (
        f"the balance fell from {balances[top]} to 0 in {len(entries) - top} steps. It lost {parts}"
    )
    if losses[Outcome.NO_COIN] > 0:
        reason += _why_not_won_back(entries[top:])
    return ControllerAlarm(step, time, reason, largest_first)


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


def _why_not_won_back(entries: Sequence[PaidStep]) -> str:
    """A sound loop has steps with no coin too, and its bets make up for them."""
    bets = sum(entry.outcome is Outcome.BET for entry in entries)
    if not bets:
        return ". No bet was made, as when an actuator stays at its limit"
    return f". In {bets} bets, the readings did not answer the coin well enough to make up for that"
