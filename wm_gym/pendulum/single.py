"""The ranked pendulum, as two wrappers of Gymnasium's own."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.classic_control.pendulum import PendulumEnv
from gymnasium.utils import RecordConstructorArgs

from wm_gym import _checks as check
from wm_gym.guarded.single import Guarded
from wm_gym.pendulum import task


class NoisyTorque(gym.ActionWrapper, RecordConstructorArgs):
    """Takes actions from -1 to 1, and adds noise to their torque."""

    def __init__(self, env: gym.Env) -> None:
        RecordConstructorArgs.__init__(self)
        gym.ActionWrapper.__init__(self, env)
        self.action_space = task.torque_space()

    def action(self, action: np.ndarray) -> np.ndarray:
        """The pendulum clips it afterwards."""
        return task.noisy_torques(action, self.np_random.random())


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

    `render_mode`; and `delay`, `delay_price`, `alarm_price`, `on_alarm`, `attacker`,
    `attack_start`, `attack_probability` and `sensors`, as for `Guarded`.
    """

    metadata = {"render_modes": ["rgb_array"], "render_fps": 20}  # noqa: RUF012

    def __init__(self, render_mode: str | None = None, **keywords: Any) -> None:
        RecordConstructorArgs.__init__(self)  # the id's spec has the arguments
        if render_mode is not None:
            check.one_of("render_mode", render_mode, self.metadata["render_modes"])
        self._pendulum = PendulumEnv(render_mode)
        super().__init__(NoisyTorque(self._pendulum), **task.guard_arguments(keywords))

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
        strength = task.MAX_TORQUE * batch.strength.sum()
        return frame.draw(*angles, strength, self.delay, self._with_keys({}))
