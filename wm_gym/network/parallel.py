"""The network as a PettingZoo environment."""

import copy
from typing import Any

import gymnasium as gym
import numpy as np
from pettingzoo import ParallelEnv

from wm_gym import _checks as check
from wm_gym.envs.settings import KEYWORDS
from wm_gym.network.env import NetworkEnv
from wm_gym.network.settings import NETWORK_KEYWORDS


class ParallelNetwork(ParallelEnv):
    """Each node is an agent, with the network's info and its own entry of each array in that."""

    metadata = NetworkEnv.metadata | {"name": "WatermarkNetwork-v0"}

    def __init__(self, max_cycles: int | None, render_mode: str | None, **keywords: Any) -> None:
        self.max_cycles = None if max_cycles is None else check.integer("max_cycles", max_cycles, 1)
        self.env, self.render_mode = NetworkEnv(render_mode, **keywords), render_mode
        self.possible_agents = [f"node_{k}" for k in range(self.env.settings.size)]
        self.agents: list[str] = []
        self.state_space = self.env.observation_space
        # A copy for each agent, so that each can be seeded by itself.
        self.observation_spaces, self.action_spaces = (
            {agent: copy.copy(space) for agent in self.possible_agents}
            for space in (self.env.node_observation_space, self.env.node_action_space)
        )

    def observation_space(self, agent: str) -> gym.Space:
        """`MultiDiscrete([2, n_queue + 1, 3, n_nodes + 1])`."""
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> gym.Space:
        """`Discrete(8)`."""
        return self.action_spaces[agent]

    def reset(self, seed: int | None = None, options: dict | None = None) -> tuple[dict, dict]:
        """Start an episode. Keywords in `options` change the environment from now on."""
        observation, _ = self.env.reset(seed=seed, options=options)
        self.agents = list(self.possible_agents)
        return self._by_agent(observation)

    def step(self, actions: dict[str, Any]) -> tuple[dict, dict, dict, dict, dict]:
        """Step all nodes."""
        if not self.agents:
            raise gym.error.ResetNeeded("call reset before step")
        if odd := sorted(set(actions) ^ set(self.agents), key=str):
            raise ValueError(f"each node needs one action, and no other agent does; see {odd[0]!r}")
        observation, reward, terminated, *_ = self.env.step([actions[a] for a in self.agents])
        truncated = bool(self.max_cycles and self.env._lanes["time"][0] >= self.max_cycles)
        observations, infos = self._by_agent(observation)
        shared = [dict.fromkeys(self.agents, each) for each in (reward, terminated, truncated)]
        self.agents = [] if terminated or truncated else self.agents
        return observations, shared[0], shared[1], shared[2], infos

    def state(self) -> np.ndarray:
        """All nodes' observations, for a central critic."""
        return self.env._observations().ravel()

    def render(self) -> Any:
        """As `NetworkEnv` does."""
        return self.env.render()

    def close(self) -> None:
        """Close any window."""
        self.env.close()

    def __setattr__(self, name: str, value: Any) -> None:
        if name in (*KEYWORDS, *NETWORK_KEYWORDS):
            setattr(self.env, name, value)
        else:
            super().__setattr__(name, value)

    def __getattr__(self, name: str) -> Any:
        if name in (*KEYWORDS, *NETWORK_KEYWORDS):
            return getattr(self.env, name)
        raise AttributeError(f"{type(self).__name__} has no attribute {name!r}")

    def _by_agent(self, observation: np.ndarray) -> tuple[dict, dict]:
        rows = observation.reshape(len(self.agents), -1)
        infos = self.env._node_infos(0)
        return dict(zip(self.agents, rows, strict=True)), dict(zip(self.agents, infos, strict=True))
