"""What `fit` keeps of a channel's numbers, so that `to_mdp` can make a plant of them later.

A rule's action goes with all that the rule has seen, so a line may credit it with another cause's
effect. The logged coin goes with nothing before it, so the lines are checked against that.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from wm_gym import _checks as check
from wm_gym._log_format import MAX_CATEGORIES, number_label, probability_column, type_column
from wm_gym.logs.coding import Coding, present
from wm_gym.logs.gauge import Moves, usual
from wm_gym.logs.lines import Line, checked_numbers, fitted_line
from wm_gym.logs.reading.reader import Chunk, LogReader
from wm_gym.model.actions import checked_notes, label_of, plain_values

_MANY_WILD = 0.01


@dataclasses.dataclass(frozen=True)
class Survey:
    """A summary of a channel's clean log.

    Attributes:
        randomised: the share of the moves whose announced mix left a choice; None with no mixes.
        state_means, action_means: the mean value in each bin; empty for categories.
        lines: one for each action; None where the log has too few moves, or no numbers.
        wanders: whether the plant has a slow disturbance.
        warnings: what else the log shows that a plant would leave out.
        actions: as the log spells them; empty for bins.
        action_types: each one's `type_note`; empty if the log has none.
    """

    randomised: float | None
    state_means: list[float]
    action_means: list[float]
    lines: list[Line | None]
    wanders: bool
    warnings: tuple[str, ...] = ()
    actions: tuple[Any, ...] = ()
    action_types: tuple[str, ...] = ()

    @classmethod
    def of(
        cls, moves: Moves, mixes: np.ndarray, state: Coding, action: Coding, wanders: bool
    ) -> "Survey":
        """`mixes` has a row for each move, with NaN where none can be read."""
        randomised = None
        if mixes.shape[1]:
            whole = ~np.isnan(moves.before + moves.action + moves.reading + mixes.sum(axis=1))
            randomised = float(np.mean((mixes[whole] > 0).sum(axis=1) > 1))
        means = _means(moves.reading, state), _means(moves.action, action)
        if state.textual:
            return cls(randomised, *means, [None] * len(action.centres), wanders)

        sound = usual(moves.before) & usual(moves.reading) & (moves.symbol >= 0)
        used, lines = sound.copy(), []
        for symbol in range(len(action.centres)):
            chosen = sound & (moves.symbol == symbol)
            line, used[chosen] = fitted_line(moves.select(chosen))
            lines.append(line)
        warnings = []
        wild = (sound & ~used).sum() / max(1, sound.sum())
        if wild > _MANY_WILD:
            warnings.append(
                f"{wild:.0%} of the log's moves are wild, and the plant's lines leave them out; if "
                "the sensor is at fault, empty those cells, and else expect false alarms"
            )
        if randomised and None not in lines:
            warnings += _coin_warnings(moves, mixes, action, lines, used)
        return cls(randomised, *means, lines, wanders, tuple(warnings))

    @classmethod
    def from_json(cls, content: Any, state: Coding, action: Coding) -> "Survey | None":
        """A checked survey from a model file; None if the channel has been edited since."""
        if not (isinstance(content, Mapping) and isinstance(content["lines"], list)):
            raise ValueError('a survey must be an object with a list of "lines"')
        randomised = content["randomised"]
        if randomised is not None:
            check.number("randomised", randomised, 0, 1)
        state_means = checked_numbers("state_means", content["state_means"])
        action_means = checked_numbers("action_means", content["action_means"])
        lines = [None if each is None else Line.from_json(each) for each in content["lines"]]
        fits = _are_means_of(state_means, state) and _are_means_of(action_means, action)
        if not fits or len(lines) != len(action.centres):
            return None
        wanders = check.flag("wanders", content["wanders"])
        warnings = check.texts("warnings", content.get("warnings", []))
        actions = plain_values("actions", content["actions"]) if content.get("actions") else ()
        if actions and list(map(label_of, actions)) != list(map(label_of, action.values)):
            return None
        types = checked_notes(content.get("action_types", []), len(actions))
        return cls(randomised, state_means, action_means, lines, wanders, warnings, actions, types)

    def to_json(self) -> dict[str, Any]:
        """Its part of a model file."""
        return vars(self) | {"lines": [each and each._asdict() for each in self.lines]}


def _coin_warnings(
    moves: Moves, mixes: np.ndarray, action: Coding, lines: Sequence[Any], used: np.ndarray
) -> list[str]:
    used = used & ~np.isnan(mixes).any(axis=1)
    own = moves.select(used)
    expected = np.column_stack([line.at(own.before) for line in lines])
    errors = own.reading - expected[np.arange(len(expected)), own.symbol]
    stretches = np.cumsum(~used)[used]
    return coin_warnings(action, own.symbol, mixes[used, : len(lines)], expected, errors, stretches)


def _means(values: np.ndarray, coding: Coding) -> list[float]:
    if coding.edges is None:
        return []
    symbols = coding.symbols(values)
    means = []
    for symbol, middle in enumerate(coding.centres):
        inside = values[symbols == symbol]
        if len(inside):  # rounding must not take a mean out of its bin
            means.append(float(inside.mean().clip(inside.min(), inside.max())))
        else:
            means.append(middle)
    return means


def _are_means_of(means: list[float], coding: Coding) -> bool:
    if coding.edges is None:
        return not means
    if len(means) != coding.size:
        return False
    return bool(
        np.all(means[:-1] <= np.array(coding.edges)) and np.all(means[1:] >= np.array(coding.edges))
    )


_LONGEST_DELAY = 30  # steps
_CLEAR = 4.5  # standard errors
_LARGE = 0.5  # of the effect on the next reading
_DEAD = 0.25  # of the largest later effect


def coin_warnings(
    action: Coding,
    symbols: np.ndarray,
    mixes: np.ndarray,
    expected: np.ndarray,
    errors: np.ndarray,
    stretches: np.ndarray,
) -> list[str]:
    """A dead time, a lag, or an effect that the lines have wrong.

    Args:
        action: its column.
        symbols: each move's action.
        mixes: `[move, action]`, the coin's chances.
        expected: `[move, action]`, the lines' next reading.
        errors: each move's reading, less its line's.
        stretches: a number that is equal for moves with no break between them.
    """
    # Each row scores the actions. Numbers have an order, and names are tried one by one.
    scorings = np.eye(len(action.values)) if action.textual else np.array([action.values])
    moves = np.arange(len(symbols))
    credited = expected[moves, symbols] - (mixes * expected).sum(axis=1)
    for scores in scorings:
        surprises = scores[symbols] - mixes @ scores
        if surprises.any():
            finding = _finding(surprises, credited, errors, stretches)
            if finding:
                return [f"{finding}. So a design may cost far more than it says, and alarm falsely"]
    return []


def _finding(
    surprises: np.ndarray, credited: np.ndarray, errors: np.ndarray, stretches: np.ndarray
) -> str | None:
    """`surprises` are the actions' scores, less their means under the coin."""

    def missed_effect(delay: int) -> float:
        """The coin's effect on the lines' errors so many steps later, or 0 if it is not clear."""
        end = len(errors) - delay
        earlier = surprises[:end] * (stretches[:end] == stretches[delay:])
        products = earlier * errors[delay:]
        if abs(products.sum()) <= _CLEAR * np.linalg.norm(products):
            return 0.0
        return float(products.sum() / (earlier @ earlier))

    by_lines = surprises @ credited / (surprises @ surprises)
    at_once = abs(by_lines + missed_effect(0))
    later = np.abs([missed_effect(k) for k in range(1, min(_LONGEST_DELAY + 1, len(errors)))])
    if later.max() > _LARGE * at_once:
        delay = 2 + int(np.argmax(later > _LARGE * later.max()))
        if at_once < _DEAD * later.max():
            return (
                "the coin shows a dead time: an action has almost no effect on the next reading, "
                f"and first moves the one {delay} steps after it. The plant leaves that out; probe "
                f"and control with a period at least {delay} times as long"
            )
        return (
            f"the coin shows a lag: an action still moves the reading {delay} steps after it, by "
            f"{later.max() / at_once:.1f} times its first effect. The plant leaves that out; probe "
            "and control with a longer period"
        )
    if abs(missed_effect(0)) > _LARGE * at_once:
        return (
            "the coin shows another effect of the action than the lines do, as the rule acts on "
            "something that is not in the reading; probe with a higher strength"
        )
    return None


