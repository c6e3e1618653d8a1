"""The network as a PettingZoo environment."""

import copy
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.utils import seeding
from pettingzoo import ParallelEnv

from wm_gym import _checks as check
from wm_gym.envs import zip_record
from wm_gym.model.policy import MixedAction
from wm_gym.network.env import NetworkFace
from wm_gym.network.settings import NetworkSettings


class ParallelNetwork(NetworkFace, ParallelEnv):
    """Each node is an agent, with the network's info and its own entry of each array in that."""

    metadata = NetworkFace.metadata | {"name": "WatermarkNetwork-v0"}
    _one_hot = False

    def __init__(
        self,
        settings: NetworkSettings,
        max_cycles: int | None,
        render_mode: str | None,
        one_hot: bool,
    ) -> None:
        if max_cycles is not None:
            check.integer("max_cycles", max_cycles, 1)
        super().__init__(settings, render_mode)
        self.max_cycles = max_cycles
        self.np_random, _ = seeding.np_random()
        self.possible_agents = [f"node_{k}" for k in range(settings.size)]
        self.agents: list[str] = []
        self.state_space = self.interface.observation_space_of(settings.size)

        self._one_hot = check.flag("one_hot", one_hot)
        observed = self.node_observation_space
        if one_hot:
            if settings.observe_statistic or settings.scale_observation:
                raise ValueError("one_hot can't go with observe_statistic or scale_observation")
            observed = gym.spaces.Box(0, 1, (sum(settings.observation_shape),), np.float32)
            zip_record.put_on_spaces(self._record, observed)
        # A copy for each agent, so that each can be seeded by itself.
        self.observation_spaces = {name: copy.copy(observed) for name in self.possible_agents}
        self.action_spaces = {
            name: copy.copy(self.node_action_space) for name in self.possible_agents
        }

    def observation_space(self, agent: str) -> gym.Space:
        """By default `MultiDiscrete([2, n_queue + 1, 3, n_nodes + 1])`."""
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> gym.Space:
        """By default `Discrete(8)`."""
        return self.action_spaces[agent]

    def reset(self, seed: int | None = None, options: dict | None = None) -> tuple[dict, dict]:
        """Start an episode. Keywords in `options` change the environment from now on."""
        self._before_reset(options)
        if seed is not None:
            self.np_random, _ = seeding.np_random(seed)
        self._begin(self.np_random)
        self.agents = list(self.possible_agents)
        return self._observations_by_agent(), self._infos_by_agent()

    def step(self, actions: dict[str, Any]) -> tuple[dict, dict, dict, dict, dict]:
        """Step all nodes. Each gives one of its actions, or a `MixedAction`."""
        if not self.agents:
            raise gym.error.ResetNeeded("call reset before step")
        if odd := sorted(set(actions) ^ set(self.agents), key=str):
            raise ValueError(f"each node needs one action, and no other agent does; see {odd[0]!r}")
        reward, terminated = self._step(self._joint([actions[name] for name in self.agents]))
        truncated = bool(self.max_cycles and self._lanes["time"][0] >= self.max_cycles)
        result = (
            self._observations_by_agent(),
            dict.fromkeys(self.agents, reward),
            dict.fromkeys(self.agents, terminated),
            dict.fromkeys(self.agents, truncated),
            self._infos_by_agent(),
        )
        if terminated or truncated:
            self.agents = []
        return result

    def state(self) -> np.ndarray:
        """All nodes' observations, for a central critic."""
        return self._observations().ravel()

    def _joint(self, actions: list[Any]) -> Any:
        if not any(isinstance(action, MixedAction) for action in actions):
            return actions
        return MixedAction([self.interface.mixes(action, 1)[0] for action in actions])

    def _observations_by_agent(self) -> dict[str, np.ndarray]:
        rows = self._observations()
        if self._one_hot:
            rows = self.interface.one_hot(rows).astype(np.float32)
        return dict(zip(self.agents, rows, strict=True))

    def _infos_by_agent(self) -> dict[str, dict[str, Any]]:
        info = self._info()
        infos = {name: dict(info) for name in self.agents}
        for key, values in info.items():
            if isinstance(values, np.ndarray):
                for name, value in zip(self.agents, values.tolist(), strict=True):
                    infos[name][key] = value
        return infos
