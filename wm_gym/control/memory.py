"""All that a controller remembers across a restart, and the reason for an alarm from that."""

import collections
import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

from wm_gym import _checks as check
from wm_gym.shell.alarms import Outcome, losses_in_words
from wm_gym.shell.loop import Latch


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


def _why_not_won_back(entries: Sequence[PaidStep]) -> str:
    """A sound loop has steps with no coin too, and its bets make up for them."""
    bets = sum(entry.outcome is Outcome.BET for entry in entries)
    if not bets:
        return ". No bet was made, as when an actuator stays at its limit"
    return f". In {bets} bets, the readings did not answer the coin well enough to make up for that"


FORMAT = 2  # format 1 has no checksum
_LOOK_BACK = 3  # thresholds, for the reason of an alarm


@dataclasses.dataclass
class ControllerState(Latch):
    """A controller's state. It has no coin, since no bet is carried across a restart.

    Attributes:
        design: a key of the policy, the plant and the countdown.
        balance: what the next step starts from.
        usual_action: the policy's likeliest, at the last reading that it had.
        recent: the last steps since any alarm.
    """

    design: str
    balance: int
    usual_action: int
    recent: collections.deque[PaidStep]

    @classmethod
    def fresh(cls, design: str, threshold: int, usual_action: int) -> "ControllerState":
        """Before the first step."""
        recent = collections.deque[PaidStep](maxlen=min(_LOOK_BACK * threshold, 3000))
        return cls(design, threshold, usual_action, recent)

    def restored(self, content: dict[str, Any], n_actions: int) -> "ControllerState":
        """What a state file has, in place of this fresh one."""
        if content["design"] != self.design:
            raise ValueError(
                "it is the state of a controller with another policy, plant or detector; give "
                "another file, which starts with a full balance"
            )
        recent = self.recent.copy()
        for outcome, balance in zip(content["outcomes"], content["balances"], strict=True):
            recent.append(PaidStep(Outcome(outcome), check.integer("each balance", balance, 1)))
        alarm = content["last_alarm"]
        return ControllerState(
            design=self.design,
            balance=check.integer("balance", content["balance"], 1, self.balance),
            usual_action=check.integer("usual_action", content["usual_action"], 0, n_actions - 1),
            recent=recent,
            steps=check.integer("steps", content["steps"]),
            alarms=check.integer("alarms", content["alarms"]),
            last_alarm=None if alarm is None else ControllerAlarm(**alarm),
            unacknowledged=check.flag("unacknowledged", content["unacknowledged"]),
        )

    def to_json(self) -> dict[str, Any]:
        """The content of a state file."""
        content: dict[str, Any] = {"format": FORMAT} | vars(self)
        del content["recent"]
        content["outcomes"] = [entry.outcome for entry in self.recent]
        content["balances"] = [entry.started_from for entry in self.recent]
        content["last_alarm"] = self.last_alarm and self.last_alarm._asdict()
        return content
