"""Train SAC with plain Stable-Baselines3 calls: python agents/train_sac.py [STEPS]"""

import sys

from stable_baselines3 import SAC
from stable_baselines3.common.utils import LinearSchedule

from wm_gym import SensingNode, theory
from wm_gym.evaluation import tabulate
from wm_gym.training import WatermarkVecEnv

env = WatermarkVecEnv(
    "WatermarkPowerContinuous-v0", 64, attacker=None, detector=None, step_infos=False
)
model = SAC(
    "MlpPolicy",
    env,
    learning_rate=LinearSchedule(0.003, 0.0, 1.0),
    ent_coef=0.01,
    policy_kwargs={"net_arch": [32, 32]},
    seed=0,
)
model.learn(int(sys.argv[1]) if len(sys.argv) > 1 else 200_000)
print("objective", theory.objective(SensingNode(), tabulate(model)))
