"""From a column's cells to the symbols of a finite MDP."""

import dataclasses
import re
from typing import Any

import numpy as np

from wm_gym import _checks as check
from wm_gym.logs.numbers import MISSING, NumberReader, is_number
from wm_gym.logs.reader import Cells, folded

EMPTY = -1
MAX_CATEGORIES = 200
TAIL = 0.01


@dataclasses.dataclass(frozen=True)
class Coding:
    """Bins between `edges`, or else one symbol for each of `values`, and with `other` one more."""

    column: str
    edges: tuple[float, ...] | None = None
    values: tuple[Any, ...] = ()
    other: bool = False

    @classmethod
    def from_json(cls, content: Any) -> "Coding":
        """A checked coding from a model file."""
        if not (isinstance(content, dict) and isinstance(content.get("column"), str)):
            raise ValueError('a state or an action must be an object with a "column"')
        name = content["column"]
        key = "edges" if "edges" in content else "values"
        valid = ("column", key) if key == "edges" else ("column", key, "other")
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
        if key == "edges":
            return cls(name, tuple(items))
        return cls(name, None, tuple(items), check.flag("other", content.get("other", False)))

    def to_json(self) -> dict[str, Any]:
        """Its part of a model file."""
        if self.edges is not None:
            return {"column": self.column, "edges": self.edges}
        return {"column": self.column, "values": self.values, "other": self.other}

    @property
    def size(self) -> int:
        """The number of symbols."""
        return len(self.values) + self.other if self.edges is None else len(self.edges) + 1

    def label(self, symbol: int) -> str:
        """What a symbol stands for."""
        if self.edges is None:
            value = self.values[symbol] if symbol < len(self.values) else "(unseen)"
            return value if isinstance(value, str) else f"{value:.12g}"
        if symbol in (0, len(self.edges)):
            return f"> {self.edges[-1]:.4g}" if symbol else f"<= {self.edges[0]:.4g}"
        return f"{self.edges[symbol - 1]:.4g}..{self.edges[symbol]:.4g}"

    def read(self, cells: Cells, numbers: NumberReader) -> np.ndarray:
        """The symbol of each cell, or `EMPTY`."""
        textual = self.edges is None and isinstance(self.values[0], str)
        symbols = self.symbols(_texts(cells) if textual else numbers.read(cells))
        if symbols.max() >= self.size:
            raise cells.error(int(symbols.argmax()), "is not among the model's values")
        return symbols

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
    numeric = [is_number(text) for text in texts if folded(text) not in MISSING]
    textual = not all(numeric) if categorical else sum(numeric) < len(numeric) / 2
    values = _texts(cells) if textual else numbers.read(cells)
    if not len(_present(values)):
        raise ValueError(f"{cells.source}: the column {cells.name!r} has no values")
    return values


def is_categorical(values: np.ndarray) -> bool:
    """Texts, a few numbers, or whole numbers that the log is long enough to learn one by one."""
    if values.dtype == object:
        return True
    distinct = np.unique(present := _present(values))
    codes = (distinct == distinct.round()).all() and len(present) >= 5 * len(distinct) ** 2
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
    """Bins of equal shares. `tails` splits off both extremes, where a failed loop soon ends up."""
    levels = [*(np.arange(1, count) / count), *([TAIL, 1 - TAIL] * tails)]
    present = _present(values)
    edges = np.quantile(present, levels, method="lower") if len(present) else np.zeros(1)
    return Coding(column, tuple(np.unique(edges).tolist()))


def _texts(cells: Cells) -> np.ndarray:
    known = {text: _category(text) for text in set(cells.texts)}
    return np.array([known[text] for text in cells.texts], object)


def _category(text: str) -> str | None:
    """A text cell's category, or None for an empty one. Among texts, `-` is one like any other."""
    text = folded(text)
    if text in MISSING and text != "-":
        return None
    return re.sub(r"^(-?\d+)[.,]0+$", r"\1", text)


def _present(values: np.ndarray) -> np.ndarray:
    return values[values.astype(bool) if values.dtype == object else ~np.isnan(values)]
