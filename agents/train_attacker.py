"""Train PPO to attack the paper's policy: python agents/train_attacker.py [STEPS]"""

import sys

from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.utils import LinearSchedule
from stable_baselines3.common.vec_env import VecNormalize

from wm_gym.evaluation import simulate
from wm_gym.training import StepFeatures, tabulate_attacker

defence: dict = {"detector": "watermark", "threshold": 8.0}
env = make_vec_env("WatermarkPowerAttack-v0", 32, env_kwargs=defence | {"observe_state": True})
model = PPO(
    "MlpPolicy",
    VecNormalize(env, norm_obs=False, gamma=0.997),
    learning_rate=LinearSchedule(0.01, 0.0, 1.0),
    gamma=0.997,
    n_steps=128,
    batch_size=1024,
    n_epochs=4,
    policy_kwargs={"net_arch": [32], "features_extractor_class": StepFeatures},
    seed=0,
)
model.learn(int(sys.argv[1]) if len(sys.argv) > 1 else 400_000)
attacker = tabulate_attacker(model, env.get_attr("unwrapped")[0])
print("mean delay", simulate("threshold:3,beta=0.05", attacker=attacker, **defence).mean_delay)
