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
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.vec_env import VecEnv

from wm_gym._defaults import PENDULUM
from wm_gym._lookup import CLASSIC_RECIPES, Registry
from wm_gym.agents.guarded import GuardedTask
from wm_gym.envs.keywords import TaskKeywords
from wm_gym.envs.settings import DETECTOR_OPTIONS
from wm_gym.envs.task import Task
from wm_gym.tasks import ATTACK, NETWORK, POWER
from wm_gym.theory.costs import average_cost
from wm_gym.training.entropy import FadingEntropy
from wm_gym.training.grading import AttackerGrader, DefenderGrader
from wm_gym.training.pendulum import PendulumFeatures, PendulumGrader
from wm_gym.training.ranked_policy import RankedPolicy
from wm_gym.training.vec_env import vec_env_of


class TrainingKeywords(TaskKeywords, total=False):
    """The environment's keywords, with those that only the attacker's takes."""

    defender: Any
    observe_state: bool


@dataclasses.dataclass(frozen=True)
class Recipe:
    """An algorithm with its budget and arguments, and its environment with default keywords."""

    algorithm: Any
    steps: int
    n_envs: int
    learning_rate: float
    arguments: dict[str, Any]
    keywords: dict[str, Any]
    env_id: str = POWER
    adversarial: bool = False  # its attackers adapt as it learns
    policy: Any = "MlpPolicy"
    grader: Any = DefenderGrader
    fades_entropy: bool = False
    ranked: bool = False  # it learns the overhead under the task's countdown, on any id
    reward_scale: float | None = None  # None normalises the rewards
    on_network: "Recipe | None" = None  # other settings for a network
    on_pendulum: "Recipe | None" = None  # likewise

    def for_task(self, task: Task | GuardedTask) -> "Recipe":
        """The settings that suit this task."""
        if isinstance(task, GuardedTask):
            if self.on_pendulum is None or not task.is_pendulum or task.given:
                raise ValueError(
                    f"the only guarded task with a recipe is {PENDULUM} with no keywords, for "
                    "ppo-ranked; on any other, train with Stable-Baselines3 itself"
                )
            return self.on_pendulum
        if task.layout and self.on_network is not None:
            return self.on_network
        if self.ranked and self.reward_scale:
            return dataclasses.replace(self, reward_scale=self.reward_scale / _cost_size(task))
        if task.reward == "rise":  # whichever algorithm learns it
            return dataclasses.replace(self, grader=RECIPES["ppo-robust"].grader)
        return self

    def check(self, task: Task, keywords: Mapping[str, Any]) -> None:
        """Raise unless it can learn the task that the user's keywords pose."""
        name = self.algorithm.__name__
        if name == ("DQN" if task.continuous else "SAC"):
            raise ValueError(f"{name} can't run with continuous={task.continuous}")

    def vec_env(self, task: Task, given: Mapping[str, Any]) -> VecEnv:
        """Its copies, without what the reward does not need. An attack only adds noise to that."""
        unneeded: dict[str, Any] = {"report_statistic": False}
        if task.reward not in ("alarm", "rise"):
            unneeded["attacker"] = None
            needs_detector = task.observe_statistic or task.countdown()
            if not needs_detector and given.keys().isdisjoint(DETECTOR_OPTIONS):
                unneeded["detector"] = None
        changes = {key: value for key, value in unneeded.items() if key not in given}
        return vec_env_of(task.but(**changes), self.n_envs)

    def callbacks(self, copies: Any) -> list[BaseCallback]:
        """What changes as it learns."""
        if self.fades_entropy:
            return [FadingEntropy(self.arguments["ent_coef"])]
        return []


def _cost_size(task: Task) -> float:
    """How many times as dear a watermark is as on the plants that were tuned on; at least 1."""
    optimum = task.but(truth=None).optimum
    loss = average_cost(task.mdp, optimum.policy.watermarked(0.2)) - optimum.cost
    return max(1.0, loss / 1.5)


_PPO = {"n_steps": 16, "batch_size": 1024, "n_epochs": 1, "ent_coef": 0.1}
_DQN = {"train_freq": 1, "batch_size": 256}
_SAC = {"ent_coef": 0.01, "policy_kwargs": {"net_arch": [32, 32]}}
# With no shaping, a step's return has a noise of about ten, and a cost shows many steps later.
PPO_ARGUMENTS = {
    "n_steps": 32,
    "batch_size": 4096,
    "n_epochs": 1,
    "gamma": 0.995,
    "gae_lambda": 0.7,
    "ent_coef": 0.01,
    "policy_kwargs": {"net_arch": [32]},
}
# An alarm comes a hundred steps after the actions that earned it.
_FAR_SIGHTED = PPO_ARGUMENTS | {
    "n_steps": 128,
    "batch_size": 8192,
    "gamma": 0.999,
    "gae_lambda": 0.97,
    "ent_coef": 0.03,
}
_ATTACKER = PPO_ARGUMENTS | {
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
_NETWORK = PPO_ARGUMENTS | {"gae_lambda": 0.8, "ent_coef": 0.02}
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
_RANKED_PENDULUM = Recipe(
    PPO, 8_000_000, 1024, 0.004, _SWINGING, {}, PENDULUM, grader=PendulumGrader, reward_scale=1.0
)

_BELIEVING = _SUSPICIOUS | {"reward": "belief", "detection_weight": 3.0}
_ALARMED = _SUSPICIOUS | {"reward": "alarm"}

RECIPES = Registry(
    {
        "ppo-ranked": dataclasses.replace(
            _RANKED_PLANT, on_network=_RANKED_NETWORK, on_pendulum=_RANKED_PENDULUM
        ),
        "ppo": Recipe(PPO, 1_000_000, 256, 0.003, _PPO, {}),
        "a2c": Recipe(A2C, 1_000_000, 256, 0.005, {"ent_coef": 0.01}, {}),
        "dqn": Recipe(DQN, 300_000, 64, 0.002, _DQN, {}, reward_scale=1.0),
        "sac": Recipe(SAC, 200_000, 64, 0.003, _SAC, {"continuous": True}, reward_scale=1.0),
        "ppo-adaptive": Recipe(PPO, 10_000_000, 512, 0.01, PPO_ARGUMENTS, _BELIEVING),
        "ppo-alarm": Recipe(PPO, 8_000_000, 512, 0.01, _FAR_SIGHTED, _ALARMED),
        **CLASSIC_RECIPES,
        "ppo-network": Recipe(
            PPO, 20_000_000, 1024, 0.005, _NETWORK, {}, NETWORK, fades_entropy=True
        ),
        "attacker": Recipe(
            PPO, 400_000, 32, 0.01, _ATTACKER, _WATCHED, ATTACK, grader=AttackerGrader
        ),
    }
)
