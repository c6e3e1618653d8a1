"""The shipped policies' figures on the ranked tasks. `benchmarks/standings.py` writes them."""

import math
from pathlib import Path
from typing import Any

from wm_gym._files import read_json
from wm_gym.envs.task import Task
from wm_gym.tasks import make_task

FILE = Path(__file__).with_name("standings.json")


def shipped_rows(task: Task) -> list[dict[str, Any]]:
    """Each has a `policy`, its `detector` and its `figure`. Another task than those has none."""
    if task.audit_rate:
        return []
    for env_id, rows in read_json(FILE, "standings", (1,))["tasks"].items():
        ranked = make_task({"env": env_id})
        if ranked.layout == task.layout and ranked.mdp._identity() == task.mdp._identity():
            return [row | {"figure": _number(row["figure"])} for row in rows]
    return []


def _number(figure: float | None) -> float:
    return math.inf if figure is None else figure
