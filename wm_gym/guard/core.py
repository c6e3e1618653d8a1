"""The guard on arrays: it holds coins, averages readings, and runs each group's countdown."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from wm_gym import _checks as check
from wm_gym.guard.calibration import FOR_A_LOOP, FOR_AN_ENVIRONMENT, Calibration
from wm_gym.guard.coins import ChoiceCoin, NumberCoins, Toss
from wm_gym.guard.countdown import Countdown
from wm_gym.guard.features import CurvedState, RecentChanges
from wm_gym.guard.models import GivenModel, LearnedModel, Score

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


_USUAL_MTBFA = 1_000_000
_LESSON = 128  # bets. Each further group has one more, so that few learn in the same step


class Terms(NamedTuple):
    """How to bet. What is None is learned.

    Attributes:
        timing: of the coins and the bets.
        mtbfa: the aim for each group's steps between false alarms.
        leverage, threshold: of the rule.
        score: the model.
        markov: whether a reading is the plant's state, as in an environment, and not a real loop's.
    """

    timing: Timing
    mtbfa: float
    leverage: float | None = None
    threshold: float | None = None
    score: Score | None = None
    markov: bool = False

    @classmethod
    def of(
        cls, timing: Timing, mtbfa: float | None, delay: float | None, leverage: float | None
    ) -> "Terms":
        """From a user's arguments."""
        if mtbfa is not None and delay is not None:
            raise ValueError("give mtbfa or delay, not both: each of them sets the threshold")
        mtbfa = check.number("mtbfa", _USUAL_MTBFA if mtbfa is None else mtbfa, 10)
        if leverage is not None:
            leverage = check.number("leverage", leverage, 1e-100, 1e100)
        return cls(timing, mtbfa, leverage, None if delay is None else timing.threshold(delay))

    def countdown(self, n_sensors: int, n_actions: int, copies: int, lesson_size: int) -> Countdown:
        """A fresh one. If nothing is left to learn, it is armed."""
        ahead = self.timing.ahead
        caution = FOR_AN_ENVIRONMENT if self.markov else FOR_A_LOOP
        calibration = Calibration(
            self.mtbfa / self.timing.hold, self.leverage, self.threshold, ahead, caution
        )
        model: LearnedModel | GivenModel
        if self.score is None and self.markov:
            model = LearnedModel(CurvedState(n_sensors, n_actions), n_sensors, n_actions, ahead)
        elif self.score is None:
            features = RecentChanges(n_sensors, n_actions, ahead)
            model = LearnedModel(features, n_sensors, n_actions, ahead)
        else:
            model = GivenModel(self.score)
            if self.leverage is not None and self.threshold is not None:
                calibration.threshold = self.threshold
        return Countdown(model, calibration, ahead, copies, lesson_size)


class GuardCore:
    """At each step, call `observe` with the readings, and then `act`. Arrays are `[copy, ...]`.

    Args:
        coins: of the actuators.
        groups: the columns of the readings that share each balance.
        terms: how to bet.
        copies: of the plant. They share the models, and each has its own coins and balances.
    """

    def __init__(
        self,
        coins: NumberCoins | ChoiceCoin,
        groups: Sequence[Sequence[int]],
        terms: Terms,
        copies: int = 1,
    ) -> None:
        self.coins = coins
        self.terms = terms
        self.countdowns = [
            terms.countdown(len(group), coins.size, copies, _LESSON + k)
            for k, group in enumerate(groups)
        ]
        self._parts = list(zip(map(np.array, groups), self.countdowns, strict=True))
        self._toss: Toss | None = None
        self._readings = self._actions = np.zeros(0)  # of the last step
        self._held_readings = _Mean()
        self._held_actions = _Mean()

    def check(self, readings: np.ndarray) -> list[np.ndarray | None]:
        """Before `observe`, for each group: which readings are far from their forecast, if any."""
        if self._toss is None:
            return []
        hold = self.terms.timing.hold
        return [
            countdown.check(readings.take(group, axis=1), self._actions, hold)
            for group, countdown in self._parts
        ]

    def observe(
        self, readings: np.ndarray, learn: bool, idle: np.ndarray | None = None
    ) -> list[np.ndarray]:
        """Take the readings. At a hold's end, give each group's balances before any restart.

        An `idle` copy took no step, so it neither bets nor pays. That is known before its coin.
        """
        self._readings = readings
        if self._toss is None:
            return []
        self._held_readings.add(readings)
        if self._held_readings.count < self.terms.timing.hold:
            return []
        means = self._held_readings.pop()
        actions = self._held_actions.pop()
        return [
            countdown.settle(means.take(group, axis=1), actions, learn, idle)
            for group, countdown in self._parts
        ]

    def act(
        self,
        wanted: np.ndarray,
        strength: np.ndarray,
        uniforms: Callable[[], np.ndarray],
        states: np.ndarray | None = None,
    ) -> np.ndarray:
        """The actions to apply. `uniforms` gives a secret draw from 0 to 1 for each coin.

        New bets start from any `states`, in place of the last hold's readings, as after a reset.
        """
        if states is not None:
            self._readings = states
        if self._held_actions.count == 0:
            toss = self.coins.toss(wanted, strength, uniforms())
            for group, countdown in self._parts:
                if self._toss is None:  # a first bet needs readings to start from
                    countdown.settle(self._readings.take(group, axis=1), toss.law.mean, learn=True)
                countdown.bet(toss, None if states is None else states.take(group, axis=1))
            self._toss = toss
        assert self._toss is not None
        self._actions = self.coins.action(wanted, strength, self._toss)
        self._held_actions.add(self._actions)
        return self._actions

    @property
    def open_bets(self) -> int:
        """How many each balance has."""
        return len(self.countdowns[0].bets)

    def refill(self, copy: int) -> None:
        """Give one copy full balances."""
        for countdown in self.countdowns:
            countdown.balances[copy] = np.inf

    def unlearn(self, copy: int) -> None:
        """Learn nothing from a copy's latest steps."""
        for countdown in self.countdowns:
            countdown.unlearn(copy)

    def void(self, count: int) -> list[np.ndarray]:
        """Pay for so many open bets, and start afresh after a gap."""
        self._toss = None
        self._held_readings = _Mean()
        self._held_actions = _Mean()
        return [countdown.void(count) for countdown in self.countdowns]


class _Mean:
    """Of the arrays since the last `pop`."""

    def __init__(self) -> None:
        self.count = 0
        self._total = np.zeros(0)

    def add(self, values: np.ndarray) -> None:
        self._total = self._total + values if self.count else values
        self.count += 1

    def pop(self) -> np.ndarray:
        mean = self._total / self.count if self.count > 1 else self._total
        self.count = 0
        return mean
