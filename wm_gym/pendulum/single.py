"""The ranked pendulum, as two wrappers of Gymnasium's own."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from gymnasium.envs.classic_control.pendulum import PendulumEnv
from gymnasium.utils import RecordConstructorArgs
from scipy import special

from wm_gym import _checks as check
from wm_gym._defaults import ALARM_PRICE, DELAY_PRICE, PENDULUM
from wm_gym.guarded.detectors import TOLERANCE, Detector, Transitions
from wm_gym.guarded.single import Guarded

MAX_TORQUE = 2.0  # N m, for an action of 1
GRAVITY_GAIN = 0.75  # a step adds this times the angle's sine to the speed,
TORQUE_GAIN = 0.15  # and this times the torque
MAX_SPEED = 8.0
SECONDS = 0.05  # of a step
_KEPT = ("delay", "delay_price", "alarm_price")
_OF_ATTACKS = ("on_alarm", "attacker", "attack_start", "attack_probability", "sensors")
_KEYWORDS = (*_KEPT, "checks", "detector", *_OF_ATTACKS)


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


class PendulumChecks(Detector):
    """Its equations are known, and so are the largest honest errors: those of a full torque."""

    def finds(self, step: Transitions) -> np.ndarray:
        cosines, sines, speeds = step.before.T
        speeds = (speeds + GRAVITY_GAIN * sines).clip(-MAX_SPEED, MAX_SPEED)
        angles = np.arctan2(sines, cosines) + SECONDS * speeds
        errors = abs(step.after - np.column_stack([np.cos(angles), np.sin(angles), speeds]))
        largest = TORQUE_GAIN * MAX_TORQUE * np.array([SECONDS, SECONDS, 1])
        return ~(errors <= TOLERANCE * largest).all(axis=1)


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
        **keywords,
        "checks": check.flag("checks", keywords.get("checks", False)) and PendulumChecks(),
    }


def task_keywords(keywords: Any) -> dict[str, Any]:
    """Those that a model keeps, which has learned under them."""
    return {"env": PENDULUM} | {key: keywords[key] for key in _KEPT if key in keywords}


class NoisyTorque(gym.ActionWrapper, RecordConstructorArgs):
    """Takes actions from -1 to 1, and adds noise to their torque."""

    def __init__(self, env: gym.Env) -> None:
        RecordConstructorArgs.__init__(self)
        gym.ActionWrapper.__init__(self, env)
        self.action_space = torque_space()

    def action(self, action: np.ndarray) -> np.ndarray:
        """The pendulum clips it afterwards."""
        return noisy_torques(action, self.np_random.random())


class RankedPendulum(Guarded):
    """Keep a noisy pendulum upright, and spend a watermark where that is cheap.

    ## Action Space

    `Box(-1, 1, (2,))`: the torque, from -2 to 2 N m; and the watermark's strength, from 0 to 1 N m.

    ## Observation Space

    The reported angle's cosine and sine, the speed, and the suspicion, `1 - balance / 60`.

    ## Rewards

    That of `Pendulum-v1`, less 0.001 times the balance, and less 1,000 at a false alarm.

    ## Episode End

    It is truncated after 500 steps. The balance outlives a reset with no seed.

    ## Information

    That of `wm_gym.wrappers.Guarded`.

    ## Arguments

    `render_mode`; and `delay`, `delay_price`, `alarm_price`, `checks`, `detector`, `on_alarm`,
    `attacker`, `attack_start`, `attack_probability` and `sensors`, as for `Guarded`.
    """

    metadata = {"render_modes": ["rgb_array"], "render_fps": 20}  # noqa: RUF012

    def __init__(self, render_mode: str | None = None, **keywords: Any) -> None:
        RecordConstructorArgs.__init__(self)  # the id's spec has the arguments
        if render_mode is not None:
            check.one_of("render_mode", render_mode, self.metadata["render_modes"])
        self._pendulum = PendulumEnv(render_mode)
        super().__init__(NoisyTorque(self._pendulum), **guard_arguments(keywords))
        self._task = task_keywords(keywords)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        """The options are those of `Pendulum-v1`."""
        check.keywords("the options of reset", options or {}, ["x_init", "y_init"])
        return super().reset(seed=seed, options=options)

    def render(self) -> Any:
        """The true and the reported pendulum, the watermark's strength, and the balance."""
        if self.render_mode is None:
            gym.logger.warn("render needs gym.make(..., render_mode='rgb_array')")
            return None
        from wm_gym.pendulum import frame  # which loads Pillow

        batch = self._batch
        cosine, sine, _ = batch.reports[0]
        angles = self._pendulum.state[0], np.arctan2(sine, cosine)
        strength = MAX_TORQUE * batch.strength.sum()
        return frame.draw(*angles, strength, self.delay, self._with_keys({}, None))
