"""Train PPO against attackers that adapt: python agents/train_robust.py [STEPS]"""

import sys

from stable_baselines3 import PPO
from stable_baselines3.common.utils import LinearSchedule
from stable_baselines3.common.vec_env import VecNormalize

from wm_gym.evaluation import exploit
from wm_gym.training import AttackPool, RobustPolicy, WatermarkVecEnv

env = WatermarkVecEnv(
    "WatermarkPowerContinuous-v0",
    512,
    attacker=None,
    attack_start=0,
    detector="tilted,policy=zoo:robust",
    threshold=8.4,
    observe_statistic=True,
    on_alarm="terminate",
    reward="rise",
    shaping=False,
    detection_weight=3.6,
    attack_penalty=0.3,
    max_episode_steps=500,
    step_infos=False,
)
pool = AttackPool(env)
model = PPO(
    RobustPolicy,
    VecNormalize(pool, norm_obs=False, gamma=0.995),
    learning_rate=LinearSchedule(0.01, 0.0, 1.0),
    gamma=0.995,
    n_steps=32,
    batch_size=4096,
    n_epochs=1,
    gae_lambda=0.7,
    ent_coef=0.01,
    policy_kwargs={"net_arch": {"pi": [32], "vf": [64]}},
    seed=0,
)
model.learn(int(sys.argv[1]) if len(sys.argv) > 1 else 20_000_000, pool.callback())
print("score", exploit(model)["score"])
