"""What `fit` keeps of a channel's numbers, so that `to_mdp` can make a plant of them later."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from wm_gym import _checks as check
from wm_gym.logs.coding import Coding
from wm_gym.logs.coin import coin_warnings
from wm_gym.logs.gauge import Moves, usual
from wm_gym.logs.lines import Line, checked_numbers, fitted_line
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
