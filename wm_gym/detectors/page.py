"""Page's recursion, `W = max(0, W + log forgery(y') / R(y' | y, a))`."""

import math
from typing import NamedTuple

import numpy as np

from wm_gym._compiled import kernel
from wm_gym.detectors.verdict import Role, submit
from wm_gym.model.tables import Plant


class PageBank(NamedTuple):
    """A `watermark` or `minimax` detector for a batch of lanes."""

    role: Role
    by_state: bool  # `log_forgery` has a row per state, and not per row of the menu
    log_forgery: np.ndarray  # [row, slot]
    sums: np.ndarray  # [lane]


@kernel
def score_page(lanes: np.ndarray, plant: Plant, bank: PageBank) -> None:
    """Add each lane's transition, and submit the statistic."""
    for i in range(len(lanes)):
        lane = lanes[i]
        if lane.idle or lane.jump:
            continue
        before = bank.sums[i] if lane.scored > 0 else 0.0
        slot, action = plant.slots[lane.report, lane.next_report], np.uint64(lane.applied_action)
        honest = plant.log_kernel[lane.report, action, np.uint64(slot)] if slot >= 0 else -math.inf
        if honest == -math.inf or before == math.inf:
            bank.sums[i] = math.inf
        else:
            row = lane.report if bank.by_state else lane.row
            bank.sums[i] = max(0.0, before + (bank.log_forgery[row, np.uint64(slot)] - honest))
        submit(lane, bank.role, bank.sums[i])
