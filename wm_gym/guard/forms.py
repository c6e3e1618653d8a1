"""The forms in which a user gives readings and actions: a number, a sequence or a dict."""

import operator
import reprlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

Key = str | int
NUMBER, SEQUENCE, DICT = "a number", "a sequence", "a dict"


class Form(NamedTuple):
    """A kind of value, and its parts' names or indices. A lone number has the index 0."""

    kind: str
    keys: tuple[Key, ...]

    @classmethod
    def of(cls, name: str, value: Any, most: int) -> "Form":
        """The form of a first value, which may have `most` parts."""
        kind = kind_of(value)
        count = 1 if kind == NUMBER else len(value)
        if not 1 <= count <= most:
            raise ValueError(f"{name} must have from 1 to {most} parts; got {count:,}")
        if kind != DICT:
            return cls(kind, tuple(range(count)))
        keys = list(value.keys())
        if not all(isinstance(key, str | int | np.integer) for key in keys):
            raise ValueError(f"the keys of {name} must be texts or whole numbers; got {keys}")
        return cls(
            kind, tuple(key if isinstance(key, str) else operator.index(key) for key in keys)
        )

    def parts(self, name: str, value: Any) -> list[Any]:
        """Those of a value that must have this form, in order. None stands for all of them."""
        if self.kind == NUMBER and isinstance(value, float):  # the usual case, quickly
            return [value]
        if value is None:
            return [None] * len(self.keys)
        parts = self._parts_if_any(value)
        if parts is None or any(kind_of(part) != NUMBER for part in parts):
            raise ValueError(f"{name} must be {self}; got {reprlib.repr(value)}")
        return parts

    def one_for_each(self, name: str, value: Any) -> list[Any]:
        """The parts of an argument that has this form, or is one number for all."""
        if kind_of(value) == NUMBER:
            return [value] * len(self.keys)
        return self.parts(f"{name}, like the action,", value)

    def rebuilt(self, numbers: list[float], like: Any) -> Any:
        """The numbers in this form. It is an array, a tuple or a pandas series if `like` is one."""
        if self.kind == NUMBER:
            return numbers[0]
        if self.kind == DICT:
            named = dict(zip(self.keys, numbers, strict=True))
            return named if like is None or isinstance(like, Mapping) else type(like)(named)
        if isinstance(like, np.ndarray):
            return np.array(numbers)
        if isinstance(like, tuple):
            return getattr(like, "_make", tuple)(numbers)
        return numbers

    def batch(self, rows: np.ndarray) -> Any:
        """`rows[i, part]` in this form, with an array in the place of each number."""
        if self.kind == SEQUENCE:
            return rows
        return self.rebuilt(list(rows.T), None)

    def columns(self, title: str) -> list[str]:
        """For a log."""
        if self.kind == NUMBER:
            return [title]
        return [f"{title}_{key}" for key in self.keys]

    def __str__(self) -> str:
        if self.kind == DICT:
            return f"a dict of numbers with the keys {list(self.keys)}"
        if self.kind == SEQUENCE:
            return f"a flat sequence of {len(self.keys)} numbers"
        return NUMBER

    def _parts_if_any(self, value: Any) -> list[Any] | None:
        if kind_of(value) != self.kind:
            return None
        if self.kind == NUMBER:
            return [value]
        if self.kind == SEQUENCE:
            return list(value) if len(value) == len(self.keys) else None
        if set(value.keys()) != set(self.keys):
            return None
        return [value[key] for key in self.keys]


def kind_of(value: Any) -> str:
    """Whatever holds no parts counts as a number, though it may turn out to be none."""
    if isinstance(value, float | int | str | bytes):
        return NUMBER
    if hasattr(value, "keys"):
        return DICT
    if isinstance(value, Sequence) or getattr(value, "ndim", 0) > 0:
        return SEQUENCE
    return NUMBER
