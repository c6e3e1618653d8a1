"""What a numeric state does in a clean log: its range, its repeats, and a linear prediction."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from wm_gym import _checks as check
from wm_gym._compiled import kernel

# Two CUSUMs watch the prediction's error, in standard deviations: each has an allowance and a cap.
# The cap keeps a clean log's spikes from raising the threshold for small, lasting shifts.
CUSUMS = {"jump": (2.0, math.inf), "shift": (0.25, 3.0)}
_MIN_MOVES = 10  # under an action, for a prediction


class Moves(NamedTuple):
    """Each row's reading, with the row before. `before` is NaN where that is no transition."""

    before: np.ndarray
    action: np.ndarray  # as a reading
    symbol: np.ndarray  # the action's; negative if it has none
    reading: np.ndarray

    @classmethod
    def of(
        cls, readings: np.ndarray, actions: np.ndarray, symbols: np.ndarray, linked: np.ndarray
    ) -> "Moves":
        """For each row but the first. `linked` says which follow the row before."""
        before = np.where(linked, readings[:-1], math.nan)
        return cls(
            before, np.where(np.isnan(before), math.nan, actions[:-1]), symbols[:-1], readings[1:]
        )

    def select(self, which: np.ndarray) -> "Moves":
        """Some of them."""
        return Moves(*(each[which] for each in self))


@dataclasses.dataclass(frozen=True)
class Gauge:
    """It numbers a state's texts 1, 2 and so on, in the order of their `values`.

    Attributes:
        clean, limits, action_limits: the state's clean range; and what `range` allows for the
            state and, unless that is empty, the action.
        repeats: the most that `stuck` allows: in general, and where a plant may rest.
        slopes, intercepts, spreads: of the prediction. The slopes are for the state and the action,
            and the others for each action symbol. A spread of 0 says that there is none.
        thresholds: of `jump` and `shift`.
    """

    clean: tuple[float, ...]
    limits: tuple[float, ...]
    action_limits: tuple[float, ...]
    repeats: tuple[float, ...]
    slopes: tuple[float, ...]
    intercepts: tuple[float, ...]
    spreads: tuple[float, ...]
    thresholds: tuple[float, ...]

    @classmethod
    def from_json(cls, content: Any, n_actions: int) -> "Gauge":
        """A checked gauge from a model file."""
        if not isinstance(content, dict):
            raise ValueError('"gauge" must be an object')
        names = [field.name for field in dataclasses.fields(cls)]
        check.keywords("a gauge", content, names)
        fields = {}
        for name in names:
            sizes = {"intercepts": [n_actions], "spreads": [n_actions], "action_limits": [0, 2]}
            items, what = content[name], f"the {name} of a gauge"
            if not (isinstance(items, list) and len(items) in sizes.get(name, [2])):
                raise ValueError(f"{what} must be a list of {sizes.get(name, [2])[-1]} numbers")
            low = 0 if name in ("repeats", "spreads", "thresholds") else -math.inf
            fields[name] = tuple(check.number(f"each of {what}", item, low) for item in items)
        return cls(**fields)

    def errors(self, moves: Moves) -> np.ndarray:
        """Of the prediction, in spreads; NaN where there is none."""
        spreads = np.array([each or math.nan for each in (*self.spreads, 0)])  # the last for -1
        with np.errstate(all="ignore"):
            expected = self.slopes[0] * moves.before + np.take(self.intercepts, moves.symbol)
            expected += self.slopes[1] * moves.action if self.slopes[1] else 0
            return (moves.reading - expected) / spreads[moves.symbol]

    def most_repeats(self, readings: np.ndarray) -> np.ndarray:
        """How often each reading may repeat. A plant may rest at 0, or at an end of its range."""
        resting = (readings <= self.clean[0]) | (readings >= self.clean[1]) | (readings == 0)
        return np.where(resting, self.repeats[1], self.repeats[0])


def repeat_steps(moves: Moves) -> np.ndarray:
    """For `page`, which then counts how often the reading has repeated."""
    steps = np.where(moves.reading == moves.before, 1.0, -math.inf)
    return np.where(np.isnan(moves.before), math.nan, steps)


def cusum_steps(errors: np.ndarray, name: str, sign: int) -> np.ndarray:
    """For `page`, which is then one side of a CUSUM."""
    allowance, cap = CUSUMS[name]
    return (sign * errors).clip(-cap, cap) - allowance


def page(steps: np.ndarray, start: float = 0.0, threshold: float = math.inf) -> np.ndarray:
    """Sums that stop at 0, pass over NaN, and restart once they are above the threshold."""
    _page(steps, start, threshold, sums := np.empty(len(steps)))
    return sums


