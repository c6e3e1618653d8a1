"""All that a controller remembers across a restart."""

import collections
import dataclasses
from typing import Any

from wm_gym import _checks as check
from wm_gym.control.alarms import ControllerAlarm, Outcome, PaidStep

FORMAT = 2  # format 1 has no checksum
_LOOK_BACK = 3  # thresholds, for the reason of an alarm


@dataclasses.dataclass
class ControllerState:
    """A controller's state. It has no coin, since no bet is carried across a restart.

    Attributes:
        design: a key of the policy, the plant and the countdown.
        balance: what the next step starts from.
        usual_action: the policy's likeliest, at the last reading that it had.
        recent: the last steps since any alarm.
        steps, alarms: how many there have been.
        last_alarm: the latest.
        unacknowledged: whether an alarm has come since the operator last acknowledged one.
    """

    design: str
    balance: int
    usual_action: int
    recent: collections.deque[PaidStep]
    steps: int = 0
    alarms: int = 0
    last_alarm: ControllerAlarm | None = None
    unacknowledged: bool = False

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
