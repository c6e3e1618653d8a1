"""How the simulation's rules are compiled.

Compiled code here never allocates. That lets it run without numba's reference counting, whose
atomic operations would cost more than the rules themselves.
"""

import functools
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.extending import register_jitable

F = TypeVar("F", bound=Callable[..., Any])

_OPTIONS = {"_nrt": False, "error_model": "numpy"}


def rule(function: F) -> F:
    """A function that is inlined into the kernels that call it."""
    return cast(F, register_jitable(forceinline=True, **_OPTIONS)(function))


def kernel(function: F) -> F:
    """A function that Python can call: compiled at first use, and cached on disk if possible."""
    # numba watches only a kernel's own file, but the rules inside it come from other files too.
    # The name goes into the cache's file name, so any edit to compiled code starts a new cache.
    function.__qualname__ += f"_{_source_digest()}"
    jit = functools.partial(numba.njit, function, nogil=True, no_cfunc_wrapper=True, **_OPTIONS)
    try:
        return cast(F, jit(cache=True))
    except RuntimeError:  # neither the package's folder nor the user's cache is writable
        return cast(F, jit())


class Bound:
    """A kernel with its arguments fixed, so that a call skips numba's type dispatch."""

    def __init__(self, function: Any, *args: Any) -> None:
        self.function, self.args = function, args
        self._entry: Callable[..., Any] | None = None

    def __call__(self) -> Any:
        if self._entry is None:
            self._entry = self.function.compile(tuple(map(numba.typeof, self.args)))
        return self._entry(*self.args)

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
