"""Train on the ranked network with plain SB3: python agents/train_ranked_network.py [STEPS]"""

import math
import sys

from stable_baselines3 import PPO
from stable_baselines3.common.utils import LinearSchedule

from wm_gym.evaluation import rank
from wm_gym.training import FadingEntropy, NetworkVecEnv, RankedPolicy, ScaledRewards, TeamBuffer

# 128 networks of 8 nodes, and one policy for them all.
env = NetworkVecEnv(128, env_id="WatermarkNetworkRanked-v1", step_infos=False)
model = PPO(
    RankedPolicy,
    ScaledRewards(env, 0.5),
    LinearSchedule(0.003, 0.0, 1.0),
    n_steps=16,
    batch_size=4096,
    n_epochs=1,
    gamma=0.997,
    gae_lambda=0.6,
    ent_coef=0.025,
    normalize_advantage=False,  # this, or clipping the gradient, would make an alarm too cheap
    max_grad_norm=math.inf,
    policy_kwargs={"log_barrier": 3e-5, "net_arch": [64, 32]},
    rollout_buffer_class=TeamBuffer,
    rollout_buffer_kwargs={"team_size": 8, "centred": True},
    seed=0,
)
model.learn(int(sys.argv[1]) if len(sys.argv) > 1 else 50_000_000, FadingEntropy(model.ent_coef))
found = rank(model)
print("total", found["total"], "place", found["place"])
