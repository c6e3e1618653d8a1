"""A policy for the overhead with no shaping, as on the ranked network."""

import functools
import inspect
from typing import Any, Self

import gymnasium as gym
import torch
from stable_baselines3.common.distributions import CategoricalDistribution
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.type_aliases import Schedule

from wm_gym import _checks as check
from wm_gym.envs import zip_record
from wm_gym.training.ramps import RampFeatures

_DEFAULTS: dict[str, Any] = {
    "features_extractor_class": RampFeatures,
    "net_arch": [32, 32],
    "activation_fn": torch.nn.ReLU,
}


class RankedPolicy(ActorCriticPolicy):
    """An SB3 policy for a ranked id: `RampFeatures`, two small layers, and factored actions.

    A discrete action is one of the plant's actions with a strength of watermark. Its logit is the
    sum of one for the plant's action and one for the strength. So "flip more at a low balance" is
    learned once for all states, the rare ones too. It takes the arguments of `MlpPolicy`, and:

    Args:
        log_barrier: the weight of a bonus for the mean log probability of all actions. Unlike the
            entropy's, its pull does not fade as an action becomes rare, so none is lost for good.
        weak_prior: the policy starts at, and the entropy bonus pulls towards, chances that fall by
            the factor `exp(weak_prior)` from each strength to the next.
    """

    def __init__(
        self, *args: Any, log_barrier: float = 0.0, weak_prior: float = 0.0, **kwargs: Any
    ) -> None:
        self._log_barrier = check.number("log_barrier", log_barrier, 0)
        self._weak_prior = check.number("weak_prior", weak_prior, 0)
        super().__init__(*args, **_DEFAULTS | kwargs)

    def _build(self, lr_schedule: Schedule) -> None:
        record = zip_record.record_of(self.action_space)
        if record is None or not isinstance(self.action_space, gym.spaces.Discrete):
            raise ValueError("RankedPolicy needs the discrete actions of one plant, or of one node")
        order = torch.tensor(record["keywords"]["strengths"]).argsort().argsort()
        prior = -self._weak_prior * order.float()
        self.action_dist = _FactoredDistribution(int(self.action_space.n), prior, self._log_barrier)
        super()._build(lr_schedule)
        self.action_net.get_parameter("bias").data[: len(prior)] += prior

    def _get_constructor_parameters(self) -> dict[str, Any]:
        own = {"log_barrier": self._log_barrier, "weak_prior": self._weak_prior}
        return super()._get_constructor_parameters() | own


def _spell_out_arguments() -> None:
    """For `help` and editors: those of `MlpPolicy`, and then our own."""
    inherited = inspect.signature(functools.partial(ActorCriticPolicy.__init__, **_DEFAULTS))
    own = inspect.signature(RankedPolicy.__init__).parameters
    parameters = [*inherited.parameters.values(), own["log_barrier"], own["weak_prior"]]
    vars(RankedPolicy.__init__)["__signature__"] = inherited.replace(parameters=parameters)


_spell_out_arguments()


class _FactoredDistribution(CategoricalDistribution):
    def __init__(self, n_actions: int, prior: torch.Tensor, log_barrier: float) -> None:
        super().__init__(n_actions)
        self._n_strengths = len(prior)
        self._prior_logits = prior.repeat_interleave(n_actions // len(prior))
        self._log_barrier = log_barrier

    def proba_distribution_net(self, latent_dim: int) -> torch.nn.Module:
        return _FactoredLogits(latent_dim, self._n_strengths, self.action_dim // self._n_strengths)

    def proba_distribution(self, action_logits: torch.Tensor) -> Self:
        # Checking each batch's logits and actions takes a tenth of the training's time.
        self.distribution = torch.distributions.Categorical(
            logits=action_logits, validate_args=False
        )
        log_chances = self.distribution.logits
        if self._log_barrier and log_chances.requires_grad:
            # SB3's losses have no place for another term, so we add its gradient, a constant.
            log_chances.register_hook(lambda grad: grad - self._log_barrier / grad.numel())
        return self

    def entropy(self) -> torch.Tensor:
        """Relative to the prior: minus the divergence from it, plus a constant."""
        chances = self.distribution.probs
        return self.distribution.entropy() + chances @ self._prior_logits.to(chances.device)


class _FactoredLogits(torch.nn.Linear):
    def __init__(self, n_inputs: int, n_strengths: int, n_plant_actions: int) -> None:
        super().__init__(n_inputs, n_strengths + n_plant_actions)
        self._sizes = [n_strengths, n_plant_actions]

    def forward(self, input: torch.Tensor) -> torch.Tensor:
        strengths, plant_actions = super().forward(input).split(self._sizes, dim=1)
        return (strengths[:, :, None] + plant_actions[:, None, :]).flatten(1)
