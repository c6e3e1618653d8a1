"""Seven of Gymnasium's environments, each with a simple rule and a guard's strength."""

from collections.abc import Callable
from typing import Any

import numpy as np


def pole(seen: np.ndarray) -> int:
    return int(seen @ [0.01, 0.1, 1, 0.5] > 0)


def acrobot(seen: np.ndarray) -> int:
    """Push the way in which the elbow swings."""
    return 2 * int(seen[5] > 0)


def lander(seen: np.ndarray) -> int:
    """Lean towards the pad, and sink more slowly near it."""
    x, height, across, up, angle, spin, *legs = seen
    turn = 0.5 * (np.clip(0.5 * x + across, -0.4, 0.4) - angle) - spin
    lift = 0.5 * (0.55 * abs(x) - height - up)
    if any(legs):
        turn, lift = 0, -0.5 * up
    if lift > max(abs(turn), 0.05):
        return 2
    return 0 if abs(turn) <= 0.05 else 1 if turn > 0 else 3


def car(seen: np.ndarray) -> np.ndarray:
    return np.array([1 if seen[1] >= 0 else -1], np.float32)


def pendulum(seen: np.ndarray) -> np.ndarray:
    cosine, sine, speed = seen
    angle = np.arctan2(sine, cosine)
    pumping = (15 * (1 - cosine) - speed**2 / 2) * (-1 if speed < 0 else 1)
    torque = -14 * angle - 3.5 * speed if abs(angle) < 0.6 else pumping
    return np.array([np.clip(torque, -2, 2)], np.float32)


def reacher(seen: np.ndarray) -> np.ndarray:
    """Pull the tip to the target, through the arm's Jacobian."""
    upper = np.arctan2(seen[2], seen[0])
    both = upper + np.arctan2(seen[3], seen[1])
    tip = 0.11 * np.array([-np.sin(both), np.cos(both)])
    elbow = 0.1 * np.array([-np.sin(upper), np.cos(upper)])
    return np.clip(-12 * np.array([elbow + tip, tip]) @ seen[8:10] - 0.02 * seen[6:8], -1, 1)


def cheetah(seen: np.ndarray) -> np.ndarray:
    """Each joint pushes the way in which it moves, against a spring. So it gallops, if badly."""
    return np.clip(0.5 * np.tanh(seen[11:17]) - 0.3 * seen[2:8], -1, 1)


RULES: dict[str, tuple[Callable[[np.ndarray], Any], float]] = {
    "CartPole-v1": (pole, 0.1),
    "Acrobot-v1": (acrobot, 0.1),
    "LunarLander-v3": (lander, 0.1),
    "MountainCarContinuous-v0": (car, 0.1),
    "Pendulum-v1": (pendulum, 0.2),
    "Reacher-v5": (reacher, 0.1),
    "HalfCheetah-v5": (cheetah, 0.1),
}
