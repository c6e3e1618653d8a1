"""Page's recursion, `W = max(0, W + log forgery(y') / R(y' | y, a))`."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from wm_gym._compiled import kernel
from wm_gym.detectors.base import BaseDetector, Stage
from wm_gym.detectors.verdict import Role, submit
from wm_gym.engine.batch import Batch
from wm_gym.engine.tables import SparseKernel
from wm_gym.model.policy import PolicyLike
from wm_gym.theory.rates import certificate


@dataclasses.dataclass(frozen=True)
class Watermark(BaseDetector):
    """Page's recursion `W = max(0, W + log g(y') / R(y' | y, a))`, in constant time.

    Under any policy, the mean time between false alarms is at least `exp(threshold)`.
    """

    threshold: float = 12.0
    needs_mixes = True

    def stage(self, batch: Batch, role: Role, exact: bool) -> Stage:
        return Stage(
            batch, PageBank(role, False, batch.menu.log_forgery, np.zeros(len(batch.lanes)))
        )

    def spec(self) -> str:
        return "watermark"


@dataclasses.dataclass(frozen=True)
class Minimax(BaseDetector):
    """Page's recursion against the `stealth` attacker's kernel: it drifts at the certified rate.

    Args:
        threshold: the mean time between false alarms is at least `exp(threshold)`.
        policy: the stationary policy that runs. The runner supplies the one under test.
    """

    threshold: float = 12.0
    policy: PolicyLike | None = None

    def stage(self, batch: Batch, role: Role, exact: bool) -> Stage:
        policy = batch.known_policy if self.policy is None else self.policy
        if policy is None:
            raise ValueError(
                "the minimax detector needs the stationary policy that will run: pass "
                "wm_gym.detectors.Minimax(policy=...), or use the watermark detector"
            )
        forgery = certificate(batch.mdp, policy).kernel
        with np.errstate(divide="ignore"):
            logs = np.log(np.take_along_axis(forgery, batch.plant.successors, axis=1))
        return Stage(batch, PageBank(role, True, logs.copy(), np.zeros(len(batch.lanes))))


class PageBank(NamedTuple):
    """A `watermark` or `minimax` detector for a batch of lanes."""

    role: Role
    by_state: bool  # `log_forgery` has a row per state, and not per row of the menu
    log_forgery: np.ndarray  # [row, slot]
    sums: np.ndarray  # [lane]

    @staticmethod
    @kernel
    def score(lanes: np.ndarray, plant: SparseKernel, bank: "PageBank") -> None:
        """Add each lane's transition, and submit the statistic."""
        for i in range(len(lanes)):
            lane = lanes[i]
            if lane.idle or lane.jump:
                continue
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
                bank.sums[i] = max(0.0, before + (bank.log_forgery[row, np.uint64(slot)] - honest))
            submit(lane, bank.role, bank.sums[i])
