"""The policies `swing-up` and `swing-up:STRENGTH`, which are written by hand."""

from typing import Any, NamedTuple

import numpy as np

from wm_gym.pendulum.task import MAX_TORQUE

_NEAR_THE_TOP = 0.6  # radians


class SwingUp(NamedTuple):
    """Pumps energy until it is near the top, and holds the pendulum there.

    Attributes:
        strength: of the watermark, in N m. None chooses it by the state and the balance.
    """

    strength: float | None = None

    def predict(self, observations: np.ndarray, **_: Any) -> tuple[np.ndarray, None]:
        """As an SB3 model's, for one observation or a batch."""
        cosines, sines, speeds, suspicions = np.transpose(observations)
        angles = np.arctan2(sines, cosines)
        missing_energy = 15 * (1 - cosines) - speeds**2 / 2
        pumping = missing_energy * np.where(speeds < 0, -1, 1)
        holding = -14 * angles - 3.5 * speeds
        torques = np.where(abs(angles) < _NEAR_THE_TOP, holding, pumping)
        if self.strength is None:
            strengths = _spent(torques, angles, suspicions)
        else:
            strengths = np.full(np.shape(torques), self.strength)
        actions = np.stack([torques / MAX_TORQUE, 2 * strengths - 1], axis=-1)
        return actions.clip(-1, 1).astype(np.float32), None


def _spent(torques: np.ndarray, angles: np.ndarray, suspicions: np.ndarray) -> np.ndarray:
    """More as the balance falls, but only what the motor can spare while it holds the top."""
    wanted = P[0] + P[1] * suspicions
    spare = np.where(abs(angles) < _NEAR_THE_TOP, P[2] - P[3] * abs(torques), 1.0)
    return np.minimum(wanted, np.maximum(spare, P[4] * (suspicions - P[5])))


P = [0, 1, 2, 0.5, 10, 0.8]
