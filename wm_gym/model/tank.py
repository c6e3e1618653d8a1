"""A water tank, whose pump is off or on for an hour at a time."""

import numpy as np
import scipy

from wm_gym import _checks as check
from wm_gym.model.mdp import check_size
from wm_gym.model.named import NamedPlant


class Tank(NamedPlant):
    """The state is the level, in steps. The cost is `(level - target) ** 2`, plus the pump's.

    The height and the moves are those of tank T1 and pump PU2 of the BATADAL network.

    Args:
        height: in metres, as are the next eight.
        resolution: the step between two levels.
        max_move: a move is normal, rounded to a step within this and renormalised, then clipped.
        mean_off, sd_off, mean_on, sd_on: of a move, with the pump off and on.
        target: the level that costs nothing.
        start_level: the first level.
        pump_cost: of a step with the pump on.
    """

    name, quantity = "tank", "level"

    def __init__(
        self,
        height: float = 6.5,
        resolution: float = 0.1,
        max_move: float = 0.8,
        mean_off: float = -0.263,
        sd_off: float = 0.158,
        mean_on: float = 0.097,
        sd_on: float = 0.178,
        target: float = 3.0,
        start_level: float = 3.0,
        pump_cost: float = 1.0,
    ) -> None:
        self.resolution = self.unit = check.number("resolution", resolution, 1e-6)
        self.height = check.number("height", height, self.resolution)
        self.max_move = check.number("max_move", max_move, self.resolution, self.height)
        self.mean_off = check.number("mean_off", mean_off, -self.max_move, self.max_move)
        self.mean_on = check.number("mean_on", mean_on, -self.max_move, self.max_move)
        self.sd_off = check.number("sd_off", sd_off, 1e-6, 1e6)
        self.sd_on = check.number("sd_on", sd_on, 1e-6, 1e6)
        self.target = check.number("target", target, 0, self.height)
        self.start_level = check.number("start_level", start_level, 0, self.height)
        self.pump_cost = check.number("pump_cost", pump_cost)

        top, reach = (int(each / self.resolution + 1e-9) for each in (self.height, self.max_move))
        check_size(top + 1, 2)
        states, moves = np.arange(top + 1), np.arange(-reach, reach + 1)
        edges = (np.append(moves, reach + 1) - 0.5) * self.resolution
        kernel = np.zeros((top + 1, 2, top + 1))
        for pump, (mean, sd) in enumerate([(mean_off, sd_off), (mean_on, sd_on)]):
            z = (edges - mean) / sd
            # Each tail is taken from its own side, where it does not round to 0.
            below, above = np.diff(scipy.special.ndtr(z)), -np.diff(scipy.special.ndtr(-z))
            chances = np.where(z[1:] < 0, below, above)
            for move, chance in zip(moves, chances / chances.sum(), strict=True):
                kernel[states, pump, (states + move).clip(0, top)] += chance
        levels = (states * self.resolution).round(9)
        cost = (levels[:, None] - target) ** 2 + np.array([0, pump_cost])
        super().__init__(kernel, cost, int(abs(levels - start_level).argmin()))
        self.state_info, self.action_names = {"level": levels}, ["pump off", "pump on"]
