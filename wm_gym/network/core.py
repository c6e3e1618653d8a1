"""What the network's three faces share."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from gymnasium import spaces

from wm_gym.engine.lanes import info_dict
from wm_gym.envs.coupling import SPARED
from wm_gym.envs.live import Live, attribute
from wm_gym.envs.rendering import Rendered
from wm_gym.envs.spaces import MAX_OBSERVED_STATISTIC, Interface
from wm_gym.network.settings import NETWORK_KEYWORDS, NetworkSettings
from wm_gym.network.simulation import NetworkSimulation

_OWN = ("scene_miss", "applied_action", "true_state")  # of a lane's info; the rest is the network's


class Networks(Live, Rendered):
    """`count` networks, with a row for each node in whatever goes in and out."""

    _settings: NetworkSettings
    _simulation: NetworkSimulation

    def __init__(self, settings: NetworkSettings, count: int) -> None:
        self.interface, self._n = Interface(settings), settings.size
        self._simulation = NetworkSimulation(settings, count, self.interface.choices)
        self._lanes, self._coupling = self._simulation.lanes, self._simulation.coupling
        self._copies = [settings] * count
        self.node_action_space = self.interface.action_space
        self.node_observation_space = self._space(settings, 1)
        self._start(settings, self.node_observation_space, self.node_action_space)

    @staticmethod
    def _space(settings: NetworkSettings, nodes: int) -> spaces.Space:
        if not settings.observe_statistic:
            return spaces.MultiDiscrete(list(settings.node_shape) * nodes)
        high = np.tile([*np.subtract(settings.node_shape, 1), MAX_OBSERVED_STATISTIC], nodes)
        return spaces.Box(np.float32(0), high.astype(np.float32))

    def _change(self, changes: Mapping[str, Any], which: Sequence[int] | None = None) -> None:
        changed: dict[int, Any] = {}
        for k in range(len(self._copies)) if which is None else which:
            if id(old := self._copies[k]) not in changed:
                changed[id(old)] = old, old.changed(**changes)
            self._copies[k] = new = changed[id(old)][1]
            self._simulation.plan(k, new, new.attacks())
        self._settings = self._copies[0]

    def _step(self, actions: Any) -> None:
        self.interface.give(self._simulation, actions, self._lanes.shape)
        self._simulation.step()

    def _observations(self) -> np.ndarray:
        states, nodes = self.interface.coordinates[self._lanes["report"]], self._coupling.nodes
        seen = np.column_stack([states, nodes["neighbours"], nodes["busy"]])
        return self.interface.shown(seen, self._lanes["observed"])

    def _shared_info(self, k: int) -> dict[str, Any]:
        info = info_dict(self._lanes[k * self._n].item())
        named = int(self._coupling.networks["loudest"][k]) if info["alarm"] else -1
        return {key: value for key, value in info.items() if key not in _OWN} | {
            "alarm_node": named
        }

    def _own_infos(self, k: int) -> dict[str, np.ndarray]:
        part = slice(k * self._n, (k + 1) * self._n)
        lanes, nodes = self._lanes[part], self._coupling.nodes[part]
        own = {key: lanes[key].copy() for key in _OWN}
        own |= {f"node_{key}": nodes[key].copy() for key in ("cusum", "cost", "evidence")}
        return own | {
            "node_under_attack": nodes["under_attack"].copy(),
            "node_targeted": lanes["stack"] != SPARED,
        }

    def _node_infos(self, k: int) -> list[dict[str, Any]]:
        shared, own = self._shared_info(k), self._own_infos(k)
        rows = zip(*(each.tolist() for each in own.values()), strict=True)
        return [shared | dict(zip(own, row, strict=True)) for row in rows]


for _name in NETWORK_KEYWORDS:
    setattr(Networks, _name, attribute(_name))
