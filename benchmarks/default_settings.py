"""SB3 with every setting at its default: python benchmarks/default_settings.py [ROW ...]

A row is `TASK:ALGORITHM`, or a task for all of its rows. It trains the seeds 0 to 4 of the named
rows, or of all, and replaces them in results/training/default-settings.json. Then it prints the
tables of docs/training.md.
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

from wm_gym import FiniteMDP, Policy
from wm_gym._defaults import MTBFA, PAPER_POLICY
from wm_gym._files import to_json, write_text
from wm_gym.evaluation import benchmark, rank
from wm_gym.evaluation.suites.sweep import Sweep
from wm_gym.tasks import make_task
from wm_gym.theory.countdown import Game

RESULTS = Path(__file__).parent / "results" / "training" / "default-settings.json"
SEEDS = range(5)
DISCRETE = ("PPO", "DQN", "A2C")


def battery(levels: int = 25) -> FiniteMDP:
    """It drains, rests or charges, with noise. Charging costs, and so does a level far from 15."""
    level = np.arange(levels)
    distances = level - level[:, None, None] - np.array([-1.5, -0.3, 1.2])[:, None]
    kernel = np.exp(-(distances**2) / 2) * (abs(level - level[:, None, None]) <= 4)
    cost = 0.5 * abs(level[:, None] - 15) + np.array([0.0, 0.5, 2.0])
    return FiniteMDP(kernel / kernel.sum(axis=2, keepdims=True), cost)


class Setting(NamedTuple):
    """An id with its keywords, the budget, the algorithms, and the rule to set them beside."""

    env: str
    steps: int
    algorithms: tuple[str, ...]
    rule: str = "greedy"
    keywords: dict[str, Any] = {}  # noqa: RUF012


TASKS = {
    "node": Setting("WatermarkPower-v0", 50_000, DISCRETE, PAPER_POLICY),
    "tank": Setting("WatermarkTank-v0", 50_000, DISCRETE, "optimal,beta=0.05"),
    "inventory": Setting("WatermarkInventory-v0", 50_000, DISCRETE, "optimal,beta=0.05"),
    "continuous": Setting("WatermarkPowerContinuous-v0", 10_000, ("SAC",), PAPER_POLICY),
    "ranked-node": Setting("WatermarkPowerRanked-v1", 100_000, DISCRETE),
    "ranked-tank": Setting("WatermarkTankRanked-v1", 100_000, DISCRETE),
    "ranked-inventory": Setting("WatermarkInventoryRanked-v1", 100_000, DISCRETE),
    "ranked-battery": Setting(
        "WatermarkPowerRanked-v1", 100_000, DISCRETE, keywords={"mdp": battery(), "threshold": 60}
    ),
}
ROWS = [f"{task}:{name}" for task, each in TASKS.items() for name in (*each.algorithms, "rule")]


def greedy(setting: Setting) -> Policy:
    """The action with the highest shaped reward, at each state and balance. It learns nothing."""
    task = make_task({"env": setting.env, **setting.keywords})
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


def figures_of(agent: Any, setting: Setting) -> dict[str, Any]:
    """Its rank on a ranked id; else its control loss, and its delay at the paper's MTBFA."""
    keywords: dict[str, Any] = {"env": setting.env, "threads": 1, **setting.keywords}
    if setting.rule == "greedy":
        found = rank(agent, **keywords)
        return {key: found[key] for key in ("overhead", "optimum")}
    (row,) = benchmark(agent, mtbfa=MTBFA, quiet_runs=100, **keywords)
    return {
        key: row[key] for key in ("control_loss", "mean_delay", "mean_delay_interval", "missed")
    }


def run_one(row: str, seed: int) -> dict[str, Any]:
    """One seed's figures, and its time of training on one core."""
    task, algorithm = row.split(":")
    setting = TASKS[task]
    if algorithm == "rule":
        return figures_of(greedy(setting) if setting.rule == "greedy" else setting.rule, setting)
    torch.set_num_threads(1)
    started = time.process_time()
    env = gym.make(setting.env, **setting.keywords)
    model = getattr(stable_baselines3, algorithm)("MlpPolicy", env, seed=seed).learn(setting.steps)
    seconds = round(time.process_time() - started)
    return {"seed": seed, "seconds": seconds} | figures_of(model, setting)


def main() -> None:
    """Train with a process for each core, store and print."""
    asked = sys.argv[1:] or ROWS
    if unknown := set(asked) - {*ROWS, *TASKS}:
        sys.exit(f"unknown rows {sorted(unknown)}; there are {', '.join(ROWS)}")
    rows = json.loads(RESULTS.read_text("utf-8"))["rows"] if RESULTS.exists() else {}
    for row in (row for name in asked for row in ROWS if name in (row, row.split(":")[0])):
        cells = [{"row": row, "seed": seed} for seed in ([0] if row.endswith("rule") else SEEDS)]
        rows[row] = Sweep(run_one, cells, None).run(processes=True)
        rows = {each: rows[each] for each in ROWS if each in rows}
        write_text(RESULTS, to_json({"format": 1, "rows": rows}), overwrite=True)


if __name__ == "__main__":
    main()
