"""The native vector environment, as a Stable-Baselines3 `VecEnv`."""

from collections.abc import Sequence
from typing import Any, Unpack

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn

from wm_gym import _checks as check
from wm_gym.engine.lanes import INFO_FIELDS, info_dict
from wm_gym.envs.keywords import Keywords, spelled_out
from wm_gym.envs.live import keywords_in
from wm_gym.envs.settings import KEYWORDS

_OURS = 2 * len(INFO_FIELDS)  # these keys and their masks come first


class VectorKeywords(Keywords, total=False):
    """The environment's keywords, with those that `gym.make_vec` adds."""

    max_episode_steps: int | None
    render_mode: str | None
    threads: int


class WatermarkVecEnv(VecEnv):
    """`gym.make_vec(env_id, n_envs, **keywords)`, for Stable-Baselines3.

    Args:
        env_id: the id of a wm-gym environment.
        n_envs: the number of copies.
        seed: for the first reset; copy `i` gets `seed + i`.
        step_infos: if False, only an episode's last step has an info dict that is not empty. That
            is all that SB3 reads, and building the others takes longer than the step.
        **keywords: the environment's.
    """

    @spelled_out
    def __init__(
        self,
        env_id: str = "WatermarkPower-v0",
        n_envs: int = 64,
        seed: int | None = None,
        *,
        step_infos: bool = True,
        **keywords: Unpack[VectorKeywords],
    ) -> None:
        mode = AutoresetMode.SAME_STEP
        self.env: Any = gym.make_vec(env_id, n_envs, autoreset_mode=mode, **keywords)
        self._step_infos = check.flag("step_infos", step_infos)
        self._actions = np.zeros(0)
        super().__init__(n_envs, self.env.single_observation_space, self.env.single_action_space)
        if seed is not None:
            self.seed(seed)

    def reset(self) -> np.ndarray:
        """Start new episodes in all copies."""
        for i, options in enumerate(self._options):
            if changes := keywords_in(options):
                self.env._change(changes, [i])
        observations, infos = self.env.reset(seed=self._seeds)
        self.reset_infos = _dicts(infos, slice(None))
        self._reset_seeds()
        self._reset_options()
        return observations

    def step_async(self, actions: np.ndarray) -> None:
        """Keep the actions for `step_wait`."""
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        """Step all copies. One that ends gives its last info and its next episode's start."""
        observations, rewards, terminated, truncated, infos = self.env.step(self._actions)
        done, cut = terminated | truncated, truncated & ~terminated
        if self._step_infos:
            dicts = _dicts(infos, slice(None), cut)
        else:
            dicts = [{} for _ in range(self.num_envs)]
        if "final_info" in infos:
            ended = np.flatnonzero(done)
            lasts, firsts = _dicts(infos["final_info"], ended, cut), _dicts(infos, ended)
            for i, last, first in zip(ended, lasts, firsts, strict=True):
                dicts[i] = last | {"terminal_observation": infos["final_obs"][i]}
                self.reset_infos[i] = first
        return observations, rewards.astype(np.float32), done, dicts

    def close(self) -> None:
        """Close the environment."""
        self.env.close()

    def get_images(self) -> Sequence[Any]:
        """A frame for each copy."""
        return self.env.render() or [None] * self.num_envs

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        """An attribute's value for each copy."""
        values = self.env.get_attr(attr_name)
        return [values[i] for i in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        """Change a keyword, from each copy's next reset on."""
        self.env._change({attr_name: value}, list(self._get_indices(indices)))

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        """`render`, `get_wrapper_attr` and `set_wrapper_attr` can be called on single copies."""
        if method_name == "get_wrapper_attr":
            return self.get_attr(args[0], indices)
        if method_name == "set_wrapper_attr":
            self.set_attr(args[0], args[1], indices)
            return [True for _ in self._get_indices(indices)]
        if method_name != "render":
            raise AttributeError(f"can't call {method_name!r}: the copies are not separate objects")
        frames = self.get_images()
        return [frames[i] for i in self._get_indices(indices)]

    def __setattr__(self, name: str, value: Any) -> None:
        if name in KEYWORDS and "env" in vars(self):
            self.set_attr(name, value)
        else:
            super().__setattr__(name, value)

    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        """The copies have no wrappers."""
        return [False for _ in self._get_indices(indices)]


def _dicts(
    infos: dict[str, Any], which: Any, cut: np.ndarray | None = None
) -> list[dict[str, Any]]:
    columns = [infos[key][which].tolist() for key in INFO_FIELDS]
    dicts = list(map(info_dict, zip(*columns, strict=True)))
    for key in list(infos)[_OURS:]:  # the keys that only some environments have
        if f"_{key}" in infos and not key.startswith("final_"):
            for each, value in zip(dicts, infos[key][which].tolist(), strict=True):
                each[key] = value
    if cut is not None:
        for each, flag in zip(dicts, cut[which].tolist(), strict=True):
            each["TimeLimit.truncated"] = flag
    return dicts
