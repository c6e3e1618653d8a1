"""One rule for `watermark`, `minimax` and `tilted`: Page's recursion against a tilted forgery.

    q(y') = g(y') tilt(y, y') / its sum          W = max(0, W + log q(y') / R(y' | y, a))

`q` is fixed before the report arrives. So under any policy and any tilt, the mean time between
false alarms is at least `exp(threshold)`.
"""

import dataclasses
import math
import os
from typing import Any, NamedTuple

import numpy as np

from wm_gym._compiled import kernel, rule
from wm_gym._files import PathLike
from wm_gym.detectors.base import BaseDetector, Default, Stage
from wm_gym.detectors.verdict import Role, submit
from wm_gym.engine.batch import Batch
from wm_gym.engine.lanes import level_of
from wm_gym.engine.tables import SparseKernel
from wm_gym.model.mdp import FiniteMDP
from wm_gym.model.policy import Policy, PolicyLike, as_policy, levels_at, stationary_table
from wm_gym.theory.chains import AssumptionError
from wm_gym.theory.rates import certificate
from wm_gym.theory.statistic import Loop, same_statistic, tilted_forgery, tilts_by_slot

_NO_TILTS = np.zeros(0), np.zeros((0, 0, 0))


class _Page(BaseDetector):
    """A detector that makes a chain with a table, if that reacts to no other statistic."""

    def loop(self, mdp: FiniteMDP, policy: Policy | None) -> Loop:
        from wm_gym.detectors.names import parts_of, watched_by  # which imports this module

        policy = policy or self._own(None)
        loop = self._loop(mdp, policy)
        if policy.reactive:
            watched = parts_of(watched_by(policy))[0]
            if not (
                isinstance(watched, _Page) and same_statistic(loop, watched._loop(mdp, policy))
            ):
                raise AssumptionError(
                    f"the policy reacts to the statistic of {policy.detector}, and this "
                    f"{type(self).__name__.lower()} detector has another; a chain holds one "
                    "statistic, so this has to be simulated"
                )
        return loop

    def _loop(self, mdp: FiniteMDP, policy: Policy) -> Loop:
        """The chain, if the policy's levels referred to this statistic."""
        raise NotImplementedError

    def _own(self, running: Policy | None) -> Policy:
        if running is None:
            raise ValueError(
                "the worst attacker needs the table of the policy that will run: name it as "
                "worst,policy=FILE, or pass policy=. For a function, see wm_gym.evaluation.tabulate"
            )
        return running


@dataclasses.dataclass(frozen=True)
class Watermark(_Page):
    """Page's recursion `W = max(0, W + log g(y') / R(y' | y, a))`, in constant time.

    Under any policy, the mean time between false alarms is at least `exp(threshold)`.
    """

    threshold: float = Default(12.0)
    needs_mixes = True

    def stage(self, batch: Batch, role: Role, exact: bool) -> Stage:
        return _stage(batch, role, None, *_NO_TILTS)

    def spec(self) -> str:
        return "watermark"

    def _loop(self, mdp: FiniteMDP, policy: Policy) -> Loop:
        return Loop.of(mdp, policy)


@dataclasses.dataclass(frozen=True)
class _Tailored(_Page):
    """A detector that is made for one policy."""

    threshold: float = Default(12.0)
    policy: PolicyLike | PathLike | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.policy, str | os.PathLike):  # so that the file is read once
            vars(self)["policy"] = as_policy(self.policy)

    def made_for(self, policy: Policy) -> BaseDetector:
        return self.changed(policy=self._own(policy))

    def name(self) -> str:
        name = f"{type(self).__name__.lower()},threshold={self.threshold:.6g}"
        if self.policy is None:
            return name
        return f"{name},policy={as_policy(self.policy)._name}"

    def _own(self, running: Policy | None) -> Policy:
        if self.policy is None and running is None:
            name = type(self).__name__
            raise ValueError(
                f"the {name.lower()} detector needs the policy that will run: name it as "
                f"{name.lower()},policy=FILE, pass wm_gym.detectors.{name}(policy=...), or use the "
                "watermark detector"
            )
        return as_policy(running if self.policy is None else self.policy)  # type: ignore[arg-type]


@dataclasses.dataclass(frozen=True)
class Minimax(_Tailored):
    """Page's recursion against the `stealth` attacker's kernel: it drifts at the certified rate.

    Its tilt is the Perron vector, and its `g` is that of its own policy, whatever is announced.

    Args:
        threshold: the mean time between false alarms is at least `exp(threshold)`.
        policy: the stationary policy that runs. The runner supplies the one under test.
    """

    def stage(self, batch: Batch, role: Role, exact: bool) -> Stage:
        log_q = self._log_q(batch.mdp, batch.plant, batch.known_policy)
        return _stage(batch, role, log_q[0], *_NO_TILTS)

    def _loop(self, mdp: FiniteMDP, policy: Policy) -> Loop:
        if self._own(policy).reactive:
            raise AssumptionError(
                "minimax is made for a stationary policy, and this one reacts to a statistic; a "
                "chain holds one statistic, so give the policy's own detector"
            )
        loop = Loop.of(mdp, policy)
        log_q = self._log_q(mdp, loop.plant, policy)
        return loop._replace(log_q=log_q.repeat(len(loop.mixes), axis=0))

    def _log_q(self, mdp: FiniteMDP, plant: SparseKernel, running: Policy | None) -> np.ndarray:
        table = stationary_table(mdp, self._own(running))
        perron = certificate(mdp, table).vector[plant.successors]
        return tilted_forgery(plant, table[None], np.log(perron))


@dataclasses.dataclass(frozen=True)
class Tilted(_Tailored):
    """Page's recursion with the tilts of a policy, which follow the level of the statistic.

    Args:
        threshold: the mean time between false alarms is at least `exp(threshold)`.
        policy: a `Policy` with tilts, its file, or `zoo:robust`. The runner supplies the one under
            test.
    """

    needs_mixes = True

    def stage(self, batch: Batch, role: Role, exact: bool) -> Stage:
        own = self._own(batch.known_policy)
        return _stage(batch, role, None, own.cuts, tilts_by_slot(batch.mdp, batch.plant, own))

    def _loop(self, mdp: FiniteMDP, policy: Policy) -> Loop:
        return Loop.of(mdp, policy, self._own(policy))

    def reactive_policy(self, cuts: np.ndarray, tables: np.ndarray) -> Policy:
        own: Any = self._own(None)
        both = np.union1d(cuts, own.cuts)
        first, *others = tables[levels_at(cuts, both)]
        levels = list(zip(both, others, strict=True))
        return Policy(first, levels, tilts=own.tilts[levels_at(own.cuts, both)])


def _stage(batch: Batch, role: Role, by_state: Any, cuts: np.ndarray, tilts: np.ndarray) -> Stage:
    logs = batch.menu.log_forgery if by_state is None else np.ascontiguousarray(by_state)
    tables = logs, cuts.copy(), np.ascontiguousarray(tilts)
    return Stage(batch, PageBank(role, by_state is not None, *tables, np.zeros(len(batch.lanes))))


class PageBank(NamedTuple):
    """One of these detectors, for a batch of lanes."""

    role: Role
    by_state: bool  # `log_forgery` has a row per state, and not per row of the menu
    log_forgery: np.ndarray  # [row, slot]
    cuts: np.ndarray
    tilts: np.ndarray  # [level, state, slot]; empty if `log_forgery` is `log q` already
    sums: np.ndarray  # [lane]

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
