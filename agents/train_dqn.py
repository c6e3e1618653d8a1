"""Train DQN with plain Stable-Baselines3 calls: python agents/train_dqn.py [STEPS]"""

import sys

from stable_baselines3 import DQN
from stable_baselines3.common.utils import LinearSchedule
from stable_baselines3.common.vec_env import VecNormalize

from wm_gym import SensingNode, theory
from wm_gym.evaluation import tabulate
from wm_gym.training import WatermarkVecEnv

env = WatermarkVecEnv("WatermarkPower-v0", 256, attacker=None, detector=None, step_infos=False)
model = DQN(
    "MlpPolicy",
    VecNormalize(env, norm_obs=False, gamma=0.99),
    learning_rate=LinearSchedule(0.003, 0.0, 1.0),
    gamma=0.99,
    buffer_size=1_000_000,
    learning_starts=20_000,
    train_freq=1,
    batch_size=2048,
    target_update_interval=2048,
    exploration_fraction=0.2,
    exploration_final_eps=0.5,
    policy_kwargs={"net_arch": [32]},
    seed=0,
)
model.learn(int(sys.argv[1]) if len(sys.argv) > 1 else 3_000_000)
print("objective", theory.objective(SensingNode(), tabulate(model)))
