"""The shipped policies' rows on the ranked tasks. `benchmarks/leaderboard.py` writes them."""

import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from wm_gym._files import read_json
from wm_gym.envs.task import Task
from wm_gym.evaluation.running.rows import Row
from wm_gym.tasks import ranked_id_of

FILE = Path(__file__).with_name("standings.json")
_TIE = 1e-5


def shipped() -> dict[str, Any]:
    """The result of suite v3 for all shipped policies."""
    return read_json(FILE, "results", (2,))


def shipped_rows(task: Task) -> list[Row]:
    """Those of this very task, the best first. Another task than the ranked ones has none."""
    env_id = ranked_id_of(task)
    for section in shipped()["sections"]:
        if section["task"] == env_id:
            return section["rows"]
    return []


def figure_of(row: Row) -> float:
    """A row's overhead or total. JSON has null for infinity."""
    figure = row["total"] if "total" in row else row["overhead"]
    return math.inf if figure is None else figure


def place_among(others: Iterable[float], figure: float) -> int:
    """Ties share a place."""
    return 1 + sum(other < figure - _TIE for other in others)


def in_order(rows: Sequence[Row]) -> list[Row]:
    """The rows with their places among each other. Those that can have none come last."""
    figures = [figure_of(row) for row in rows if row["rankable"]]
    placed = []
    for row in rows:
        place = place_among(figures, figure_of(row)) if row["rankable"] else None
        placed.append(row | {"place": place})
    return sorted(placed, key=lambda row: (row["place"] or math.inf, row["control_loss"]))
