"""The tuned settings of each algorithm.

Neighbouring strengths differ by a few hundredths in value. So every recipe takes many cheap steps,
in large batches, with a learning rate that falls to 0.
"""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import torch
from stable_baselines3 import A2C, DQN, PPO, SAC

from wm_gym import _checks as check
from wm_gym._defaults import PENDULUM
from wm_gym.envs.step import OVERHEAD_REWARDS
from wm_gym.ids import ATTACK, NETWORK, is_guarded, make_settings
from wm_gym.training.adversarial import RobustPolicy
from wm_gym.training.grading import AttackerGrader
from wm_gym.training.pendulum import PendulumFeatures, PendulumGrader
from wm_gym.training.ranked_policy import RankedPolicy
from wm_gym.training.recipe import AttackerRecipe, PendulumRecipe, Recipe, RobustRecipe

_PPO = {"n_steps": 16, "batch_size": 1024, "n_epochs": 1, "ent_coef": 0.1}
_DQN = {"train_freq": 1, "batch_size": 256}
_SAC = {"ent_coef": 0.01, "policy_kwargs": {"net_arch": [32, 32]}}
# With no shaping, a step's return has a noise of about ten, and a cost shows many steps later.
_UNSHAPED = {
    "n_steps": 32,
    "batch_size": 4096,
    "n_epochs": 1,
    "gamma": 0.995,
    "gae_lambda": 0.7,
    "ent_coef": 0.01,
    "policy_kwargs": {"net_arch": [32]},
}
# An alarm comes a hundred steps after the actions that earned it.
_FAR_SIGHTED = _UNSHAPED | {
    "n_steps": 128,
    "batch_size": 8192,
    "gamma": 0.999,
    "gae_lambda": 0.97,
    "ent_coef": 0.03,
}
_ATTACKER = _UNSHAPED | {
    "n_steps": 128,
    "batch_size": 1024,
    "n_epochs": 4,
    "gamma": 0.997,
    "gae_lambda": 0.95,
    "ent_coef": 0.0,
}
_WATCHED = {"detector": "watermark", "threshold": 8.0}
_SUSPICIOUS = {"observe_statistic": True, "shaping": False} | _WATCHED
# A node's action moves an eighth of the reward, and late. `FadingEntropy` takes this bonus to 0.
_NETWORK = _UNSHAPED | {"gae_lambda": 0.8, "ent_coef": 0.02}
# The critic's values run into the hundreds at a low balance, so the rewards are scaled down.
_RANKED = {
    "n_steps": 16,
    "batch_size": 2048,
    "n_epochs": 1,
    "gamma": 0.995,
    "gae_lambda": 0.6,
    "ent_coef": 0.01,
}
_RANKED_PLANT = Recipe(PPO, 10_000_000, 1024, 0.003, _RANKED, {}, ranked=True, reward_scale=0.05)
# A network's alarms are not shaped, and one outweighs thousands of steps. Normalised advantages and
# clipped gradients would make it too cheap, as they shrink the batches that have one. Early alarms
# call for a strong watermark, and the bonuses keep weaker ones alive until the critic has settled.
_RANKED_TEAM = _RANKED | {
    "batch_size": 4096,
    "gamma": 0.997,
    "ent_coef": 0.025,
    "normalize_advantage": False,
    "max_grad_norm": math.inf,
    "policy_kwargs": {"log_barrier": 3e-5, "net_arch": [64, 32]},
}
_RANKED_NETWORK = dataclasses.replace(
    _RANKED_PLANT,
    steps=50_000_000,
    arguments=_RANKED_TEAM,
    policy=RankedPolicy,
    fades_entropy=True,
    reward_scale=0.5,
)
_SWINGING = {
    "n_steps": 16,
    "batch_size": 2048,
    "n_epochs": 2,
    "gae_lambda": 0.6,
    "policy_kwargs": {
        "net_arch": [48, 48],
        "activation_fn": torch.nn.ReLU,
        "log_std_init": -0.5,
        "features_extractor_class": PendulumFeatures,
    },
}
_RANKED_PENDULUM = PendulumRecipe(
    PPO, 8_000_000, 1024, 0.004, _SWINGING, {}, PENDULUM, grader=PendulumGrader, reward_scale=1.0
)

_BELIEVING = _SUSPICIOUS | {"reward": "belief", "detection_weight": 3.0}
_ALARMED = _SUSPICIOUS | {"reward": "alarm"}

_ROBUST = _UNSHAPED | {"policy_kwargs": {"net_arch": {"pi": [32], "vf": [64]}}}
# An attack's steps cost `attack_penalty` each. Paying for the rise only brings that news sooner.
_ATTACKED = {
    "continuous": True,
    "observe_statistic": True,
    "detector": "tilted,policy=zoo:robust",
    "threshold": 8.4,
    "attack_start": 0,
    "on_alarm": "terminate",
    "reward": "rise",
    "shaping": False,
    "detection_weight": 3.6,
    "attack_penalty": 0.3,
}

RECIPES: dict[str, Recipe] = {
    "ppo-ranked": dataclasses.replace(
        _RANKED_PLANT, on_network=_RANKED_NETWORK, on_pendulum=_RANKED_PENDULUM
    ),
    "ppo": Recipe(PPO, 1_000_000, 256, 0.003, _PPO, {}),
    "a2c": Recipe(A2C, 1_000_000, 256, 0.005, {"ent_coef": 0.01}, {}),
    "dqn": Recipe(DQN, 300_000, 64, 0.002, _DQN, {}, reward_scale=1.0),
    "sac": Recipe(SAC, 200_000, 64, 0.003, _SAC, {"continuous": True}, reward_scale=1.0),
    "ppo-adaptive": Recipe(PPO, 10_000_000, 512, 0.01, _UNSHAPED, _BELIEVING),
    "ppo-alarm": Recipe(PPO, 8_000_000, 512, 0.01, _FAR_SIGHTED, _ALARMED),
    "ppo-robust": RobustRecipe(PPO, 20_000_000, 512, 0.01, _ROBUST, _ATTACKED, policy=RobustPolicy),
    "ppo-network": Recipe(PPO, 20_000_000, 1024, 0.005, _NETWORK, {}, NETWORK, fades_entropy=True),
    "attacker": AttackerRecipe(
        PPO, 400_000, 32, 0.01, _ATTACKER, _WATCHED, ATTACK, grader=AttackerGrader
    ),
}


def algo_for(algo: str | None, keywords: Mapping[str, Any]) -> str:
    """The name of a recipe: `algo` if there is one, and else of the one that suits the task."""
    if algo is not None:
        return check.one_of("algo", algo, RECIPES)
    if keywords.get("env") == ATTACK:
        return "attacker"
    if is_guarded(keywords.get("env")):
        return "ppo-ranked"
    settings = make_settings(keywords)
    if settings.reward in OVERHEAD_REWARDS:
        return "ppo-ranked"
    return "ppo-network" if settings.layout else "ppo"
