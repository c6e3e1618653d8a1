"""The balances of one group of sensors, in a batch of copies of a plant.

With a slow plant several bets are open at once. Three things keep each of them fair:

- Its forecast and its stakes are fixed before its coin is drawn.
- It is settled on its own sensors' readings. It sees no later coin or action, and no other sensor.
- It is always settled. If a suspension could drop it, one that follows the coin would drop just the
  lost ones.
"""

import collections
import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from wm_gym._balance import capped, pay, refilled
from wm_gym.guard import rule
from wm_gym.guard.calibration import SIZES, Calibration
from wm_gym.guard.coins import Toss
from wm_gym.guard.features import Hold
from wm_gym.guard.models import Forecast, GivenModel, LearnedModel

_LESSON = 128  # bets
_USUAL_LOW = 0.7  # of the threshold. For each eighth under it, the watermark is twice the size


class Bet(NamedTuple):
    """That of one hold, for each copy.

    Attributes:
        stakes: None if it neither pays nor wins, as before the countdown is armed.
        forecast, fell: None if no copy has a coin.
        is_marked: `[copy]`, whether it has one.
    """

    stakes: rule.Stakes | None
    forecast: Forecast | None = None
    fell: Any = None
    is_marked: Any = False


class Countdown:
    """Call `settle` with each hold's readings, and then `bet` with the next hold's coins.

    The model and the calibration learn in *lessons*, of some marked bets each. A lesson follows one
    copy, so that it sees whole episodes, and losses that come in runs. Each group's lessons are
    longer by its own `lag`, so that few learn in the same step, and no step takes long.

    Attributes:
        model: scores the coins.
        calibration: has the stakes.
        balances: `[copy]`. They are infinite until the first armed bet is settled.
        bets: the open ones, the oldest first.
        past: the last holds, the newest first.
        lesson: its rows so far. Each has a gain, a risk, some evidence, and the model's numbers.
        dropped: the lessons that alarms have ended since the last whole one.
    """

    def __init__(
        self,
        model: LearnedModel | GivenModel,
        calibration: Calibration,
        ahead: int,
        copies: int,
        lag: int,
    ) -> None:
        self.model = model
        self.calibration = calibration
        self.balances = np.full(copies, math.inf)
        self.bets = collections.deque[Bet]()
        self.past = collections.deque[Hold](maxlen=max(ahead, model.window + 1))
        self.lesson: list[np.ndarray] = []
        self.dropped = 0
        self._ahead = ahead
        self._lag = lag
        self._followed = 0  # the copy that this lesson is from

    def sizes(self) -> np.ndarray | None:
        """`[copy]`, the share of the strength that each needs now; None if all can rest."""
        calibration, threshold = self.calibration, self.calibration.threshold
        expected = self.balances  # once the open bets have won
        for bet in self.bets:
            if bet.forecast is not None:
                is_usual = bet.is_marked & (self.balances > _USUAL_LOW * threshold)
                expected = expected + calibration.winnings * is_usual
        is_needed = expected <= rule.REST * threshold + len(self.bets)
        if not np.count_nonzero(is_needed):
            return None
        if calibration.size == SIZES[-1]:
            return is_needed * 1.0
        eighths = np.ceil(8 * np.maximum(_USUAL_LOW - self.balances / threshold, 0))
        return is_needed * np.minimum(calibration.size * 2**eighths, SIZES[-1])

    def bet(self, toss: Toss | None, states: np.ndarray | None, pays: bool) -> None:
        """Open a bet on any new coins. It starts from any `states`, or else from the last hold."""
        stakes = self.calibration.stakes if pays else None
        if toss is None:
            self.bets.append(Bet(stakes))
        else:
            readings = self.past[0][0] if states is None else states
            forecast = self.model.forecast(self.past, readings, toss.law)
            self.bets.append(Bet(stakes, forecast, toss.fell, toss.law.power > 0))

    def settle(self, hold: Hold, learn: bool, idle: np.ndarray | None = None) -> np.ndarray:
        """Take a hold's mean readings and actions, and settle the bet that is due.

        The result is the balances before any restart. Those that have run out are full again.
        """
        self.past.appendleft(hold)
        if len(self.bets) < self._ahead:
            return self.balances
        stakes, forecast, *_ = self.bets[0]
        if forecast is not None:
            outcome = self._outcome(learn and (idle is None or not idle[self._followed]))
        self.bets.popleft()
        if stakes is None:
            return self.balances
        if forecast is None:
            balances = pay(capped(self.balances, stakes.threshold))
        else:
            balances = rule.next_balances(self.balances, *outcome, stakes)
        if idle is not None:
            balances = np.where(idle, self.balances, balances)
        self.balances = refilled(balances, stakes.threshold)
        return balances

    def unlearn(self, copy: int) -> None:
        """Drop the lesson under way, if it is from this copy."""
        if copy == self._followed:
            self.lesson.clear()
            self.dropped += 1

    def set_threshold(self, threshold: float) -> None:
        """At an operator's word. Each balance keeps its share."""
        before = self.calibration.threshold
        if max(before, threshold) < math.inf:
            self.calibration.arm(threshold)
            self.balances = np.maximum(capped(self.balances, before) * threshold / before, 1)
            for k, bet in enumerate(list(self.bets)):
                self.bets[k] = bet._replace(stakes=bet.stakes and self.calibration.stakes)

    @np.errstate(all="ignore")  # the rule deals with scores that are not finite
    def _outcome(self, learn: bool) -> tuple[np.ndarray, np.ndarray]:
        """The oldest bet's gains and risks."""
        _, forecast, fell, is_marked = self.bets[0]
        assert forecast is not None
        holds = list(itertools.islice(self.past, self._ahead))
        later = np.concatenate([readings for readings, _ in reversed(holds)], axis=1)
        gains = rule.gains_of(self.model.scores(forecast, later), forecast.law.chances)
        won, risks = rule.outcome_of(gains, fell)
        copy = self._followed
        is_current = forecast.scorer is not None or getattr(self.model, "scorer", None) is None
        if learn and is_current and is_marked[copy] and len(self.past) > self.model.window:
            evidence = 0.0
            if not self.calibration.answers:
                terms = gains[copy] / 2 + np.log(forecast.law.chances[copy])
                evidence = won[copy] / 2 - np.logaddexp.reduce(terms, axis=1).sum()
            numbers = self.model.row(forecast, self._open_marks(copy), later, copy)
            self._study(np.concatenate([[won[copy], risks[copy], evidence], *numbers]))
        return won, risks

    def _open_marks(self, copy: int) -> np.ndarray:
        """The watermark of each open bet, one after the other."""
        marks = np.zeros((self._ahead, self.past[0][1].shape[1]))
        for row, bet in zip(marks, self.bets, strict=True):
            if bet.forecast is not None:
                row[:] = (
                    bet.fell[copy].ravel().dot(bet.forecast.law.marks[copy].reshape(-1, len(row)))
                )
        return marks.ravel()

    def _study(self, row: np.ndarray) -> None:
        self.lesson.append(row)
        if len(self.lesson) >= max(_LESSON, self.model.rows_needed) + self._lag:
            rows, self.lesson, self.dropped = np.array(self.lesson), [], 0
            self._followed = (self._followed + 1) % len(self.balances)
            self.calibration.learn(rows[:, 0], rows[:, 1], np.nansum(rows[:, 2]))
            self.model.learn(rows[:, 3:])
