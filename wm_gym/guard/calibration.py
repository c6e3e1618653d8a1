"""When to arm, what to stake, and how much to mark. Only false alarms and costs rest on this file.

It judges a model by its bets, all of which were placed before it saw their readings.
"""

import math
from typing import NamedTuple

import numpy as np

from wm_gym._balance import runs_out
from wm_gym.guard.rule import Stakes, next_balances

SIZES = (1 / 8, 1 / 4, 1 / 2, 1.0)  # of the strength
_KEPT_BETS = 2048
_FEWEST_BETS = 256  # to arm
_ENOUGH_EVIDENCE = 20.0  # blind readings reach it once in exp(20) lessons, at most
_LARGEST_GAIN = 3.0  # that counts, in nats
_MARGIN = 5.0  # the threshold is this times the logarithm of the aim, over the mean gain
_TRY = 50  # nats: the balance has one try at running out in the time that these take
_LARGEST_THRESHOLD = 3000
_FOR_RUNS = np.geomspace(1, 4, 15)  # what losses that come in runs may multiply it by
_SLOWLY = 0.99  # what a lesson keeps of a settled threshold, so that a lucky spell can't set it
_TOO_WEAK, _AMPLE = 2.0, 2.8  # mean gains, at which the size goes up or down


class Style(NamedTuple):
    """What suits a kind of plant.

    Attributes:
        least: the least threshold, which outlasts a disturbance.
        nats: what the threshold is worth at the lowest leverage.
        largest_loss: at an empty balance, as a share of the threshold.
        deepest_fall: likewise, the most that the latest bets may have lost in a run.
        first_bets: those that it learns from before it rests.
    """

    least: float
    nats: float
    largest_loss: float
    deepest_fall: float
    first_bets: int


FOR_A_LOOP = Style(least=60, nats=30, largest_loss=1 / 11, deepest_fall=0.45, first_bets=768)
FOR_AN_ENVIRONMENT = Style(least=25, nats=20, largest_loss=1 / 8, deepest_fall=0.6, first_bets=2048)
FOR_CHOICES = Style(least=60, nats=20, largest_loss=1 / 6, deepest_fall=0.2, first_bets=2048)


