"""What orders a clean log's rows: its runs, its time column, and the step between rows."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from wm_gym import _checks as check
from wm_gym.logs.clock import Clock, time_cells, time_columns
from wm_gym.logs.model import RUN_COLUMN
from wm_gym.logs.numbers import NumberReader
from wm_gym.logs.reader import Chunk, LogReader, folded
from wm_gym.logs.transitions import run_starts, within

AUTO = "auto"
_STAMP_NAMES = ("timestamp", "time stamp", "datetime", "date time", "time", "date")
_DOUBTFUL_NAMES = ("step", "t")  # these may as well be a sequence step or a temperature


class Timeline(NamedTuple):
    """The fields of `LogModel`, and which rows directly follow the row before."""

    time: str | None
    steps: tuple[float, float]
    run: str | None
    linked: np.ndarray


def find_timeline(
    reader: LogReader,
    whole: Chunk,
    numbers: NumberReader,
    used: Sequence[str],
    time: str | None,
    run: str | None,
    max_gap: float | None,
) -> Timeline:
    """Take the columns as given, or with `AUTO` choose among those that are not `used`."""
    free = [title for title in reader.header if folded(title) not in map(folded, used)]
    if run == AUTO:
        run = next(
            (t for t in free if folded(t) == RUN_COLUMN and _counts_runs(reader, whole, t)), None
        )
    linked = np.ones(len(whole.lines), bool)
    if run is not None:
        linked = ~run_starts(reader.cells(whole, run), None)[0]

    for name in _candidates(reader, whole, free) if time == AUTO else [time] if time else []:
        if not (columns := time_columns(reader, name)):
            raise ValueError(f"{reader.name}: no column {name!r}{check.suggestions(name, free)}")
        doubtful = time == AUTO and _stem(name) in _DOUBTFUL_NAMES
        try:
            steps, _ = Clock(numbers).steps(time_cells(reader, whole, columns))
            limits = _limits(steps[linked], max_gap, f"{reader.name}: the time column {name!r}")
        except ValueError:
            if not doubtful:
                raise
        else:
            return Timeline(name, limits, run, linked & within(steps, limits))
    return Timeline(None, (0.0, math.inf), run, linked)


def _counts_runs(reader: LogReader, whole: Chunk, title: str) -> bool:
    """Whether a column names long runs that never recur, and so is no "running" flag."""
    cells = reader.cells(whole, title)
    count = 1 + run_starts(cells, None)[0].sum()
    return bool(
        count <= len({folded(text) for text in set(cells.texts)} - {""}) <= len(whole.lines) / 5
    )


def _stem(title: str) -> str:
    """A title without its unit or zone."""
    words = folded(title.translate(str.maketrans("_/[", "  (")).partition("(")[0])
    return "timestamp" if words.startswith("timestamp") else words.removesuffix(" utc")


def _candidates(reader: LogReader, whole: Chunk, titles: list[str]) -> list[str]:
    by_stem = {_stem(title): title for title in reversed(titles)}
    if "date" in by_stem and "time" in by_stem:
        clock = next(filter(None, reader.cells(whole, by_stem["time"]).texts), "")
        if 0 < clock.find(":") <= 2:  # a time of day, with no date of its own
            by_stem["time"] = f"{by_stem['date']}+{by_stem['time']}"
    return [by_stem[name] for name in _STAMP_NAMES + _DOUBTFUL_NAMES if name in by_stem]


def _limits(steps: np.ndarray, max_gap: float | None, what: str) -> tuple[float, float]:
    """Within half a step for a regular log; else up to three times its longer steps."""
    forward = steps[(steps > 0) & np.isfinite(steps)]
    if len(forward) <= 20 * (steps < 0).sum():
        raise ValueError(f"{what} does not keep rising; put the oldest row first, or use --time")
    usual = float(np.median(forward))
    regular = np.mean(abs(forward - usual) < usual / 2) >= 0.8
    longest = 1.5 * usual if regular else 3 * float(np.quantile(forward, 0.95))
    if max_gap is not None:
        longest = check.number("max_gap", max_gap, usual, finite=False)
    if np.mean(steps == 0) > 0.05:  # stamps that are coarser than the sampling repeat
        return 0.0, longest
    return usual / 2 if regular else min(usual * 1e-6, float(forward.min())), longest
