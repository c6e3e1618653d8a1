"""The ranked pendulum in batches. Under one seed, a copy runs as the single environment does."""

import math
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.classic_control.pendulum import PendulumEnv, angle_normalize
from gymnasium.utils import seeding
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from wm_gym import _checks as check
from wm_gym.guarded.draws import Draws
from wm_gym.guarded.vector import GuardedVector
from wm_gym.pendulum import single as task

MAX_COPIES = 65_536


class RankedPendulums(GuardedVector):
    """What `gym.make_vec("WatermarkPendulumRanked-v0", n)` returns.

    Args:
        num_envs: the number of copies.
        max_episode_steps: where episodes are truncated; None or -1 for never.
        autoreset_mode: any of Gymnasium's three.
        **keywords: those of the single environment, but for `render_mode`.
    """

    def __init__(
        self,
        num_envs: int = 1,
        max_episode_steps: int | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        **keywords: Any,
    ) -> None:
        if keywords.pop("render_mode", None) is not None:
            raise ValueError('these copies can\'t render; give make_vec vectorization_mode="sync"')
        copies = _NoisyPendulums(num_envs, max_episode_steps, AutoresetMode(autoreset_mode))
        super().__init__(copies, **task.guard_arguments(keywords))
        self._task = task.task_keywords(keywords)


class _NoisyPendulums(VectorEnv):
    """The equations of `PendulumEnv`, under `NoisyTorque`."""

    def __init__(self, num_envs: int, max_episode_steps: int | None, mode: AutoresetMode) -> None:
        self.num_envs = check.integer("num_envs", num_envs, 1, MAX_COPIES)
        self.metadata = {"autoreset_mode": mode}
        self.single_observation_space = PendulumEnv().observation_space
        self.single_action_space = task.torque_space()
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)
        self._horizon = math.inf
        if max_episode_steps not in (None, -1):
            self._horizon = check.integer("max_episode_steps", max_episode_steps, 1)
        self._draws = Draws(num_envs, 1)
        self._angles, self._speeds, self._times = np.zeros((3, num_envs))

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> Any:
        check.keywords("the options of reset", options or {}, ["reset_mask"])
        mask = check.reset_mask(options, self.num_envs)
        for copy, own in enumerate(check.seeds(seed, self.num_envs)):
            if own is not None and mask[copy]:
                self._draws.seed(copy, seeding.np_random(own)[0])
        self._begin(mask)
        return self._observations(), {}

    def step(self, actions: np.ndarray) -> Any:
        mode = self.metadata["autoreset_mode"]
        waiting = self._times >= self._horizon
        resets = bool(waiting.any())
        if resets and mode == AutoresetMode.DISABLED:
            raise gym.error.ResetNeeded("autoreset is off, and some copies have ended")
        rewards = self._move(actions, self._draws.take(waiting if resets else None))
        if resets:
            rewards[waiting] = 0
            self._begin(waiting)
        truncated = self._times >= self._horizon
        infos = {}
        if mode == AutoresetMode.SAME_STEP and truncated.any():
            finals = np.full(self.num_envs, None, object)
            for copy, observation in enumerate(self._observations()):
                finals[copy] = observation if truncated[copy] else None
            infos = {"final_obs": finals, "_final_obs": truncated.copy()}
            self._begin(truncated)
        return self._observations(), rewards, np.zeros(self.num_envs, bool), truncated, infos

    def _move(self, actions: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
        """One step of all copies, and its rewards."""
        torques = task.noisy_torques(actions, uniforms)[:, 0]
        torques = torques.clip(-task.MAX_TORQUE, task.MAX_TORQUE)
        costs = angle_normalize(self._angles) ** 2 + 0.1 * self._speeds**2 + 0.001 * torques**2
        pushes = task.GRAVITY_GAIN * np.sin(self._angles) + task.TORQUE_GAIN * torques
        self._speeds = (self._speeds + pushes).clip(-task.MAX_SPEED, task.MAX_SPEED)
        self._angles = self._angles + task.SECONDS * self._speeds
        self._times += 1
        return -costs

    def _begin(self, mask: np.ndarray) -> None:
        for values, largest in ((self._angles, np.pi), (self._speeds, 1.0)):
            uniforms = self._draws.take(~mask)[mask, 0]
            values[mask] = largest * (2 * uniforms - 1)
        self._times[mask] = 0

    def _observations(self) -> np.ndarray:
        observations = np.empty((self.num_envs, 3), np.float32)
        observations[:, 0] = np.cos(self._angles)
        observations[:, 1] = np.sin(self._angles)
        observations[:, 2] = self._speeds
        return observations
