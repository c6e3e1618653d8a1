"""How a plant's steps make up bets, and so what a threshold promises."""

import math
from typing import NamedTuple

from wm_gym import _checks as check

MAX_AHEAD = 32
_USUAL_AHEAD = 8
_SPARE = 2  # of a balance, after one restart has paid for its open bets


class Timing(NamedTuple):
    """A coin is held for `hold` steps, and its bet is settled `ahead` holds after its draw."""

    hold: int
    ahead: int

    @classmethod
    def of(cls, response: int, hold: int | None) -> "Timing":
        """For a plant whose readings show an action within `response` steps."""
        response = check.integer("response", response, 1, 10**9)
        if hold is None:
            hold = math.ceil(response / _USUAL_AHEAD)
        least = math.ceil(response / MAX_AHEAD)
        hold = check.integer(f"hold, for a response of {response:,} steps,", hold, least, 10**9)
        return cls(hold, math.ceil(response / hold))

    def delay(self, threshold: float) -> float:
        """The most steps that a blind attack lasts on average, from any moment."""
        return (threshold + self.ahead) * self.hold - 1

    def threshold(self, delay: float) -> float:
        """The largest that promises this delay."""
        least = self.delay(self.ahead + _SPARE)
        delay = check.number("delay, for this response and hold,", delay, least)
        return (delay + 1) / self.hold - self.ahead
