"""A batch of networks."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from wm_gym import _checks as check
from wm_gym._compiled import Bound
from wm_gym.attacks.stage import TimedAttacker
from wm_gym.engine.batch import MAX_LANES
from wm_gym.envs.coupling import NETWORK, NODE, SPARED, Coupling, couple, fuse
from wm_gym.envs.simulation import Simulation
from wm_gym.model.policy import Policy
from wm_gym.model.sensing import PLANT_KEYWORDS, SensingNode, as_sensing_node
from wm_gym.network.quiet import Quiet, quieten
from wm_gym.theory.costs import solve


class NetworkSimulation(Simulation):
    """`count` networks. `plan` and `begin` take the numbers of networks, and not of lanes."""

    coupling: Coupling
    _quiet: Quiet | None = None

    def __init__(self, settings: Any, count: int, tables: np.ndarray, **options: Any) -> None:
        node, size = settings.node, settings.size
        check.integer(f"the number of networks of {size} nodes", count, 1, MAX_LANES // size)
        wake = np.array([node.p0, node.p1])
        self.coupling = Coupling(
            size=size,
            channels=int(settings.channels),
            summed=settings.fusion == "sum",
            queue=node.queue,
            unserved=np.ascontiguousarray(node.moves[:, :2]),
            overlap=-node.rho * settings.overlap * np.outer(1 - wake, wake),
            listed=np.zeros(count * size, bool),
            networks=np.zeros(count, NETWORK),
            nodes=np.zeros(count * size, NODE),
        )
        if self.coupling.summed:  # a sum needs each node's value, even under the threshold
            settings = settings.but(report_statistic=True)
        model = as_sensing_node(settings.mdp, "a network")
        if settings.congested and model.r_trans == 1:  # a held packet is no impossible move
            settings = settings.but(mdp=_serving(model, 1 - 1e-12))
        super().__init__(settings, count * size, tables, **options)
        self._moving.append(Bound(couple, self.lanes, self.coupling))
        self._settling.insert(0, Bound(fuse, self.lanes, self.coupling))
        if settings.reward == "quiet-overhead":
            self._quiet = Quiet.of(settings, self)
            self._settling.append(Bound(quieten, self.lanes, self.coupling, self._quiet))

    def plan(self, which: Any, settings: Any, attacks: Sequence[TimedAttacker]) -> None:
        size = self.coupling.size
        lanes = np.arange(len(self.lanes)).reshape(-1, size)[which]
        super().plan(lanes, settings, attacks)
        if isinstance(settings.attacked_nodes, list):
            self.coupling.networks["drawn"][which] = -1
            self.coupling.listed[lanes] = np.isin(np.arange(size), settings.attacked_nodes)
        else:
            self.coupling.networks["drawn"][which] = settings.attacked_nodes
            self.coupling.listed[lanes] = False

    def follow(self, policy: Policy) -> None:
        super().follow(policy)
        n_contexts = len(policy.probabilities) // self.mdp.n_states
        if n_contexts > 1:
            nodes = self.coupling.nodes
            contexts = nodes["neighbours"] * (self.coupling.size + 1) + nodes["busy"]
            self.choices[:] = self.choices * n_contexts + contexts

    def observed_coordinates(self, states: np.ndarray) -> np.ndarray:
        nodes = self.coupling.nodes
        return np.column_stack([states, nodes["neighbours"], nodes["busy"]])

    def extra_infos(self) -> dict[str, np.ndarray]:
        loudest = self.coupling.networks["loudest"].repeat(self.coupling.size)
        infos = {"alarm_node": np.where(self.lanes["alarm"], loudest, -1)}
        for key in ("cusum", "cost", "evidence", "under_attack"):
            infos[f"node_{key}"] = self.coupling.nodes[key].copy()
        infos["node_targeted"] = self.lanes["stack"] != SPARED
        return infos | super().extra_infos()

    def regrets(self) -> np.ndarray:
        """A network has no optimum, so they are its cost above `_par_cost`."""
        costs = self.lanes["cost"] if self._quiet is None else self._quiet.costs
        return np.where(self.lanes["time"] > 0, costs - self.scoring.optimal_cost, 0.0)

    def _par_cost(self, settings: Any) -> float:
        """Roughly a good policy's cost: a lone node's, with an even share of the radio."""
        node = settings.node
        rate = node.r_trans * min(1, settings.channels / settings.size)
        awake = float(np.clip(rate, *sorted([node.p0, node.p1])))
        lone = solve(_serving(node, rate)) if settings.congested else settings.optimum
        return float(lone.cost - node.rho * settings.overlap * awake * (1 - awake))


def _serving(node: SensingNode, rate: float) -> SensingNode:
    keywords: Any = {key: getattr(node, key) for key in PLANT_KEYWORDS} | {"r_trans": rate}
    return SensingNode(**keywords)
