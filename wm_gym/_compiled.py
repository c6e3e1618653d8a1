"""How the simulation's rules are compiled.

Compiled code here never allocates. That lets it run without numba's reference counting, whose
atomic operations would cost more than the rules themselves.
"""

import contextlib
import functools
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache
from numba.extending import register_jitable

F = TypeVar("F", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {"_nrt": False, "error_model": "numpy"}


def rule(function: F) -> F:
    """A function that is inlined into the kernels that call it."""
    return cast(F, register_jitable(forceinline=True, **_OPTIONS)(function))


def kernel(function: F) -> F:
    """A function that Python can call: compiled at first use, and cached on disk if possible."""
    # numba watches only a kernel's own file, but the rules inside it come from other files too.
    # The name goes into the cache's file name, so any edit to compiled code starts a new cache.
    function.__qualname__ += f"_{_source_digest()}"
    options: dict[str, Any] = _OPTIONS | {"nogil": True, "no_cfunc_wrapper": True}
    dispatcher: Any = numba.njit(function, **options)
    with contextlib.suppress(RuntimeError):  # no folder is writable, so each process compiles
        dispatcher._cache = _QuickCache(function)
    return cast(F, dispatcher)


class _QuickCache(FunctionCache):
    """numba's cache, which does not first import the whole compiler, and SciPy's BLAS with it.

    Those imports are half of a new process's start, and code that never allocates needs none.
    """

    load_overload: Any = (
        getattr(FunctionCache, "_load_overload", None) or FunctionCache.load_overload
    )


class Bound(functools.partial):
    """A kernel with its arguments fixed. A call skips numba's type dispatch, and runs no Python."""

    function: Any

    def __new__(cls, function: Any, *args: Any) -> "Bound":
        bound = super().__new__(cls, function.compile(tuple(map(numba.typeof, args))), *args)
        bound.function = function
        return bound

    def __reduce__(self) -> tuple[Any, ...]:
        plain = self.function.py_func
        return _rebind, (plain.__module__, plain.__name__, self.args)


def _rebind(module: str, name: str, args: tuple[Any, ...]) -> Bound:
    return Bound(getattr(__import__(module, fromlist=[name]), name), *args)


@functools.cache
def _source_digest() -> str:
    sources = (path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py")))
    compiled = (source for source in sources if b"\n@kernel" in source or b"\n@rule" in source)
    return hashlib.sha256(Path(__file__).read_bytes() + b"".join(compiled)).hexdigest()[:12]
