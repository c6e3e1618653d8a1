"""Train on a ranked id of one plant with plain SB3: python agents/train_ranked.py [STEPS [ID]]"""

import sys

from stable_baselines3 import PPO
from stable_baselines3.common.utils import LinearSchedule

from wm_gym.evaluation import rank
from wm_gym.training import ScaledRewards, WatermarkVecEnv

env_id = sys.argv[2] if len(sys.argv) > 2 else "WatermarkPowerRanked-v1"
model = PPO(
    "MlpPolicy",
    ScaledRewards(WatermarkVecEnv(env_id, 1024, step_infos=False), 0.05),
    LinearSchedule(0.003, 0.0, 1.0),
    n_steps=16,
    batch_size=2048,
    n_epochs=1,
    gamma=0.995,
    gae_lambda=0.6,
    ent_coef=0.01,
    seed=0,
)
model.learn(int(sys.argv[1]) if len(sys.argv) > 1 else 10_000_000)
found = rank(model)
print("overhead", found["overhead"], "and the optimum", found["optimum"])
