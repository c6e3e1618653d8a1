"""Keys for stored work, from the content of all that it depends on."""

import contextlib
import functools
import hashlib
import numbers
import os
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

import numpy as np

from wm_gym._defaults import __version__

_KNOWN_CODE = ("wm_gym", "stable_baselines3")
P = ParamSpec("P")
T = TypeVar("T")


class _UnidentifiedError(Exception):
    pass


def content_key(value: Any) -> str | None:
    """Equal for equal content. None if `value` has a user's code, which may depend on anything."""
    digest = hashlib.sha256()
    try:
        for part in _parts(value):
            digest.update(part if isinstance(part, bytes) else f"{part!a} ".encode())
    except (_UnidentifiedError, RecursionError):
        return None
    return digest.hexdigest()[:24]


def remembered(last: int) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Keep a slow function's `last` results, by the content of their arguments."""
    return functools.partial(_remembering, last=last)


def _remembering(function: Callable[P, T], last: int) -> Callable[P, T]:
    results: dict[str, T] = {}

    @functools.wraps(function)
    def recall(*args: P.args, **kwargs: P.kwargs) -> T:
        key = content_key((args, kwargs))
        if key is None:
            return function(*args, **kwargs)
        with contextlib.suppress(KeyError):
            return results[key]
        if len(results) >= last:
            results.pop(next(iter(results)), None)  # the oldest
        result = results[key] = function(*args, **kwargs)
        return result

    vars(recall)["cache_clear"] = results.clear
    return recall


def release() -> str:
    """The version, with a digest of the source, which changes more often."""
    return f"{__version__}+{_source_digest()}"


@functools.cache
def _source_digest() -> str:
    paths = sorted(Path(__file__).parent.rglob("*.py"), key=Path.as_posix)
    source = "".join(path.read_text(encoding="utf-8") for path in paths)
    return hashlib.sha256(source.encode()).hexdigest()[:12]


def _parts(value: Any) -> Iterator[Any]:
    if value is None:
        yield None
    elif isinstance(value, str):
        yield str(value)
    elif isinstance(value, numbers.Integral):
        yield int(value)
    elif isinstance(value, numbers.Real):
        yield int(value) if float(value).is_integer() else float(value)  # type: ignore[call-overload]
    elif isinstance(value, os.PathLike):
        yield os.fspath(value)
    elif isinstance(value, np.ndarray | np.generic) and value.dtype != object:
        yield from ((value.dtype.str, value.shape), value.tobytes())
    elif hasattr(value, "_content"):
        yield from _parts(value._content())
    elif isinstance(value, Mapping | list | tuple | range):
        yield "items", len(value)
        for item in value.items() if isinstance(value, Mapping) else value:
            yield from _parts(item)
    elif not str(getattr(value, "__module__", "")).startswith(_KNOWN_CODE):
        raise _UnidentifiedError
    elif hasattr(value, "__qualname__"):  # a class or a function
        yield value.__module__, value.__qualname__
    else:
        yield from _parts((type(value).__name__, vars(value)))
