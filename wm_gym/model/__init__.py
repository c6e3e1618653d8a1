"""Plants, policies and their files."""

from wm_gym.model.mdp import FiniteMDP
from wm_gym.model.policy import MixedAction, Policy
from wm_gym.model.sensing import Mode, SensingNode, threshold_policy

__all__ = ["FiniteMDP", "MixedAction", "Mode", "Policy", "SensingNode", "threshold_policy"]
