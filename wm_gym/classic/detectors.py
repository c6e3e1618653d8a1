"""Stored models name these classes by this path."""

from wm_gym.detectors.page import Minimax as Minimax, Tilted as Tilted
