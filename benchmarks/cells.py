"""The cells and rows of the tables that the guard's benchmarks print."""

import statistics
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from wm_gym._files import write_text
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


def save_table(name: str, header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    """Print it, and write it to `results/tables`, from where the docs include it."""
    lines = [header, ["---"] * len(header), *rows]
    text = "".join(f"| {' | '.join(map(str, cells))} |\n" for cells in lines)
    print(text)
    write_text(Path(__file__).parent / f"results/{name}.md", text, overwrite=True)
