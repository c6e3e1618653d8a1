"""The shipped policies' rows on the ranked tasks. `benchmarks/leaderboard.py` writes them."""

import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from wm_gym._defaults import GUARD
from wm_gym._files import read_json
from wm_gym.envs.task import Task
from wm_gym.evaluation.running.intervals import Estimate
from wm_gym.evaluation.running.rows import Row
from wm_gym.tasks import ranked_id_of
from wm_gym.theory.countdown import Prices

FILE = Path(__file__).with_name("standings.json")
_TIE = 1e-5


def shipped() -> dict[str, Any]:
    """The result of suite v3 for all shipped policies."""
    return read_json(FILE, "results", (2,))


def shipped_rows(task: Task) -> list[Row]:
    """Those of this very task, the best first. Another task than the ranked ones has none."""
    return rows_on(ranked_id_of(task))


def rows_on(env_id: str | None) -> list[Row]:
    """Likewise, by the task's id."""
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
