"""The detectors `minimax` and `tilted`, which are made for one policy."""

import dataclasses
import os
from typing import Any

import numpy as np

from wm_gym._files import PathLike
from wm_gym.detectors.base import BaseDetector, Default, Stage
from wm_gym.detectors.verdict import Role
from wm_gym.detectors.watermark import PageBank
from wm_gym.engine.batch import Batch
from wm_gym.engine.tables import SparseKernel
from wm_gym.model.mdp import FiniteMDP
from wm_gym.model.policy import Policy, PolicyLike, as_policy, levels_at, stationary_table
from wm_gym.theory.chains import AssumptionError
from wm_gym.theory.grid import Loop, tilted_forgery, tilts_by_slot
from wm_gym.theory.rates import certificate


@dataclasses.dataclass(frozen=True)
class _Tailored(BaseDetector):
    """A detector that is made for one policy."""

    threshold: float = Default(12.0)
    policy: PolicyLike | PathLike | None = None
    _needs_whole_model = True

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
        bank = PageBank.empty(batch, role)
        return Stage(batch, bank._replace(by_state=True, log_forgery=log_q[0].copy()))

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
        tilts = np.ascontiguousarray(tilts_by_slot(batch.mdp, batch.plant, own))
        return Stage(batch, PageBank.empty(batch, role)._replace(cuts=own.cuts.copy(), tilts=tilts))

    def _loop(self, mdp: FiniteMDP, policy: Policy) -> Loop:
        return Loop.of(mdp, policy, self._own(policy))

    def reactive_policy(self, cuts: np.ndarray, tables: np.ndarray) -> Policy:
        own: Any = self._own(None)
        both = np.union1d(cuts, own.cuts)
        first, *others = tables[levels_at(cuts, both)]
        levels = list(zip(both, others, strict=True))
        return Policy(first, levels, tilts=own.tilts[levels_at(own.cuts, both)])