class Calibration:
    """The terms of the next bets.

    Args:
        aim: the bets between false alarms.
        leverage, threshold: to keep, in place of estimates.
        style: of the plant.

    Attributes:
        gains, risks: of the latest bets. A risk is the most that the coins could have lost.
        evidence: a CUSUM of log-likelihood ratios, that the readings answer the coin.
        best_gain: the highest that the mean gain has surely been.
        threshold: it is infinite until the countdown is armed. No reading raises it, or an attacker
            could; but for `may_rise`, while there is no attack.
        size: the usual one of `SIZES`.
        stakes: None until it is armed.
        winnings: what a marked bet usually adds to a high balance.
    """

    def __init__(
        self, aim: float, leverage: float | None, threshold: float | None, style: Style
    ) -> None:
        self._aim = aim
        self._style = style
        self._given_leverage = leverage
        self.given_threshold = threshold
        self.may_rise = False
        self.gains = self.risks = np.zeros(0)
        self.evidence = self.best_gain = 0.0
        self.size = 1.0
        self.arm(math.inf)

    @property
    def answers(self) -> bool:
        """Whether the readings have shown that they depend on the coin."""
        return self.evidence >= _ENOUGH_EVIDENCE

    @property
    def is_settled(self) -> bool:
        """Whether it is armed, and has seen enough bets to rest on."""
        return self.stakes is not None and len(self.gains) >= self._style.first_bets

    @property
    def is_shortest(self) -> bool:
        """Whether no stronger answer would lower the threshold."""
        return self.sure_gain() >= _TOO_WEAK or self.threshold <= self._style.least

    def learn(self, gains: np.ndarray, risks: np.ndarray, evidence: float) -> None:
        """Take the bets of a lesson, and their log-likelihood ratio."""
        is_bet = gains != 0
        self.gains = np.append(self.gains, gains[is_bet])[-_KEPT_BETS:]
        self.risks = np.append(self.risks, risks[is_bet])[-_KEPT_BETS:]
        if not self.answers:
            self.evidence = max(0.0, self.evidence + evidence)
        if not self.answers or len(self.gains) < _FEWEST_BETS:
            return
        self.best_gain = max(self.best_gain, self.sure_gain())
        if self.given_threshold is not None:
            self.arm(self.given_threshold if self.best_gain else math.inf)
        elif self.may_rise:
            self.arm(self.needed())
        else:
            lowest = _SLOWLY * self.threshold if self.is_settled else 0
            self.arm(min(self.threshold, max(math.floor(lowest), self.needed())))
        if self.is_settled:
            lately, longer = (_cut(each).mean() for each in (gains, self.gains[-512:]))
            if lately < _TOO_WEAK:
                self.size = min(2 * self.size, SIZES[-1])
            elif min(lately, longer) > _AMPLE:
                self.size = max(self.size / 2, SIZES[0])

    def arm(self, threshold: float) -> None:
        """Take this threshold, with the stakes that go with it."""
        self.threshold = threshold
        self.stakes = None if threshold == math.inf else self._stakes_at(threshold)
        self.winnings = 0.0
        if self.stakes is not None and len(self.gains):
            leverages = self.stakes.leverages(threshold, self.risks)
            self.winnings = max(0.0, np.minimum(leverages * self.gains, threshold / 5).mean())

    def sure_gain(self) -> float:
        """The mean of the latest gains, less two standard errors."""
        gains = _cut(self.gains) if len(self.gains) else np.zeros(1)
        return float(gains.mean() - 2 * gains.std() / math.sqrt(len(gains)))

    def needed(self, least: float | None = None) -> float:
        """The least threshold that the latest bets support; infinite if there is none."""
        gain = self.sure_gain()
        if gain <= 0:
            return math.inf
        threshold = max(
            least or self._style.least, _MARGIN * math.log(2 + self._aim * gain / _TRY) / gain
        )
        if threshold > _LARGEST_THRESHOLD:
            return math.inf
        tried = (threshold * _FOR_RUNS).round().tolist()
        fits = (each for each in tried if self.deepest_fall(each) <= self._style.deepest_fall)
        return next(fits, tried[-1])

    def deepest_fall(self, threshold: float) -> float:
        """That of the latest bets from half this threshold, as a share of it.

        A mean gain says nothing of losses that come in runs.
        """
        leverages = self._stakes_at(threshold).leverages(threshold / 2, self.risks)
        lately = math.ceil(self._aim / 20)  # over longer spans, a modest aim allows deep falls
        wealth = np.cumsum((leverages * self.gains - 1)[-lately:])
        return float((np.maximum.accumulate(wealth) - wealth).max() / threshold)

    def contradicts(self) -> bool:
        """Whether the latest bets, one after the other, would raise an alarm."""
        balance = np.array(self.threshold)
        stakes = self._stakes_at(self.threshold)
        for gain, risk in zip(self.gains[:, None], self.risks[:, None], strict=True):
            if runs_out(balance := next_balances(balance, gain, risk, stakes)):
                return True
        return False

    def state(self) -> dict[str, np.ndarray]:
        """All that it has learned."""
        terms = [self.evidence, self.best_gain, self.threshold, self.size]
        return {"gains": self.gains, "risks": self.risks, "terms": np.array(terms)}

    def restore(self, state: dict[str, np.ndarray]) -> None:
        """Take up what `state` gave."""
        self.gains, self.risks = state["gains"], state["risks"]
        self.evidence, self.best_gain, threshold, self.size = state["terms"].tolist()
        self.arm(threshold)

    def _stakes_at(self, threshold: float) -> Stakes:
        """A short threshold bets as a longer one would, so that true readings can pay their way."""
        if self._given_leverage is not None:
            return Stakes(threshold, self._given_leverage, 1 / 3 * threshold, boldness=0)
        style = self._style
        scale = max(threshold, style.least, 2 * style.nats / (self.best_gain or math.inf))
        loss = min(style.largest_loss * scale, threshold / 6)
        return Stakes(threshold, scale / style.nats, loss, boldness=4)


def _cut(gains: np.ndarray) -> np.ndarray:
    return gains.clip(-_LARGEST_GAIN, _LARGEST_GAIN)
