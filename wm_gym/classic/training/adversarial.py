"""Stored models name this class by this path."""

from wm_gym.training.adversarial import RobustPolicy as RobustPolicy
