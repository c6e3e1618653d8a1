"""Long work says on standard error that it is under way."""

import contextvars
import functools
import inspect
import os
import sys
import threading
import time
from collections.abc import Callable
from typing import ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")

_QUIET_SECONDS = 4.0
_is_watched = contextvars.ContextVar("is_watched", default=False)  # by an outer call


def shows_progress(function: Callable[P, T]) -> Callable[P, T]:
    """Report on a call that takes long, unless it has a `progress` or `WM_GYM_QUIET` is set."""
    takes_progress = "progress" in inspect.signature(function).parameters

    @functools.wraps(function)
    def watched(*arguments: P.args, **options: P.kwargs) -> T:
        if _is_watched.get() or os.environ.get("WM_GYM_QUIET"):
            return function(*arguments, **options)
        reporter = _Reporter(function.__name__)
        if options.get("progress") is None:
            if takes_progress:
                options["progress"] = reporter.move
            reporter.start()
        token = _is_watched.set(True)
        try:
            return function(*arguments, **options)
        finally:
            _is_watched.reset(token)
            reporter.done.set()

    return watched


class _Reporter(threading.Thread):
    """Prints a line whenever the time has doubled, up to one a minute."""

    def __init__(self, title: str) -> None:
        super().__init__(name=title, daemon=True)
        self.done = threading.Event()
        self._share = 0.0

    def move(self, share: float) -> None:
        self._share = share

    def run(self) -> None:
        start = time.monotonic()
        seconds = _QUIET_SECONDS
        while not self.done.wait(min(seconds, 60)):
            seconds = time.monotonic() - start
            state = f"{self._share:.0%} done" if 0 < self._share < 1 else "still working"
            print(f"wm-gym {self.name}: {state} after {seconds:.0f} s", file=sys.stderr)
