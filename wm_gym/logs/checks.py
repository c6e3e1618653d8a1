"""A gauge at work on a log: the alarms `range`, `stuck`, `jump` and `shift`."""

import collections
import math
from typing import NamedTuple

import numpy as np
import scipy

from wm_gym.logs.coding import Coding
from wm_gym.logs.gauge import CUSUMS, Gauge, Moves, cusum_steps, page, repeat_steps

QUIET = 50  # rows between the alarms of a lasting fault


class Finding(NamedTuple):
    """An alarm at position `at` of a chunk, whose cause began `age` rows before."""

    at: int
    age: int
    name: str
    statistic: float
    threshold: float
    message: str


class Checks:
    """Keeps the sums between chunks, and the last `memory` errors."""

    def __init__(self, gauge: Gauge, state: Coding, memory: int) -> None:
        self._gauge, self._state, self._memory = gauge, state, memory
        self._sums: dict[object, float] = collections.defaultdict(float)
        self._errors, self._quiet_until = np.zeros(0), 0
        self.drift = Drift()

    def __call__(self, moves: Moves, starts: np.ndarray) -> tuple[list[Finding], np.ndarray]:
        """A chunk's alarms, and at each row the highest share of its threshold that a CUSUM has."""
        gauge, self._starts = self._gauge, starts
        found = self._range("the reading", moves.reading, gauge.limits, gauge.clean)
        if gauge.action_limits:
            found += self._range("the last action", moves.action, *[gauge.action_limits] * 2)
        found += self._stuck(moves)

        errors = gauge.errors(moves)
        for values, limits in zip(moves[:2] + moves[3:], self._all_limits(), strict=True):
            errors[_outside(values, limits)] = math.nan
        self._errors = np.append(self._errors[-self._memory :], errors)
        self.drift.add(errors)
        crossings, shares = [], np.zeros(len(errors))
        for name, threshold in zip(CUSUMS, gauge.thresholds, strict=True):
            for sign in (1, -1):
                sums = self._page((name, sign), cusum_steps(errors, name, sign), threshold)
                shares = np.maximum(shares, sums / max(threshold, 1e-9))
                ats = np.flatnonzero(sums > threshold).tolist()
                crossings += [(at, name, sign, float(sums[at]), threshold) for at in ats]
        for at, name, sign, statistic, threshold in sorted(crossings):
            if at >= self._quiet_until:
                age, message = self._explain(len(errors) - at - 1, sign)
                found.append(Finding(at, age, name, statistic, threshold, message))
                self._quiet_until = at + QUIET
        self._quiet_until -= len(errors)
        return found, shares

    def _all_limits(self) -> list[tuple[float, ...]]:
        gauge = self._gauge
        return [gauge.limits, gauge.action_limits or (-math.inf, math.inf), gauge.limits]

    def _page(self, key: object, steps: np.ndarray, threshold: float = math.inf) -> np.ndarray:
        steps[self._starts & ~(steps > 0)] = -math.inf
        sums = page(steps, self._sums[key], threshold)
        self._sums[key] = float(sums[-1])
        return sums

    def _range(
        self, what: str, values: np.ndarray, limits: tuple[float, ...], clean: tuple[float, ...]
    ) -> list[Finding]:
        """An excursion ends only inside the clean range, so one that hovers at a limit is one."""
        far, back = _outside(values, limits), (values >= clean[0]) & (values <= clean[1])
        counts = self._page(what, np.where(far, 1.0, np.where(back, -math.inf, math.nan)))
        found = []
        for at in np.flatnonzero(far & (counts % QUIET == 1)).tolist():
            value = float(values[at])
            side, limit = ("above", limits[1]) if value > limits[1] else ("below", limits[0])
            message = f"{what} is {value:g}, far outside the clean range: {side} {limit:.4g}"
            found.append(
                Finding(at, int(counts[at]) - 1, "range", abs(value - limit), 0.0, message)
            )
        return found

    def _stuck(self, moves: Moves) -> list[Finding]:
        steps, most = repeat_steps(moves), np.floor(self._gauge.most_repeats(moves.reading))
        counts = self._page("stuck", steps)
        due = (steps == 1) & (counts > most) & ((counts - most) % QUIET == 1)
        found = []
        for at in np.flatnonzero(due & ~_outside(moves.reading, self._gauge.limits)).tolist():
            count, value = int(counts[at]), moves.reading[at]
            shown = self._state.label(int(value) - 1) if self._state.textual else f"{value:g}"
            message = (
                f"the reading has stayed at {shown} for {count} rows, "
                "which it never did in the clean log"
            )
            found.append(Finding(at, count - 1, "stuck", float(count), float(most[at]), message))
        return found

    def _explain(self, later: int, sign: int) -> tuple[int, str]:
        """The likeliest age of a shift in the errors' mean, up to the last but `later`."""
        backwards = self._errors[: len(self._errors) - later][::-1][: self._memory]
        sums, counts = np.nancumsum(sign * backwards), np.cumsum(~np.isnan(backwards))
        age = int(np.argmax(sums / np.sqrt(np.maximum(counts, 1))))
        side, size = "above" if sign > 0 else "below", sums[age] / counts[age]
        rows = f"{age + 1} rows have been, on average," if age else "reading is"
        return age, f"the last {rows} {size:.1f} standard deviations {side} the prediction"


