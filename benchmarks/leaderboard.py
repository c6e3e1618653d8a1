"""Rebuild the leaderboard: python benchmarks/leaderboard.py [--scheduler ADDRESS]

It runs suite v1 on the shipped policies, with the trained attackers added, replaces the results in
benchmarks/results/leaderboard, and rewrites the tables of benchmarks/README.md.
"""

import argparse
import math
import re
from pathlib import Path
from typing import Any

from wm_gym._files import write_text
from wm_gym.cli.common import progress_bar
from wm_gym.evaluation import run_suite
from wm_gym.evaluation.running.rows import estimate

HERE = Path(__file__).parent
AGENTS = HERE.parent / "agents"


def tables(result: dict[str, Any]) -> str:
    """The leaderboard in Markdown."""
    cells: dict[Any, Any] = {(r["policy"], r["detector"], r["attacker"]): r for r in result["rows"]}
    policies = sorted(
        result["policies"], key=lambda p: cells[p, "watermark", "spoof"]["mean_delay"]
    )

    def delay(*key: str) -> str:
        if key not in cells:
            return ""
        row = cells[key]
        if row["missed"] >= 0.05:
            return f"**{row['missed']:.0%} missed**"
        margin = math.ceil(row["mean_delay_interval"][1] - row["mean_delay"])
        return f"{row['mean_delay']:,.0f} ± {margin}"

    def table(title: str, header: list[str], lines: list[list[str]]) -> str:
        rows = [["policy", *header], ["---"] * (1 + len(header))]
        rows += [[name, *line] for name, line in zip(policies, lines, strict=True) if any(line)]
        return f"### {title}\n\n" + "".join(f"| {' | '.join(row)} |\n" for row in rows)

    detectors, attackers = list(result["detectors"]), list(result["attackers"])
    spoofed = [
        [format(estimate(cells[p, "watermark", "spoof"], "control_loss"), ".4f")]
        + [delay(p, d, "spoof") for d in detectors]
        for p in policies
    ]
    parts = [table("Mean delay against `spoof`", ["control loss", *detectors], spoofed)]
    for detector in ("watermark", "minimax", "combined"):
        lines = [[delay(p, detector, a) for a in attackers[1:]] for p in policies]
        parts.append(table(f"The other attackers, under `{detector}`", attackers[1:], lines))
    return "\n".join(parts)


def main() -> None:
    """Run the suite, and store the results."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scheduler")
    scheduler = parser.parse_args().scheduler
    policies: dict[str, Any] = {"optimal": "optimal", "paper": "threshold:3,beta=0.05"}
    policies |= {path.stem: path for path in sorted(AGENTS.glob("*/*.json"))}
    attackers = {name: policies.pop(name) for name in list(policies) if name.startswith("attacker")}
    with progress_bar("leaderboard") as progress:
        result = run_suite(
            policies,
            "v1",
            more_attackers=attackers,
            out=HERE / "results" / "leaderboard",
            scheduler=scheduler,
            overwrite=True,
            progress=progress,
        )
    page = HERE / "README.md"
    old = re.compile(r"^### .*?(?=^## )", re.MULTILINE | re.DOTALL)
    text = old.sub(lambda _: tables(result) + "\n", page.read_text(encoding="utf-8"), count=1)
    write_text(page, text, overwrite=True)


if __name__ == "__main__":
    main()
