"""When to arm, and with which leverage and threshold. Only false alarms rest on this file.

It judges a model by its bets, all of which were placed before it saw their readings.
"""

import bisect
import math

import numpy as np
import scipy

from wm_gym.guard import rule

_THRESHOLDS = np.unique(np.geomspace(20, 2000, 200).round()).tolist()  # to choose from
_OVER_OPEN_BETS = 2.5  # the least threshold, so that one restart is no alarm
_KEPT_BETS = 4096
_FEWEST_BETS = 256
_ENOUGH_EVIDENCE = 20.0  # blind readings reach it once in exp(20) lessons, at most
_CELLS = 64  # of a grid over the balance
_DOUBT = 2.0  # standard errors, since the threshold keeps the luckiest of all estimates
_DEEPEST_FALL = 1.5  # times the deepest that the bets have had, since their losses may come in runs
# One new disturbance can take a short balance. So a threshold under this one needs a margin.
_SHORT = 32
_MARGIN = 1.6


class Calibration:
    """The leverage and the threshold for the next bets.

    Args:
        bets_between_alarms: the aim for false alarms.
        leverage, threshold: to keep, in place of estimates.
        ahead: how many bets are open at once. A restart pays for them.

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
    ) -> None:
        self._aim = bets_between_alarms
        self._least = _OVER_OPEN_BETS * ahead
        self._given_leverage = leverage
        self._given_threshold = threshold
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
        self.leverage = self._given_leverage or 2 / self.gains.mean()  # true readings win 1 a bet
        if self._given_threshold is not None:
            self.threshold = self._given_threshold
        elif self._new_bets >= len(self.gains) / 4:
            self._new_bets = 0
            lower = [each for each in _THRESHOLDS if self._least <= each < self.threshold]
            if lower and self.supports(lower[-1]):
                self.threshold = lower[bisect.bisect(lower, False, key=self.supports)]

    def supports(self, threshold: float) -> bool:
        """Whether the latest bets, with some caution, meet the aim at this threshold."""
        root = math.sqrt(len(self.gains))
        gains = self.gains - _DOUBT * self.gains.std() / root
        leverages = rule.lowered(self.leverage, self.risks, threshold, threshold)
        lately = math.ceil(self._aim / 20)  # over longer spans, a modest aim allows deep falls
        wealth = np.cumsum((leverages * self.gains - 1)[-lately:])
        if _DEEPEST_FALL * (np.maximum.accumulate(wealth) - wealth).max() > threshold:
            return False
        if threshold < _SHORT:
            threshold /= _MARGIN
        return alarm_rate(gains, self.risks, self.leverage, threshold) * self._aim <= 1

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
        alarms = rule.runs_out(after)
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
