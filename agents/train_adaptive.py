"""Train PPO to react to suspicion: python agents/train_adaptive.py [STEPS]"""

import sys

from stable_baselines3 import PPO
from stable_baselines3.common.utils import LinearSchedule
from stable_baselines3.common.vec_env import VecNormalize

from wm_gym.evaluation import simulate
from wm_gym.training import StepFeatures, WatermarkVecEnv

env = WatermarkVecEnv(
    "WatermarkPower-v0",
    512,
    attacker=None,
    detector="watermark",
    threshold=8.0,
    observe_statistic=True,
    reward="belief",
    shaping=False,
    detection_weight=3.0,
    step_infos=False,
)
model = PPO(
    "MlpPolicy",
    VecNormalize(env, norm_obs=False, gamma=0.995),
    learning_rate=LinearSchedule(0.01, 0.0, 1.0),
    gamma=0.995,
    n_steps=32,
    batch_size=4096,
    n_epochs=1,
    gae_lambda=0.7,
    ent_coef=0.01,
    policy_kwargs={"net_arch": [32], "features_extractor_class": StepFeatures},
    seed=0,
)
model.learn(int(sys.argv[1]) if len(sys.argv) > 1 else 10_000_000)
print("mean delay", simulate(model, detector="watermark", threshold=8.0).mean_delay)
