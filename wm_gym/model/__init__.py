"""Plants, policies and their files."""

from wm_gym.model.inventory import Inventory
from wm_gym.model.mdp import FiniteMDP
from wm_gym.model.policy import MixedAction, Policy
from wm_gym.model.sensing import Mode, SensingNode, threshold_policy
from wm_gym.model.tank import Tank

__all__ = [
    "FiniteMDP",
    "Inventory",
    "MixedAction",
    "Mode",
    "Policy",
    "SensingNode",
    "Tank",
    "threshold_policy",
]
