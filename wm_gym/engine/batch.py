"""What the stages of a simulation share."""

import functools

import numpy as np

from wm_gym import _checks as check
from wm_gym._compiled import Bound, kernel
from wm_gym.engine.lanes import LANE
from wm_gym.engine.tables import (
    Menu,
    SparseKernel,
    box_width,
    make_menu,
    price,
    sparse_kernel,
    unbox,
)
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
        self.lanes["index"] = np.arange(size)
        # The table of the menu that each lane uses next; -1 for the lane's spare row.
        self.choices = np.zeros(size, np.int64)
        self.plant = sparse_kernel(mdp)
        check.shaped(tables, (len(tables), *mdp.cost.shape), "the policy's tables")
        self.menu = make_menu(self.plant, tables, spare=size)
        self._valid = Bound(_all_below, self.choices, len(tables))
        self._price = Bound(_price_spares, self.lanes, self.choices, self.plant, self.menu)
        self._boxes = np.zeros((size, box_width(mdp.n_actions)))

    def choose(self, choices: np.ndarray) -> bool:
        """Give each lane a table for the next step. If this says False, some choice is invalid."""
        self.choices[:] = choices
        return self._valid()

    def announce(self, mixes: np.ndarray) -> None:
        """Give each lane a mixed action of its own for the next step."""
        self.menu.mixes[-len(self.lanes) :] = mixes
        self._price()

    def announce_boxes(self, values: np.ndarray) -> bool:
        """`announce` continuous actions. False says that one is invalid, and nothing changed."""
        self._boxes[:] = values
        return self._price_boxes()

    @functools.cached_property
    def _price_boxes(self) -> Bound:
        return Bound(_price_boxes, self._boxes, *self._price.args)

    def busy(self) -> list[int]:
        """The lanes that are not idle."""
        return np.flatnonzero(~self.lanes["idle"]).tolist()


@kernel
def _price_spares(lanes: np.ndarray, choices: np.ndarray, plant: SparseKernel, menu: Menu) -> None:
    for i in range(len(lanes)):
        lane, row = lanes[i], len(menu.mixes) - len(lanes) + i
        lane.row, choices[i] = row, -1
        price(plant, menu, row, np.int64(lane.report))


@kernel
def _price_boxes(
    boxes: np.ndarray, lanes: np.ndarray, choices: np.ndarray, plant: SparseKernel, menu: Menu
) -> bool:
    valid = unbox(boxes, menu.mixes)
    if valid:
        _price_spares(lanes, choices, plant, menu)
    return valid


@kernel
def _all_below(choices: np.ndarray, count: int) -> bool:
    highest = np.uint64(0)
    for i in range(len(choices)):
        highest = max(highest, np.uint64(choices[i]))  # a negative number becomes a huge one
    return bool(highest < np.uint64(count))
