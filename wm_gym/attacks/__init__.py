"""Attackers on the feedback channel."""

from wm_gym.attacks.interface import Attacker, Intercept
from wm_gym.attacks.library import (
    Bias,
    Freeze,
    Intermittent,
    Likely,
    Replay,
    Shadow,
    Spoof,
    Stealth,
    TableAttacker,
)
from wm_gym.attacks.names import make_attacker

__all__ = [
    "Attacker",
    "Intercept",
    "Spoof",
    "Bias",
    "Freeze",
    "Intermittent",
    "Likely",
    "Replay",
    "Shadow",
    "Stealth",
    "TableAttacker",
    "make_attacker",
]
