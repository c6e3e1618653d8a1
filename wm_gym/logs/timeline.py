"""What orders a clean log's rows: its runs, its time column, and the step between rows."""

import itertools
import math
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from wm_gym import _checks as check
from wm_gym._log_format import CLOCK_COLUMN, RUN_COLUMN, folded
from wm_gym.logs.reading.clock import Clock, are_numbers, resolution, time_cells, time_columns
from wm_gym.logs.reading.numbers import NumberReader
from wm_gym.logs.reading.reader import Chunk, LogReader
from wm_gym.logs.transitions import Links, run_starts

AUTO = "auto"
MAX_FAULTS = 0.05  # the share of a clean log's rows that may be unreadable
_SHORTEST_PERIOD = 0.1  # seconds. A quicker loop is taken to be a simulation, whose clock is `step`
_JITTER = 0.2  # of the period
_UNSTEADY = 0.1  # the share of the steps that may be off by more
_STAMP_NAMES = ("timestamp", "time stamp", "datetime", "date time", "time", "date")
_DOUBTFUL_NAMES = ("step", "t")  # these may as well be a sequence step or a temperature
_DATE = re.compile(r"'\d{1,4}[-./]\w{1,3}[-./]\d{2,4}")  # as a message quotes its cell
_TIME_OF_DAY = r" *\d\d?:"
_INSTANT = r" *(1\d{9}(\d{3}){0,3}([.,]\d+)?|([3-6]|7\d)\d{4}[.,]\d+) *$"


class Timeline(NamedTuple):
    """The fields of `LogModel`, how the rows follow each other, which have no time, and doubts."""

    time: str | None
    steps: tuple[float, float]
    run: str | None
    links: Links
    timeless: np.ndarray
    warnings: tuple[str, ...]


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
    is_loops = all(title in free for title in (RUN_COLUMN, "step", CLOCK_COLUMN))
    if run == AUTO:
        runs = (t for t in free if folded(t) == RUN_COLUMN)
        run = next((t for t in runs if is_loops or _counts_runs(reader, whole, t)), None)
    linked = np.ones(len(whole.lines), bool)
    if run is not None:
        linked = ~run_starts(reader.cells(whole, run), None)[0]
    warnings = _writers_warnings(reader, whole) if is_loops else ()

    def ordered_by(name: str) -> Timeline:
        if not (columns := time_columns(reader, name)):
            raise ValueError(f"{reader.name}: no column {name!r}{check.suggestions(name, free)}")
        cells = time_cells(reader, whole._replace(faults={}), columns)
        steps, empty = Clock(numbers).steps(cells)
        if len(cells.chunk.faults) > MAX_FAULTS * len(steps):
            raise ValueError(
                f"{reader.name}, {cells.chunk.first_fault()}; correct it, or name another time "
                "column or none (--time)"
            )
        unit = max(map(resolution, [cells.texts[k] for k in np.flatnonzero(~empty)[:1]]), default=0)
        limits = _limits(steps[linked], unit, max_gap, f"{reader.name}: the time column {name!r}")
        whole.faults.update(cells.chunk.faults)
        own = _period_warnings(steps[linked]) if name == CLOCK_COLUMN else ()
        return Timeline(name, limits, run, Links.of(linked, steps, limits), empty, warnings + own)

    links = Links(linked, linked)
    unordered = Timeline(None, (0.0, math.inf), run, links, np.zeros_like(linked), warnings)
    if time != AUTO:
        return ordered_by(time) if time else unordered
    candidates = _candidates(reader, whole, [t for t in free if t != run])
    if is_loops and _ran_in_real_time(reader, whole, numbers):
        candidates = itertools.chain([(CLOCK_COLUMN, False)], candidates)
    for name, certain in candidates:
        try:
            return ordered_by(name)
        except ValueError as error:
            if certain:
                raise
            if _DATE.search(str(error)):
                doubt = f"no gap can be seen, as the times can't be read: {error}"
                unordered = unordered._replace(warnings=(*warnings, doubt))
    return unordered


def _ran_in_real_time(reader: LogReader, whole: Chunk, numbers: NumberReader) -> bool:
    """For the log of a probe or a controller."""
    steps = np.diff(numbers.read(reader.cells(whole._replace(faults={}), CLOCK_COLUMN)))
    return bool(2 * np.sum(steps >= _SHORTEST_PERIOD) > len(steps))


