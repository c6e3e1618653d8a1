"""What the single and the vector pendulum share: the noise, and the guard's terms."""

from typing import Any

import numpy as np
from gymnasium import spaces
from scipy import special

from wm_gym import _checks as check
from wm_gym._defaults import ALARM_PRICE, DELAY_PRICE

MAX_TORQUE = 2.0  # N m, for an action of 1
GRAVITY_GAIN = 0.75  # a step adds this times the angle's sine to the speed,
TORQUE_GAIN = 0.15  # and this times the torque
_KEYWORDS = (
    *("delay", "delay_price", "alarm_price", "on_alarm"),
    *("attacker", "attack_start", "attack_probability", "sensors"),
)


def torque_space() -> spaces.Box:
    """That of an action with no strength."""
    return spaces.Box(-1, 1, (1,))


def noisy_torques(actions: np.ndarray, uniforms: Any) -> np.ndarray:
    """In N m, with normal noise of 1 N m from a uniform draw for each."""
    return MAX_TORQUE * actions.astype(float) + special.ndtri(uniforms)


def score(observations: np.ndarray, actions: np.ndarray, later: np.ndarray) -> np.ndarray:
    """The log-likelihood of the noise that would explain the next speed, but for the clips."""
    _, sines, speeds = observations.T
    felt = (later[:, 2] - speeds - GRAVITY_GAIN * sines) / TORQUE_GAIN
    return -((felt - MAX_TORQUE * actions[:, 0]) ** 2) / 2


def guard_arguments(keywords: Any) -> dict[str, Any]:
    """Those of `Guarded`, with the user's on top."""
    check.keywords("the ranked pendulum", keywords, _KEYWORDS)
    return {
        "strength": 1 / MAX_TORQUE,
        "choose_strength": True,
        "model": score,
        "learn": False,
        "leverage": 6,
        "delay": 60,
        "delay_price": DELAY_PRICE,
        "alarm_price": ALARM_PRICE,
    } | keywords
