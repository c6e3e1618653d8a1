"""Train SAC with plain Stable-Baselines3 calls: python agents/train_sac.py [STEPS]"""

import sys

from stable_baselines3 import SAC
from stable_baselines3.common.utils import LinearSchedule
from stable_baselines3.common.vec_env import VecNormalize

from wm_gym import SensingNode, theory
from wm_gym.evaluation import tabulate
from wm_gym.training import WatermarkVecEnv

env = WatermarkVecEnv(
    "WatermarkPowerContinuous-v0", 256, attacker=None, detector=None, step_infos=False
)
model = SAC(
    "MlpPolicy",
    VecNormalize(env, norm_obs=False, gamma=0.99),
    learning_rate=LinearSchedule(0.003, 0.0, 1.0),
    gamma=0.99,
    buffer_size=1_000_000,
    learning_starts=20_000,
    train_freq=1,
    batch_size=1024,
    tau=0.1,
    ent_coef=0.001,
    policy_kwargs={"net_arch": [32, 32], "n_critics": 1},
    seed=0,
)
model.learn(int(sys.argv[1]) if len(sys.argv) > 1 else 1_500_000)
print("objective", theory.objective(SensingNode(), tabulate(model)))
