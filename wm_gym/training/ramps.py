"""Network inputs for the ranked tasks' observations."""

import itertools
import warnings

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor

from wm_gym.envs import zip_record

# Of `1 - balance / threshold`. The risk of an alarm grows fastest as the balance runs out.
_NEAR_THE_ALARM = (0.76, 0.82, 0.87, 0.91, 0.94, 0.96, 0.98, 1)
SUSPICION_KNOTS = (0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, *_NEAR_THE_ALARM)
MAX_RAMPS = 128  # for one number


class RampFeatures(BaseFeaturesExtractor):
    """Inputs that each rise from 0 to 1 between two neighbouring *knots* of one observed number.

    It is for an environment with `scale_observation=True`, such as a ranked id. A number of the
    state has a knot at each of its values, up to 128 ramps. The detector's statistic has
    `SUSPICION_KNOTS`. Unlike steps, ramps let a critic see what one more unit of balance is worth.
    """

    def __init__(self, observation_space: gym.spaces.Box) -> None:
        columns, starts, ends = [], [], []
        for column, knots in enumerate(_knots_of(observation_space)):
            for start, end in itertools.pairwise(knots):
                columns.append(column)
                starts.append(start)
                ends.append(end)
        super().__init__(observation_space, len(columns))
        widths = torch.tensor(ends) - torch.tensor(starts)
        slopes = torch.eye(observation_space.shape[0])[:, columns] / widths
        self.register_buffer("slopes", slopes)
        self.register_buffer("offsets", -torch.tensor(starts) / widths)

    def forward(self, observations: torch.Tensor) -> torch.Tensor:
        """The inputs for a batch of observations."""
        if not torch.jit.is_tracing() and (observations - 0.5).abs().gt(0.501).any():
            warnings.warn(
                "RampFeatures got an observation outside 0..1, and can't tell such ones apart; "
                "don't normalise them, as with VecNormalize(norm_obs=False)",
                stacklevel=1,
            )
        slopes, offsets = self.get_buffer("slopes"), self.get_buffer("offsets")
        return torch.addmm(offsets, observations, slopes).clamp_(0, 1)


def _knots_of(space: gym.spaces.Box) -> list[list[float]]:
    """For each number of an observation."""
    record = zip_record.record_of(space)
    if record is None or "highs" not in record:
        raise ValueError("RampFeatures needs an environment of wm-gym with scale_observation=True")
    if record["keywords"].get("thermometer_observation"):  # each number is a ramp already
        return [[0.0, 1.0]] * space.shape[0]
    knots = [np.linspace(0, 1, min(high, MAX_RAMPS) + 1).tolist() for high in record["highs"]]
    if record["keywords"]["observe_statistic"]:
        knots[-1] = [float(knot) for knot in SUSPICION_KNOTS]
    return knots * (space.shape[0] // len(knots))  # a whole network's observation has each node's