class Spelled(NamedTuple):
    """The fields of a `Survey` that give the actions back."""

    actions: tuple[Any, ...] = ()
    types: tuple[str, ...] = ()


def announces_each(reader: LogReader, column: str, values: np.ndarray) -> bool:
    """Whether each number has a column for its chance. Then they are levels, however many."""
    if values.dtype == object:
        return False
    levels = np.unique(values[present(values)])
    titles = (probability_column(column, number_label(level)) for level in levels)
    return len(levels) <= MAX_CATEGORIES and all(reader.find(title) is not None for title in titles)


def spelled_actions(reader: LogReader, whole: Chunk, action: Coding, values: np.ndarray) -> Spelled:
    """Each action is as in the last row that has it."""
    if action.edges is not None:
        return Spelled()
    symbols = action.symbols(values).tolist()
    written = [
        row for row, text in enumerate(reader.cells(whole, action.column).texts) if text.strip()
    ]
    last_row = {symbols[row]: row for row in written}
    rows = [last_row.get(symbol, 0) for symbol in range(len(action.values))]

    def cells_of(column: str) -> list[str]:
        texts = reader.cells(whole, column).texts
        return [texts[row].strip() for row in rows]

    actions = plain_values("actions", action.values)
    if action.textual:
        pairs = zip(cells_of(action.column), actions, strict=True)
        actions = tuple(cell if label_of(cell) == label else label for cell, label in pairs)
    if reader.find(type_column(action.column)) is None:
        return Spelled(actions)
    return Spelled(actions, tuple(cells_of(type_column(action.column))))
