"""The tuned settings of each algorithm.

Neighbouring strengths differ by a few hundredths in value, and one step's return has a noise of
about ten. So every recipe takes many cheap steps, in large batches, with a small network and a
learning rate that falls to 0. The discount is near 1, because the goal is an average cost.
"""

from typing import Any, NamedTuple

from stable_baselines3 import PPO


class Recipe(NamedTuple):
    """An algorithm, its budget, and its arguments."""

    algorithm: Any
    steps: int
    n_envs: int
    learning_rate: float
    arguments: dict[str, Any]


RECIPES = {
    "ppo": Recipe(
        PPO,
        steps=8_000_000,
        n_envs=512,
        learning_rate=0.01,
        arguments={
            "n_steps": 32,
            "batch_size": 4096,
            "n_epochs": 1,
            "gamma": 0.995,
            "gae_lambda": 0.7,
            "ent_coef": 0.01,
            "policy_kwargs": {"net_arch": [32]},
        },
    ),
}
