"""Training against attackers that adapt: a pool of best responses, and a policy that suits it."""

import functools
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.distributions import CategoricalDistribution
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper

from wm_gym import _checks as check
from wm_gym.agents.actor import with_flag
from wm_gym.attacks.library import Worst
from wm_gym.envs import zip_record
from wm_gym.envs.layers import Layer
from wm_gym.evaluation.describing import tabulate
from wm_gym.training.features import StepFeatures

# P(performance), from which `RobustPolicy` draws while it learns.
MIXES = (0.0, 0.05, 0.1, 0.2, 0.3, 0.4, 0.6, 0.7, 0.8, 0.9, 0.95, 1.0)
_CELLS = 60  # a rough best response teaches as well as an exact one


class AttackPool(VecEnvWrapper):
    """Puts the last copies of an environment under attack, and tells the critic which they are.

    Observations get a last entry, which is 1 in those copies. Only `RobustPolicy` may see it: its
    actor does not, and its critic needs it, since the two kinds of copy pay different rewards.

    Args:
        venv: with `attacker=None`, `attack_start=0` and `observe_statistic=True`.
        share: of the copies; at least one is attacked.
        size: how many of the latest best responses share those copies.
    """

    def __init__(self, venv: VecEnv, share: float = 0.25, size: int = 4) -> None:
        settings = venv.get_attr("settings", 0)[0]
        if settings.attacks() or settings.attack_start != 0 or not settings.observe_statistic:
            raise ValueError("the pool needs attacker=None, attack_start=0, observe_statistic=True")
        super().__init__(venv, with_flag(venv.observation_space))
        zip_record.put_on_spaces(
            zip_record.record_of(venv.observation_space), self.observation_space
        )
        check.number("share", share, 0, 1)
        check.integer("size", size, 1)
        honest = self.num_envs - max(1, round(share * self.num_envs))
        attacked = range(honest, self.num_envs)
        self._groups = [attacked[k::size] for k in range(size)]
        self._flags = (np.arange(self.num_envs) >= honest).astype(np.float32)
        venv.set_attr("attacker", "spoof", attacked)

    def adapt(self, model: Any) -> None:
        """Replace the oldest attacker by the best response to the model, from its next episode."""
        oldest = self._groups.pop(0)
        self._groups.append(oldest)
        self.set_attr("attacker", Worst(tabulate(model), _CELLS), oldest)

    def callback(self, every: int = 100_000) -> BaseCallback:
        """A callback that calls `adapt` every so many steps."""
        return _Adapting(self, check.integer("every", every, 1))

    def reset(self) -> np.ndarray:
        """Start new episodes in all copies."""
        return np.column_stack([self.venv.reset(), self._flags])  # type: ignore[list-item]

    def step_wait(self) -> Any:
        """Step all copies."""
        observations, rewards, done, infos = self.venv.step_wait()
        for i in np.flatnonzero(done):
            last = infos[i]["terminal_observation"]
            infos[i]["terminal_observation"] = np.append(last, self._flags[i])
        return np.column_stack([observations, self._flags]), rewards, done, infos  # type: ignore[list-item]

    def _layer(self) -> Layer:
        return {"kind": "flag"}


class _Adapting(BaseCallback):
    def __init__(self, pool: AttackPool, every: int) -> None:
        super().__init__()
        self._pool = pool
        self._every = every
        self._last = 0

    def _on_rollout_start(self) -> None:
        if abs(self.model.num_timesteps - self._last) >= self._every:
            self._pool.adapt(self.model)
            self._last = self.model.num_timesteps

    def _on_step(self) -> bool:
        return True


class RobustPolicy(ActorCriticPolicy):
    """An on-policy network for the continuous id behind an `AttackPool`.

    While it learns it draws one of `MIXES`. Its deterministic action is their mean, and not the
    likeliest: against an attacker who adapts, it learns to split its choice, and the likeliest
    part alone would leave a place to hide, as a Gaussian policy does. The mean has the same control
    loss, and more evidence.
    """

    ignores_flag = True

    @functools.wraps(ActorCriticPolicy.__init__, assigned=())  # type: ignore[misc]
    def __init__(self, *arguments: Any, **options: Any) -> None:
        own: Any = {"features_extractor_class": _Features, "share_features_extractor": False}
        super().__init__(*arguments, **options | own)
        self.pi_features_extractor.sees_flag = False  # type: ignore[assignment]

    def _build(self, lr_schedule: Any) -> None:
        if not isinstance(self.action_space, gym.spaces.Box):
            raise ValueError("RobustPolicy needs continuous actions")
        self.action_dist = _Blend(len(MIXES))
        super()._build(lr_schedule)


class _Features(BaseFeaturesExtractor):
    sees_flag = True

    def __init__(self, space: gym.spaces.Box) -> None:
        unflagged = gym.spaces.Box(space.low[:-1], space.high[:-1])
        zip_record.put_on_spaces(zip_record.record_of(space), unflagged)
        steps = StepFeatures(unflagged)
        super().__init__(space, steps.features_dim + 1)
        self._steps = steps

    def forward(self, observations: torch.Tensor) -> torch.Tensor:
        flag = observations[:, -1:] * self.sees_flag
        return torch.cat([self._steps(observations[:, :-1]), flag], dim=1)


class _Blend(CategoricalDistribution):
    _actions = 2 * torch.tensor(MIXES) - 1

    def sample(self) -> torch.Tensor:
        drawn = super().sample()
        return self._actions.to(drawn.device)[drawn, None]

    def mode(self) -> torch.Tensor:
        chances = self.distribution.probs
        return chances @ self._actions.to(chances.device)[:, None]

    def log_prob(self, actions: torch.Tensor) -> torch.Tensor:
        distances = (actions.reshape(-1, 1) - self._actions.to(actions.device)).abs()
        return super().log_prob(distances.argmin(dim=1))
