"""The native vector environment, as a Stable-Baselines3 `VecEnv`."""

import functools
from collections.abc import Sequence
from typing import Any, Unpack

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn

from wm_gym import _checks as check
from wm_gym._defaults import EPISODE_STEPS, PENDULUM
from wm_gym.engine.lanes import INFO_FIELDS, info_dict
from wm_gym.envs.keywords import Keywords, NetworkKeywords, spelled_out
from wm_gym.envs.layers import wrappers_of
from wm_gym.envs.settings import Settings
from wm_gym.envs.vector import BaseVectorEnv
from wm_gym.guarded.vector import GuardedVector, autoreset_mode_of
from wm_gym.ids import NETWORK, POWER
from wm_gym.network.settings import NetworkSettings, with_network_keywords

_COMMON_KEYS = 2 * len(INFO_FIELDS)  # these keys and their masks come first


class VectorKeywords(Keywords, total=False):
    """The environment's keywords, with those that `gym.make_vec` adds."""

    max_episode_steps: int | None
    render_mode: str | None
    threads: int


class BaseVecEnv(VecEnv):
    """Any task's vector environment. SB3's "environments" are its rows."""

    def __init__(self, env: Any, seed: int | None, step_infos: bool) -> None:
        self.env = env
        self._step_infos = check.flag("step_infos", step_infos)
        self._actions = np.zeros(0)
        super().__init__(env.num_envs, env.single_observation_space, env.single_action_space)
        if seed is not None:
            self.seed(seed)

    def reset(self) -> np.ndarray:
        """Start new episodes in all copies."""
        size = self.env.settings.size
        for row, options in enumerate(self._options):
            if changes := self.env._keywords_in(options):
                self.env._change(changes, [row // size])
        observations, infos = self.env.reset(seed=self._seeds[: self.num_envs // size])
        self.reset_infos = self._dicts(infos, slice(None))
        self._reset_seeds()
        self._reset_options()
        return observations

    def step_async(self, actions: np.ndarray) -> None:
        """Keep the actions for `step_wait`."""
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        """Step all copies. One that ends gives its last info and its next episode's start."""
        observations, rewards, terminated, truncated, infos = self.env.step(self._actions)
        done = terminated | truncated
        cut = truncated & ~terminated
        if self._step_infos:
            dicts = self._dicts(infos, slice(None), cut)
        else:
            dicts = [{} for _ in range(self.num_envs)]
        if "final_info" in infos:
            ended = np.flatnonzero(done)
            lasts = self._dicts(infos["final_info"], ended, cut)
            firsts = self._dicts(infos, ended)
            for row, last, first in zip(ended, lasts, firsts, strict=True):
                if "episode" in first:  # from a RecordEpisodeStatistics around the vector
                    last["episode"] = first.pop("episode")
                dicts[row] = last | {"terminal_observation": infos["final_obs"][row]}
                self.reset_infos[row] = first
        return observations, rewards.astype(np.float32), done, dicts

    def close(self) -> None:
        """Close the environment."""
        self.env.close()

    def get_images(self) -> Sequence[Any]:
        """A frame for each row."""
        return self.env.render() or [None] * self.num_envs

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        """An attribute's value for each row."""
        values = self.env.get_attr(attr_name)
        return [values[row] for row in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        """Change a keyword of these rows' copies, from their next reset on."""
        size = self.env.settings.size
        copies = sorted({row // size for row in self._get_indices(indices)})
        self.env._change({attr_name: value}, copies)

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        """`render`, `get_wrapper_attr` and `set_wrapper_attr` can be called on single rows."""
        if method_name == "get_wrapper_attr":
            return self.get_attr(args[0], indices)
        if method_name == "set_wrapper_attr":
            self.set_attr(args[0], args[1], indices)
            return [True for _ in self._get_indices(indices)]
        if method_name != "render":
            raise AttributeError(f"can't call {method_name!r}: the copies are not separate objects")
        frames = self.get_images()
        return [frames[row] for row in self._get_indices(indices)]

    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        """The rows have no wrappers."""
        return [False for _ in self._get_indices(indices)]

    def _dicts(self, infos: dict[str, Any], rows: Any, cut: Any = None) -> list[dict[str, Any]]:
        return _dicts(infos, rows, cut)

    def __setattr__(self, name: str, value: Any) -> None:
        if "env" in vars(self) and name in self.env.settings.keyword_names():
            self.set_attr(name, value)
        else:
            super().__setattr__(name, value)


class WatermarkVecEnv(BaseVecEnv):
    """`gym.make_vec(env_id, n_envs, **keywords)`, for Stable-Baselines3.

    Args:
        env_id: the id of a wm-gym environment that has one plant. Or a `GuardedVector` in the
            autoreset mode `SAME_STEP`, which is taken as it is, with no `n_envs` and no keywords.
        n_envs: the number of copies.
        seed: for the first reset; copy `i` gets `seed + i`.
        step_infos: if False, only an episode's last step has an info dict that is not empty. That
            is all that SB3 reads, and building the others takes longer than the step.
        **keywords: the environment's.
    """

    @spelled_out
    def __init__(
        self,
        env_id: str | VectorEnv = POWER,
        n_envs: int = 64,
        seed: int | None = None,
        *,
        step_infos: bool = True,
        **keywords: Unpack[VectorKeywords],
    ) -> None:
        mode = AutoresetMode.SAME_STEP
        if isinstance(env_id, str):
            env = gym.make_vec(
                env_id, n_envs, "vector_entry_point", autoreset_mode=mode, **keywords
            )
        elif keywords or autoreset_mode_of(env_id) != mode:
            raise ValueError(
                "a vector environment takes no keywords here, and must have the autoreset mode "
                'SAME_STEP, as from gym.make_vec(id, n, "sync", {"autoreset_mode": "SameStep"})'
            )
        else:
            env = env_id
        super().__init__(env, seed, step_infos)

    def __new__(cls, env_id: Any = POWER, *others: Any, **keywords: Any) -> Any:
        is_guarded = isinstance(env_id, VectorEnv) or env_id in (PENDULUM, f"wm_gym:{PENDULUM}")
        return super().__new__(_GuardedVecEnv if is_guarded else cls)

    functools.update_wrapper(__new__, __init__)  # for the class's signature


class _GuardedVecEnv(WatermarkVecEnv):
    """For a `GuardedVector`. What that lacks is looked up in its copies."""

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "learn":
            self.set_attr(name, value)
        else:
            object.__setattr__(self, name, value)

    def reset(self) -> np.ndarray:
        seeds = self._seeds[0]  # the others follow it
        observations, infos = self.env.reset(seed=seeds, options=self._options[0] or None)
        self.reset_infos = self._dicts(infos, slice(None))
        self._reset_seeds()
        self._reset_options()
        return observations

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        for layer in [*wrappers_of(self.env), self.env.unwrapped]:
            if hasattr(layer, attr_name):
                return [getattr(layer, attr_name) for _ in self._get_indices(indices)]
        if not all(self.env_method("has_wrapper_attr", attr_name)):
            raise AttributeError(f"the copies have no attribute {attr_name!r}")
        return self._call("get_wrapper_attr", indices, attr_name)

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        if method_name in ("render", "get_wrapper_attr", "set_wrapper_attr"):
            return super().env_method(method_name, *args, indices=indices, **kwargs)
        results = self._call(method_name, indices, *args, **kwargs)
        if method_name == "action_masks":  # for each strength, if the agent chooses that
            return [np.resize(each, gym.spaces.flatdim(self.action_space)) for each in results]
        return results

    def _call(self, name: str, indices: VecEnvIndices, *args: Any, **kwargs: Any) -> list[Any]:
        inner, rows = self.env.unwrapped, list(self._get_indices(indices))
        if isinstance(inner, gym.vector.SyncVectorEnv):
            return [inner.envs[row].get_wrapper_attr(name)(*args, **kwargs) for row in rows]
        is_harmless = indices is None or name in ("compute_reward", "get_wrapper_attr")
        if not (isinstance(inner, gym.vector.AsyncVectorEnv) and is_harmless):
            raise AttributeError(f"can't call {name!r} on single copies; use a SyncVectorEnv")
        results = inner.call(name, *args, **kwargs)
        return [results[row] for row in rows]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        if indices is not None or attr_name != "learn":
            raise AttributeError(f"only learn can be set, and for all copies; got {attr_name!r}")
        for layer in wrappers_of(self.env):
            if isinstance(layer, GuardedVector):
                layer.learn = value

    def _dicts(self, infos: dict[str, Any], rows: Any, cut: Any = None) -> list[dict[str, Any]]:
        copies = np.arange(self.num_envs)[rows].tolist()
        dicts = [_entry(infos, copy) for copy in copies]
        for copy, info in zip(copies, dicts, strict=True) if cut is not None else ():
            info["TimeLimit.truncated"] = bool(cut[copy])
        return dicts


class NetworkVecEnv(BaseVecEnv):
    """Networks, to train the policy that their nodes share. A network's rows get one reward.

    Row `k * n_nodes + i` is node `i` of network `k`.

    Args:
        n_networks: how many.
        seed: for the first reset; network `k` runs as `WatermarkNetwork-v0` does with `seed + k`.
        max_episode_steps: where episodes are truncated; None for never.
        step_infos: as for `WatermarkVecEnv`. A node's info is that of `parallel_env`.
        env_id: `WatermarkNetwork-v0`, or its ranked twin.
        **keywords: those of that id.
    """

    @with_network_keywords
    def __init__(
        self,
        n_networks: int = 64,
        seed: int | None = None,
        *,
        max_episode_steps: int | None = EPISODE_STEPS,
        step_infos: bool = True,
        env_id: str = NETWORK,
        **keywords: Unpack[NetworkKeywords],
    ) -> None:
        ids = [name for name in gym.registry if gym.spec(name).entry_point == "wm_gym:NetworkEnv"]
        own = gym.spec(check.one_of("env_id", env_id, ids)).kwargs
        settings = NetworkSettings.from_keywords(**own | keywords)
        env = BaseVectorEnv(settings, n_networks, max_episode_steps, AutoresetMode.SAME_STEP)
        super().__init__(env, seed, step_infos)


class ScaledRewards(VecEnvWrapper):
    """Multiplies the rewards by a fixed `scale`, and clips none.

    `VecNormalize` does not suit the overhead. It clips an alarm, and its scale follows the many
    alarms of early training.
    """

    def __init__(self, venv: VecEnv, scale: float) -> None:
        super().__init__(venv)
        self.scale = check.number("scale", scale, 1e-12)

    def reset(self) -> Any:
        """Start new episodes in all copies."""
        return self.venv.reset()

    def step_wait(self) -> VecEnvStepReturn:
        """The wrapped step, with its rewards scaled."""
        observations, rewards, done, infos = self.venv.step_wait()
        return observations, self.scale * rewards, done, infos


def vec_env_of(settings: Settings, rows: int, max_episode_steps: int = EPISODE_STEPS) -> BaseVecEnv:
    """As many copies of a task as fit into `rows`, and at least one, with no infos to slow it."""
    copies = max(1, rows // settings.size)
    env = BaseVectorEnv(settings, copies, max_episode_steps, AutoresetMode.SAME_STEP)
    return BaseVecEnv(env, seed=None, step_infos=False)


def _entry(infos: dict[str, Any], copy: int) -> dict[str, Any]:
    """One copy's info, from those of any vector environment."""
    info = {}
    for key, values in infos.items():
        is_there = f"_{key}" not in infos or infos[f"_{key}"][copy]
        if is_there and not key.startswith(("_", "final_obs", "final_info")):
            value = _entry(values, copy) if isinstance(values, dict) else values[copy]
            info[key] = value.item() if isinstance(value, np.generic) else value
    return info


def _dicts(infos: dict[str, Any], rows: Any, cut: np.ndarray | None = None) -> list[dict[str, Any]]:
    """A vector environment's infos, as a dict for each of some rows."""
    columns = [infos[key][rows].tolist() for key in INFO_FIELDS]
    dicts = list(map(info_dict, zip(*columns, strict=True)))
    others = {}
    for key in list(infos)[_COMMON_KEYS:]:
        if f"_{key}" in infos and not key.startswith("final_"):
            others[key] = infos[key]
    if cut is not None:
        others["TimeLimit.truncated"] = cut
    for key, values in others.items():
        for info, value in zip(dicts, values[rows].tolist(), strict=True):
            info[key] = value
    return dicts
