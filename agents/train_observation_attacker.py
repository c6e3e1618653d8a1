"""Train an attacker of the ranked pendulum with plain SB3 calls, and measure its harm.

python agents/train_observation_attacker.py [STEPS [REACH [SEED]]]
"""

import sys

import gymnasium as gym
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

from wm_gym.evaluation import simulate
from wm_gym.wrappers import AttackerEnv

ENV_ID, DEFENDER = "WatermarkPendulumRanked-v0", "swing-up"
steps = int(sys.argv[1]) if len(sys.argv) > 1 else 400_000
reach = float(sys.argv[2]) if len(sys.argv) > 2 else 0.1
seed = int(sys.argv[3]) if len(sys.argv) > 3 else 0


def make() -> AttackerEnv:
    return AttackerEnv(gym.make(ENV_ID), DEFENDER, reach)


torch.set_num_threads(1)
envs = VecNormalize(make_vec_env(make, 32, seed=32 * seed), gamma=0.97)
model = PPO(
    "MlpPolicy",
    envs,
    learning_rate=lambda left: 0.002 * left,
    n_steps=128,
    batch_size=512,
    gamma=0.97,
    gae_lambda=0.9,
    seed=seed,
)
attacker = make().as_attacker(model.learn(steps))
runs = simulate(DEFENDER, env=ENV_ID, attacker=attacker, runs=max(2, steps // 4000), horizon=500)
print("harm", runs.harm.mean(), "found", runs.alarm_share)
