"""Rank the shipped policies, for the `place` of `rank`: python benchmarks/standings.py

Each policy stands under its own detector. For the node, those are in the leaderboard's results.
"""

import json
from pathlib import Path
from typing import Any

from wm_gym._defaults import PAPER_POLICY
from wm_gym._files import to_json, write_text
from wm_gym.evaluation import rank
from wm_gym.evaluation.suites.standings import FILE
from wm_gym.tasks import RANKED
from wm_gym.theory.countdown import overhead

LEADERBOARD = Path(__file__).parent / "results" / "leaderboard" / "results.json"
NODE, TANK, INVENTORY, NETWORK = RANKED
UNDER_COUNTDOWNS = {
    NODE: ["zoo:best-bets", "zoo:countdown"],
    TANK: ["zoo:best-bets-tank", "zoo:countdown-tank"],
    INVENTORY: ["zoo:best-bets-inventory", "zoo:countdown-inventory"],
    NETWORK: ["zoo:ppo-network"],
}


def ranked_row(policy: str, env_id: str) -> dict[str, Any]:
    """A policy's row, from `rank`."""
    found = rank(policy, env=env_id)
    figure = found["total"] if "total" in found else found["overhead"]
    return {"policy": policy, "detector": found["detector"], "figure": round(figure, 6)}


def scored_rows() -> list[dict[str, Any]]:
    """The rows of suite v2 that have a score."""
    rows = []
    for line in json.loads(LEADERBOARD.read_text("utf-8"))["ranking"]:
        if line["rank"] is None or line["policy"] == "optimal":
            continue
        policy = PAPER_POLICY if line["policy"] == "paper" else f"zoo:{line['policy']}"
        figure = None
        if line["score"] is not None:
            figure = overhead(line["control_loss"], line["late_worst_delay"], 1 / line["mtbfa"])
            figure = round(figure, 6)
        rows.append({"policy": policy, "detector": line["detector"], "figure": figure})
    return rows


def main() -> None:
    """Replace the file."""
    tasks = {}
    for env_id, policies in UNDER_COUNTDOWNS.items():
        tasks[env_id] = [ranked_row(policy, env_id) for policy in policies]
    tasks[NODE] += scored_rows()
    write_text(FILE, to_json({"format": 1, "tasks": tasks}), overwrite=True)


if __name__ == "__main__":
    main()
