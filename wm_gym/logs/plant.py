"""From a fitted channel to a plant that a watermark can be designed for."""

import contextlib
import dataclasses
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.typing import ArrayLike

from wm_gym import _checks as check
from wm_gym.logs.coding import Coding
from wm_gym.logs.gauge import Gauge
from wm_gym.logs.lines import Line, believed_lines
from wm_gym.logs.survey import Survey
from wm_gym.model.actions import as_given, with_booleans
from wm_gym.model.fitted import FEW_MOVES, Fit, Units
from wm_gym.model.mdp import FiniteMDP, check_size

Cost = ArrayLike | Callable[[Any, Any], float]

_NEGLIGIBLE = 1e-9  # a move's chance. Without these a kernel is sparse, and a design quick
_PLACES = 9  # within a bin, from which the held-out errors are tried
_MOSTLY = 0.5
_OUTSIDE = 0.01
_FAINT = 0.1  # an effect of the action, as of a quarter of the noise


class Logged(NamedTuple):
    """What a `Channel` knows of its plant."""

    state: Coding
    action: Coding
    mdp: FiniteMDP
    gauge: Gauge | None
    visits: tuple[tuple[int, ...], ...] | None
    survey: Survey | None


def counted_plant(channel: Logged, cost: Cost) -> FiniteMDP:
    """The plant with the channel's own states, and its smoothed counts as the kernel."""
    states, actions = _centres(channel)
    n, m = len(states), len(actions)
    kernel = channel.mdp.kernel[:n, :m, :n]  # with no symbol for unseen values
    kernel = kernel / kernel.sum(axis=2, keepdims=True)
    costs = _cost_table(channel, cost, states)
    if channel.visits is None:  # a model of format 1, or of an environment
        return FiniteMDP(kernel, costs)

    visits = np.array(channel.visits)[:n, :m]
    warnings = _warnings_of(channel)
    if channel.state.edges is None:
        units = Units(actions, values=states)
    else:
        edges = channel.state.edges
        low, high = channel.gauge.clean if channel.gauge else (edges[0], edges[-1])
        units = Units(actions, [min(low, edges[0]), *edges, max(high, edges[-1])])
        warnings.append(
            f"the {n} bins of {channel.state.column!r} are coarse, and know nothing beyond the "
            "log's range, so a design may cost far more than it says; give to_mdp edges="
        )
    fit = Fit(units, visits, False, _is_randomised(channel), None, ())
    if fit.guessed.any():
        warnings.append(
            f"the log has fewer than {FEW_MOVES} moves from {fit.guessed.sum()} of the {n * m} "
            f"pairs of state and action, such as {fit.examples(fit.guessed)}. A design that uses "
            "them rests on a guess"
        )
    warnings += _spelling_warnings(channel, cost, states, costs)
    return _plant(channel, kernel, costs, dataclasses.replace(fit, warnings=tuple(warnings)))


def linear_plant(channel: Logged, cost: Cost, edges: ArrayLike) -> FiniteMDP:
    """The plant with a state between each two `edges`, and a fitted line for each action."""
    _, actions = _centres(channel)
    own_lines = _lines_of(channel)
    units = Units(actions, check.floats("edges", edges).tolist())
    edges = np.array(units.edges)
    if (np.diff(edges) == 0).any():
        raise ValueError("edges must rise")
    check_size(*units.shape)
    middles = [(low + high) / 2 for low, high in itertools.pairwise(edges.tolist())]
    costs = _cost_table(channel, cost, middles)

    lines, slope_warnings = believed_lines(own_lines, edges[0], edges[-1])
    kernel = np.stack([_normal_moves(line, edges) for line in lines], axis=1)
    held_out = np.stack([_held_out_moves(line, units) for line in lines], axis=1)
    visits = np.column_stack([_visits(line, units) for line in lines])
    if not visits.any():
        raise ValueError(
            f"no reading of the log is between the edges {edges[0]:g} and {edges[-1]:g}"
        )
    warnings = _warnings_of(channel) + slope_warnings
    warnings += _spelling_warnings(channel, cost, middles, costs)
    outside = 1 - visits.sum() / sum(line.moves for line in lines)
    if outside > _OUTSIDE:
        warnings.append(
            f"{outside:.0%} of the log's readings are outside the edges, where a controller can't "
            "bet; give wider edges"
        )
    if _effect(kernel, visits) < _FAINT:
        warnings.append(
            "the action has almost no effect on the next reading, so a watermark can't show. If "
            "the plant answers late or slowly, probe and control with a longer period"
        )
    fit = Fit(units, visits, True, _is_randomised(channel), held_out, tuple(warnings))
    return _plant(channel, kernel, costs, fit)


def _plant(channel: Logged, kernel: np.ndarray, costs: np.ndarray, fit: Fit) -> FiniteMDP:
    plant = FiniteMDP(kernel, costs, start=int(fit.visits.sum(axis=1).argmax()))
    plant._fit = dataclasses.replace(fit, action_types=_action_types(channel))
    return plant


def _centres(channel: Logged) -> tuple[list[Any], list[Any]]:
    """A value for each state and each action. For a bin it is the log's mean there, if known."""
    states, actions = channel.state.centres, channel.action.centres
    if channel.survey is None:
        return states, actions
    spelled = list(channel.survey.actions) or actions
    return channel.survey.state_means or states, channel.survey.action_means or spelled


