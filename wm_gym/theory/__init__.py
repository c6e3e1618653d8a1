"""Exact analysis of a plant and a policy."""

from wm_gym.theory.chains import AssumptionError
from wm_gym.theory.costs import Solution, average_cost, control_loss, scene_miss_rate, solve
from wm_gym.theory.rates import evidence_rate, objective

__all__ = [
    "AssumptionError",
    "Solution",
    "average_cost",
    "control_loss",
    "evidence_rate",
    "objective",
    "scene_miss_rate",
    "solve",
]
