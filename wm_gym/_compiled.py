"""How the simulation's rules are compiled. With `NUMBA_DISABLE_JIT=1` they run as Python.

Compiled code here never allocates. That lets it run without numba's reference counting, whose
atomic operations would cost more than the rules themselves: about a third of a single step. The
option for that is the one private name of numba that we use, and only while numba has it.
"""

import functools
import hashlib
import pkgutil
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import is_jitted, register_jitable

F = TypeVar("F", bound=Callable[..., Any])

OPTIONS: Any = {"error_model": "numpy", "no_cfunc_wrapper": True}  # which takes long to compile
try:
    pkgutil.resolve_name("numba.core.options:DefaultOptions._nrt")
    OPTIONS["_nrt"] = False
except (ImportError, AttributeError):
    pass


def record(fields: dict[str, Any]) -> np.dtype:
    """A record type whose fields are attributes, in Python as in compiled code."""
    return np.dtype((np.record, np.dtype(list(fields.items()), align=True)))


def rule(function: F) -> F:
    """A function that is inlined into the kernels that call it."""
    return cast(F, register_jitable(forceinline=True, **OPTIONS)(function))


def kernel(function: F) -> F:
    """A function that Python can call: compiled at first use, and cached on disk if possible."""
    # numba watches only a kernel's own file, but the rules inside it come from other files too.
    # The name goes into the cache's file name, so any edit to compiled code starts a new cache.
    function.__qualname__ += f"_{_source_digest()}"
    try:
        made = numba.njit(function, nogil=True, cache=True, **OPTIONS)
    except RuntimeError:  # no folder is writable, so each process compiles
        made = numba.njit(function, nogil=True, **OPTIONS)
    return cast(F, made if is_jitted(made) else np.errstate(all="ignore")(made))


class Bound(functools.partial):
    """A kernel with its arguments fixed. A call skips numba's type dispatch, and runs no Python."""

    name: str

    def __new__(cls, function: Any, *args: Any) -> "Bound":
        call = _compiled_for(function, args) if is_jitted(function) else function
        bound = super().__new__(cls, call, *args)
        bound.name = f"{function.__module__}:{function.__qualname__}".rpartition("_")[0]
        return bound

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebind, (self.name, self.args)


_COMPILED: dict[Hashable, Callable[..., Any]] = {}


def _compiled_for(function: Any, args: tuple[Any, ...]) -> Callable[..., Any]:
    """A kernel's code for such arguments. Asking numba takes longer than a short simulation."""
    key = function, _layout(args)
    if key not in _COMPILED:
        _COMPILED[key] = function.compile(tuple(map(numba.typeof, args)))
    return _COMPILED[key]


def _layout(value: Any) -> Any:
    """Equal only for values that numba gives one type."""
    if isinstance(value, np.ndarray):
        return type(value), value.dtype, value.ndim, value.flags.num
    if isinstance(value, tuple):
        return type(value), *map(_layout, value)
    return numba.typeof(value)


def _rebind(name: str, args: tuple[Any, ...]) -> Bound:
    return Bound(pkgutil.resolve_name(name), *args)


@functools.cache
def _source_digest() -> str:
    package = Path(__file__).parent
    sources = (path.read_bytes() for path in sorted(package.rglob("*.py")))
    compiled = [source for source in sources if b"wm_gym._compiled import" in source]
    compiled.append((package / "_balance.py").read_bytes())
    return hashlib.sha256(b"".join(compiled)).hexdigest()[:12]
