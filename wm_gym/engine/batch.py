"""What the stages of a simulation share."""

import numpy as np

from wm_gym import _checks as check
from wm_gym._compiled import Bound, kernel
from wm_gym.engine.lanes import LANE
from wm_gym.engine.tables import Menu, SparseKernel, make_menu, price, sparse_kernel
from wm_gym.model.mdp import FiniteMDP
from wm_gym.model.policy import Policy

MAX_LANES = 2**20


class Batch:
    """The lanes of `size` simulations of one plant, and the tables that they read.

    Args:
        mdp: the plant.
        size: the number of lanes.
        tables: the mixed actions on the menu, `[choice, state, action]`.
        known_policy: the policy that will run, for the attackers and detectors that
            are tailored to one.
    """

    def __init__(
        self, mdp: FiniteMDP, size: int, tables: np.ndarray, known_policy: Policy | None = None
    ) -> None:
        mdp._seal()
        self.mdp = mdp
        self.known_policy = known_policy
        self.lanes = np.zeros(check.integer("num_envs", size, 1, MAX_LANES), LANE)
        # The table of the menu that each lane uses next; -1 for the lane's spare row.
        self.choices = np.zeros(size, np.int64)
        self.plant = sparse_kernel(mdp)
        check.shaped(tables, (len(tables), *mdp.cost.shape), "the policy's tables")
        self.menu = make_menu(self.plant, tables, spare=size)
        self._valid = Bound(_all_below, self.choices, len(tables))
        self._price = Bound(_price_spares, self.lanes, self.plant, self.menu)

    def choose(self, choices: np.ndarray) -> bool:
        """Give each lane a table for the next step. If this says False, some choice is invalid."""
        self.choices[:] = choices
        return self._valid()

    def announce(self, mixes: np.ndarray) -> None:
        """Give each lane a mixed action of its own for the next step."""
        self.menu.mixes[-len(self.lanes) :] = mixes
        self.choices.fill(-1)
        self._price()

    def busy(self) -> list[int]:
        """The lanes that are not idle."""
        return np.flatnonzero(~self.lanes["idle"]).tolist()


@kernel
def _price_spares(lanes: np.ndarray, plant: SparseKernel, menu: Menu) -> None:
    for i in range(len(lanes)):
        lane, row = lanes[i], len(menu.mixes) - len(lanes) + i
        lane.row = row
        price(plant, menu, row, np.int64(lane.report))


@kernel
def _all_below(choices: np.ndarray, count: int) -> bool:
    highest = np.uint64(0)
    for i in range(len(choices)):
        highest = max(highest, np.uint64(choices[i]))  # a negative number becomes a huge one
    return bool(highest < np.uint64(count))
