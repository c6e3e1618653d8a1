"""Estimates with their 95% intervals, and the flat rows that hold them in JSON and CSV."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import special

Row = dict[str, Any]

BEYOND_CHANCE = 4.5  # standard errors, which noise alone passes about once in 10,000 checks
_TAIL = 0.025
_RARELY = 1e-4


class Estimate(NamedTuple):
    """A value and its 95% interval. An exact value is its own interval."""

    value: float
    low: float
    high: float

    @classmethod
    def exact(cls, value: float) -> "Estimate":
        """A value that is known without simulation."""
        return cls(value, value, value)

    @classmethod
    def around(cls, value: float, error: float) -> "Estimate":
        """A value with the same error on either side."""
        return cls(float(value), float(value - error), float(value + error))

    def widened(self, others: list[float]) -> "Estimate":
        """With an independent error, which could move the value to each of `others`."""
        value, low, high = self
        least, most = min([value, *others]), max([value, *others])
        if math.isinf(value):
            return Estimate(value, min(low, least), high)
        if least != value:
            low = value - math.hypot(value - low, value - least)
        if most != value:
            high = value + math.hypot(high - value, most - value)
        return Estimate(value, low, high)

    def inverse(self) -> "Estimate":
        """The time between events that have this rate."""
        value, high, low = (1 / each if each > 0 else math.inf for each in self)
        return Estimate(value, low, high)

    def __format__(self, spec: str) -> str:
        value, low, high = (format(number, spec or ".4g") for number in self)
        if self.low == self.high == self.value or math.isnan(self.value):
            return value
        return f"> {low}" if math.isinf(self.value) else f"{value} [{low}, {high}]"

    def __str__(self) -> str:
        return format(self)


def mean(samples: np.ndarray) -> Estimate:
    """The mean, with Student's interval."""
    value = float(np.mean(samples))
    return _around(value, samples - value)


def stratified_mean(samples: np.ndarray, n_strata: int) -> Estimate:
    """The same, if they take some strata in turn. What those differ by is then no noise."""
    rounds = samples.reshape(-1, n_strata)
    return _around(float(np.mean(samples)), (rounds - rounds.mean(axis=0)).ravel(), n_strata)


def differs_from_zero(samples: np.ndarray) -> bool:
    """Whether their mean does, beyond chance. From few samples, that takes more standard errors."""
    n = len(samples)
    needed = max(BEYOND_CHANCE, special.stdtrit(n - 1, 1 - _RARELY / 2))
    return bool(abs(samples.mean()) > needed * samples.std(ddof=1) / math.sqrt(n) + 1e-9)


def ratio(totals: np.ndarray, lengths: np.ndarray) -> Estimate:
    """`sum(totals) / sum(lengths)` over independent runs, by the delta method."""
    value = float(totals.sum() / lengths.sum())
    return _around(value, (totals - value * lengths) / lengths.mean())


def share(count: int, total: int) -> Estimate:
    """A proportion, with the Clopper-Pearson interval."""
    low = special.betaincinv(count, total - count + 1, _TAIL) if count else 0.0
    high = special.betaincinv(count + 1, total - count, 1 - _TAIL) if count < total else 1.0
    return Estimate(count / total, float(low), float(high))


def mean_time_between(exposure: float, events: int) -> Estimate:
    """Steps per event, counting the steps of runs that were cut off; the interval is Poisson's."""
    low = float(exposure / special.gammaincinv(events + 1, 1 - _TAIL))
    if events == 0:
        return Estimate(math.inf, low, math.inf)
    return Estimate(exposure / events, low, float(exposure / special.gammaincinv(events, _TAIL)))


def fading_caveats(steps: np.ndarray, alarmed: np.ndarray, horizon: int) -> list[str]:
    """For runs up to their first false alarm. An MTBFA holds only if those keep their rate."""
    half = horizon / 2
    early = mean_time_between(np.minimum(steps, half).sum(), (alarmed & (steps <= half)).sum())
    late = mean_time_between((steps - half).clip(0).sum(), (alarmed & (steps > half)).sum())
    if late.low <= 2 * early.high:
        return []
    return [
        "the MTBFA depends on the length of the runs, so it is no rate: false alarms are "
        f"{early:,.0f} steps apart in their first halves, and {late:,.0f} in their second. The "
        "runs may get stuck where there is no watermark, and the detector sees nothing"
    ]


def rare_rate(sums: np.ndarray, exposure: float) -> Estimate:
    """Events per step, from each run's sum of their chances.

    The interval is a gamma's with the runs' mean and variance. Its upper end allows for one more
    event, so with no chance at all it is Poisson's.
    """
    total = float(sums.sum())
    variance = len(sums) * float(np.var(sums, ddof=1))
    variance *= float(special.stdtrit(len(sums) - 1, 1 - _TAIL) / special.ndtri(1 - _TAIL)) ** 2

    def end(mean: float, spread: float, level: float) -> float:
        if spread <= 1e-12 * mean**2:
            return mean
        return float(special.gammaincinv(mean**2 / spread, level)) * spread / mean

    low, high = end(total, variance, _TAIL), end(total + 1, variance + 1, 1 - _TAIL)
    return Estimate(total / exposure, low / exposure, high / exposure)


def quantile(samples: np.ndarray, level: float) -> Estimate:
    """A quantile, between the order statistics that cover it. Give cut-off runs as infinity."""
    n = len(samples)
    ordered = np.concatenate([[0.0], np.sort(samples), [math.inf]])
    low, high = np.searchsorted(special.bdtr(np.arange(n + 1), n, level), [_TAIL, 1 - _TAIL])
    return Estimate(*ordered[[math.ceil(level * n), low, high + 1]].tolist())


def median(samples: np.ndarray) -> Estimate:
    """The middle one, or the higher of two, with the percentile interval of its bootstrap.

    That needs no draws: a resample's median is at most a sample if over half of the resample is.
    """
    n = len(samples)
    at_most = special.bdtrc(n // 2, n, np.arange(1, n + 1) / n)
    low, high = np.searchsorted(at_most, [_TAIL, 1 - _TAIL])
    return Estimate(*np.sort(samples)[[n // 2, low, high]].tolist())


def _around(value: float, residuals: np.ndarray, n_means: int = 1) -> Estimate:
    n = len(residuals)
    if n <= n_means:
        return Estimate(value, -math.inf, math.inf)
    spread = np.std(residuals, ddof=n_means)
    half = float(special.stdtrit(n - n_means, 1 - _TAIL) * spread / math.sqrt(n))
    return Estimate(value, value - half, value + half)


def flattened(figures: Mapping[str, Estimate]) -> Row:
    """Each estimate as `key` and `key_interval`."""
    row: Row = {}
    for key, figure in figures.items():
        row |= {key: figure.value, f"{key}_interval": [figure.low, figure.high]}
    return row


def estimate(row: Row, key: str) -> Estimate:
    """The estimate `key` of a row. JSON's null stands for infinity."""
    values = (row[key], *row[f"{key}_interval"])
    return Estimate(*(float("inf") if value is None else value for value in values))


def is_finite(value: float | None) -> bool:
    """Whether a figure of a result is finite. JSON has null for infinity."""
    return value is not None and math.isfinite(value)