@kernel
def _page(steps: np.ndarray, total: float, threshold: float, sums: np.ndarray) -> None:
    for t in range(len(steps)):
        total = 0.0 if total > threshold else total
        sums[t] = total = total if math.isnan(steps[t]) else max(0.0, total + steps[t])


def usual(values: np.ndarray) -> np.ndarray:
    """Which values are there, and not wildly far from the others, as a fault's code may be."""

    def within(share: float, spans: float) -> np.ndarray:
        low, high = np.nanquantile(values, [share, 1 - share])
        reach = spans * (high - low) or math.inf
        return (values >= low - reach) & (values <= high + reach)

    far = ~np.isnan(values) & ~within(0.2, 50) & (values != 0)
    return within(0.01, 10) & ~(far & (len(np.unique(values[far])) <= 3))  # codes, however often


def repeats_only(moves: Moves, n_states: int, n_actions: int) -> Gauge:
    """For categories, whose readings are their symbols from 1 on."""
    most, span, none = _most(page(repeat_steps(moves))), (0, n_states + 1), (0,) * n_actions
    return Gauge(span, span, (), (most, most), (0, 0), none, none, (1, 1))


def _most(repeats: np.ndarray) -> int:
    return 3 * int(repeats.max(initial=0)) + 10


def fit_gauge(
    moves: Moves, n_actions: int, numeric_action: bool, folds: list[np.ndarray], margin: float
) -> Gauge:
    """From a clean log. Each of `folds` marks rows to hold out; `margin` is the GLR's."""
    readings, repeats = moves.reading, page(repeat_steps(moves))
    clean = float(np.nanmin(readings)), float(np.nanmax(readings))
    action_limits = _limits(moves.action) if numeric_action else ()
    gauge = Gauge(clean, _limits(readings), action_limits, (0, 1), (), (), (), ())
    resting = (gauge.most_repeats(readings) > 0) | np.isnan(readings)
    gauge = dataclasses.replace(gauge, repeats=(_most(repeats[~resting]), _most(repeats)))

    sound = usual(readings) & usual(moves.before) & (moves.symbol >= 0)
    sound &= usual(moves.action) if numeric_action else True
    peaks = np.zeros(len(CUSUMS))
    for held_out in folds:
        rest = _predicting(gauge, moves.select(sound & ~held_out), n_actions)
        errors = rest.errors(moves.select(held_out))
        found = [[page(cusum_steps(errors, name, s)).max() for s in (1, -1)] for name in CUSUMS]
        peaks = np.maximum(peaks, np.max(found, axis=1))
    # Errors are often correlated, and so not in nats: the margin has to be in proportion.
    thresholds = tuple(((1.15 + 0.1 * margin) * peaks + 1).round(2).tolist())
    return dataclasses.replace(
        _predicting(gauge, moves.select(sound), n_actions), thresholds=thresholds
    )


def _predicting(gauge: Gauge, moves: Moves, n_actions: int) -> Gauge:
    """With least squares: an intercept for each action's symbol, and slopes that they share."""
    counts = np.bincount(moves.symbol, minlength=n_actions)

    def means(values: np.ndarray) -> np.ndarray:
        return np.bincount(moves.symbol, values, n_actions) / np.maximum(counts, 1)

    action = moves.action if gauge.action_limits else np.zeros(len(moves.action))
    x, u, y = (each - means(each)[moves.symbol] for each in (moves.before, action, moves.reading))
    slopes = np.linalg.lstsq(np.column_stack([x, u]), y, rcond=1e-9)[0]
    intercepts = means(moves.reading - slopes[0] * moves.before - slopes[1] * action)
    spreads = np.sqrt(means((y - slopes[0] * x - slopes[1] * u) ** 2))
    spreads = np.maximum(spreads, _resolution(moves.reading) / 2) * (counts >= _MIN_MOVES)
    found = {"slopes": slopes, "intercepts": intercepts, "spreads": spreads}
    return dataclasses.replace(gauge, **{k: tuple(v.tolist()) for k, v in found.items()})


def _limits(values: np.ndarray) -> tuple[float, float]:
    """Half the range beyond each of its ends."""
    reach = max(np.ptp(values[usual(values)]) / 2, _resolution(values[~np.isnan(values)]))
    return float(np.nanmin(values) - reach), float(np.nanmax(values) + reach)


def _resolution(values: np.ndarray) -> float:
    """The least difference between two of them; for a constant, a hundredth of it."""
    gaps = np.diff(np.unique(values))
    return float(gaps.min() if len(gaps) else abs(values).max(initial=1) / 100)