def _period_warnings(steps: np.ndarray) -> tuple[str, ...]:
    steps = steps[np.isfinite(steps)]
    period = np.median(steps)
    unsteady = np.mean(abs(steps - period) > _JITTER * period)
    if unsteady <= _UNSTEADY:
        return ()
    low, high = np.quantile(steps, [0.05, 0.95])
    return (
        f"the loop has no steady period: {unsteady:.0%} of its steps are far from {period:.3g} s, "
        f"and they take from {low:.3g} to {high:.3g} s. A plant holds for one period, so fit a log "
        "that has one. If the loop is a simulation, give --time step",
    )


def _writers_warnings(reader: LogReader, whole: Chunk) -> tuple[str, ...]:
    """A loop names its run anew at each start, so a run that comes back has shared the file."""
    runs = [
        text for text, _ in itertools.groupby(filter(None, reader.cells(whole, RUN_COLUMN).texts))
    ]
    returns = len(runs) - len(set(runs))
    if returns <= 1:  # a row that was cut off may leave a name's first digits
        return ()
    finding = f"two loops wrote to the log at once: its runs take turns {returns:,} times"
    if returns > len(whole.lines) / 2:
        raise ValueError(f"{reader.name}: {finding}; sort its rows by run, and then by step")
    return (f"{finding}. If both drove one plant, each had moves that the other caused",)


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


def _candidates(reader: LogReader, whole: Chunk, titles: list[str]) -> Iterator[tuple[str, bool]]:
    """Time columns, the likeliest first, each with whether it can be nothing else."""
    width = len(reader.header)
    samples = {
        title: [text for text in whole.cells[k : 100 * width : width] if text.strip()][:9]
        for k, title in enumerate(reader.header)
        if title in titles
    }

    def mostly(pattern: str, title: str) -> bool:
        return 2 * sum(bool(re.match(pattern, t)) for t in samples[title]) > len(samples[title])

    by_stem = {_stem(title): title for title in reversed(titles)}
    if "date" in by_stem and "time" in by_stem and mostly(_TIME_OF_DAY, by_stem["time"]):
        by_stem["time"] = f"{by_stem['date']}+{by_stem['time']}"
    yield from ((by_stem[name], True) for name in _STAMP_NAMES if name in by_stem)
    stamps = [t for t in samples if mostly(r".*\d", t) and not are_numbers(samples[t])]
    for date, clock in itertools.pairwise(stamps):
        if mostly(_TIME_OF_DAY, clock) and not mostly(".*:", date):
            yield f"{date}+{clock}", False
    yield from ((t, False) for t in sorted(stamps, key=lambda t: -len(set(samples[t]))))
    yield from ((by_stem[name], False) for name in _DOUBTFUL_NAMES if name in by_stem)
    # Unix times and day numbers. A meter's total may look like them, but does not rise so evenly.
    if (first := reader.header[0]) in titles and mostly(_INSTANT, first):
        values = [float(t.replace(",", ".")) for t in whole.cells[::width] if re.match(_INSTANT, t)]
        steps = np.diff(values)
        if len(steps) and np.mean(abs(steps - np.median(steps)) <= np.median(steps) / 20) > 0.9:
            yield first, False


def _limits(
    steps: np.ndarray, unit: float, max_gap: float | None, what: str
) -> tuple[float, float]:
    """Within half a step for a regular log; else up to three times its longer steps.

    Stamps whose `unit` is as coarse as the polling may repeat or skip, and that is no break.
    """
    forward = steps[(steps > 0) & np.isfinite(steps)]
    if len(forward) <= 20 * (steps < 0).sum():
        raise ValueError(f"{what} does not keep rising; put the oldest row first, or use --time")
    usual = float(np.median(forward))
    regular = np.mean(abs(forward - usual) < usual / 2) >= 0.8
    longest = 1.5 * usual if regular else 3 * float(np.quantile(forward, 0.95))
    coarse = usual < 1.5 * unit
    if coarse and np.sum(abs(forward - 2 * unit) < unit / 2) > 1 + len(forward) / 1000:
        longest = max(longest, 2.5 * unit)
    if max_gap is not None:
        longest = check.number("max_gap", max_gap, usual, finite=False)
    if np.sum(steps == 0) > (1 + len(steps) / 1000 if coarse else len(steps) / 20):
        return 0.0, longest
    return usual / 2 if regular else min(usual * 1e-6, float(forward.min())), longest
