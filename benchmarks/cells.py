"""The cells and rows of the tables that the guard's benchmarks print."""

import statistics
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import timing
from numpy.typing import ArrayLike

from wm_gym._files import write_text
from wm_gym.evaluation.running import intervals


def mean(values: ArrayLike, spec: str = ".1f") -> str:
    found = intervals.mean(np.array(values))
    return f"{found.value:{spec}} ± {found.high - found.value:{spec}}"


def span(values: Sequence[float]) -> str:
    """The median, and the range."""
    low, middle, high = (f"{each(values):,.0f}" for each in (min, statistics.median, max))
    return middle if low == high else f"{middle} ({low} to {high})"


def row(*cells: Any) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def save_table(name: str, header: Sequence[str], rows: Sequence[Sequence[Any]], note: str) -> None:
    """Print a table and its method, and write them to `results/`, for the docs to include."""
    lines = [header, ["---"] * len(header), *rows]
    table = "".join(f"| {' | '.join(map(str, cells))} |\n" for cells in lines)
    text = f"{table}\n{note} From `benchmarks/{Path(sys.argv[0]).name}`.\n"
    print(text)
    write_text(Path(__file__).parent / f"results/{name}.md", text, overwrite=True)


def save_ratios(name: str, ratios: Sequence[timing.Result], note: str) -> None:
    """Likewise, for times beside their peers'."""
    rows = []
    for each in ratios:
        spread = f"{each.low:.3g} to {each.high:.3g}" if each.low < each.high else "one run"
        rows.append([each.name, each.detail, f"{each.value:.3g}", spread])
    save_table(name, ["Measure", "Per step, or in all", "Result", "Range"], rows, note)
