"""One closed loop, as a single environment steps it."""

import struct
from typing import Any

import numpy as np

from wm_gym.engine.lanes import INFO_FIELDS, LANE, info_dict
from wm_gym.envs.simulation import Simulation
from wm_gym.envs.spaces import Interface

Outcome = tuple[Any, float, bool, bool, dict[str, Any]]

_NUMPY = (np.generic, np.ndarray)
# A lane starts with the info's fields, then the reward and the flag of termination.
_unpack = struct.Struct("".join(LANE[k].char for k in range(len(INFO_FIELDS) + 2))).unpack_from


class Loop:
    """A simulation of one lane. A step is `announce`, `move`, `forge`, `detect` and `settle`."""

    def __init__(self, simulation: Simulation, interface: Interface) -> None:
        self.move = simulation.move
        self.forge = simulation.forge
        self.detect = simulation.detect
        self.settle = simulation.settle
        self._simulation = simulation
        self._interface = interface
        self._n_choices = len(interface.choices)
        # Plain buffers, since NumPy's indexing would take as long as the step itself.
        self._bytes = simulation.lanes.view(np.uint8).data
        self._choice = simulation.choices.data
        self.report = simulation.lanes["report"].data
        self.statistic = simulation.lanes["observed"].data
        self.scale: Any = simulation.lanes["threshold"].data

    def announce(self, action: Any) -> None:
        """Choose the mix that the coin will draw from. A bad action raises, and changes nothing."""
        is_numpy = type(action) is not int and isinstance(action, _NUMPY)
        if is_numpy and action.ndim == 0 and action.dtype.kind == "i":  # as from SB3's `predict`
            action = int(action)
        if type(action) is int and 0 <= action < self._n_choices:
            self._choice[0] = action
        else:
            self._interface.give(self._simulation, action, self._interface.action_shape)

    def outcome(self) -> Outcome:
        """What `step` returns."""
        simulation, interface = self._simulation, self._interface
        values = _unpack(self._bytes)
        observation = interface.observation(self.report[0], self.statistic[0], self.scale[0])
        info = info_dict(values)
        if interface.has_extras:
            info = interface.with_extras(info, simulation.lanes)
        if simulation.balances is not None:
            info["balance"] = simulation.balance()
            info["regret"] = simulation.regrets().item()
        if simulation.varies:
            info["true_plant"] = simulation.drawn_plants().item()
        reward, terminated = values[-2:]
        return observation, reward, terminated, False, info

    def __reduce__(self) -> tuple[Any, ...]:
        return Loop, (self._simulation, self._interface)  # a copied buffer would look elsewhere
