"""Page's recursion against a forgery, which `watermark` leaves as it is and others tilt.

    q(y') = g(y') tilt(y, y') / its sum          W = max(0, W + log q(y') / R(y' | y, a))

`q` is fixed before the report arrives. So under any policy and any tilt, the mean time between
false alarms is at least `exp(threshold)`.

To see that, let `S = (1 + S) q / R`, from 0. An honest report gives `q / R` a mean of at most 1, so
`S` less the number of steps is a supermartingale. At the alarm `S >= exp(W) > exp(threshold)`, and
optional stopping gives the bound.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from wm_gym._compiled import kernel, rule
from wm_gym.detectors.base import BaseDetector, Default, Stage
from wm_gym.detectors.verdict import Role, submit
from wm_gym.engine.batch import Batch
from wm_gym.engine.lanes import level_of
from wm_gym.engine.tables import SparseKernel


@dataclasses.dataclass(frozen=True)
class Watermark(BaseDetector):
    """Page's recursion `W = max(0, W + log g(y') / R(y' | y, a))`, in constant time.

    Under any policy, the mean time between false alarms is at least `exp(threshold)`.
    """

    threshold: float = Default(12.0)
    needs_mixes = True

    def stage(self, batch: Batch, role: Role, exact: bool) -> Stage:
        return Stage(batch, PageBank.empty(batch, role))

    def spec(self) -> str:
        return "watermark"


class PageBank(NamedTuple):
    """One of these detectors, for a batch of lanes."""

    role: Role
    by_state: bool  # `log_forgery` has a row per state, and not per row of the menu
    log_forgery: np.ndarray  # [row, slot]
    cuts: np.ndarray
    tilts: np.ndarray  # [level, state, slot]; empty if `log_forgery` is `log q` already
    sums: np.ndarray  # [lane]

    @classmethod
    def empty(cls, batch: Batch, role: Role) -> "PageBank":
        """One with no tilts, that has seen nothing."""
        cuts, tilts = np.zeros(0), np.zeros((0, 0, 0))
        return cls(role, False, batch.menu.log_forgery, cuts, tilts, np.zeros(len(batch.lanes)))

    @staticmethod
    @kernel
    def score(lanes: np.ndarray, plant: SparseKernel, bank: "PageBank") -> None:
        """Add each lane's transition, and submit the statistic."""
        for k in range(len(lanes)):
            lane = lanes[k]
            if lane.idle or lane.jump:
                continue
            i = lane.index
            before = bank.sums[i] if lane.scored > 0 else 0.0
            slot, action = (
                plant.slots[lane.report, lane.next_report],
                np.uint64(lane.applied_action),
            )
            honest = (
                plant.log_kernel[lane.report, action, np.uint64(slot)] if slot >= 0 else -math.inf
            )
            if honest == -math.inf or before == math.inf:
                bank.sums[i] = math.inf
            else:
                row = lane.report if bank.by_state else lane.row
                log_q = bank.log_forgery[row, np.uint64(slot)]
                if len(bank.tilts):
                    tilt = bank.tilts[level_of(bank.cuts, before), lane.report]
                    log_q += _tilting(bank.log_forgery[row], tilt, slot)
                bank.sums[i] = max(0.0, before + (log_q - honest))
            submit(lane, bank.role, bank.sums[i])


@rule
def _tilting(log_g: np.ndarray, tilt: np.ndarray, slot: int) -> float:
    """`log q - log g`."""
    total = 0.0
    for each in range(len(tilt)):
        total += math.exp(log_g[each]) * tilt[each]
    return np.log(tilt[slot] / total)
