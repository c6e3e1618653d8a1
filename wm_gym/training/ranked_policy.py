"""The network of the recipe `ppo-ranked`."""

import functools
from typing import Self

import gymnasium as gym
import torch
from stable_baselines3.common.distributions import CategoricalDistribution
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.type_aliases import Schedule

from wm_gym.envs import zip_record
from wm_gym.training.ramps import RampFeatures


class RankedPolicy(ActorCriticPolicy):
    """An SB3 policy for a ranked id: `RampFeatures`, two small layers, and factored actions.

    A discrete action is one of the plant's actions with a strength of watermark. Its logit is the
    sum of one for the plant's action and one for the strength. So "flip more at a low balance" is
    learned once for all states, the rare ones too. It takes the arguments of `MlpPolicy`.
    """

    __init__ = functools.partialmethod(  # type: ignore[assignment]
        ActorCriticPolicy.__init__,
        features_extractor_class=RampFeatures,
        net_arch=[32, 32],
        activation_fn=torch.nn.ReLU,
    )

    def _build(self, lr_schedule: Schedule) -> None:
        record = zip_record.record_of(self.action_space)
        if record is None or not isinstance(self.action_space, gym.spaces.Discrete):
            raise ValueError("RankedPolicy needs the discrete actions of one plant, or of one node")
        n_strengths = len(record["keywords"]["strengths"])
        self.action_dist = _FactoredDistribution(int(self.action_space.n), n_strengths)
        super()._build(lr_schedule)


class _FactoredDistribution(CategoricalDistribution):
    def __init__(self, n_actions: int, n_strengths: int) -> None:
        super().__init__(n_actions)
        self._n_strengths = n_strengths

    def proba_distribution_net(self, latent_dim: int) -> torch.nn.Module:
        return _FactoredLogits(latent_dim, self._n_strengths, self.action_dim // self._n_strengths)

    def proba_distribution(self, action_logits: torch.Tensor) -> Self:
        # Checking each batch's logits and actions takes a tenth of the training's time.
        self.distribution = torch.distributions.Categorical(
            logits=action_logits, validate_args=False
        )
        return self


class _FactoredLogits(torch.nn.Linear):
    def __init__(self, n_inputs: int, n_strengths: int, n_plant_actions: int) -> None:
        super().__init__(n_inputs, n_strengths + n_plant_actions)
        self._sizes = [n_strengths, n_plant_actions]

    def forward(self, input: torch.Tensor) -> torch.Tensor:
        strengths, plant_actions = super().forward(input).split(self._sizes, dim=1)
        return (strengths[:, :, None] + plant_actions[:, None, :]).flatten(1)
