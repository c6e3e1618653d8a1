"""The cells and rows of the tables in `results/`."""

import statistics
from collections.abc import Iterable, Sequence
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


def line(*cells: Any) -> str:
    """A row of a Markdown table."""
    return f"| {' | '.join(map(str, cells))} |"


def save_table(name: str, lines: Iterable[str]) -> None:
    """Print these rows, and put them in place of those in `results/NAME.md`.

    That file keeps its header and its words on the method. The site shows it.
    """
    path, rows = Path(__file__).parent / f"results/{name}.md", "\n".join(lines)
    print(rows, flush=True)
    table, method = path.read_text("utf-8").split("\n\n", 1)
    write_text(path, "\n".join([*table.splitlines()[:2], rows, "", method]), overwrite=True)


def ratio_line(ratio: timing.Result) -> str:
    """For a time beside its peer's."""
    spread = f"{ratio.low:.3g} to {ratio.high:.3g}" if ratio.low < ratio.high else "one run"
    return line(ratio.name, ratio.detail, f"{ratio.value:.3g}", spread)
