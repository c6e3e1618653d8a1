"""A user's own actions, such as "ON", True or an enum's members, and how files stand for them."""

import enum
import functools
import sys
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from wm_gym import _checks as check
from wm_gym._log_format import folded, number_label


def plain_values(name: str, values: Any) -> tuple[Any, ...]:
    """Distinct texts, or distinct numbers, of which the whole ones become `int`."""
    if isinstance(values, enum.EnumType):
        values = list(values)
    if isinstance(values, str) or np.ndim(values) != 1 or not len(values):
        raise ValueError(f"{name} must be a list of numbers or of texts; got {values!r}")
    bare = [_without_enum(each) for each in values]
    if all(isinstance(each, str) for each in bare):
        plain: list[Any] = [str(each) for each in bare]
    else:
        plain = [_plain_number(name, each) for each in bare]
    if len(set(plain)) < len(plain):
        raise ValueError(f"{name} must differ; got {values!r}")
    return tuple(plain)


def label_of(value: str | float) -> str:
    """What a log knows a plain value by. Two spellings of one action have one label."""
    return folded(value) if isinstance(value, str) else number_label(value)


def type_note(action: Any) -> str:
    """What a log must add to an action's name or number, to give the action back. Often nothing."""
    if isinstance(action, enum.Enum):
        kind = type(action)
        return f"enum {kind.__module__}:{kind.__qualname__}"
    if isinstance(action, bool | np.bool_):
        return "bool"
    if isinstance(action, float | np.floating):
        number = float(action)
        if number.is_integer() or float(number_label(number)) != number:
            return f"float {number!r}"
    return ""


def checked_notes(notes: Any, count: int) -> tuple[str, ...]:
    """The type notes of a file, which has none, or one for each of `count` actions."""
    if len(check.texts("action_types", notes)) not in (0, count):
        raise ValueError('"action_types" must have a text for each action')
    return tuple(notes)


def as_given(values: Sequence[Any], notes: Sequence[str]) -> list[Any]:
    """The actions that these plain values stand for. It warns of any that it can't give back."""
    if not any(notes):
        return with_booleans(values)
    try:
        return [_typed(value, note) for value, note in zip(values, notes, strict=True)]
    except (LookupError, AttributeError, TypeError, ValueError):
        warnings.warn(
            f"the log's actions have the type {max(notes)!r}, which this program does not have, "
            f"so {list(values)} stand for them; import it first, or give a Controller actions=",
            stacklevel=4,
        )
        return list(values)


def with_booleans(values: Sequence[Any]) -> list[Any]:
    """If they are all the texts True or False, in any case, those as booleans."""
    words = [folded(each) if isinstance(each, str) else None for each in values]
    return [word == "true" for word in words] if {*words} <= {"true", "false"} else list(values)


def _typed(value: Any, note: str) -> Any:
    kind, _, detail = note.partition(" ")
    if kind == "bool":
        return bool(with_booleans([value])[0])
    if kind == "float":
        return float(detail)
    if kind == "enum":
        return _member(detail, value)
    return value


def _member(path: str, value: Any) -> enum.Enum:
    """A file must not run code, so nothing is imported."""
    module, _, name = path.partition(":")
    kind: Any = functools.reduce(lambda x, key: vars(x)[key], name.split("."), sys.modules[module])
    members = {label_of(_without_enum(each)): each for each in kind.__members__.values()}
    if isinstance(value, int) and issubclass(kind, enum.IntFlag):  # it may combine several
        return kind(value)
    return members[label_of(value)]


def _without_enum(value: Any) -> Any:
    if not isinstance(value, enum.Enum):
        return value
    return value.value if isinstance(value, str | int | float) else value.name


def _plain_number(name: str, value: Any) -> float:
    number = float(value) if isinstance(value, bool | np.bool_) else value
    number = check.number(f"each of {name}", number)
    return int(number) if number.is_integer() else number
