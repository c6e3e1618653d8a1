"""The cells and rows of the tables that the guard's benchmarks print."""

import statistics
from collections.abc import Sequence
from typing import Any

import numpy as np

from wm_gym.evaluation.running import intervals


def mean(values: Sequence[Any], spec: str = ".1f") -> str:
    found = intervals.mean(np.array(values))
    return f"{found.value:{spec}} ± {found.high - found.value:{spec}}"


def span(values: Sequence[float]) -> str:
    """The median, and the range."""
    low, middle, high = (f"{each(values):,.0f}" for each in (min, statistics.median, max))
    return middle if low == high else f"{middle} ({low} to {high})"


def row(*cells: Any) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)
