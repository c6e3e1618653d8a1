"""Rebuild the leaderboard: python benchmarks/leaderboard.py [--scheduler ADDRESS]

It runs suite v2 on the shipped policies and the paper's, with the trained attackers added, replaces
the results in benchmarks/results/leaderboard, and rewrites the tables of benchmarks/README.md.
"""

import argparse
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from wm_gym._files import write_text
from wm_gym._zoo import zoo_files
from wm_gym.cli.common import progress_bar
from wm_gym.evaluation import Agent, run_suite
from wm_gym.evaluation.reports import verdict
from wm_gym.evaluation.running.rows import estimate

HERE = Path(__file__).parent
PAPER = "threshold:3,beta=0.05"
OTHER_BOARDS = "network|countdown|best-bets"  # policies that suite v2 is not for


def markdown(header: Sequence[str], lines: Sequence[Sequence[str]]) -> str:
    """A table."""
    return "".join(f"| {' | '.join(row)} |\n" for row in (header, ["---"] * len(header), *lines))


def ranking(result: dict[str, Any]) -> str:
    """The ranked table, and its method."""
    table = markdown(verdict.RANKING_HEADER, verdict.ranking_cells(result))
    return f"{table}\n{verdict.ranking_method(result)}\n"


def audits(result: dict[str, Any]) -> str:
    """The harm that audits leave, by policy and attacker."""
    cells = {(row["policy"], row["attacker"]): row for row in result["audited"]}
    attackers = list(dict.fromkeys(attacker for _, attacker in cells))
    lines = [
        [name, *(format(estimate(cells[name, each], "harm"), ",.0f") for each in attackers)]
        for name in (line["policy"] for line in result["ranking"])
    ]
    return markdown(["policy", *attackers], lines)


def with_tables(page: str, result: dict[str, Any]) -> str:
    """The page, with the result in its two marked places."""
    tables = iter([ranking(result), audits(result)])
    marked = r"(?s)(<!-- table -->\n).*?(<!-- end -->)"
    return re.sub(marked, lambda found: found[1] + next(tables) + found[2], page)


def main() -> None:
    """Run the suite, and store the results."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scheduler")
    policies: dict[str, Any] = {
        name: f"zoo:{name}" for name in zoo_files() if not re.search(OTHER_BOARDS, name)
    }
    attackers = {name: policies.pop(name) for name in list(policies) if name.startswith("attacker")}
    policies |= {"paper": PAPER, "paper, as published": Agent(PAPER, detector="glr")}
    with progress_bar("leaderboard") as progress:
        result = run_suite(
            policies | {"optimal": "optimal"},
            "v2",
            more_attackers=attackers,
            out=HERE / "results" / "leaderboard",
            scheduler=parser.parse_args().scheduler,
            overwrite=True,
            progress=progress,
        )
    page = HERE / "README.md"
    write_text(page, with_tables(page.read_text("utf-8"), result), overwrite=True)


if __name__ == "__main__":
    main()
