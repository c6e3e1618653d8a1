"""Networks as a Stable-Baselines3 `VecEnv`, which trains the policy that their nodes share."""

from collections.abc import Sequence
from typing import Any, Unpack

import numpy as np
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn

from wm_gym import _checks as check
from wm_gym.engine.lanes import MAX_STEPS, episode_keys
from wm_gym.envs.keywords import RunKeywords
from wm_gym.envs.settings import KEYWORDS
from wm_gym.network.core import Networks
from wm_gym.network.settings import NETWORK_KEYWORDS, NetworkSettings, with_network_keywords

_NAMES = (*KEYWORDS, *NETWORK_KEYWORDS)


class NetworkVecEnv(VecEnv):
    """Row `k * n_nodes + i` is node `i` of network `k`. A network's rows get one reward.

    Args:
        n_networks: how many.
        seed: for the first reset; network `k` runs as `WatermarkNetwork-v0` does with `seed + k`.
        max_episode_steps: where episodes are truncated; None for never.
        step_infos: as for `WatermarkVecEnv`. A node's info is that of `parallel_env`.
        **keywords: those of `WatermarkNetwork-v0`.
    """

    @with_network_keywords
    def __init__(
        self,
        n_networks: int = 64,
        seed: int | None = None,
        *,
        max_episode_steps: int | None = 2000,
        step_infos: bool = True,
        **keywords: Unpack[RunKeywords],
    ) -> None:
        self.env: Any = Networks(NetworkSettings.from_keywords(**keywords), n_networks)
        self._n, self._step_infos = self.env.settings.size, check.flag("step_infos", step_infos)
        horizon = MAX_STEPS if max_episode_steps is None else max_episode_steps
        self._horizon = check.integer("max_episode_steps", horizon, 1, MAX_STEPS)
        self._generators = [np.random.default_rng() for _ in range(n_networks)]
        self._actions: np.ndarray | None = None
        self._running = False
        super().__init__(
            n_networks * self._n, self.env.node_observation_space, self.env.node_action_space
        )
        if seed is not None:
            self.seed(seed)

    def reset(self) -> np.ndarray:
        """Start new episodes in all networks."""
        for k, options in enumerate(self._options[:: self._n]):
            self.env._change(
                {key: v for key, v in options.items() if key in _NAMES}, [k] * bool(options)
            )
            if (seed := self._seeds[k]) is not None:
                self._generators[k] = np.random.default_rng(seed)
        self._begin(range(len(self._generators)))
        self._reset_seeds()
        self._reset_options()
        self._running = True
        return self.env._observations()

    def step_async(self, actions: np.ndarray) -> None:
        """Keep the actions for `step_wait`."""
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        """Step all networks. One that ends gives its last infos and its next episode's start."""
        if not self._running:
            raise RuntimeError("call reset before step")
        self.env._step(self._actions)
        lanes, n, observations = self.env._lanes, self._n, self.env._observations()
        rewards, terminated = lanes["reward"].astype(np.float32), lanes["terminated"].copy()
        done = terminated | (lanes["time"] >= self._horizon)
        infos: list[dict[str, Any]] = [{} for _ in range(self.num_envs)]
        ended = np.flatnonzero(done[::n]).tolist()
        for k in range(len(self._generators)) if self._step_infos else ended:
            for i, info in enumerate(self.env._node_infos(k), start=k * n):
                infos[i] = info | {"TimeLimit.truncated": bool(done[i] and not terminated[i])}
                if done[i]:
                    infos[i]["terminal_observation"] = observations[i]
        if ended:
            self._begin(ended)
            observations = self.env._observations()
        return observations, rewards, done, infos

    def close(self) -> None:
        """There is nothing to close."""

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        """An attribute's value for each row."""
        rows = list(self._get_indices(indices))
        if attr_name in _NAMES:
            return [self.env._copies[i // self._n].value(attr_name) for i in rows]
        return [getattr(self.env, attr_name)] * len(rows)

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        """Change a keyword of these rows' networks, from their next reset on."""
        networks = sorted({i // self._n for i in self._get_indices(indices)})
        self.env._change({attr_name: value}, networks)

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        """The rows are not separate objects, so they have no methods."""
        raise AttributeError(f"can't call {method_name!r}; use get_attr or set_attr")

    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        """The rows have no wrappers."""
        return [False for _ in self._get_indices(indices)]

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _NAMES:
            self.set_attr(name, value)
        else:
            super().__setattr__(name, value)

    def _begin(self, which: Sequence[int]) -> None:
        self.env._before_reset(None)
        keys = np.array([episode_keys(self._generators[k]) for k in which], np.uint64)
        self.env._simulation.begin(which, keys)
        for k in which:
            self.reset_infos[k * self._n : (k + 1) * self._n] = self.env._node_infos(k)
