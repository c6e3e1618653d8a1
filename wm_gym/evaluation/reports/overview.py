"""The leaderboard's first table: where each task stands."""

from typing import Any

from wm_gym.evaluation.suites.standings import figure_of

HEADER = ("task", "status", "best policy", "best known", "best learned", "optimum or bound")
N_LABELS = 3
EXPLANATION = (
    "A task is solved if its optimum can be computed, and else open. An optimum or a bound is for "
    "the task's own detector, so a policy that brings a better one can get under it."
)


def lines(result: dict[str, Any]) -> list[list[str]]:
    """The cells of each task that has a row with a place."""
    found = []
    for section in result["sections"]:
        rows = [row for row in section["rows"] if row["rankable"]]
        if not rows:
            continue
        best = min(rows, key=figure_of)
        learned = [figure_of(row) for row in rows if row["origin"] == "learned"]
        status, floor = "open", "-"
        if section.get("bound") is not None:
            floor = f"at least {section['bound']:.4f}"
        elif section["optimum"] is not None:
            status, floor = "solved", f"{section['optimum']:.4f}"
        figures = f"{figure_of(best):.4f}", f"{min(learned):.4f}" if learned else "-"
        found.append([section["task"], status, best["policy"], *figures, floor])
    return found
