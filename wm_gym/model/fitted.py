"""A plant that was fitted to a log, and so knows its units and how well the log backs it.

A plant file is JSON. Format 1 has `kernel`, `cost` and `start`, which is a state or a distribution,
and 0 if it is left out. Other keys are ignored. Format 2 is for a fitted plant, and adds:

| Key | Holds |
|---|---|
| `edges`, or `values` | the readings that the states stand for. A bin includes its upper edge |
| `actions`, `action_types` | each action as the log spells it; the types of booleans and enums |
| `visits` | the log's moves from each state and action; with `lines`, an estimate |
| `lines`, `randomised` | whether the kernel is from fitted lines; whether the actions were drawn |
| `held_out_kernel` | with `lines`, the kernel under their held-out errors |
| `warnings` | what `to_mdp` said |
"""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from wm_gym import _checks as check
from wm_gym.model.actions import checked_notes, label_of, plain_values

FEW_MOVES = 10
_RULE_OF_THREE = 3  # what N tries never showed has a chance under 3 / N, at 95%


@dataclasses.dataclass(frozen=True)
class Units:
    """What a plant's states and actions stand for.

    State `k` is a reading above `edges[k]`, up to `edges[k + 1]`; the first includes `edges[0]`.
    With no edges it is the reading `values[k]`.
    """

    actions: Sequence[Any]
    edges: Sequence[float] | None = None
    values: Sequence[Any] | None = None

    def __post_init__(self) -> None:
        if (self.edges is None) == (self.values is None):
            raise ValueError("a plant's states have either edges or values")
        vars(self)["actions"] = plain_values("actions", self.actions)
        if self.edges is None:
            vars(self)["values"] = plain_values("values", self.values)
            return
        edges = check.floats("edges", self.edges)
        if edges.ndim != 1 or len(edges) < 3 or not np.isfinite(edges).all():
            raise ValueError("edges must be a list of 3 or more finite numbers")
        if (np.diff(edges) < 0).any():
            raise ValueError("edges must rise")
        vars(self)["edges"] = tuple(edges.tolist())

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of states and of actions."""
        if self.edges is None:
            return len(self.values or ()), len(self.actions)
        return len(self.edges) - 1, len(self.actions)

    def matches(self, other: "Units") -> bool:
        """Whether both have the same states and actions, however those are spelled."""
        same_actions = list(map(label_of, self.actions)) == list(map(label_of, other.actions))
        return same_actions and (self.edges, self.values) == (other.edges, other.values)

    def nearest_state(self, readings: ArrayLike) -> Any:
        """The state of each number, or the one that is nearest to it."""
        if self.edges is None:
            values = np.array(self.values, float)
            within = np.clip(readings, values.min(), values.max())
            return abs(np.subtract.outer(within, values)).argmin(axis=-1)
        return np.searchsorted(self.edges[1:-1], readings)

    def label(self, state: int) -> str:
        """A state in the plant's units."""
        if self.edges is None:
            assert self.values is not None
            return str(self.values[state])
        return f"{self.edges[state]:.4g}..{self.edges[state + 1]:.4g}"


@dataclasses.dataclass(frozen=True, eq=False)
class Fit:
    """What a plant knows of the log that it came from.

    Attributes:
        units: of its states and actions.
        visits: `[state, action]`, the log's moves from there.
        lines: whether the kernel comes from fitted lines, and not from counts.
        randomised: whether the log shows that a coin chose its actions.
        held_out_kernel: the lines, with the errors that they made on rows left out of their fit.
        warnings: what `to_mdp` said.
        action_types: each action's `type_note`; empty if none needs one.
    """

    units: Units
    visits: np.ndarray
    lines: bool
    randomised: bool
    held_out_kernel: np.ndarray | None
    warnings: tuple[str, ...]
    action_types: tuple[str, ...] = ()

    @classmethod
    def from_json(cls, content: Mapping[str, Any], shape: tuple[int, ...]) -> "Fit":
        """From the content of a plant file, whose costs have this shape."""
        units = Units(content["actions"], content.get("edges"), content.get("values"))
        if units.shape != shape:
            raise ValueError(
                f"its edges or values, and its actions, are for the shape {units.shape}, but its "
                f"costs have {shape}"
            )
        visits = check.shaped(check.indices("visits", content["visits"], 2**53), shape, "visits")
        kernel = content.get("held_out_kernel")
        if kernel is not None:
            kernel = check.distributions("held_out_kernel", kernel)
            check.shaped(kernel, (*shape, shape[0]), "held_out_kernel")
        warnings = check.texts("warnings", content.get("warnings", []))
        lines = check.flag("lines", content["lines"])
        randomised = check.flag("randomised", content["randomised"])
        types = checked_notes(content.get("action_types", []), len(units.actions))
        return cls(units, visits, lines, randomised, kernel, warnings, types)

    def to_json(self) -> dict[str, Any]:
        """Its part of a plant file."""
        content = {"warnings": self.warnings} | vars(self.units) | vars(self)
        del content["units"]
        content["action_types"] = self.action_types or None
        return {key: value for key, value in content.items() if value is not None}

    @property
    def guessed(self) -> np.ndarray:
        """`[state, action]`: the log hardly has it. A line fills in between the states it has."""
        if not self.lines:
            return self.visits < FEW_MOVES
        up_to = self.visits.cumsum(axis=0)
        from_on = self.visits[::-1].cumsum(axis=0)[::-1]
        return np.minimum(up_to, from_on) < FEW_MOVES

    @property
    def longest_mtbfa(self) -> int:
        """The most that so many moves can support, since rarer events may be missing from them."""
        return math.floor(self.visits.sum() / _RULE_OF_THREE)

    @property
    def caveats(self) -> tuple[str, ...]:
        """What any figure that is computed on the plant must say."""
        own = (
            f"the plant was fitted to a log of {self.visits.sum():,} moves, so an MTBFA on it is "
            f"no promise: that log can support at most {self.longest_mtbfa:,} steps"
        )
        return own, *self.warnings

    def examples(self, weights: np.ndarray) -> str:
        """The pairs of state and action with the largest `weights`, in words."""
        order = np.argsort(-weights.astype(float), axis=None, kind="stable")[:4]
        pairs = zip(*np.unravel_index(order, weights.shape), strict=True)
        return "; ".join(
            f"{self.units.label(state)} under {self.units.actions[action]}"
            for state, action in pairs
            if weights[state, action]
        )
