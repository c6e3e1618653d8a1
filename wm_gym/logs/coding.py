"""From a column's cells to the symbols of a finite MDP."""

import dataclasses
import itertools
import re
from typing import Any

import numpy as np

from wm_gym import _checks as check
from wm_gym._log_format import MAX_CATEGORIES, MISSING, folded, number_label
from wm_gym.logs.reading.numbers import ERROR_CELL, NumberReader, is_number
from wm_gym.logs.reading.reader import Cells

EMPTY = -1
TAIL = 0.01
_HUGE = 1e50  # whose square is still a number


@dataclasses.dataclass(frozen=True)
class Coding:
    """Bins between `edges`, or else one symbol for each of `values`, and with `other` one more.

    A column that is `held` is logged only when it changes.
    """

    column: str
    edges: tuple[float, ...] | None = None
    values: tuple[Any, ...] = ()
    other: bool = False
    held: bool = False

    @classmethod
    def from_json(cls, content: Any) -> "Coding":
        """A checked coding from a model file."""
        if not (isinstance(content, dict) and isinstance(content.get("column"), str)):
            raise ValueError('a state or an action must be an object with a "column"')
        name = content["column"]
        key = "edges" if "edges" in content else "values"
        valid = ("column", "held", key, *["other"] * (key == "values"))
        check.keywords(f"the column {name!r}", content, valid)
        items = content[key]
        if not (isinstance(items, list) and items):
            raise ValueError(f"the {key} of {name!r} must be a list that is not empty")
        if key == "values" and all(isinstance(item, str) for item in items):
            items = [folded(item) for item in items]
        else:
            items = [check.number(f"each of the {key} of {name!r}", item) for item in items]
        if len(set(items)) < len(items) or (key == "edges" and items != sorted(items)):
            raise ValueError(f"the {key} of {name!r} must {'rise' if key == 'edges' else 'differ'}")
        other, held = (check.flag(flag, content.get(flag, False)) for flag in ("other", "held"))
        edges, values = (tuple(items), ()) if key == "edges" else (None, tuple(items))
        return cls(name, edges, values, other, held)

    def to_json(self) -> dict[str, Any]:
        """Its part of a model file."""
        own = (
            {"values": self.values, "other": self.other}
            if self.edges is None
            else {"edges": self.edges}
        )
        return {"column": self.column} | own | ({"held": True} if self.held else {})

    @property
    def textual(self) -> bool:
        """Whether the column has texts, and not numbers."""
        return self.edges is None and isinstance(self.values[0], str)

    @property
    def size(self) -> int:
        """The number of symbols."""
        return len(self.values) + self.other if self.edges is None else len(self.edges) + 1

    @property
    def centres(self) -> list[Any]:
        """A value for each symbol but that of unseen ones. An outer bin has its one edge."""
        if self.edges is None:
            return list(self.values)
        ends = [self.edges[0], *self.edges, self.edges[-1]]
        return [(low + high) / 2 for low, high in itertools.pairwise(ends)]

    def label(self, symbol: int) -> str:
        """What a symbol stands for."""
        if self.edges is None:
            value = self.values[symbol] if symbol < len(self.values) else "(unseen)"
            return value if isinstance(value, str) else number_label(value)
        if symbol in (0, len(self.edges)):
            return f"> {self.edges[-1]:.4g}" if symbol else f"<= {self.edges[0]:.4g}"
        return f"{self.edges[symbol - 1]:.4g}..{self.edges[symbol]:.4g}"

    def read(self, cells: Cells, numbers: NumberReader) -> np.ndarray:
        """The cells' numbers or folded texts; NaN or None for an empty cell or a fault."""
        values = _texts(cells) if self.textual else numbers.read(cells)
        if self.edges is None and not self.other:
            for k in np.flatnonzero(self.symbols(values) == self.size).tolist():
                cells.reject(k, "is not among the model's values")
                values[k] = None
        return values

    def readings(self, values: np.ndarray) -> np.ndarray:
        """What a gauge sees: numbers, or for texts their symbols from 1 on."""
        if not self.textual:
            return values.clip(-_HUGE, _HUGE)
        return np.where(present(values), 1.0 + self.symbols(values), np.nan)

    def symbols(self, values: np.ndarray) -> np.ndarray:
        """The symbols of numbers or of folded texts."""
        if self.edges is not None:
            return np.where(np.isnan(values), EMPTY, np.searchsorted(self.edges, values))
        if values.dtype == object:
            index = {None: EMPTY} | {value: k for k, value in enumerate(self.values)}
            return np.array([index.get(value, len(self.values)) for value in values])
        order = np.argsort(self.values)
        known = np.array(self.values)[order]
        nearest = np.searchsorted(known, values).clip(max=len(known) - 1)
        unknown = np.where(np.isnan(values), EMPTY, len(known))
        return np.where(known[nearest] == values, order[nearest], unknown)


