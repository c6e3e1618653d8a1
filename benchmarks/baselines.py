"""Tuned algorithms with no shaping, 5 seeds: python benchmarks/baselines.py [ALGORITHM[:PLANT] ...]

It trains the named ones, or all, and replaces their entries in results/training/baselines.json.
Then it draws all that are stored, and saves their table. The settings were chosen with seeds from
100 up.
"""

import json
import math
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
import torch
from cells import save_table
from sb3_contrib import RecurrentPPO
from stable_baselines3 import A2C, DQN, PPO
from stable_baselines3.common.utils import LinearSchedule

from wm_gym import FiniteMDP, Policy
from wm_gym._files import to_json, write_text
from wm_gym._palette import BLUE, GREEN, GREY, ORANGE, PURPLE
from wm_gym.evaluation import rank
from wm_gym.evaluation.reports import style
from wm_gym.evaluation.running.intervals import Estimate
from wm_gym.evaluation.standings import median_of
from wm_gym.evaluation.sweep import Sweep
from wm_gym.theory import design_countdown
from wm_gym.training import (
    FadingEntropy,
    RampFeatures,
    RankedPolicy,
    ScaledRewards,
    WatermarkVecEnv,
)

RESULTS = Path(__file__).parent / "results" / "training" / "baselines.json"
SEEDS = range(5)
PLANTS = {
    "node": "WatermarkPowerRanked-v0",
    "tank": "WatermarkTankRanked-v0",
    "inventory": "WatermarkInventoryRanked-v0",
}
COPIES = {100_000: 32, 1_000_000: 128, 10_000_000: 1024}  # by budget, for enough updates
BUDGETS = list(COPIES)
NETWORK = {
    "net_arch": [32, 32],
    "activation_fn": torch.nn.ReLU,
    "features_extractor_class": RampFeatures,
}


