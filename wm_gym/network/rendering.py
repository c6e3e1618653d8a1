"""A network's text and pictures, which follow a node that may be attacked."""

import numpy as np

from wm_gym.envs.coupling import SPARED
from wm_gym.envs.rendering import Renderer
from wm_gym.network.simulation import NetworkSimulation


class NetworkRenderer(Renderer):
    """Shows a simulation of one network."""

    _balance_title = "the lowest of the nodes' balances"

    def __init__(self, mode: str, simulation: NetworkSimulation) -> None:
        super().__init__(mode, simulation)
        self._coupling = simulation.coupling

    def render(self, lane: int) -> str | np.ndarray | None:
        return super().render(int(np.argmax(self._lanes["stack"] != SPARED)))

    def _line(self, lane: int) -> str:
        return f"node {lane} | {super()._line(lane)}"

    def _picture(self, lane: int) -> np.ndarray:
        from wm_gym.envs.frame import draw  # which loads PIL
        from wm_gym.network.frame import draw_nodes

        look = self._look._replace(quantity=f"queue of node {lane}")
        picture = draw(look, *self._episode(lane))
        draw_nodes(picture, look, self._lanes, self._coupling.nodes, lane)
        return picture
