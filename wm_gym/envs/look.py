"""What text and pictures show of a plant."""

from typing import NamedTuple

import numpy as np

from wm_gym.model.mdp import FiniteMDP
from wm_gym.model.named import NamedPlant
from wm_gym.model.sensing import Mode, SensingNode

SHOWN = 186  # steps, in a picture's charts


class Look(NamedTuple):
    """How a plant is shown."""

    quantity: str  # what stands for a state
    heights: np.ndarray  # [state]: that quantity
    top: int  # the largest
    actions: list[str]
    sensor: np.ndarray | None = None  # [state], for the sensing node
    unit: float | None = None  # of the heights, for a plant that is drawn as a gauge
    no_statistic: str = ""  # why `cusum` says nothing, if so
    balance: str = ""  # with a lone countdown, the title of the threshold less `cusum`

    @classmethod
    def of(cls, mdp: FiniteMDP) -> "Look":
        """A plant's look."""
        if isinstance(mdp, SensingNode):
            modes = [mode.name.lower() for mode in Mode]
            return cls("queue", mdp.queue, mdp.n_queue, modes, mdp.sensor, 1.0)
        if isinstance(mdp, NamedPlant):
            states = np.arange(mdp.n_states)
            return cls(mdp.quantity, states, mdp.n_states - 1, mdp.action_names, None, mdp.unit)
        actions = [f"action {action}" for action in range(mdp.n_actions)]
        return cls("state", np.arange(mdp.n_states), mdp.n_states - 1, actions)

    def shown(self, height: int) -> str:
        """A height, in the plant's unit."""
        return f"{height * (self.unit or 1):g}"
