"""The detectors `minimax` and `tilted`, and their chains and `watermark`'s under a table."""

import dataclasses
import os
from typing import Any

import numpy as np

from wm_gym import _checks as check
from wm_gym._files import PathLike
from wm_gym.attacks.forge import Responses
from wm_gym.classic.grid.exploitation import responses
from wm_gym.classic.grid.statistic import Loop, same_statistic, tilted_forgery, tilts_by_slot
from wm_gym.detectors.base import BaseDetector, Default, Stage
from wm_gym.detectors.names import parts_of, watched_by
from wm_gym.detectors.verdict import Role
from wm_gym.detectors.watermark import PageBank, PageDetector, Watermark
from wm_gym.engine.batch import Batch
from wm_gym.engine.tables import SparseKernel
from wm_gym.model.mdp import FiniteMDP
from wm_gym.model.policy import Policy, PolicyLike, as_policy, levels_at, stationary_table
from wm_gym.theory.chains import AssumptionError
from wm_gym.theory.rates import certificate


@dataclasses.dataclass(frozen=True)
class _Tailored(PageDetector):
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


MINIMAX = Minimax()
TILTED = Tilted()


def loop_of(detector: BaseDetector, mdp: FiniteMDP, policy: Policy | None) -> Loop:
    """The chain over (report, statistic). With no policy, it has the detector's own."""
    if not isinstance(detector, Watermark | _Tailored):
        raise AssumptionError(
            f"the detector is {detector.name()}, which has no chain here and has to be "
            "simulated. A chain needs watermark, minimax, tilted or countdown, alone, and a table "
            "that watches no other statistic"
        )
    if isinstance(detector, _Tailored):
        policy = policy or detector._own(None)
    if policy is None:
        raise ValueError(
            "the worst attacker needs the table of the policy that will run: name it as "
            "worst,policy=FILE, or pass policy=. For a function, see wm_gym.evaluation.tabulate"
        )
    loop = _loop_if_watched(detector, mdp, policy)
    if not policy.reactive:
        return loop
    watched = parts_of(watched_by(policy))[0]
    has_chain = isinstance(watched, PageDetector)
    if has_chain and same_statistic(loop, _loop_if_watched(watched, mdp, policy)):
        return loop
    raise AssumptionError(
        f"the policy reacts to the statistic of {policy.detector}, and this "
        f"{type(detector).__name__.lower()} detector has another; a chain holds one "
        "statistic, so this has to be simulated"
    )


def best_response(
    detector: BaseDetector, mdp: FiniteMDP, policy: Policy | None, threshold: float, cells: int
) -> Responses:
    """The table of the attacker `worst`."""
    loop = loop_of(detector, mdp, policy)
    return responses(loop, check.number("the threshold, for worst,", threshold), cells)


def _loop_if_watched(detector: BaseDetector, mdp: FiniteMDP, policy: Policy) -> Loop:
    """The chain, if the policy's levels referred to this detector's statistic."""
    if isinstance(detector, Minimax | Tilted):
        return detector._loop(mdp, policy)
    return Loop.of(mdp, policy)
