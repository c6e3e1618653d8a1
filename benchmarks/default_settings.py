"""SB3 with every setting at its default: python benchmarks/default_settings.py [ROW ...]

A row is `TASK/ALGORITHM`, or a task for all of its rows. It trains the seeds 0 to 4 of the named
rows, or of all, and replaces them in results/training/default-settings.json. Then it writes
results/sb3-*.md.
"""

import json
import sys
import time
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
import stable_baselines3
import torch
from cells import save_table

from wm_gym import FiniteMDP, Policy
from wm_gym._defaults import MTBFA, PAPER_POLICY
from wm_gym._files import to_json, write_text
from wm_gym.evaluation import Estimate, benchmark, rank
from wm_gym.evaluation.sweep import Sweep
from wm_gym.ids import make_settings
from wm_gym.theory.countdown import Game

RESULTS = Path(__file__).parent / "results" / "training" / "default-settings.json"
SEEDS = range(5)
PLAIN_KEYS = ("control_loss", "mean_delay", "mean_delay_interval", "missed")
DISCRETE = ("PPO", "DQN", "A2C")
WITH_GREEDY = (*DISCRETE, "greedy")


def battery(levels: int = 25) -> FiniteMDP:
    """It drains, rests or charges, with noise. Charging costs, and so does a level far from 15."""
    level = np.arange(levels)
    distances = level - level[:, None, None] - np.array([-1.5, -0.3, 1.2])[:, None]
    kernel = np.exp(-(distances**2) / 2) * (abs(level - level[:, None, None]) <= 4)
    cost = 0.5 * abs(level[:, None] - 15) + np.array([0.0, 0.5, 2.0])
    return FiniteMDP(kernel / kernel.sum(axis=2, keepdims=True), cost)


class Setting(NamedTuple):
    """An id with its keywords, the budget, and the rows: SB3's algorithms, and then a rule."""

    env: str
    steps: int
    rows: tuple[str, ...]
    keywords: dict[str, Any] = {}  # noqa: RUF012


PLAIN = {
    "node": Setting("WatermarkPower-v0", 50_000, (*DISCRETE, PAPER_POLICY)),
    "tank": Setting("WatermarkTank-v0", 50_000, (*DISCRETE, "optimal,beta=0.05")),
    "inventory": Setting("WatermarkInventory-v0", 50_000, (*DISCRETE, "optimal,beta=0.05")),
    "continuous": Setting("WatermarkPowerContinuous-v0", 10_000, ("SAC",)),
}
RANKED = {
    "ranked-node": Setting("WatermarkPowerRanked-v1", 100_000, WITH_GREEDY),
    "ranked-tank": Setting("WatermarkTankRanked-v1", 100_000, WITH_GREEDY),
    "ranked-inventory": Setting("WatermarkInventoryRanked-v1", 100_000, WITH_GREEDY),
    "ranked-battery": Setting(
        "WatermarkPowerRanked-v1", 100_000, WITH_GREEDY, {"mdp": battery(), "threshold": 60}
    ),
    "varied": Setting("WatermarkPowerVaried-v1", 100_000, ("PPO",)),
    "varied-v0": Setting("WatermarkPowerVaried-v0", 100_000, ("PPO",)),
}
TASKS = PLAIN | RANKED
ROWS = [f"{task}/{name}" for task, setting in TASKS.items() for name in setting.rows]


def greedy(setting: Setting) -> Policy:
    """The action with the highest shaped reward, at each state and balance. It learns nothing."""
    task = make_settings({"env": setting.env, **setting.keywords})
    countdown: Any = task.countdown()
    game = Game.of(task.mdp, countdown.betting())
    potentials = np.tile(task.potentials()[1:], task.mdp.n_states)
    choices = task.interface().choices
    costs = []
    for table in choices:
        chain = game.chain(table[:, None].repeat(game.threshold, axis=1))
        moves, alarm_chances = chain.moves()
        alarms = alarm_chances + moves @ potentials
        costs.append(chain.regrets(task.regrets()) + task.alarm_price * alarms)
    best = np.argmin(costs, axis=0).reshape(-1, game.threshold)  # [state, balance - 1]
    by_statistic = choices[best.T[::-1], 0]
    return countdown.reactive_policy(np.arange(1, game.threshold) - 0.5, by_statistic)


def figures_of(agent: Any, task: str) -> dict[str, Any]:
    """Its rank on a ranked id; else its control loss, and its delay at the paper's MTBFA."""
    keywords: dict[str, Any] = {"env": TASKS[task].env, "threads": 1, **TASKS[task].keywords}
    if task in RANKED:
        found = rank(agent, **keywords)
        return {key: found[key] for key in ("overhead", "optimum")}
    (row,) = benchmark(agent, mtbfa=MTBFA, quiet_runs=100, **keywords)
    return {key: row[key] for key in PLAIN_KEYS}


def run_one(row: str, seed: int) -> dict[str, Any]:
    """One seed's figures, and its time of training on one core."""
    task, name = row.split("/")
    setting = TASKS[task]
    if not name.isupper():
        return figures_of(greedy(setting) if name == "greedy" else name, task)
    torch.set_num_threads(1)
    started = time.process_time()
    env = gym.make(setting.env, **setting.keywords)
    model = getattr(stable_baselines3, name)("MlpPolicy", env, seed=seed).learn(setting.steps)
    seconds = round(time.process_time() - started)
    return {"seed": seed, "seconds": seconds} | figures_of(model, task)


def spread(seeds: list[dict[str, Any]], key: str, spec: str) -> str:
    """The median, with the best and the worst seed."""
    values = [each[key] for each in seeds]
    return format(Estimate(float(np.median(values)), min(values), max(values)), spec)


def table_lines(rows: dict[str, list[dict[str, Any]]]) -> list[str]:
    """One for each row of a plain id, and then one for each ranked task."""
    lines = []
    for task, setting in PLAIN.items():
        for name in setting.rows:
            seeds = rows[f"{task}/{name}"]
            cells = spread(seeds, "control_loss", ".3f"), spread(seeds, "mean_delay", ".0f")
            lines.append([f"`{setting.env}`", name if name.isupper() else f"`{name}`", *cells])
    for task, setting in RANKED.items():
        found = [rows.get(f"{task}/{name}") for name in WITH_GREEDY]
        overheads = [spread(seeds, "overhead", ".3f") if seeds else "" for seeds in found]
        label = "A battery" if setting.keywords else f"`{setting.env}`"
        lines.append([label, *overheads, spread(rows[f"{task}/PPO"][:1], "optimum", ".3f")])
    return [f"| {' | '.join(line)} |" for line in lines]


def main() -> None:
    """Train with a process for each core, store and print."""
    asked = set(sys.argv[1:] or ROWS)
    if unknown := asked - {*ROWS, *TASKS}:
        sys.exit(f"unknown rows {sorted(unknown)}; there are {' '.join(ROWS)}")
    rows = json.loads(RESULTS.read_text("utf-8"))["rows"]
    for row in ROWS:
        task, name = row.split("/")
        if asked & {row, task}:
            cells = [{"row": row, "seed": seed} for seed in (SEEDS if name.isupper() else [0])]
            rows[row] = Sweep(run_one, cells, None).run(processes=True)
            write_text(RESULTS, to_json({"format": 1, "rows": rows}), overwrite=True)
    lines = table_lines(rows)
    save_table("sb3-plain", lines[: -len(RANKED)])
    save_table("sb3-ranked", lines[-len(RANKED) :])


if __name__ == "__main__":
    main()
