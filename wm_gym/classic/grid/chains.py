"""The chain of a table and its detector with no attack, on two grids."""

import math
from typing import NamedTuple

from wm_gym import _checks as check
from wm_gym._defaults import CELLS, MAX_MTBFA
from wm_gym.classic.detectors import loop_of
from wm_gym.classic.grid.exploitation import QuietChain, calibrated
from wm_gym.classic.grid.settling import check_one_class, check_one_rate
from wm_gym.classic.grid.statistic import Loop, check_size
from wm_gym.detectors.python import adapted
from wm_gym.envs.task import Task
from wm_gym.model.mdp import FiniteMDP
from wm_gym.model.policy import Policy
from wm_gym.theory.chains import AssumptionError

_MAX_THRESHOLD = 18  # past it, false alarms are too rare for floating point
_JUMP = 0.02  # in the logarithm of the MTBFA


class Chains(NamedTuple):
    """A loop with no attack on a grid, and on one with half the cells, to tell the grid's error."""

    fine: QuietChain
    coarse: QuietChain

    @classmethod
    def of(
        cls, table: Policy | None, task: Task, mtbfa: float | None, cells: int = CELLS
    ) -> "Chains":
        """At the model's threshold for `mtbfa`; with None or no false alarms, at the detector's."""
        loop = loop_of_task(table, task)
        check_size(loop, check.integer("cells", cells, 16))
        threshold = task.value("threshold")
        if mtbfa is None:
            chains = cls._at(loop, threshold, cells)
        else:
            mtbfa = check.number("mtbfa", mtbfa, 10, MAX_MTBFA)
            check_one_class(loop)
            found = cls._calibrated(loop, mtbfa, cells)
            chains = found or cls._at(loop, min(threshold, _MAX_THRESHOLD), cells)
        if task.truth is not None:
            chains = chains._on(task.true_mdp, cells)
        check_one_rate(chains.fine)
        return chains

    def _on(self, truth: FiniteMDP, cells: int) -> "Chains":
        loop = self.fine.grid.loop.on(truth)
        return Chains(
            QuietChain.of(loop, self.fine.grid.threshold, cells),
            QuietChain.of(loop, self.coarse.grid.threshold, cells // 2),
        )

    @classmethod
    def _at(cls, loop: Loop, threshold: float, cells: int) -> "Chains":
        threshold = check.number("the threshold, for a chain,", threshold, 1e-3, _MAX_THRESHOLD)
        return cls(
            QuietChain.of(loop, threshold, cells), QuietChain.of(loop, threshold, cells // 2)
        )

    @classmethod
    def _calibrated(cls, loop: Loop, mtbfa: float, cells: int) -> "Chains | None":
        half = cells // 2
        coarse = calibrated(loop, mtbfa, half)
        if coarse is None:
            return None
        fine = calibrated(loop, mtbfa, cells, coarse.grid.threshold)
        if fine is None:
            return None
        # A statistic with few values makes the MTBFA jump, and a grid smooths that over. The
        # threshold then clears the jump, as a simulated one does.
        higher = fine.grid.threshold * (1 + 1 / half)
        smooth_rise = math.exp(higher / half + _JUMP)
        if QuietChain.of(loop, higher, cells).mtbfa < smooth_rise * fine.mtbfa:
            return cls(fine, coarse)
        return cls._at(loop, higher, cells)


def loop_of_task(table: Policy | None, task: Task) -> Loop:
    """A policy's and the detector's chain on the model, or an `AssumptionError` with the cause."""
    if table is None or task.detector is None:
        raise AssumptionError("a chain needs a detector, and a policy that is a table")
    task.check_exact("a chain")
    return loop_of(adapted(task.made_detector()), task.mdp, table)
