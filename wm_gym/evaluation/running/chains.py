"""The chain of a table and its detector with no attack, and the assumptions that it needs."""

import math
from typing import NamedTuple

import numpy as np

from wm_gym import _checks as check
from wm_gym._defaults import MAX_MTBFA
from wm_gym.detectors.python import adapted
from wm_gym.envs.task import Task
from wm_gym.model.policy import Policy
from wm_gym.theory.chains import AssumptionError, reachable, recurrent_classes, settles_within
from wm_gym.theory.exploitation import CELLS, QuietChain, calibrated
from wm_gym.theory.statistic import Loop, check_size

_MAX_THRESHOLD = 18  # past it, false alarms are too rare for floating point
_JUMP = 0.02  # in the logarithm of the MTBFA
SAME_RATE = 0.05  # the most that two rates of false alarms may differ, likewise
_NEAR_RATE = 0.25
_SETTLING_STEPS = (64, 8192)  # the least and the most that a plant is given


class Chains(NamedTuple):
    """A loop with no attack on a grid, and on one with half the cells, to tell the grid's error."""

    fine: QuietChain
    coarse: QuietChain

    @classmethod
    def of(
        cls, table: Policy | None, task: Task, mtbfa: float | None, cells: int = CELLS
    ) -> "Chains":
        """At the threshold for `mtbfa`; with None or no false alarms, at the detector's own."""
        loop = loop_of(table, task)
        check_size(loop, check.integer("cells", cells, 16))
        threshold = task.value("threshold")
        if mtbfa is None:
            chains = cls._at(loop, threshold, cells)
        else:
            mtbfa = check.number("mtbfa", mtbfa, 10, MAX_MTBFA)
            _check_one_class(loop)
            found = cls._calibrated(loop, mtbfa, cells)
            chains = found or cls._at(loop, min(threshold, _MAX_THRESHOLD), cells)
        _check_one_rate(chains)
        return chains

    @property
    def settles(self) -> bool:
        """Whether the plant forgets its start long before the first false alarm."""
        loop = self.fine.grid.loop
        steps = int(np.clip(self.fine.mtbfa / 10, *_SETTLING_STEPS))
        tables = [loop.mixes[0]]
        if len(loop.mixes) > 1:
            tables.append(loop.mixes.mean(axis=0))
        mdp = loop.mdp
        return all(settles_within(mdp.chain(table), mdp.start, steps) for table in tables)

    @property
    def first_phase_effect(self) -> float:
        """How far the time to the first false alarm is from the MTBFA, in the logarithm."""
        if self.settles:
            return 0.0
        long_run = min(self.fine.mtbfa, 10 * MAX_MTBFA)
        first = min(self.fine.first_false_alarm(), 10 * MAX_MTBFA)
        return abs(math.log(first / long_run))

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
        rise = math.log(QuietChain.of(loop, higher, cells).mtbfa / fine.mtbfa)
        if rise < higher / half + _JUMP:
            return cls(fine, coarse)
        return cls._at(loop, higher, cells)


def loop_of(table: Policy | None, task: Task) -> Loop:
    """The chain of a policy and the detector, or an `AssumptionError` that says why not."""
    if table is None or task.detector is None:
        raise AssumptionError("a chain needs a detector, and a policy that is a table")
    task.check_exact("a chain")
    return adapted(task.made_detector()).loop(task.mdp, table)


def _check_one_class(loop: Loop) -> None:
    links = loop.mdp.chain(loop.mixes.mean(axis=0))
    met = reachable(links, loop.mdp.start)
    count = len(recurrent_classes(links[met][:, met]))
    if count > 1:
        raise AssumptionError(
            f"a run ends in one of {count} recurrent classes, each with its own rate of false "
            "alarms, so the chain has no one MTBFA; simulate instead"
        )


def _check_one_rate(chains: Chains) -> None:
    """The long-run rate of false alarms must be the one that a run meets from its start."""
    effect = chains.first_phase_effect
    if effect > SAME_RATE:
        _check_one_class(chains.fine.grid.loop)
    if effect > _NEAR_RATE:
        raise AssumptionError(
            "a chain's figures need a plant that soon forgets its start, and this one has a long "
            f"first phase: {first_and_later(chains.fine)}; simulate instead"
        )


def first_and_later(chain: QuietChain) -> str:
    """The two times to a false alarm, in words."""
    return (
        f"the first false alarm comes after {chain.first_false_alarm():,.0f} steps, and later ones "
        f"are {chain.mtbfa:,.0f} apart"
    )
