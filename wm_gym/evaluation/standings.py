"""A leaderboard's rows: the shipped ones, their places, and several seeds as one row."""

import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from wm_gym._defaults import GUARD
from wm_gym._files import read_json
from wm_gym.evaluation.running import intervals
from wm_gym.evaluation.running.intervals import Estimate, Row
from wm_gym.theory.countdown import Prices

FILE = Path(__file__).with_name("standings.json")
_TIE = 1e-5


def shipped() -> dict[str, Any]:
    """The result of suite v3 for all shipped policies."""
    return read_json(FILE, "results", (2,))


def rows_on(env_id: str | None) -> list[Row]:
    """The shipped rows of a ranked id, the best first."""
    for section in shipped()["sections"]:
        if section["task"] == env_id:
            return section["rows"]
    return []


def figure_of(row: Row) -> float:
    """A row's overhead or total. JSON has null for infinity."""
    figure = row["total"] if "total" in row else row["overhead"]
    return math.inf if figure is None else figure


def prices_of(row: Row) -> Prices:
    """A row that names none has the default ones."""
    return Prices(**{name: row[name] for name in Prices._fields if name in row})


def place_among(others: Iterable[float], figure: float) -> int:
    """Ties share a place."""
    return 1 + sum(other < figure - _TIE for other in others)


def places(others: Sequence[float], figure: Estimate) -> Row:
    """The `place` and its interval; with no others, there is none."""
    if not others:
        return {"place": None}
    place, *ends = (place_among(others, each) for each in figure)
    return {"place": place, "place_interval": ends}


def is_classic(detector: str) -> bool:
    """Whether a detector of this name has no countdown. Its rows have a table of their own."""
    return not any(part.startswith(("countdown", GUARD)) for part in detector.split("+"))


def rivals(rows: Sequence[Row], detector: str) -> list[float]:
    """The figures that compete for the places in this detector's table."""
    same_table = (row for row in rows if is_classic(row["detector"]) == is_classic(detector))
    return [figure_of(row) for row in same_table if row["rankable"]]


def in_order(rows: Sequence[Row]) -> list[Row]:
    """The rows by table and place. Those that can have no place come last in their table."""
    placed = []
    for row in rows:
        place = place_among(rivals(rows, row["detector"]), figure_of(row))
        placed.append(row | {"place": place if row["rankable"] else None})
    return sorted(placed, key=_position)


def _position(row: Row) -> tuple[bool, float, float]:
    return is_classic(row["detector"]), row["place"] or math.inf, row.get("control_loss", 0.0)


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
