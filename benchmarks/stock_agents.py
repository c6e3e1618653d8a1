"""Plain SB3 agents for Gymnasium's stock environments, trained with no guard.

`agent_for` trains one at its first call, and keeps it in runs/stock.
"""

from pathlib import Path
from typing import Any

import torch
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env

FOLDER = Path("runs/stock")
_SHORT_SIGHTED = {"gamma": 0.9, "learning_rate": 1e-3, "use_sde": True, "sde_sample_freq": 4}
SETTINGS: dict[str, tuple[int, dict[str, Any]]] = {  # the steps, and what differs between them
    "CartPole-v1": (150_000, {}),
    "Acrobot-v1": (300_000, {}),
    "Pendulum-v1": (200_000, _SHORT_SIGHTED),
    "HalfCheetah-v5": (500_000, {"gamma": 0.98, "policy_kwargs": {"log_std_init": -1}}),
    "LunarLander-v3": (600_000, {"gamma": 0.999, "gae_lambda": 0.98, "ent_coef": 0.01}),
}


def agent_for(env_id: str) -> PPO:
    """From the seed 0."""
    torch.set_num_threads(1)
    path = FOLDER / f"{env_id}.zip"
    if not path.exists():
        steps, own = SETTINGS[env_id]
        settings: dict[str, Any] = {"n_steps": 256, "batch_size": 512, "learning_rate": 1e-3} | own
        model = PPO("MlpPolicy", make_vec_env(env_id, 16, seed=0), seed=0, **settings)
        model.learn(steps).save(path)
    return PPO.load(path)
