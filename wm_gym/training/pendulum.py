"""What `ppo-ranked` needs on the ranked pendulum: its inputs, its rewards and its grades."""

from typing import Any

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from wm_gym._defaults import PENDULUM
from wm_gym.agents.agent import Wrap
from wm_gym.agents.door import open_agent
from wm_gym.agents.pendulum_policies import Perceptron
from wm_gym.evaluation.ranking import grade, result_of
from wm_gym.evaluation.running.overhead import Sampling
from wm_gym.evaluation.tasks.choosing import ranked_task
from wm_gym.training.vec_env import WatermarkVecEnv

_SCALES = torch.tensor([1, 3, 0.7, 3])
_KNEE = 0.25  # a cost well under this is kept as it is
_BARRIER = 2.7  # the cost of an empty balance,
_STEEPNESS = 10  # which falls by the factor e for each tenth of the threshold
_EPISODE_STEPS = 300  # with longer ones, the swing-up is learned badly
_QUICK_SAMPLING = Sampling(runs=64, horizon=100)
_QUICK_KEYS = ("total", "cost", "delay_cost", "false_alarm_cost", "delay")
_FINAL_KEYS = ("total", "cost", "delay", "longest_delay", "mtbfa", "episode", "runs", "horizon")


class PendulumFeatures(BaseFeaturesExtractor):
    """Magnifies the angle's sine and the suspicion, which vary little near the top."""

    def __init__(self, observation_space: gym.Space) -> None:
        super().__init__(observation_space, len(_SCALES))

    def forward(self, observations: torch.Tensor) -> torch.Tensor:
        """The inputs for a batch of observations."""
        return observations * _SCALES.to(observations.device)


class PendulumRewards(VecEnvWrapper):
    """The ranked pendulum's rewards with less noise, for training. Their optimum is not quite its.

    A swing-up or an alarm outweighs thousands of steps at the top. So large costs count by their
    logarithm, and a smooth price for a low balance takes the alarm's place.
    """

    def reset(self) -> Any:
        """Start new episodes in all copies."""
        return self.venv.reset()

    def step_wait(self) -> VecEnvStepReturn:
        """The wrapped step, with its rewards shaped."""
        observations, rewards, done, infos = self.venv.step_wait()
        suspicions = np.asarray(observations)[:, -1]
        costs = _KNEE * np.log1p(-rewards / _KNEE)
        costs += _BARRIER * np.exp(_STEEPNESS * (suspicions - 1))
        return observations, -costs, done, infos


def training_env(copies: int) -> VecEnv:
    """Those that the recipe learns in."""
    env = WatermarkVecEnv(PENDULUM, copies, step_infos=False, max_episode_steps=_EPISODE_STEPS)
    return PendulumRewards(env)


class PendulumGrader:
    """Grades a model on the ranked pendulum."""

    def __init__(self, model: Any, wrap: Wrap | None = None) -> None:
        self._model = model
        self._wrap = wrap

    def quick(self) -> dict[str, float]:
        """The means of a few short runs."""
        found = self._rank(self._model, _QUICK_SAMPLING)
        return {key: found[key] for key in _QUICK_KEYS}

    def final(self) -> tuple[Perceptron, dict[str, Any]]:
        """The recipe's network with no torch, and that one's rank."""
        perceptron = self._perceptron()
        found = self._rank(perceptron, Sampling())
        return perceptron, {key: found[key] for key in found if key.startswith(_FINAL_KEYS)}

    def _rank(self, policy: Any, sampling: Sampling) -> dict[str, Any]:
        opened = open_agent(policy, self._wrap)
        task = ranked_task(opened, {})
        agent = task.adapt(opened)
        return result_of(agent, *grade(agent, task, None, sampling))

    def _perceptron(self) -> Perceptron:
        policy = self._model.policy
        modules = [*policy.mlp_extractor.policy_net[::2], policy.action_net]
        layers = [(_array(each.weight), _array(each.bias)) for each in modules]
        first_weights, _ = layers[0]
        first_weights *= _array(_SCALES)
        return Perceptron(layers)


def _array(tensor: torch.Tensor) -> np.ndarray:
    return tensor.detach().cpu().numpy().copy()
