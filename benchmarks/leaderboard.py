"""Rebuild the leaderboard: python benchmarks/leaderboard.py [--scheduler ADDRESS]

Suite v3 ranks all shipped policies and the paper's: as they are, and, if they have no countdown,
under the detector that `exploit` finds better for them. A row's label is what follows `wm-gym rank`
to give it. The script replaces the results, the package's copy of the rows, and the tables of
benchmarks/README.md. The last of those is each such policy's harm under audits.

A shipped agent that is the median of several seeds gets the others' figures from results/training.
"""

import argparse
import json
import re
import runpy
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from wm_gym import SensingNode
from wm_gym._defaults import MTBFA, PAPER_POLICY, PENDULUM
from wm_gym._files import to_json, write_text
from wm_gym._specs import zoo_files
from wm_gym.evaluation import (
    SUITES,
    Agent,
    benchmark,
    exploit,
    load_policy,
    run_suite,
    standings,
    write_report,
)
from wm_gym.evaluation.reports import board
from wm_gym.evaluation.running.intervals import estimate
from wm_gym.evaluation.standings import seed_figures
from wm_gym.ids import RANKED, VARIED, make_settings

HERE = Path(__file__).parent
NETWORK = "WatermarkNetworkRanked-v1"
UNDER_COUNTDOWNS = "network|countdown|best-bets|ranked|swing-up"
AUDITS: dict[str, Any] = {
    "mtbfa": MTBFA,
    "runs": 1000,
    "horizon": 5000,
    "attack_start": 2000,
    "audit_rate": 0.01,
}


def markdown(header: Sequence[str], lines: Sequence[Sequence[str]]) -> str:
    """A table."""
    return "".join(f"| {' | '.join(row)} |\n" for row in (header, ["---"] * len(header), *lines))


def sections(result: dict[str, Any]) -> str:
    """A table for each task, and the method."""
    parts = []
    for section in board.tables(result):
        table = markdown(
            board.header(section), [board.cells(row, section) for row in section["rows"]]
        )
        parts.append(f"## {section['title']}\n\n{board.optimum_sentence(section)}\n\n{table}")
    parts.append("## Method\n\n" + "\n\n".join(board.method(result)) + "\n")
    return "\n".join(parts)


def all_tasks(result: dict[str, Any]) -> str:
    """The first table."""
    table, explanation = board.overview(result)
    return f"{markdown(table.header, table.rows)}\n{explanation.words}\n"


def on_plants_that_vary() -> dict[str, Any]:
    """The rows of that task that are no file of its own."""
    names = ("zoo:countdown", "threshold:3,beta=0.2")
    agents = {f"{name} --env {VARIED}": Agent(name, env=VARIED) for name in names}
    return agents | runpy.run_path(str(HERE / "varied.py"))["shipped_agents"]()


def completed(result: dict[str, Any]) -> dict[str, Any]:
    """Suite v3's result in the order of the ids, with the seeds and the bounds."""
    by_task = {section["task"]: section for section in result["sections"]}
    result = result | {"sections": [by_task[env_id] for env_id in (*RANKED, PENDULUM)]}
    for section in result["sections"]:
        for row in section["rows"]:
            if "ppo-ranked" in row["policy"]:
                name = row["policy"].removeprefix("zoo:").replace(" with ", "-")
                sweep = json.loads((HERE / "results/training" / f"{name}.json").read_text("utf-8"))
                row |= seed_figures(sweep["agents"])
    least_cost = runpy.run_path(str(HERE / "network_bound.py"))["least_cost"]
    by_task[NETWORK]["bound"] = least_cost(make_settings({"env": NETWORK}))
    by_task[PENDULUM]["bound"] = 0.0  # none of its three parts is negative
    return result


def audits(agents: dict[str, Agent], trained: Sequence[str]) -> str:
    """The harm that audits leave to the attackers who see the true state."""
    attackers = {name: SUITES["v1"].attackers[name] for name in ("shadow", "pausing", "bias")}
    attackers |= {name: name for name in trained if "informed" in name}
    lines = []
    for label, agent in agents.items():
        rows = benchmark(agent, attackers, **AUDITS)
        lines.append([label, *(f"{estimate(row, 'harm'):,.0f}" for row in rows)])
    return markdown(["policy", *attackers], lines)


def under_its_cusum(name: str) -> tuple[str, Agent]:
    """A policy with the detector that suits it, and what makes `wm-gym rank` take that."""
    if load_policy(name, SensingNode())._has_detector:
        return name, Agent(name)
    detector = exploit(name)["detector"]
    return f"{name} --detector {detector}", Agent(name, detector=detector)


def with_tables(page: str, *tables: str) -> str:
    """The page, with the tables in its marked places."""
    remaining = iter(tables)
    marked = r"(?s)(<!-- table -->\n).*?(<!-- end -->)"
    return re.sub(marked, lambda found: found[1] + next(remaining) + found[2], page)


def main() -> None:
    """Run the suite, and store the results."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scheduler")
    scheduler = parser.parse_args().scheduler
    names = [f"zoo:{name}" for name in zoo_files()]
    attackers = [name for name in names if name.startswith("zoo:attacker")]
    names += [PAPER_POLICY, "optimal", "swing-up", "swing-up:0.53"]
    policies: dict[str, Any] = {name: name for name in names if name not in attackers}

    classic = dict(under_its_cusum(k) for k in policies if not re.search(UNDER_COUNTDOWNS, k))
    policies |= classic | on_plants_that_vary()
    out = HERE / "results" / "leaderboard"
    v3 = completed(run_suite(policies, "v3", out=out, overwrite=True, scheduler=scheduler))

    write_report(v3, out, overwrite=True)
    write_text(standings.FILE, to_json(v3), overwrite=True)
    page = HERE / "README.md"
    tables = all_tasks(v3), sections(v3), audits(classic, attackers)
    write_text(page, with_tables(page.read_text("utf-8"), *tables), overwrite=True)


if __name__ == "__main__":
    main()
