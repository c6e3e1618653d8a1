"""What text and pictures show of a plant."""

from typing import NamedTuple

import numpy as np

from wm_gym.model.mdp import FiniteMDP
from wm_gym.model.sensing import Mode, SensingNode

SHOWN = 186  # steps, in a picture's charts


class Look(NamedTuple):
    """How a plant is shown."""

    quantity: str  # what stands for a state
    heights: np.ndarray  # [state]: that quantity
    top: int  # the largest
    actions: list[str]
    sensor: np.ndarray | None = None  # [state], for the sensing node
    no_statistic: str = ""  # why `cusum` says nothing, if so

    @classmethod
    def of(cls, mdp: FiniteMDP) -> "Look":
        """A plant's look."""
        if isinstance(mdp, SensingNode):
            modes = [mode.name.lower() for mode in Mode]
            return cls("queue", mdp.queue, mdp.n_queue, modes, mdp.sensor)
        actions = [f"action {action}" for action in range(mdp.n_actions)]
        return cls("state", np.arange(mdp.n_states), mdp.n_states - 1, actions)
