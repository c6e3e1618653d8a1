"""When to arm, and with which leverage and threshold. Only false alarms rest on this file.

It judges a model by its bets, all of which were placed before it saw their readings.
"""

import bisect
import math
from typing import NamedTuple

import numpy as np
import scipy

from wm_gym._balance import runs_out
from wm_gym.guard import rule

_THRESHOLDS = np.unique(np.geomspace(20, 2000, 200).round()).tolist()  # to choose from
_OVER_OPEN_BETS = 2.5  # the least threshold, so that one restart is no alarm
_KEPT_BETS = 4096
_FEWEST_BETS = 256
_ENOUGH_EVIDENCE = 20.0  # blind readings reach it once in exp(20) lessons, at most
_CELLS = 64  # of a grid over the balance
_DOUBT = 2.0  # standard errors, since the threshold keeps the luckiest of all estimates
_SHORT = 32  # a threshold


class Caution(NamedTuple):
    """What a threshold needs beyond the estimate for independent bets.

    Attributes:
        falls: it is at least so many times the deepest fall so far, since losses come in runs.
        margin: a short one is so many times the estimate, since one new disturbance can take it.
        boldness: the leverage is so many times the usual one, if the least threshold still suffices
            with that. Then the balance holds in states where the answer is much fainter.
    """

    falls: float
    margin: float
    boldness: float


FOR_A_LOOP = Caution(falls=1.5, margin=1.6, boldness=1.0)
# An episode may stay for long in states that the model finds hard.
FOR_AN_ENVIRONMENT = Caution(falls=2.5, margin=1.0, boldness=16.0)


class Calibration:
    """The leverage and the threshold for the next bets.

    Args:
        bets_between_alarms: the aim for false alarms.
        leverage, threshold: to keep, in place of estimates.
        ahead: how many bets are open at once. A restart pays for them.
        caution: against what the bets so far do not show.

    Attributes:
        gains, risks: of the latest bets. A risk is the most that the coins could have lost.
        evidence: a CUSUM of log-likelihood ratios, that the readings answer the coin.
        leverage: the present one.
        threshold: it is infinite until the countdown is armed. It never rises, or an attacker could
            raise it.
    """

    def __init__(
        self,
        bets_between_alarms: float,
        leverage: float | None,
        threshold: float | None,
        ahead: int,
        caution: Caution,
    ) -> None:
        self._aim = bets_between_alarms
        self._least = _OVER_OPEN_BETS * ahead
        self._caution = caution
        self._given_leverage = leverage
        self._given_threshold = threshold
        self._boldness = 1.0
        self._new_bets = 0  # since the last estimate
        self.gains = np.zeros(0)
        self.risks = np.zeros(0)
        self.evidence = 0.0
        self.leverage = leverage or 0.0
        self.threshold = math.inf

    @property
    def answers(self) -> bool:
        """Whether the readings have shown that they depend on the coin."""
        return self.evidence >= _ENOUGH_EVIDENCE

    @property
    def is_ready(self) -> bool:
        """Whether there are enough bets to estimate from."""
        return len(self.gains) >= _FEWEST_BETS

    def learn(self, gains: np.ndarray, chances: np.ndarray, fell: np.ndarray) -> None:
        """Take the bets of a lesson, each array as `[bet, coin, value]`."""
        won, risks = rule.outcome_of(gains, fell)
        is_bet = won != 0
        self.gains = np.append(self.gains, won[is_bet])[-_KEPT_BETS:]
        self.risks = np.append(self.risks, risks[is_bet])[-_KEPT_BETS:]
        self._new_bets += is_bet.sum()
        if not self.answers:
            fair = scipy.special.logsumexp(gains / 2, axis=2, b=chances).sum(axis=1)
            self.evidence = max(0.0, self.evidence + np.nansum(won / 2 - fair))
        if not (self.answers and self.is_ready and self.gains.mean() > 0):
            return
        usual = 2 / self.gains.mean()  # with which true readings win 1 a bet
        self.leverage = self._given_leverage or self._boldness * usual
        if self._given_threshold is not None:
            self.threshold = self._given_threshold
        elif self._new_bets >= len(self.gains) / 4:
            self._new_bets = 0
            lower = [each for each in _THRESHOLDS if self._least <= each < self.threshold]
            if lower and self.supports(lower[-1]):
                self.threshold = lower[bisect.bisect(lower, False, key=self.supports)]
            if self.threshold == _THRESHOLDS[0] and self._given_leverage is None:
                self._choose_boldness(usual)

    def supports(self, threshold: float) -> bool:
        """Whether the latest bets, with some caution, meet the aim at this threshold."""
        root = math.sqrt(len(self.gains))
        gains = self.gains - _DOUBT * self.gains.std() / root
        leverages = rule.lowered(self.leverage, self.risks, threshold, threshold)
        lately = math.ceil(self._aim / 20)  # over longer spans, a modest aim allows deep falls
        wealth = np.cumsum((leverages * self.gains - 1)[-lately:])
        if self._caution.falls * (np.maximum.accumulate(wealth) - wealth).max() > threshold:
            return False
        if threshold < _SHORT:
            threshold /= self._caution.margin
        return alarm_rate(gains, self.risks, self.leverage, threshold) * self._aim <= 1

    def _choose_boldness(self, usual: float) -> None:
        self._boldness = self._caution.boldness
        self.leverage = self._boldness * usual
        if self._boldness > 1 and not self.supports(self.threshold):
            self._boldness = 1.0
            self.leverage = usual

    def state(self) -> dict[str, np.ndarray]:
        """All that it has learned."""
        terms = [self.evidence, self.leverage, self.threshold]
        return {"gains": self.gains, "risks": self.risks, "terms": np.array(terms)}

    def restore(self, state: dict[str, np.ndarray]) -> None:
        """Take up what `state` gave."""
        self.gains = state["gains"]
        self.risks = state["risks"]
        self.evidence, self.leverage, self.threshold = state["terms"].tolist()


def alarm_rate(gains: np.ndarray, risks: np.ndarray, leverage: float, threshold: float) -> float:
    """Per bet, if each is drawn from these. The balance is a Markov chain, here on a grid."""
    moves = np.zeros((_CELLS + 1, _CELLS + 1))
    alarm_chances = np.zeros(_CELLS + 1)
    for cell, balance in enumerate(np.linspace(1, threshold, _CELLS + 1)):
        after = rule.next_balances(balance, gains, risks, leverage, threshold)
        alarms = runs_out(after)
        alarm_chances[cell] = np.count_nonzero(alarms) / len(gains)
        places = (after[~alarms] - 1) * (_CELLS / (threshold - 1))
        below = places.astype(int)  # a move between two cells is shared by them
        upper_shares = np.bincount(below, places - below, _CELLS + 1)
        moves[cell] = np.bincount(below, minlength=_CELLS + 1) - upper_shares
        moves[cell, 1:] += upper_shares[:-1]
    moves[:, -1] = 0  # so that each cell counts its visits between two full balances
    full = np.arange(_CELLS + 1) == _CELLS
    visits = np.linalg.solve(np.eye(_CELLS + 1) - moves.T / len(gains), full)
    return float(visits @ alarm_chances / visits.sum())
