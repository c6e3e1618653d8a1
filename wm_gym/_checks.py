"""Checks of user input. Each returns the clean value, or raises an error that names the cause."""

import difflib
import math
import numbers
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np

ROW_TOLERANCE = 1e-6
MAX_BYTES = 4 * 2**30
MAX_BALANCE = 1_000_000


class KeywordError(TypeError, ValueError):
    """An unknown keyword: a `TypeError` as Python has it, and bad input like any other."""


class FixedError(AttributeError, ValueError):
    """A change to something that is fixed once it is made."""


def number(
    name: str, value: Any, low: float = -math.inf, high: float = math.inf, *, finite: bool = True
) -> float:
    """A real number from `low` to `high`."""
    if isinstance(value, np.generic):  # a float32 would overflow in the comparisons below
        value = value.item()
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (real and low <= value <= high and (abs(value) < 1e300 or not finite)):
        kind = "a finite number" if finite and math.isinf(high) else "a number"
        raise ValueError(f"{name} must be {kind}{_span(low, high)}; got {value!r}")
    return float(value) if abs(value) < 1e300 else math.inf if value > 0 else -math.inf


def integer(name: str, value: Any, low: int = 0, high: float = math.inf) -> int:
    """A whole number from `low` to `high`."""
    whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not (whole and low <= value <= high):
        raise ValueError(f"{name} must be an integer{_span(low, high)}; got {value!r}")
    return int(value)


def balance(threshold: Any) -> int:
    """A countdown's threshold. It may be a float, as every other threshold is."""
    if isinstance(threshold, np.generic):
        threshold = threshold.item()
    real = isinstance(threshold, numbers.Real) and not isinstance(threshold, bool)
    if not (real and 1 <= threshold <= MAX_BALANCE and threshold % 1 == 0):
        raise ValueError(
            f"a countdown's threshold must be a whole number from 1 to {MAX_BALANCE:,}; "
            f"got {threshold!r}"
        )
    return int(threshold)


def flag(name: str, value: Any) -> bool:
    """True or False."""
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False; got {value!r}")
    return bool(value)


def one_of(name: str, value: Any, valid: Collection[str]) -> str:
    """One of the `valid` names."""
    if not (isinstance(value, str) and value in valid):
        raise ValueError(f"unknown {name} {value!r}{suggestions(value, valid)}")
    return value


def keywords(owner: str, given: Iterable[str], valid: Collection[str]) -> None:
    """Refuse any keyword that is not among the `valid` ones."""
    for key in given:
        if key not in valid:
            # TorchRL finds out what an environment takes by looking for Python's own wording.
            wording = f"{owner} got an unexpected keyword argument {key!r}"
            raise KeywordError(f"unknown keyword {key!r}: {wording}{suggestions(key, valid)}")


def same(value: Any, other: Any) -> bool:
    """Whether two arguments are equal, be they numbers, names, lists or arrays."""
    try:
        return value is other or bool(np.array_equal(value, other))
    except (TypeError, ValueError, AttributeError):  # the last from NumPy 2.0, for mixed kinds
        return False


def suggestions(value: Any, valid: Collection[str]) -> str:
    """The end of a message about an unknown name."""
    close = difflib.get_close_matches(str(value), valid, n=1)
    guess = f" (did you mean {close[0]!r}?)" if close else ""
    return f"{guess}; valid: {', '.join(valid) or 'none'}"


def floats(name: str, value: Any) -> np.ndarray:
    """A private float copy of an array."""
    try:
        return np.array(value, dtype=float, order="C")
    except (TypeError, ValueError, OverflowError):
        raise ValueError(
            f"{name} must be an array of numbers with rows of equal length; got {value!r:.80}"
        ) from None


def shaped(array: np.ndarray, shape: tuple[int, ...], name: str = "it") -> np.ndarray:
    """An array of a given shape."""
    if array.shape != shape:
        raise ValueError(f"{name} must have shape {shape}; got {array.shape}")
    return array


def indices(name: str, value: Any, count: int) -> np.ndarray:
    """An array of whole numbers from 0 to `count - 1`."""
    array = np.asarray(value)
    if array.size == 0 or (array.dtype.kind in "iub" and array.min() >= 0 and array.max() < count):
        return array.astype(np.int64, copy=False)
    if array.dtype.kind in "iuf":
        valid = np.isin(array, np.arange(count))
        if valid.all():
            return array.astype(np.int64)
        value = array[~valid][0].item()
    raise ValueError(f"{name} must be an integer from 0 to {count - 1:,}; got {value!r}")


def distributions(name: str, value: Any) -> np.ndarray:
    """A private copy of an array whose last axis holds probability distributions."""
    rows = floats(name, value)
    if rows.ndim == 0 or rows.size == 0:
        raise ValueError(f"{name} must be a non-empty array of probabilities")
    with np.errstate(invalid="ignore", over="ignore"):
        totals = rows.sum(axis=-1)
    for bad, fault in (
        (~np.isfinite(rows).all(axis=-1), "has a NaN or infinite entry"),
        ((rows < 0).any(axis=-1), "has a negative entry"),
        (abs(totals - 1) > ROW_TOLERANCE, "sums to {:.9g}, not 1"),
    ):
        if bad.any():
            at = tuple(np.argwhere(bad)[0].tolist())
            where = f" row {list(at)}" if at else ""
            raise ValueError(f"{name}{where} {fault.format(totals[at])}")
    # Rows that are right to rounding stay untouched, so that a saved table loads bit for bit.
    rows /= np.where(abs(totals - 1) > 1e-12, totals, 1.0)[..., None]
    return rows


def fits(what: str, n_bytes: float) -> None:
    """Refuse a job that needs more than `MAX_BYTES`, before anything is allocated."""
    if n_bytes > MAX_BYTES:
        raise ValueError(
            f"{what} needs about {n_bytes / 2**30:,.1f} GiB; the limit is {MAX_BYTES // 2**30} GiB"
        )


def _span(low: float, high: float) -> str:
    if math.isinf(high):
        return "" if math.isinf(low) else f" of at least {low:,}"
    return f" from {low:,} to {high:,}"


def missing_extra(extra: str, package: str) -> ImportError:
    """The error for an optional package that is not installed."""
    return ImportError(
        f"this needs {package}: install wm-gym with its {extra} extra, as in "
        f"pip install '.[{extra}]' in a checkout"
    )


def texts(name: str, value: Any) -> tuple[str, ...]:
    """A list of texts from a file."""
    if not (isinstance(value, list) and all(isinstance(each, str) for each in value)):
        raise ValueError(f'"{name}" must be a list of texts')
    return tuple(value)


def seeds(seed: Any, copies: int) -> list[int | None]:
    """A vector environment's `seed`, for each copy."""
    if seed is None:
        return [None] * copies
    if isinstance(seed, int | np.integer):
        return list(range(seed, seed + copies))
    if len(seed) != copies:
        raise ValueError(f"expected one seed or {copies}; got {len(seed)}")
    return [None if each is None else integer("seed", each) for each in seed]


def reset_mask(options: dict[str, Any] | None, copies: int) -> np.ndarray:
    """The copies that a vector environment's `reset` is for."""
    mask = np.array((options or {}).get("reset_mask", np.ones(copies, bool)))
    if mask.shape != (copies,) or mask.dtype != bool:
        raise ValueError(f"reset_mask must be a boolean array of shape ({copies},)")
    return mask
