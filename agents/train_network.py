"""Train a network's policy with plain SB3 calls: python agents/train_network.py [STEPS]"""

import sys

import numpy as np
from stable_baselines3 import PPO
from stable_baselines3.common.utils import LinearSchedule
from stable_baselines3.common.vec_env import VecNormalize

from wm_gym import SensingNode, theory
from wm_gym.evaluation import simulate, tabulate
from wm_gym.training import FadingEntropy, NetworkVecEnv

# 128 networks of 8 nodes are 1,024 rows, and one policy acts in them all.
env = NetworkVecEnv(128, attacker=None, detector=None, step_infos=False)
model = PPO(
    "MlpPolicy",
    VecNormalize(env, norm_obs=False, gamma=0.995),
    learning_rate=LinearSchedule(0.005, 0.0, 1.0),
    n_steps=32,
    batch_size=4096,
    n_epochs=1,
    gamma=0.995,
    gae_lambda=0.8,
    ent_coef=0.02,
    policy_kwargs={"net_arch": [32]},
    seed=0,
)
model.learn(int(sys.argv[1]) if len(sys.argv) > 1 else 20_000_000, FadingEntropy(0.02))
runs = simulate(tabulate(model), attacker=None, threshold=np.inf, runs=20)
above = (runs.harm - 5 * runs.evidence).sum() / runs.steps.sum()
print("objective, from 20 runs of 10,000 steps", theory.solve(SensingNode()).cost + above)
