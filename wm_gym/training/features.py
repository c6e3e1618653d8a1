"""Network inputs for the environments' observations."""

import itertools
from collections.abc import Sequence

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor

from wm_gym.envs import zip_record
from wm_gym.envs.spaces import MAX_OBSERVED_STATISTIC

# All among the cuts of `tabulate`, so that a policy file holds such a network's actions exactly.
STATISTIC_STEPS = (0.0, 0.25, 0.5, 0.75, 1.0, 1.5, 2.0, 3.0, 4.0)


class StepFeatures(BaseFeaturesExtractor):
    """One 0-or-1 input for each step that a number in the observation has passed.

    A queue of 3 and one of 4 call for different actions, which a small network learns slowly from
    raw numbers. The steps lie between whole numbers, at quarters in a range of 0 to 1, and at
    `STATISTIC_STEPS` for the detector's statistic. Discrete observations, which SB3 has made
    one-hot already, pass through. With `scale_observation`, the steps are scaled too.
    """

    def __init__(self, observation_space: gym.Space) -> None:
        if not isinstance(observation_space, gym.spaces.Box):
            super().__init__(observation_space, int(gym.spaces.flatdim(observation_space)))
            self._steps = None
            return
        steps = _steps_of(observation_space)
        super().__init__(observation_space, sum(map(len, steps)))
        self._columns = torch.tensor([k for k, each in enumerate(steps) for _ in each])
        self._steps = torch.tensor(list(itertools.chain(*steps)), dtype=torch.float32)

    def forward(self, observations: torch.Tensor) -> torch.Tensor:
        """The inputs for a batch of observations."""
        if self._steps is None:
            return observations.flatten(1)
        steps = self._steps.to(observations.device)
        return (observations[:, self._columns] > steps).float()


def _steps_of(space: gym.spaces.Box) -> list[Sequence[float]]:
    """For each number of an observation."""
    highs = space.high.tolist()
    record = zip_record.record_of(space)
    if record is None:  # the statistic is then known by its range
        return [_steps(high, high == MAX_OBSERVED_STATISTIC) for high in highs]
    if record["keywords"].get("thermometer_observation"):
        return [_steps(high, False) for high in highs]
    raw_highs = record.get("highs", highs)
    scales = record.get("scales", [1.0] * len(highs))
    steps: list[Sequence[float]] = []
    for k, (high, scale) in enumerate(zip(raw_highs, scales, strict=True)):
        is_statistic = record["keywords"]["observe_statistic"] and k == len(scales) - 1
        steps.append([step / scale for step in _steps(high, is_statistic)])
    return steps * (len(highs) // len(steps))  # a whole network's observation has each node's


def _steps(high: float, is_statistic: bool) -> Sequence[float]:
    if is_statistic:
        return STATISTIC_STEPS
    if high == 1:
        return 0.01, 0.25, 0.75, 0.99
    return (np.arange(high) + 0.5).tolist()
