"""Network inputs for the environments' observations."""

import itertools
from collections.abc import Sequence

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor

from wm_gym.envs.spaces import MAX_OBSERVED_STATISTIC

# All among the cuts of `tabulate`, so that a policy file holds such a network's actions exactly.
STATISTIC_STEPS = (0.0, 0.25, 0.5, 0.75, 1.0, 1.5, 2.0, 3.0, 4.0)


class StepFeatures(BaseFeaturesExtractor):
    """One 0-or-1 input for each step that a number in the observation has passed.

    A queue of 3 and one of 4 call for different actions, which a small network learns slowly from
    raw numbers. The steps lie between whole numbers, at quarters in a range of 0 to 1, and at
    `STATISTIC_STEPS` for the detector's statistic. Discrete observations, which SB3 has made
    one-hot already, pass through.
    """

    def __init__(self, observation_space: gym.Space) -> None:
        if not isinstance(observation_space, gym.spaces.Box):
            super().__init__(observation_space, int(gym.spaces.flatdim(observation_space)))
            return
        highs = observation_space.high.tolist()
        # A space of ours says whether it ends in the statistic. In any other, and in the models
        # that the first release saved, the statistic is known by its range.
        statistic = [high == MAX_OBSERVED_STATISTIC for high in highs]
        if record := getattr(observation_space, "wm_gym", None):
            statistic = [False] * (len(highs) - 1) + [record["keywords"]["observe_statistic"]]
        steps = [
            STATISTIC_STEPS if it else _steps(h) for h, it in zip(highs, statistic, strict=True)
        ]
        super().__init__(observation_space, sum(map(len, steps)))
        self._columns = torch.tensor([k for k, each in enumerate(steps) for _ in each])
        self._steps = torch.tensor(list(itertools.chain(*steps)), dtype=torch.float32)

    def forward(self, observations: torch.Tensor) -> torch.Tensor:
        """The inputs for a batch of observations."""
        if not isinstance(self._observation_space, gym.spaces.Box):
            return observations.flatten(1)
        steps = self._steps.to(observations.device)
        return (observations[:, self._columns] > steps).float()


def _steps(high: float) -> Sequence[float]:
    return (0.01, 0.25, 0.75, 0.99) if high == 1 else (np.arange(high) + 0.5).tolist()
