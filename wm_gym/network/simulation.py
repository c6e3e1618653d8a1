"""A batch of networks."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from wm_gym import _checks as check
from wm_gym._compiled import Bound
from wm_gym.attacks.stage import TimedAttacker
from wm_gym.engine.batch import MAX_LANES
from wm_gym.envs.coupling import NETWORK, NODE, Coupling, couple, fuse
from wm_gym.envs.simulation import Simulation
from wm_gym.model.sensing import PLANT_KEYWORDS, SensingNode
from wm_gym.network.settings import NetworkSettings
from wm_gym.theory.costs import solve


class NetworkSimulation(Simulation):
    """`count` networks. `plan` and `begin` take the numbers of networks, and not of lanes."""

    coupling: Coupling

    def __init__(
        self, settings: NetworkSettings, count: int, tables: np.ndarray, **options: Any
    ) -> None:
        node, n = settings.node, settings.size
        count = check.integer(f"the number of networks of {n} nodes", count, 1, MAX_LANES // n)
        wake = np.array([node.p0, node.p1])
        self.coupling = Coupling(
            size=n,
            channels=int(settings.channels),
            summed=settings.fusion == "sum",
            queue=node.queue,
            unserved=np.ascontiguousarray(node.moves[:, :2]),
            overlap=-node.rho * settings.overlap * np.outer(1 - wake, wake),
            listed=np.zeros(count * n, bool),
            networks=np.zeros(count, NETWORK),
            nodes=np.zeros(count * n, NODE),
        )
        changes: dict[str, Any] = {"report_statistic": True} if self.coupling.summed else {}
        if settings.congested and node.r_trans == 1:  # a held packet is no impossible move
            changes["mdp"] = _serving(node, 1 - 1e-12)
        super().__init__(settings.but(**changes), count * n, tables, **options)
        self._opening.append(Bound(couple, self.lanes, self.coupling))
        self._closing.insert(0, Bound(fuse, self.lanes, self.coupling))

    def plan(self, which: Any, settings: Any, attacks: Sequence[TimedAttacker]) -> None:
        n, nodes = self.coupling.size, settings.attacked_nodes
        super().plan(np.arange(len(self.lanes)).reshape(-1, n)[which], settings, attacks)
        listed = isinstance(nodes, list)
        self.coupling.networks["drawn"][which] = -1 if listed else nodes
        self.coupling.listed.reshape(-1, n)[which] = np.isin(np.arange(n), nodes if listed else [])

    def _par_cost(self, settings: Any) -> float:
        """Roughly a good policy's cost: a lone node's, with an even share of the radio."""
        node = settings.node
        rate = node.r_trans * min(1, settings.channels / settings.size)
        awake = float(np.clip(rate, *sorted([node.p0, node.p1])))
        lone = solve(_serving(node, rate)) if settings.congested else self.optimum
        return float(lone.cost - node.rho * settings.overlap * awake * (1 - awake))


def _serving(node: SensingNode, rate: float) -> SensingNode:
    keywords: Any = {key: getattr(node, key) for key in PLANT_KEYWORDS} | {"r_trans": rate}
    return SensingNode(**keywords)
