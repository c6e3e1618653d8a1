"""Attackers on the feedback channel."""

from wm_gym.attacks.library import (
    Attacker,
    Bias,
    Freeze,
    Intercept,
    Intermittent,
    Likely,
    Replay,
    Shadow,
    Spoof,
    Stealth,
    TableAttacker,
    Worst,
)
from wm_gym.attacks.names import make_attacker
from wm_gym.attacks.trained import TrainedAttacker

__all__ = [
    "Attacker",
    "Bias",
    "Freeze",
    "Intercept",
    "Intermittent",
    "Likely",
    "Replay",
    "Shadow",
    "Spoof",
    "Stealth",
    "TableAttacker",
    "TrainedAttacker",
    "Worst",
    "make_attacker",
]
