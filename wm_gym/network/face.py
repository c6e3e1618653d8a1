"""What the network's Gymnasium and PettingZoo environments share."""

from typing import Any

import gymnasium as gym
import numpy as np

from wm_gym.engine.lanes import episode_keys, info_dict
from wm_gym.envs.live import LiveKeywords, add_keyword_attributes
from wm_gym.envs.rendering import Rendered
from wm_gym.network.task import NETWORK_KEYWORDS, NetworkTask


class NetworkFace(LiveKeywords, Rendered):
    """One network, with a row for each node in whatever goes in and out."""

    def __init__(self, task: NetworkTask, render_mode: str | None) -> None:
        self.interface = task.interface()
        self._simulation = task.simulation(1, self.interface.choices)
        self._lanes = self._simulation.lanes
        self.node_observation_space = self.interface.observation_space
        self.node_action_space = self.interface.action_space
        self._start(task, self.node_observation_space, self.node_action_space)
        self._record_scaling(self.interface.highs, self.interface.scales)
        self._running = False
        self.render_mode = render_mode

    @property
    def par_cost(self) -> float:
        """The constant that centres the rewards: roughly a good policy's cost."""
        return self._simulation.scoring.optimal_cost

    def _begin(self, generator: np.random.Generator) -> None:
        self._simulation.begin([0], episode_keys(generator, 1))
        self._running = True
        self._remember()

    def _step(self, actions: Any) -> tuple[float, bool]:
        """The reward, and whether the episode has terminated."""
        if not self._running:
            raise gym.error.ResetNeeded("call reset before step")
        self.interface.give(self._simulation, actions, self._lanes.shape)
        self._simulation.step()
        self._remember()
        lane = self._lanes[0]
        return float(lane["reward"]), bool(lane["terminated"])

    def _observations(self) -> np.ndarray:
        lanes = self._lanes
        states = self.interface.coordinates[lanes["report"]]
        coordinates = self._simulation.observed_coordinates(states)
        return self.interface.lane_observations(coordinates, lanes)

    def _info(self) -> dict[str, Any]:
        """The network's info. What differs from node to node is an array."""
        info = info_dict(self._lanes[0].item()) | self._simulation.extra_infos()
        info["alarm_node"] = int(info["alarm_node"][0])
        if "regret" in info:
            info["regret"] = float(info["regret"][0])
        for key in ("scene_miss", "applied_action", "true_state"):
            info[key] = self._lanes[key].copy()
        return info


add_keyword_attributes(NetworkFace, NETWORK_KEYWORDS)
