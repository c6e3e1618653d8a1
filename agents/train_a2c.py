"""Train A2C with plain Stable-Baselines3 calls: python agents/train_a2c.py [STEPS]"""

import sys

from stable_baselines3 import A2C
from stable_baselines3.common.utils import LinearSchedule
from stable_baselines3.common.vec_env import VecNormalize

from wm_gym import SensingNode, theory
from wm_gym.evaluation import tabulate
from wm_gym.training import WatermarkVecEnv

env = WatermarkVecEnv("WatermarkPower-v0", 512, attacker=None, detector=None, step_infos=False)
model = A2C(
    "MlpPolicy",
    VecNormalize(env, norm_obs=False, gamma=0.995),
    learning_rate=LinearSchedule(0.01, 0.0, 1.0),
    gamma=0.995,
    n_steps=8,
    gae_lambda=0.7,
    ent_coef=0.01,
    normalize_advantage=True,
    use_rms_prop=False,
    policy_kwargs={"net_arch": [32]},
    seed=0,
)
model.learn(int(sys.argv[1]) if len(sys.argv) > 1 else 8_000_000)
print("objective", theory.objective(SensingNode(), tabulate(model)))
