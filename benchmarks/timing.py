"""Timing a job beside its peer."""

import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

Job = Callable[[], Any]


class Result(NamedTuple):
    """One row of the report: a figure with its range over the repeats."""

    name: str
    detail: str
    value: float
    low: float
    high: float


def summary(name: str, detail: str, values: list[float]) -> Result:
    """The median and the range of repeated figures."""
    return Result(name, detail, statistics.median(values), min(values), max(values))


def seconds(job: Job) -> float:
    """The wall time of one call."""
    start = time.perf_counter()
    job()
    return time.perf_counter() - start


def ratio(name: str, top: Job, bottom: Job, steps: tuple[int, int], repeats: int) -> Result:
    """Time per step of `top` over that of `bottom`, interleaved, after one call to warm up."""
    top(), bottom()
    pairs = [(seconds(top) / steps[0], seconds(bottom) / steps[1]) for _ in range(repeats)]
    return paired(name, pairs)


def paired(name: str, pairs: Sequence[Sequence[float]]) -> Result:
    """The ratio of two times, each measured once in each pair."""
    first, second = (_duration(statistics.median(side)) for side in zip(*pairs, strict=True))
    return summary(name, f"{first} / {second}", [a / b for a, b in pairs])


def python(code: str, **options: Any) -> str:
    """The output of `code` in a new process."""
    command = [sys.executable, "-c", code]
    return subprocess.run(command, check=True, capture_output=True, text=True, **options).stdout


def _duration(value: float) -> str:
    scale, unit = next(
        pair
        for pair in ((1e9, "ns"), (1e6, "µs"), (1e3, "ms"), (1, "s"))
        if value * pair[0] < 999.5
    )
    return f"{value * scale:.3g} {unit}"
