"""Train PPO with plain Stable-Baselines3 calls: python agents/train_ppo.py [STEPS]"""

import sys

from stable_baselines3 import PPO
from stable_baselines3.common.utils import LinearSchedule
from stable_baselines3.common.vec_env import VecNormalize

from wm_gym import SensingNode, theory
from wm_gym.evaluation import tabulate
from wm_gym.training import WatermarkVecEnv

# The evidence reward needs neither an attack nor a detector, so training leaves them out.
env = WatermarkVecEnv("WatermarkPower-v0", 256, attacker=None, detector=None, step_infos=False)
model = PPO(
    "MlpPolicy",
    VecNormalize(env, norm_obs=False),
    learning_rate=LinearSchedule(0.003, 0.0, 1.0),
    n_steps=16,
    batch_size=1024,
    n_epochs=1,
    ent_coef=0.1,
    seed=0,
)
model.learn(int(sys.argv[1]) if len(sys.argv) > 1 else 1_000_000)
print("objective", theory.objective(SensingNode(), tabulate(model)))