def column_values(cells: Cells, numbers: NumberReader, categorical: bool) -> np.ndarray:
    """Numbers if most cells are numbers, or all of a categorical column's; else folded texts.

    Empty cells are NaN or None.
    """
    texts = set(cells.texts) if categorical else cells.texts[:: 1 + len(cells.texts) // 1000]
    numeric = [is_number(text) for text in texts if _category(text) not in (None, "-")]
    textual = not all(numeric) if categorical else sum(numeric) < len(numeric) / 2
    values = _texts(cells) if textual else numbers.read(cells)
    if not len(_present(values)):
        why = f"; {cells.chunk.first_fault()}" if cells.chunk.faults else ""
        raise ValueError(f"{cells.source}: the column {cells.name!r} has no values{why}")
    return values


def is_categorical(values: np.ndarray) -> bool:
    """Texts, a few numbers, or whole numbers that the log is long enough to learn one by one."""
    if values.dtype == object:
        return True
    distinct = np.unique(seen := _present(values))
    codes = (distinct == distinct.round()).all() and len(seen) >= 5 * len(distinct) ** 2
    return bool(len(distinct) <= 12 or (codes and len(distinct) <= 64))


def categories(column: str, values: np.ndarray) -> Coding:
    """One symbol for each value seen, and one for all others."""
    distinct = sorted(set(_present(values).tolist()))
    if len(distinct) > MAX_CATEGORIES:
        raise ValueError(
            f"the column {column!r} has {len(distinct):,} values, such as {distinct[0]!r}; "
            f"one that is not binned may have {MAX_CATEGORIES}"
        )
    return Coding(column, None, tuple(distinct), other=True)


def bins(column: str, values: np.ndarray, count: int, *, tails: bool) -> Coding:
    """Bins of equal shares. A value that fills more than a share, as at saturation, has its own.

    `tails` splits off both extremes, where a failed loop soon ends up.
    """
    if not len(seen := _present(values)):
        return Coding(column, (0.0,))
    distinct, counts = np.unique(seen, return_counts=True)
    heavy = np.flatnonzero(counts > len(seen) / count)
    rest, shares = seen[~np.isin(seen, distinct[heavy])], max(2, count - len(heavy))
    edges = [*distinct[heavy], *((distinct[k - 1] / 2 + distinct[k] / 2) for k in heavy if k)]
    if len(rest):
        edges += [*np.quantile(rest, np.arange(1, shares) / shares, method="lower")]
    if tails:
        edges += [*np.quantile(seen, [TAIL, 1 - TAIL], method="lower")]
    else:  # nothing is above the largest
        edges = [edge for edge in edges if edge < distinct[-1]] or edges
    return Coding(column, tuple(np.unique(edges).tolist()))


def present(values: np.ndarray) -> np.ndarray:
    """Which cells have a value."""
    return values.astype(bool) if values.dtype == object else ~np.isnan(values)


def _texts(cells: Cells) -> np.ndarray:
    known = {text: _category(text) for text in set(cells.texts)}
    if errors := {text for text in known if ERROR_CELL.fullmatch(folded(text))}:
        for k in [k for k, text in enumerate(cells.texts) if text in errors]:
            cells.reject(k, "is a spreadsheet's error")
    return np.array([known[text] for text in cells.texts], object)


def _category(text: str) -> str | None:
    """A text cell's category, or None for an empty one. Among texts, `-` is one like any other."""
    text = folded(text)
    if (text in MISSING and text != "-") or ERROR_CELL.fullmatch(text):
        return None
    return re.sub(r"^(-?\d+)[.,]0+$", r"\1", text)


def _present(values: np.ndarray) -> np.ndarray:
    return values[present(values)]
