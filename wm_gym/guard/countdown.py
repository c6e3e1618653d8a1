"""The balances of one group of sensors, in a batch of copies of a plant.

With a slow plant several bets are open at once. Three things keep each of them fair:

- Its forecast, leverage and threshold are fixed before its coin is drawn.
- It is settled on its own sensors' readings. It sees no later coin or action, and no other sensor.
- It is never dropped. Only `void` ends it early, and then it pays 1 all the same.
"""

import collections
import math
from typing import NamedTuple

import numpy as np

from wm_gym._balance import capped, refilled
from wm_gym.guard import rule
from wm_gym.guard.calibration import Calibration
from wm_gym.guard.coins import Toss
from wm_gym.guard.models import GivenForecast, GivenModel, LearnedForecast, LearnedModel


class Bet(NamedTuple):
    """An open bet, for each copy. Its threshold is infinite if the countdown was not armed."""

    forecast: LearnedForecast | GivenForecast
    fell: np.ndarray
    leverage: float
    threshold: float


class _Settled(NamedTuple):
    bet: Bet
    later: np.ndarray  # [copy, hold and sensor]
    gains: np.ndarray

    def of_copy(self, copy: list[int]) -> "_Settled":
        bet = self.bet._replace(forecast=self.bet.forecast.of_copy(copy), fell=self.bet.fell[copy])
        return _Settled(bet, self.later[copy], self.gains[copy])


class Countdown:
    """Call `settle` with each hold's readings, and then `bet` with the next hold's coins.

    The model and the calibration learn in *lessons*, of `lesson_size` bets each. A lesson
    follows one copy, so that it sees whole episodes, and losses that come in runs.

    Attributes:
        model: scores the coins.
        calibration: has the leverage and the threshold.
        balances: `[copy]`. They are infinite until the first armed bet is settled.
        bets: the open ones, the oldest first.
    """

    def __init__(
        self,
        model: LearnedModel | GivenModel,
        calibration: Calibration,
        ahead: int,
        copies: int,
        lesson_size: int,
    ) -> None:
        self.model = model
        self.calibration = calibration
        self.balances = np.full(copies, math.inf)
        self.bets: collections.deque[Bet] = collections.deque()
        self._ahead = ahead
        self._lesson_size = lesson_size
        self._readings = collections.deque[np.ndarray](maxlen=ahead)  # of the last holds
        self._last_hold = (np.zeros(0), np.zeros(0))  # its readings, and its actions
        self._holds = 0  # since the last gap
        self._checked_from = model.window
        self._lesson: list[_Settled] = []
        self._followed = 0  # the copy that this lesson is from

    def bet(self, toss: Toss, states: np.ndarray | None = None) -> None:
        """Open a bet on new coins. It starts from any `states`, or else from the last hold."""
        readings, actions = self._last_hold
        forecast = self.model.forecast(readings if states is None else states, actions, toss.law)
        terms = self.calibration
        self.bets.append(Bet(forecast, toss.fell, terms.leverage, terms.threshold))

    def check(self, readings: np.ndarray, actions: np.ndarray, hold: int) -> np.ndarray | None:
        """At any step, before `settle`: which readings are far from their forecast, if any.

        A jump spoils the next forecasts too, so after a surprise it waits until that has passed.
        """
        if self._holds <= self._checked_from or self.calibration.threshold == math.inf:
            return None
        surprises = self.model.surprises(self.bets[-1].forecast, readings, actions, hold)
        if surprises is None or not surprises.any():
            return None
        self._checked_from = self._holds + self.model.window + 1
        return surprises

    @np.errstate(all="ignore")  # the rule deals with scores that are not finite
    def settle(
        self, readings: np.ndarray, actions: np.ndarray, learn: bool, idle: np.ndarray | None = None
    ) -> np.ndarray:
        """Take a hold's mean readings and actions, and settle the bet that is due.

        The result is the balances before any restart. Those that have run out are full again.
        """
        self._readings.append(readings)
        self._holds += 1
        self._last_hold = readings, actions
        if len(self.bets) < self._ahead:
            return self.balances

        bet = self.bets.popleft()
        later = np.concatenate(self._readings, axis=1)
        gains = rule.gains_of(bet.forecast.scores(later), bet.forecast.law.chances)
        balances = self.balances
        if bet.threshold < math.inf:
            gain, risk = rule.outcome_of(gains, bet.fell)
            balances = rule.next_balances(balances, gain, risk, bet.leverage, bet.threshold)
            if idle is not None:
                balances = np.where(idle, self.balances, balances)
            self._keep(balances, bet.threshold)
        if not learn:
            self._lesson.clear()
        elif self._holds > self.model.window and (idle is None or not idle[self._followed]):
            self._study(_Settled(bet, later, gains))
        return balances

    def unlearn(self, copy: int) -> None:
        """Drop the lesson under way, if it is from this copy."""
        if copy == self._followed:
            self._lesson.clear()

    def void(self, count: int) -> np.ndarray:
        """Pay for so many open bets, after a gap in the readings. The result is as for `settle`."""
        threshold = self.calibration.threshold
        balances = capped(self.balances, threshold) - count
        self._keep(balances, threshold)
        self.bets.clear()
        self.model.restart()
        self._holds = 0
        self._checked_from = self.model.window
        return balances

    def _keep(self, balances: np.ndarray, threshold: float) -> None:
        self.balances = refilled(balances, threshold) if threshold < math.inf else balances

    def _study(self, settled: _Settled) -> None:
        copies = len(self.balances)
        self._lesson.append(settled if copies == 1 else settled.of_copy([self._followed]))
        if len(self._lesson) < self._lesson_size:
            return
        self._followed = (self._followed + 1) % copies
        bets, later, gains = zip(*self._lesson, strict=True)
        self._lesson.clear()
        forecasts = [bet.forecast for bet in bets]
        fell = np.concatenate([bet.fell for bet in bets])
        chances = np.concatenate([each.law.chances for each in forecasts])
        marks = np.concatenate([each.law.marks for each in forecasts])
        self.calibration.learn(np.concatenate(gains), chances, fell)
        self.model.learn(forecasts, np.einsum("ijk,ijka->ia", fell, marks), np.concatenate(later))