def _outside(values: np.ndarray, limits: tuple[float, ...]) -> np.ndarray:
    return (values < limits[0]) | (values > limits[1])


_PARTS = 10
_BY_CHANCE = 0.001
_NOTICEABLE = 0.1  # in spreads, as are the errors
_CAP = 3.0  # so that a few spikes are no drift
_STRETCH = 500
_FAR = 0.5


def wanders(errors: np.ndarray) -> bool:
    """Whether the mean error differs between the parts of a clean log.

    Neighbouring errors may be alike, so each part's sample is the means of its own ten pieces.
    """
    errors = errors[~np.isnan(errors)].clip(-_CAP, _CAP)
    if len(errors) < _PARTS**2:
        return False
    pieces = np.array([each.mean() for each in np.array_split(errors, _PARTS**2)])
    parts = pieces.reshape(_PARTS, _PARTS)
    between = parts.mean(axis=1).var(ddof=1)
    within = parts.var(axis=1, ddof=1).mean() / _PARTS
    ratio = scipy.special.fdtri(_PARTS - 1, _PARTS * (_PARTS - 1), 1 - _BY_CHANCE)
    return bool(between > max(ratio * within, _NOTICEABLE**2))


class Drift:
    """Counts the stretches of a watched log whose mean error is far from 0, in bounded memory."""

    def __init__(self) -> None:
        self._waiting = np.zeros(0)
        self._stretches = 0
        self._far = 0
        self._first_row = 0

    def add(self, errors: np.ndarray) -> None:
        """Take in the next rows' errors, with NaN where there is none."""
        errors = np.append(self._waiting, errors.clip(-_CAP, _CAP))
        whole = len(errors) - len(errors) % _STRETCH
        for stretch in errors[:whole].reshape(-1, _STRETCH):
            if abs(np.nansum(stretch)) > _FAR * _STRETCH:
                if not self._far:
                    self._first_row = self._stretches * _STRETCH
                self._far += 1
            self._stretches += 1
        self._waiting = errors[whole:]

    def note(self) -> str | None:
        """What a summary should say of it, if anything."""
        if self._far < 2:
            return None
        return (
            f"from about row {self._first_row:,}, the readings drift from the prediction in "
            f"{self._far * _STRETCH:,} rows, and that raises alarm after alarm. A leak or a slow "
            "attack does that, and so does a change of season; if the plant is sound, fit again on "
            "a log that has these conditions"
        )
