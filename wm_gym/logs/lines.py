"""For each action, a line from one reading to the next."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy

from wm_gym import _checks as check
from wm_gym.logs.gauge import Moves

FOLDS = 5
_KEPT = 500  # of a line's readings, and of its errors
_LEAST_MOVES = 5
_WILD = 6.0  # spreads
_ROUNDS = 3
_BY_CHANCE = 0.001


class Line(NamedTuple):
    """`next reading = intercept + slope * reading + error`, under one action.

    Attributes:
        moves: how many it was fitted to.
        readings: those that they started from, in order, and thinned evenly.
        errors: likewise, with wild moves too. Each is that of a line fitted to other moves.
    """

    intercept: float
    slope: float
    spread: float  # the errors' standard deviation
    moves: int
    readings: list[float]
    errors: list[float]

    @classmethod
    def from_json(cls, content: Any) -> "Line":
        """A checked line from a model file."""
        line = cls(
            intercept=check.number("intercept", content["intercept"]),
            slope=check.number("slope", content["slope"]),
            spread=check.number("spread", content["spread"], 0),
            moves=check.integer("moves", content["moves"], 1, 2**53),
            readings=checked_numbers("readings", content["readings"]),
            errors=checked_numbers("errors", content["errors"]),
        )
        if not (line.readings and line.errors):
            raise ValueError("a line needs readings and errors")
        return line

    def at(self, readings: Any) -> Any:
        """The mean next reading."""
        return self.intercept + self.slope * readings

    def with_slope(self, slope: float) -> "Line":
        """The line with that slope which fits the same moves best."""
        change = self.slope - slope
        return self._replace(
            intercept=self.intercept + change * float(np.mean(self.readings)),
            slope=slope,
            spread=float(np.hypot(self.spread, change * np.std(self.readings))),
        )


def fitted_line(moves: Moves) -> tuple[Line | None, np.ndarray]:
    """From the moves under one action: their line, if there are enough, and which are not wild."""
    count = len(moves.before)
    if count <= _LEAST_MOVES:
        return None, np.ones(count, bool)
    tame = _tame(moves)
    errors = []
    for fold in np.array_split(np.arange(count), FOLDS):
        rest = tame.copy()
        rest[fold] = False
        errors += _errors(moves.select(fold), *_least_squares(moves.select(rest))).tolist()
    own = moves.select(tame)
    intercept, slope = _least_squares(own)
    spread = float(np.std(_errors(own, intercept, slope), ddof=2))
    readings = _thinned(own.before)
    return Line(intercept, slope, spread, len(own.before), readings, _thinned(errors)), tame


def believed_lines(lines: Sequence[Line], low: float, high: float) -> tuple[list[Line], list[str]]:
    """The lines to use for readings from `low` to `high`, and any warning.

    Far from the log, a small error in two slopes reverses an action's effect. So the lines share
    one slope, unless the log shows that they differ, and has been wherever they cross.
    """
    leverage = np.array([line.moves * np.var(line.readings) for line in lines])
    if not leverage.any():
        return list(lines), []
    slopes = np.array([line.slope for line in lines])
    shared_slope = float(np.average(slopes, weights=leverage))
    shared = [line.with_slope(shared_slope) for line in lines]

    variances = np.array([line.spread**2 for line in lines])
    variances = variances.clip(min=np.average(variances, weights=[line.moves for line in lines]))
    misfit = leverage * (slopes - shared_slope) ** 2 / variances.clip(min=1e-30)
    if not misfit.sum() > scipy.special.chdtri(len(lines) - 1, _BY_CHANCE):
        return shared, []
    for first, second in itertools.combinations(lines, 2):
        if (first.at(low) - second.at(low)) * (first.at(high) - second.at(high)) >= 0:
            continue
        crossing = (second.intercept - first.intercept) / (first.slope - second.slope)
        if not all(each.readings[0] <= crossing <= each.readings[-1] for each in (first, second)):
            return shared, [
                f"the actions' slopes differ, so that their effect would change sign at "
                f"{crossing:.4g}, where the log has not tried both. The plant gives them one "
                "slope; probe there, or give narrower edges"
            ]
    return list(lines), []


def checked_numbers(name: str, items: Any) -> list[float]:
    """A list from a model file."""
    if not isinstance(items, list):
        raise ValueError(f'"{name}" must be a list of numbers')
    return [check.number(f"each of {name}", item) for item in items]


def _tame(moves: Moves) -> np.ndarray:
    """Which moves are near the line of the others. The first guess is one that no move can bend."""
    errors = moves.reading - moves.before
    for _ in range(_ROUNDS):
        sizes = abs(errors - np.median(errors))
        spread = np.quantile(sizes, 0.9) / scipy.special.ndtri(0.95)
        if spread <= 1e-9 * abs(moves.reading).max():  # no noise, or a sensor too coarse to show it
            return np.ones(len(sizes), bool)
        tame = sizes <= _WILD * spread
        errors = _errors(moves, *_least_squares(moves.select(tame)))
    return tame


def _least_squares(moves: Moves) -> tuple[float, float]:
    """Where the moves all start from one reading, each is taken to add the same amount."""
    offsets = moves.before - moves.before.mean()
    slope = 1.0
    if np.ptp(moves.before) > 0:
        slope = float(offsets @ moves.reading / (offsets @ offsets))
    return float(np.mean(moves.reading - slope * moves.before)), slope


def _errors(moves: Moves, intercept: float, slope: float) -> np.ndarray:
    return moves.reading - intercept - slope * moves.before


def _thinned(values: Any) -> list[float]:
    count = min(len(values), _KEPT)
    middles = (np.arange(count) + 0.5) * len(values) / count
    return [float(f"{value:.9g}") for value in np.sort(values)[middles.astype(int)]]
