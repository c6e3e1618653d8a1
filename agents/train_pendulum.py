"""Train on the ranked pendulum with plain SB3 calls.

python agents/train_pendulum.py [STEPS [ppo or sac [SEED]]]
"""

import sys

import torch
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.utils import LinearSchedule

from wm_gym.evaluation import rank
from wm_gym.training import PendulumFeatures, PendulumRewards, WatermarkVecEnv

ENV_ID = "WatermarkPendulumRanked-v0"
steps = int(sys.argv[1]) if len(sys.argv) > 1 else 8_000_000
algo = sys.argv[2] if len(sys.argv) > 2 else "ppo"
seed = int(sys.argv[3]) if len(sys.argv) > 3 else 0

torch.set_num_threads(1)
copies = {"ppo": 1024, "sac": 128}[algo]
env = PendulumRewards(WatermarkVecEnv(ENV_ID, copies, step_infos=False, max_episode_steps=300))
network = {
    "net_arch": [48, 48],
    "activation_fn": torch.nn.ReLU,
    "features_extractor_class": PendulumFeatures,
}
model: PPO | SAC
if algo == "ppo":
    model = PPO(
        "MlpPolicy",
        env,
        learning_rate=LinearSchedule(0.004, 0.0, 1.0),
        n_steps=16,
        batch_size=2048,
        n_epochs=2,
        gae_lambda=0.6,
        policy_kwargs=network | {"log_std_init": -0.5},
        seed=seed,
    )
else:
    model = SAC(
        "MlpPolicy",
        env,
        learning_rate=LinearSchedule(0.004, 0.0, 1.0),
        learning_starts=20_000,
        batch_size=1024,
        tau=0.05,
        gamma=0.98,
        ent_coef=0.002,
        policy_kwargs=network | {"n_critics": 1},
        seed=seed,
    )
env.seed(seed * copies)  # or neighbouring seeds would share their copies' noise
model.learn(steps)
found = rank(model, env=ENV_ID)
print("total", found["total"], found["total_interval"], "return", found["episode_return"])
