"""Attackers that learn, on the ranked pendulum: python benchmarks/learned_attacks.py [SEED]

It prints the tables of docs/attacks-on-a-guard.md, in about half an hour on two cores.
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
from cells import mean, row
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

from wm_gym.attacks import Bias
from wm_gym.evaluation import Runs, simulate
from wm_gym.wrappers import AttackerEnv

ENV_ID, DEFENDER = "WatermarkPendulumRanked-v0", "swing-up"
SEED = int(sys.argv[1]) if len(sys.argv) > 1 else 0
STEPS, BLIND_STEPS, RUNS = 300_000, 40_000, 200


def trained(reach: float, checks: bool = False, blind: bool = False, lasting: bool = False) -> Any:
    """As in agents/train_observation_attacker.py. Under checks, it first explores gently."""

    def make() -> AttackerEnv:
        steps = 100 if lasting else None  # what follows an alarm then counts for nothing
        guarded = gym.make(ENV_ID, checks=checks, max_episode_steps=steps)
        return AttackerEnv(guarded, DEFENDER, reach, blind)

    def paid_by_step() -> gym.Env:
        return gym.wrappers.TransformReward(make(), lambda _: 1.0)

    torch.set_num_threads(1)
    envs = VecNormalize(make_vec_env(paid_by_step if lasting else make, 8, seed=8 * SEED))
    spread = {"log_std_init": np.log(min(1, 0.008 / reach)) if checks else -0.5}
    model = PPO("MlpPolicy", envs, 0.001, 256, 256, gae_lambda=0.9, policy_kwargs=spread, seed=SEED)
    return make().as_attacker(model.learn(BLIND_STEPS if blind else STEPS))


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
        for each in rows:
            row(*each.result())
