"""Agents that differ only in their training seeds, as one row of a leaderboard."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from wm_gym.evaluation.running import intervals
from wm_gym.evaluation.running.intervals import Estimate
from wm_gym.evaluation.running.rows import Row
from wm_gym.evaluation.suites.standings import figure_of


def seeds_in(label: str, entry: Any) -> Sequence[Any]:
    """The agents of an entry. A list is one of seeds, unless it is a policy's table."""
    if not isinstance(entry, list | tuple):
        return [entry]
    if not entry:
        raise ValueError(f"{label}: a list of seeds needs an agent")
    first = entry[0]
    is_table = isinstance(first, list | tuple | np.ndarray) and np.ndim(first) == 1
    return [entry] if is_table else entry


def as_one_row(rows: Sequence[Row]) -> Row:
    """That of the median seed, with what the others add to it."""
    if len(rows) == 1:
        return rows[0]
    row = sorted(rows, key=figure_of)[len(rows) // 2] | seed_figures(rows)
    row["at_least"] = any(each["at_least"] for each in rows)
    row["rankable"] = all(each["rankable"] for each in rows)
    row["notes"] = list(dict.fromkeys(note for each in rows for note in each["notes"]))
    failed = (each for each in rows if any(attack["outlasts"] for attack in each["attacks"]))
    row["attacks"] = next(failed, row)["attacks"]  # so that no seed's failure is hidden
    if len({each["origin"] for each in rows}) > 1:
        row["origin"] = None
    row.pop("steps", None)
    if all("steps" in each for each in rows):
        row["steps"] = max(each["steps"] for each in rows)
    return row


def seed_figures(rows: Sequence[Row]) -> Row:
    """The keys that only a row of several seeds has."""
    figures = [figure_of(row) for row in rows]
    return {
        "seeds": len(rows),
        "median_interval": list(median_of(rows)[1:]),
        "worst_seed": max(figures),
        "by_seed": figures,
    }


def median_of(rows: Sequence[Row]) -> Estimate:
    """Of the rows' overheads or totals. Where those are simulated, it allows for that too."""
    ends = []
    for row in rows:
        interval = row.get("total_interval") or row.get("overhead_interval")
        ends.append([figure_of(row), *(interval or [figure_of(row)] * 2)])
    values, lows, highs = np.nan_to_num(np.array(ends, float), nan=np.inf, posinf=np.inf).T
    return Estimate(
        intervals.median(values).value, intervals.median(lows).low, intervals.median(highs).high
    )
