"""Attackers that learn, on the ranked pendulum: python benchmarks/learned_attacks.py [SEED]

It writes results/learned-attacks.md and results/blind-attacks.md, in about 20 minutes on two
cores. The settings were chosen with the seed 100.
"""

import itertools
import os
import sys
from concurrent.futures import ProcessPoolExecutor
from typing import Any

os.environ["OPENBLAS_NUM_THREADS"] = os.environ["WM_GYM_QUIET"] = "1"

import gymnasium as gym
import numpy as np
import torch
from cells import line, mean, save_table
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

from wm_gym.attacks import Bias
from wm_gym.evaluation import Agent, Runs, simulate
from wm_gym.wrappers import AttackerEnv

ENV_ID, DEFENDER = "WatermarkPendulumRanked-v0", "swing-up"
SEED = int(sys.argv[1]) if len(sys.argv) > 1 else 0
STEPS, BLIND_STEPS, RUNS = 400_000, 40_000, 200
SMALL_MOVE = np.array([0.015, 0.015, 0.2])


def gradual(seen: np.ndarray, action: np.ndarray, reach: float) -> np.ndarray:
    """The action nearest to this one that moves the offset by at most `SMALL_MOVE`."""
    last = seen[3:] - seen[:3]
    return (last + np.clip(reach * action - last, -SMALL_MOVE, SMALL_MOVE)) / reach


class Gradual(gym.Wrapper):
    """For training under checks, where an attacker who explores by jumps is found at once.

    It pays for harm by its logarithm, since the first harm that passes the checks is faint.
    """

    def __init__(self, env: gym.Env, reach: float) -> None:
        super().__init__(env)
        self.reach = reach

    def reset(self, **options: Any) -> Any:
        self.seen, info = self.env.reset(**options)
        return self.seen, info

    def step(self, action: np.ndarray) -> Any:
        self.seen, harm, *rest = self.env.step(gradual(self.seen, action, self.reach))
        return self.seen, np.log1p(float(harm) / 0.002), *rest


def trained(reach: float, checks: bool = False, blind: bool = False, lasting: bool = False) -> Any:
    """As in agents/train_observation_attacker.py."""

    def make(**keywords: Any) -> AttackerEnv:
        return AttackerEnv(gym.make(ENV_ID, checks=checks, **keywords), DEFENDER, reach, blind)

    def wrapped() -> gym.Env:
        if lasting:  # what follows an alarm counts for nothing, so the episodes are short
            return gym.wrappers.TransformReward(make(max_episode_steps=100), lambda _: 1.0)
        return Gradual(make(max_episode_steps=200, delay_price=0), reach) if checks else make()

    torch.set_num_threads(1)
    envs = VecNormalize(make_vec_env(wrapped, 32, seed=32 * SEED), gamma=0.97)
    settings: dict[str, Any] = {"n_steps": 128, "batch_size": 512, "gamma": 0.97, "gae_lambda": 0.9}
    model = PPO("MlpPolicy", envs, lambda left: 0.002 * left, seed=SEED, **settings)
    model.learn(BLIND_STEPS if blind else STEPS)
    if not checks:
        return make().as_attacker(model)

    def act(seen: np.ndarray) -> np.ndarray:
        return gradual(seen, model.predict(envs.normalize_obs(seen), deterministic=True)[0], reach)

    return make().as_attacker(Agent(factory=lambda: act))


def attacks(attacker: Any, checks: bool, runs: int, seed: int) -> Runs:
    keywords = {"attacker": attacker, "checks": checks, "runs": runs, "seed": seed + SEED}
    return simulate(DEFENDER, env=ENV_ID, horizon=500, **keywords)


def best_offset(reach: float, checks: bool) -> Bias:
    """Of 125, by rounds that drop the worst. The smaller sizes pass the checks."""
    smaller = np.minimum(reach / 2, [0.03, 0.03, 0.6] if checks else [reach] * 3).tolist()
    sizes = [(-reach, -each, 0, each, reach) for each in smaller]
    offsets = [Bias(shift) for shift in itertools.product(*sizes)]
    for runs, kept in ((3, 16), (15, 4), (50, 1)):
        offsets.sort(key=lambda each: -attacks(each, checks, runs, 1000 + runs).harm.mean())
        del offsets[kept:]
    return offsets[0]


def seeing(reach: float, checks: bool) -> list[Any]:
    constant = attacks(best_offset(reach, checks), checks, RUNS, 0)
    learned = attacks(trained(reach, checks), checks, RUNS, 0)
    cells = [f"{mean(x.harm, '.0f')}; {x.alarmed.mean():.0%}" for x in (constant, learned)]
    return [reach, "on" if checks else "off", *cells, mean(learned.harm - constant.harm, ".0f")]


def blind(lasting: bool) -> list[Any]:
    runs = attacks(trained(0.3, blind=True, lasting=lasting), False, RUNS, 0)
    cells = mean(runs.delays), int((~runs.alarmed).sum()), mean(runs.harm, ".0f")
    return ["Lasting" if lasting else "Harm", *cells]


if __name__ == "__main__":
    with ProcessPoolExecutor() as pool:
        rows = [
            pool.submit(seeing, reach, on) for on in (False, True) for reach in (0.03, 0.1, 0.3)
        ]
        rows += [pool.submit(blind, lasting) for lasting in (False, True)]
        found = [line(*each.result()) for each in rows]
    save_table("learned-attacks", found[:6])
    save_table("blind-attacks", found[6:])
