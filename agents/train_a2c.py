"""Train A2C with plain Stable-Baselines3 calls: python agents/train_a2c.py [STEPS]"""

import sys

from stable_baselines3 import A2C
from stable_baselines3.common.utils import LinearSchedule
from stable_baselines3.common.vec_env import VecNormalize

from wm_gym import SensingNode, theory
from wm_gym.evaluation import tabulate
from wm_gym.training import WatermarkVecEnv

env = WatermarkVecEnv("WatermarkPower-v0", 256, attacker=None, detector=None, step_infos=False)
model = A2C(
    "MlpPolicy",
    VecNormalize(env, norm_obs=False),
    learning_rate=LinearSchedule(0.005, 0.0, 1.0),
    ent_coef=0.01,
    seed=0,
)
model.learn(int(sys.argv[1]) if len(sys.argv) > 1 else 1_000_000)
print("objective", theory.objective(SensingNode(), tabulate(model)))
