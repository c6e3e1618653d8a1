"""Stored specs name the wrappers by this path."""

from wm_gym.wrappers import *  # noqa: F403
