"""The guard on arrays: it holds coins, averages readings, and runs each group's countdown."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from wm_gym import _checks as check
from wm_gym.guard.calibration import FOR_A_LOOP, FOR_AN_ENVIRONMENT, FOR_CHOICES, Calibration
from wm_gym.guard.coins import ChoiceCoin, Coins, Toss
from wm_gym.guard.countdown import Countdown
from wm_gym.guard.features import CurvedState, RecentChanges
from wm_gym.guard.models import GivenModel, LearnedModel, Score
from wm_gym.guard.scores import IN_A_LOOP, IN_AN_ENVIRONMENT

MAX_AHEAD = 32
_USUAL_AHEAD = 8
_SPARE = 2  # of a balance, beyond its open bets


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
_MARKED_MEMORY = 150  # holds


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

    def countdown(self, n_sensors: int, coins: Coins, copies: int, lag: int) -> Countdown:
        """A fresh one. If nothing is left to learn, it is armed."""
        ahead = self.timing.ahead
        style = FOR_AN_ENVIRONMENT if self.markov else FOR_A_LOOP
        if isinstance(coins, ChoiceCoin):
            style = FOR_CHOICES
        aim = max(10.0, self.mtbfa / self.timing.hold)
        calibration = Calibration(aim, self.leverage, self.threshold, style)
        if self.score is not None:
            if self.leverage is not None and self.threshold is not None:
                calibration.arm(self.threshold)
            return Countdown(GivenModel(self.score), calibration, ahead, copies, lag)
        kind: Any = RecentChanges(n_sensors, coins.size, ahead), IN_A_LOOP
        if self.markov:
            kind = CurvedState(n_sensors, coins.size), IN_AN_ENVIRONMENT
        features, noise = kind
        model = LearnedModel(features, noise, coins.covariance(), n_sensors, ahead)
        return Countdown(model, calibration, ahead, copies, lag)


class GuardCore:
    """At each step, call `observe` with the readings, and then `act`. Arrays are `[copy, ...]`.

    Args:
        coins: of the actuators.
        groups: the columns of the readings that share each balance.
        terms: how to bet.
        copies: of the plant. They share the models, and each has its own coins and balances.

    Attributes:
        toss: the coins of this hold; None if no copy has any.
        sizes: `[copy, 1]`, their share of the strength, if the guard has chosen that.
        is_paused: whether this hold has no coin, and pays nothing.
        held: the sums of this hold's readings and actions, and how many steps it has had.
        strength: of the last step; None at rest.
        marked: the share of the latest holds that had a coin, in some copy.
    """

    def __init__(
        self, coins: Coins, groups: Sequence[Sequence[int]], terms: Terms, copies: int = 1
    ) -> None:
        self.coins = coins
        self.terms = terms
        self.countdowns = [
            terms.countdown(len(group), coins, copies, lag=k) for k, group in enumerate(groups)
        ]
        columns: Any = [np.array(group) for group in groups] if len(groups) > 1 else [slice(None)]
        self._parts = list(zip(columns, self.countdowns, strict=True))
        self._readings = np.zeros(0)  # of the last step
        self._learns = True
        self.held: tuple[Any, Any, int]
        self.marked = 1.0
        self.strength: np.ndarray | None = None
        self.start_afresh()

    def observe(
        self, readings: np.ndarray, learn: bool, idle: np.ndarray | None = None
    ) -> list[np.ndarray]:
        """Take the readings. At a hold's end, give each group's balances before any restart.

        An `idle` copy took no step, so it neither bets nor pays. That is known before its coin.
        """
        self._readings, self._learns = readings, learn
        earlier, actions, steps = self.held
        if steps == 0:
            return []
        if steps > 1:
            readings = earlier + readings
        if steps < self.terms.timing.hold:
            self.held = readings, actions, steps
            return []
        if steps > 1:
            readings, actions = readings / steps, actions / steps
        self.held = None, None, 0
        return [
            countdown.settle((readings[:, group], actions), learn, idle)
            for group, countdown in self._parts
        ]

    def act(
        self,
        wanted: np.ndarray,
        strength: np.ndarray | None,
        thrifty: bool,
        uniforms: Callable[[], np.ndarray],
        states: np.ndarray | None = None,
        allowed: np.ndarray | None = None,
    ) -> np.ndarray:
        """The actions to apply. `uniforms` gives a secret draw from 0 to 1 for each coin.

        If it is `thrifty`, the `strength` is the most that it uses. With none, it is paused. New
        bets start from any `states`, in place of the last hold's readings, as after a reset. The
        watermark keeps to any `allowed` choices.
        """
        readings, total, steps = self.held
        if steps == 0:
            self._begin_hold(wanted, strength, thrifty, uniforms(), states, allowed)
        elif self.toss is None or strength is None:
            self.strength = None
        else:
            self.strength = strength * self.sizes if thrifty else strength
        actions = wanted
        if self.toss is not None and self.strength is not None:
            actions = self.coins.action(wanted, self.strength, self.toss)
            if allowed is not None:  # a choice that is held may be masked by now
                actions = np.where(np.vecdot(actions, allowed)[:, None] > 0, actions, wanted)
        self.held = readings, total + actions if steps else actions, steps + 1
        return actions

    def start_afresh(self) -> None:
        """As a new plant would, with the models and the balances as they are."""
        self.toss: Toss | None = None
        self.sizes: Any = 1.0
        self.is_paused = False
        self.held = None, None, 0
        for countdown in self.countdowns:
            countdown.bets.clear()
            countdown.past.clear()

    def set_delay(self, delay: float) -> None:
        """Promise this one from now on, or once it is armed."""
        threshold = self.terms.timing.threshold(delay)
        self.terms = self.terms._replace(threshold=threshold)
        for countdown in self.countdowns:
            countdown.calibration.given_threshold = threshold
            countdown.set_threshold(threshold)

    def _begin_hold(
        self, wanted: Any, strength: Any, thrifty: bool, uniforms: Any, states: Any, allowed: Any
    ) -> None:
        self.is_paused = strength is None
        self.sizes = 1.0
        if thrifty and strength is not None and self._may_rest():
            needs = [each for c in self.countdowns if (each := c.sizes()) is not None]
            if needs:
                self.sizes = functools.reduce(np.maximum, needs)[:, None]
            strength = strength * self.sizes if needs else None
        self.strength = strength
        self.toss = None
        if strength is not None:
            self.toss = self.coins.toss(wanted, strength, uniforms, allowed)
        if not self.is_paused:
            self.marked += ((strength is not None) - self.marked) / _MARKED_MEMORY
        for group, countdown in self._parts:
            if not countdown.past:  # a first bet needs a hold to start from
                countdown.past.append(
                    ((self._readings if states is None else states)[:, group], wanted)
                )
            is_needed = states is not None and strength is not None
            countdown.bet(self.toss, states[:, group] if is_needed else None, not self.is_paused)

    def _may_rest(self) -> bool:
        """Not while it has much to learn."""
        for countdown in self.countdowns:
            calibration = countdown.calibration
            if calibration.stakes is None or (self._learns and not calibration.is_settled):
                return False
        return True
