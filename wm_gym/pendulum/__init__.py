"""`WatermarkPendulumRanked-v0`: Gymnasium's pendulum, with noise, under a guard."""

from wm_gym.agents.pendulum_policies import load_policy

__all__ = ["load_policy"]