def count_and_design(env_id: str, steps: int, seed: int) -> Policy:
    """Count the moves and costs under a random policy, and design for the plant that they give."""
    envs: Any = gym.make_vec(env_id, COPIES[steps], max_episode_steps=-1)
    rng = np.random.default_rng(seed)
    _, info = envs.reset(seed=seed * 2**40)
    n_states, n_actions = envs.mdp.cost.shape
    start = np.bincount(info["true_state"], minlength=n_states) / envs.num_envs
    moves = np.zeros((n_states, n_actions, n_states))
    costs = np.zeros((n_states, n_actions))
    actions = np.zeros(envs.num_envs, int)
    for _ in range(steps // envs.num_envs):
        states = info["true_state"]  # with no attack, that is the report
        holds = rng.random(envs.num_envs) < 0.8  # a held action reaches the far states too
        actions = np.where(holds, actions, rng.integers(n_actions, size=envs.num_envs))
        *_, info = envs.step(actions)
        np.add.at(moves, (states, actions, info["true_state"]), 1)
        np.add.at(costs, (states, actions), info["cost"])

    visits = moves.sum(axis=2)
    costs = costs / np.maximum(visits, 1)
    costs[visits == 0] = costs[visits > 0].max()  # what was never tried is dear,
    moves[visits == 0] = moves.sum(axis=(0, 1))  # and leads to wherever the runs were
    counted = FiniteMDP(moves / moves.sum(axis=2, keepdims=True), costs, start)
    countdown = envs.settings.countdown()
    policy = design_countdown(counted, int(countdown.threshold), countdown.boldness).policy
    policy.plant = None  # it is graded on the real one, under the task's own bets
    return policy


def copies(env_id: str, steps: int, reward_scale: float) -> ScaledRewards:
    """The environment of the tuned algorithms."""
    return ScaledRewards(WatermarkVecEnv(env_id, COPIES[steps], step_infos=False), reward_scale)


def learned(model: Any, steps: int) -> Any:
    """The model after its budget. Any entropy bonus fades."""
    model.get_env().seed(model.seed * 2**40)  # or neighbouring seeds would share most copies' noise
    return model.learn(steps, FadingEntropy(model.ent_coef) if hasattr(model, "ent_coef") else None)


def ppo_arguments(env_id: str, steps: int, **for_short_runs: Any) -> dict[str, Any]:
    """Those for 10 million steps. A smaller budget changes some."""
    arguments = {
        "learning_rate": LinearSchedule(0.003, 0.0, 1.0),
        "n_steps": 16,
        "batch_size": 2048,
        "n_epochs": 1,
        "gamma": 0.998,
        "gae_lambda": 0.6,
        "ent_coef": 0.07,
        "normalize_advantage": False,  # this, or a clipped gradient, would make an alarm too cheap
        "max_grad_norm": math.inf,
        "policy_kwargs": {"log_barrier": 0.001},
    }
    if steps == BUDGETS[-1]:
        return arguments | {"env": copies(env_id, steps, 0.7)}
    shorter = {"env": copies(env_id, steps, 0.2), "batch_size": 4 * COPIES[steps], "gamma": 0.99}
    return arguments | shorter | for_short_runs


def ppo(env_id: str, steps: int, seed: int) -> PPO:
    """With `RankedPolicy`."""
    arguments = ppo_arguments(env_id, steps, n_epochs=2, ent_coef=0.03)
    return learned(PPO(RankedPolicy, **arguments, seed=seed), steps)


def a2c(env_id: str, steps: int, seed: int) -> A2C:
    """With the same network."""
    model = A2C(
        RankedPolicy,
        copies(env_id, steps, 0.2),
        LinearSchedule(0.003, 0.0, 1.0),
        n_steps=4,
        gamma=0.99,
        gae_lambda=0.5,
        ent_coef=0.03,
        use_rms_prop=False,
        max_grad_norm=math.inf,
        policy_kwargs={"log_barrier": 0.005},
        seed=seed,
    )
    return learned(model, steps)


def dqn(env_id: str, steps: int, seed: int) -> DQN:
    """With the same inputs."""
    model = DQN(
        "MlpPolicy",
        copies(env_id, steps, 0.003),  # or the Huber loss would make an alarm too cheap
        LinearSchedule(0.001, 0.0, 1.0),
        learning_starts=20 * COPIES[steps],
        batch_size=1024,
        gamma=0.98,
        train_freq=1,
        target_update_interval=4 * COPIES[steps],
        exploration_final_eps=0.3,
        max_grad_norm=math.inf,
        policy_kwargs=dict(NETWORK),
        seed=seed,
    )
    return learned(model, steps)


def recurrent_ppo(env_id: str, steps: int, seed: int) -> RecurrentPPO:
    """That of sb3-contrib, with the same inputs. Its policy has no log barrier."""
    learning_rate = LinearSchedule(0.004, 0.0, 1.0)
    arguments = ppo_arguments(env_id, steps, learning_rate=learning_rate, n_steps=4, ent_coef=0.02)
    arguments["policy_kwargs"] = NETWORK | {"lstm_hidden_size": 32, "net_arch": [32]}
    return learned(RecurrentPPO("MlpLstmPolicy", **arguments, seed=seed), steps)


class Algorithm(NamedTuple):
    """What trains an agent, and how it is drawn."""

    train: Callable[[str, int, int], Any]
    colour: str


ALGORITHMS = {
    "count-and-design": Algorithm(count_and_design, "black"),
    "ppo": Algorithm(ppo, BLUE),
    "a2c": Algorithm(a2c, ORANGE),
    "dqn": Algorithm(dqn, GREEN),
    "recurrent-ppo": Algorithm(recurrent_ppo, PURPLE),
}
NAMES = [f"{algorithm}:{plant}" for plant in PLANTS for algorithm in ALGORITHMS]


def train_one(name: str, steps: int, seed: int) -> dict[str, Any]:
    """One seed's rank, and its time on one core."""
    torch.set_num_threads(1)
    algorithm, plant = name.split(":")
    started = time.process_time()
    agent = ALGORITHMS[algorithm].train(PLANTS[plant], steps, seed)
    seconds = round(time.process_time() - started)
    found = rank(agent, env=PLANTS[plant], runs=128, horizon=5000, threads=1)
    figures = {key: found[key] for key in ("overhead", "overhead_interval") if key in found}
    return {"steps": steps, "seed": seed, "seconds": seconds} | figures


def medians(seeds: list[dict[str, Any]]) -> dict[int, Estimate]:
    """By budget."""
    return {steps: median_of([x for x in seeds if x["steps"] == steps]) for steps in BUDGETS}


def table_line(name: str, seeds: list[dict[str, Any]]) -> str:
    """The median at each budget."""
    algorithm, plant = name.split(":")
    cells = [f"{median:.3f}" for median in medians(seeds).values()]
    return f"| {plant.capitalize()} | `{algorithm}` | {' | '.join(cells)} |"


def draw(baselines: dict[str, list[dict[str, Any]]], path: Path) -> None:
    """A panel for each plant."""
    figure, axes = style.panels(1, len(PLANTS), (11, 4))
    panels = dict(zip(PLANTS, axes, strict=True))
    for name, seeds in baselines.items():
        algorithm, plant = name.split(":")
        found = medians(seeds)
        values, lows, highs = np.transpose(list(found.values()))
        steps = np.array(list(found)) * 1.06 ** (list(ALGORITHMS).index(algorithm) - 2)  # apart
        look = {"color": ALGORITHMS[algorithm].colour, "label": algorithm, "marker": "o"}
        panels[plant].errorbar(steps, values, [values - lows, highs - values], **look)
    for plant, axis in panels.items():
        optimum = rank("optimal", env=PLANTS[plant])["optimum"]
        axis.axhline(optimum, color=GREY, linestyle="--", linewidth=1, label="the optimum")
        axis.set(title=plant.capitalize(), xlabel="steps", xscale="log", yscale="log")
        style.plain_log_ticks(axis.yaxis)
        axis.set_xticks(BUDGETS, ["100,000", "1 million", "10 million"])
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=6)
    axes[0].set_ylabel("overhead (lower is better)")
    style.save(figure, path, overwrite=True)


def main() -> None:
    """Train with a process for each core, store, draw and print."""
    asked = set(sys.argv[1:] or NAMES)
    if unknown := asked - {*NAMES, *ALGORITHMS}:
        sys.exit(f"unknown baselines {sorted(unknown)}; there are {', '.join(NAMES)}")
    baselines = json.loads(RESULTS.read_text("utf-8"))["baselines"] if RESULTS.exists() else {}
    for name in NAMES:
        algorithm = name.split(":")[0]
        if asked & {name, algorithm}:
            cells = [{"name": name, "steps": n, "seed": seed} for n in BUDGETS for seed in SEEDS]
            baselines[name] = Sweep(train_one, cells, None).run(processes=True)
            baselines = {each: baselines[each] for each in NAMES if each in baselines}
            write_text(RESULTS, to_json({"format": 2, "baselines": baselines}), overwrite=True)
    draw(baselines, RESULTS.with_suffix(".png"))
    save_table("baselines", [table_line(*each) for each in baselines.items()])


if __name__ == "__main__":
    main()
