"""What attacks do, with and without a guard: python benchmarks/harm.py

It writes results/harm.md. It needs the extra `peers`, and takes about five minutes.
"""

import os
from concurrent.futures import ProcessPoolExecutor
from typing import Any

os.environ["OPENBLAS_NUM_THREADS"] = os.environ["WM_GYM_QUIET"] = "1"

import gymnasium as gym
import numpy as np
import stock_rules
from cells import line, mean, save_table

from wm_gym.evaluation import Runs, simulate
from wm_gym.wrappers import Guarded

PENDULUM = "WatermarkPendulumRanked-v0"
RUNS = 100
NEVER = 1e9  # a delay at which a guard rests, and never alarms


def upright(seen: np.ndarray) -> np.ndarray:
    return np.clip([seen @ [0.3, 6, 0.6, 1]], -3, 3)


TASKS: dict[str, tuple[Any, float, int, float]] = {  # a policy, a strength, a start and a shift
    PENDULUM: ("swing-up", 0, 200, 0.1),
    "CartPole-v1": (stock_rules.pole, 0.1, 100, 0.1),
    "InvertedPendulum-v5": (upright, 0.3, 100, 0.1),
    "Reacher-v5": (stock_rules.reacher, 0.1, 10, 0.03),
}


def make(env_id: str, guard: str) -> gym.Env:
    policy, strength, *_ = TASKS[env_id]
    if env_id == PENDULUM:
        terms: Any = {"checks": guard == "checks", "delay": NEVER if guard == "none" else 60}
        return gym.make(PENDULUM, delay_price=0, alarm_price=0, **terms)
    env = Guarded(gym.make(env_id), strength, checks=guard == "checks")
    env.warm_up(policy, 11_000, seed=0)
    if guard == "none":
        env.set_delay(NEVER)
    return env


def cell(runs: Runs, guard: str) -> str:
    words = f"**{mean(runs.harm, 'z.0f' if abs(runs.harm).max() > 50 else 'z.1f')}**"
    if runs.ended_first.any():
        words += f"; {runs.ended_first.sum()} ended first"
    if guard != "none":
        words += f"; lasts {mean(runs.delays, '.0f')}"
        words += "" if runs.alarmed.all() else f", {np.sum(~runs.alarmed)} missed"
    return words


def rows_of(env_id: str) -> list[list[Any]]:
    policy, _, start, shift = TASKS[env_id]
    envs = {guard: make(env_id, guard) for guard in ("none", "countdown", "checks")}
    rows = []
    for attacker in ("freeze", "replay", "spoof", f"bias,shift={shift}"):
        rows.append([f"`{env_id}`" if attacker == "freeze" else "", f"`{attacker}`"])
        for guard, env in envs.items():
            sizes: Any = {"runs": RUNS, "horizon": 1 if guard == "none" else 1000}
            runs = simulate(policy, env=env, attacker=attacker, attack_start=start, **sizes)
            rows[-1].append(cell(runs, guard))
    return rows


if __name__ == "__main__":
    with ProcessPoolExecutor() as pool:
        found = [row for rows in pool.map(rows_of, TASKS) for row in rows]
    save_table("harm", [line(*cells) for cells in found])
