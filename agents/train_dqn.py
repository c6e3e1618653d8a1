"""Train DQN with plain Stable-Baselines3 calls: python agents/train_dqn.py [STEPS]"""

import sys

from stable_baselines3 import DQN
from stable_baselines3.common.utils import LinearSchedule

from wm_gym import SensingNode, theory
from wm_gym.evaluation import tabulate
from wm_gym.training import WatermarkVecEnv

env = WatermarkVecEnv("WatermarkPower-v0", 64, attacker=None, detector=None, step_infos=False)
model = DQN(
    "MlpPolicy",
    env,
    learning_rate=LinearSchedule(0.002, 0.0, 1.0),
    train_freq=1,
    batch_size=256,
    seed=0,
)
model.learn(int(sys.argv[1]) if len(sys.argv) > 1 else 300_000)
print("objective", theory.objective(SensingNode(), tabulate(model)))
