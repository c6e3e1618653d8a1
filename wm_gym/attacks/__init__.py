"""Attackers on the feedback channel."""

from wm_gym.attacks.interface import Attacker, Intercept
from wm_gym.attacks.library import Spoof, TableAttacker
from wm_gym.attacks.names import make_attacker

__all__ = ["Attacker", "Intercept", "Spoof", "TableAttacker", "make_attacker"]