def _action_types(channel: Logged) -> tuple[str, ...]:
    return channel.survey.action_types if channel.survey else ()


def _cost_table(channel: Logged, cost: Cost, states: Sequence[Any]) -> np.ndarray:
    _, actions = _centres(channel)
    if callable(cost):
        given = as_given(actions, _action_types(channel))
        cost = [[cost(state, action) for action in given] for state in with_booleans(states)]
    name = f"cost, for the states {states} and the actions {actions},"
    return check.shaped(check.floats("cost", cost), (len(states), len(actions)), name)


def _spelling_warnings(
    channel: Logged, cost: Cost, states: Sequence[Any], costs: np.ndarray
) -> list[str]:
    """A cost that asks for "on", where the log has "ON", would charge nothing for it."""
    (_, spelled), labels = _centres(channel), channel.action.centres
    is_respelled = channel.action.textual and spelled != labels and not any(_action_types(channel))
    if not (callable(cost) and is_respelled) or np.ptp(costs, axis=1).any():
        return []
    with contextlib.suppress(Exception):  # it need not take another spelling
        other = [[float(cost(state, label)) for label in labels] for state in states]
        if np.ptp(other, axis=1).any():
            return [f"cost tells {labels} apart, but not the log's actions, which are {spelled}"]
    return []


def _is_randomised(channel: Logged) -> bool:
    return channel.survey is not None and (channel.survey.randomised or 0) >= _MOSTLY


def _warnings_of(channel: Logged) -> list[str]:
    warnings = _randomising_warnings(channel)
    if channel.survey is not None and channel.survey.wanders:
        warnings.append(
            f"{channel.state.column!r} has a slow disturbance, which the plant leaves out. So a "
            "design may cost more than it says, and have more false alarms"
        )
    return warnings + list(channel.survey.warnings if channel.survey else ())


def _effect(kernel: np.ndarray, visits: np.ndarray) -> float:
    """The largest total variation between two actions' moves, as a mean over the log's states."""
    pairs = itertools.combinations(kernel.transpose(1, 0, 2), 2)
    distances = [abs(first - second).sum(axis=1) / 2 for first, second in pairs]
    largest = np.max([np.zeros(len(kernel)), *distances], axis=0)
    return float(np.average(largest, weights=visits.sum(axis=1)))


def _randomising_warnings(channel: Logged) -> list[str]:
    if _is_randomised(channel):
        return []
    if channel.survey is None:
        finding = "the model does not say whether the log's actions were randomised; fit it again"
    elif channel.survey.randomised is None:
        finding = "the log has no action probabilities, so its actions count as not randomised"
    else:
        share = 1 - channel.survey.randomised
        finding = f"the log's actions were not randomised in {share:.0%} of its rows"
    return [
        f"{finding}. Where the action follows from the state, a fit can only guess what it does, "
        "and a design may be far off; record a log with wm_gym.Probe"
    ]


def _lines_of(channel: Logged) -> list[Line]:
    if channel.state.textual:
        raise ValueError(f"edges are for numbers, and {channel.state.column!r} has texts")
    if channel.survey is None:
        raise ValueError("edges need lines that this model does not have; fit the log again")
    lines = []
    for symbol, line in enumerate(channel.survey.lines):
        if line is None:
            raise ValueError(
                f"the log has too few moves under the action {channel.action.label(symbol)} to fit "
                "a line; probe for longer, or with a higher strength"
            )
        lines.append(line)
    return lines


def _normal_moves(line: Line, edges: np.ndarray) -> np.ndarray:
    """`[state, next state]`. A reading may be anywhere in its bin, and that adds to the spread."""
    widths = np.diff(edges)
    means = line.at(edges[:-1] + widths / 2)
    spreads = np.hypot(line.spread, line.slope * widths / np.sqrt(12)).clip(min=1e-9 * widths)
    below = scipy.special.ndtr((edges[1:-1] - means[:, None]) / spreads[:, None])
    chances = np.diff(below, prepend=0, append=1)
    chances[chances < _NEGLIGIBLE] = 0
    return chances / chances.sum(axis=1, keepdims=True)


def _held_out_moves(line: Line, units: Units) -> np.ndarray:
    """The same, with the line's held-out errors in place of normal ones."""
    assert units.edges is not None
    places = (np.arange(_PLACES) + 0.5) / _PLACES
    rows = []
    for low, high in itertools.pairwise(units.edges):
        expected = line.at(low + places * (high - low))
        landings = units.nearest_state(np.add.outer(expected, line.errors).ravel())
        rows.append(np.bincount(landings, minlength=units.shape[0]) / len(landings))
    return np.array(rows)


def _visits(line: Line, units: Units) -> np.ndarray:
    """How many of the line's moves start in each state, as far as its thinned readings tell."""
    assert units.edges is not None
    readings = np.array(line.readings)
    inside = readings[(readings >= units.edges[0]) & (readings <= units.edges[-1])]
    counts = np.bincount(units.nearest_state(inside), minlength=units.shape[0])
    totals = np.round(counts.cumsum() * line.moves / len(readings)).astype(int)
    return np.diff(totals, prepend=0)
