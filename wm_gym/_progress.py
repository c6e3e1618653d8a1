"""Long work says on standard error that it is under way."""

import contextvars
import functools
import inspect
import os
import sys
import threading
from collections.abc import Callable
from typing import ParamSpec, TypeVar

from tqdm import tqdm

P = ParamSpec("P")
T = TypeVar("T")
Progress = Callable[[float], None]

_QUIET_SECONDS = 4.0
_has_bar = contextvars.ContextVar("has_bar", default=False)  # from an outer call


def shows_progress(function: Callable[P, T]) -> Callable[P, T]:
    """Give a long call a bar, unless it has a `progress` or `WM_GYM_QUIET` is set."""
    takes_progress = "progress" in inspect.signature(function).parameters

    @functools.wraps(function)
    def watched(*arguments: P.args, **options: P.kwargs) -> T:
        if _has_bar.get() or os.environ.get("WM_GYM_QUIET"):
            return function(*arguments, **options)
        shares, done = [0.0], threading.Event()
        bar = threading.Thread(target=_show, args=(function.__name__, shares, done), daemon=True)
        if options.get("progress") is None:
            if takes_progress:
                options["progress"] = shares.append
            bar.start()
        token = _has_bar.set(True)
        try:
            return function(*arguments, **options)
        finally:
            _has_bar.reset(token)
            done.set()
            if bar.is_alive():
                bar.join()

    return watched


def part(progress: Progress | None, start: float, end: float) -> Progress | None:
    """Progress for a step that takes the whole from `start` to `end`."""
    if progress is None:
        return None
    return lambda share: progress(start + share * (end - start))


def _show(title: str, shares: list[float], done: threading.Event) -> None:
    """From a thread, as some work has no shares to report. A log file gets few lines."""
    if done.wait(_QUIET_SECONDS):
        return
    layout = f"wm-gym {title}: {{percentage:3.0f}}% |{{bar:20}}| {{elapsed}}"
    with tqdm(total=1.0, initial=shares[-1], bar_format=layout, leave=False) as bar:
        bar.start_t -= _QUIET_SECONDS
        while not done.wait(0.5 if sys.stderr.isatty() else 30):
            bar.update(shares[-1] - bar.n) or bar.refresh()
