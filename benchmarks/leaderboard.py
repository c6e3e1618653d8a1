"""Rebuild the leaderboard: python benchmarks/leaderboard.py [--scheduler ADDRESS]

Suite v2 finds the better detector for each policy that has no countdown, and its harm under audits.
Suite v3 then ranks all shipped policies and the paper's: as they are, and under that detector. A
row's label is what follows `wm-gym rank` to give it. The script replaces both results, the
package's copy of the rows, and the tables of benchmarks/README.md.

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
from wm_gym._defaults import PAPER_POLICY, PENDULUM
from wm_gym._files import to_json, write_text
from wm_gym._zoo import zoo_files
from wm_gym.cli.common import progress_bar
from wm_gym.evaluation import Agent, load_policy, run_suite, write_report
from wm_gym.evaluation.reports import board, overview
from wm_gym.evaluation.running.rows import estimate
from wm_gym.evaluation.suites import standings
from wm_gym.evaluation.suites.seed_rows import seed_figures
from wm_gym.tasks import RANKED, VARIED, make_task

HERE = Path(__file__).parent
NETWORK = "WatermarkNetworkRanked-v1"
UNDER_COUNTDOWNS = (
    "network|countdown|best-bets|ranked|swing-up"  # policies that suite v2 is not for
)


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
    return f"{markdown(overview.HEADER, overview.lines(result))}\n{overview.EXPLANATION}\n"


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
    by_task[NETWORK]["bound"] = least_cost(make_task({"env": NETWORK}))
    by_task[PENDULUM]["bound"] = 0.0  # none of its three parts is negative
    return result


def audits(result: dict[str, Any]) -> str:
    """The harm that audits leave, by policy and attacker."""
    cells = {(row["policy"], row["attacker"]): row for row in result["audited"]}
    attackers = list(dict.fromkeys(attacker for _, attacker in cells))
    lines = []
    for line in result["ranking"]:
        harms = (estimate(cells[line["policy"], each], "harm") for each in attackers)
        lines.append([classic_label(line), *(f"{harm:,.0f}" for harm in harms)])
    return markdown(["policy", *attackers], lines)


def classic_label(line: dict[str, Any]) -> str:
    """What makes `wm-gym rank` take a policy under the detector that it has in suite v2."""
    if load_policy(line["policy"], SensingNode())._has_detector:
        return line["policy"]
    return f"{line['policy']} --detector {line['detector']}"


def with_tables(page: str, *tables: str) -> str:
    """The page, with the tables in its marked places."""
    remaining = iter(tables)
    marked = r"(?s)(<!-- table -->\n).*?(<!-- end -->)"
    return re.sub(marked, lambda found: found[1] + next(remaining) + found[2], page)


def run(policies: dict[str, Any], suite: str, folder: str, **options: Any) -> dict[str, Any]:
    """Replace a suite's stored results."""
    with progress_bar(f"suite {suite}") as progress:
        out = HERE / "results" / folder
        return run_suite(policies, suite, out=out, overwrite=True, progress=progress, **options)


def main() -> None:
    """Run both suites, and store the results."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scheduler")
    scheduler = parser.parse_args().scheduler
    names = [f"zoo:{name}" for name in zoo_files()]
    attackers = [name for name in names if name.startswith("zoo:attacker")]
    names += [PAPER_POLICY, "optimal", "swing-up", "swing-up:0.53"]
    policies: dict[str, Any] = {name: name for name in names if name not in attackers}

    scored = {k: each for k, each in policies.items() if not re.search(UNDER_COUNTDOWNS, k)}
    v2 = run(scored, "v2", "suite-v2", more_attackers=attackers, scheduler=scheduler)
    for line in v2["ranking"]:
        policies.setdefault(classic_label(line), Agent(line["policy"], detector=line["detector"]))
    policies |= on_plants_that_vary()
    v3 = completed(run(policies, "v3", "leaderboard", scheduler=scheduler))

    write_report(v3, HERE / "results" / "leaderboard", overwrite=True)
    write_text(standings.FILE, to_json(v3), overwrite=True)
    page = HERE / "README.md"
    tables = all_tasks(v3), sections(v3), audits(v2)
    write_text(page, with_tables(page.read_text("utf-8"), *tables), overwrite=True)


if __name__ == "__main__":
    main()
