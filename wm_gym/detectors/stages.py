"""A detector at work on a batch of lanes, with one stage for each of its parts."""

import copy
import math
from typing import Any

import numpy as np

from wm_gym import _checks as check
from wm_gym._compiled import Bound
from wm_gym.detectors.glr import Cells, GLRBank, History, score_glr
from wm_gym.detectors.library import GLR, AnyOf, BuiltIn, Detector, Minimax, Watermark
from wm_gym.detectors.page import PageBank, score_page
from wm_gym.detectors.verdict import Role, submit
from wm_gym.model.batch import Batch
from wm_gym.model.lanes import NEVER
from wm_gym.model.mdp import FiniteMDP
from wm_gym.theory.rates import certificate


class Detection:
    """The stages of a detector.

    Args:
        batch: the lanes.
        detector: what raises the alarms, if anything.
        exact: whether a GLR statistic is wanted at every step, and not only at alarms.
        watched: the detector whose statistic a policy sees, if any. If none of the parts computes
            that statistic, it runs beside them and raises no alarms.
    """

    def __init__(
        self,
        batch: Batch,
        detector: BuiltIn | Detector | None,
        exact: bool,
        watched: BuiltIn | Detector | None = None,
    ) -> None:
        parts, scales = ([], []) if detector is None else ([detector], [1.0])
        if isinstance(detector, AnyOf):
            parts, scales = list(detector.parts), detector.scales
        if isinstance(watched, AnyOf):
            watched = watched.parts[0]
        seen = next((k for k, part in enumerate(parts) if _same_statistic(part, watched)), None)
        if watched is not None and seen is None:
            seen, parts, scales = len(parts), [*parts, watched], [*scales, 0.0]

        self.threshold = math.inf if detector is None else float(detector.threshold)
        self.stages: list[Any] = []
        for k, (part, scale) in enumerate(zip(parts, scales, strict=True)):
            role = Role(alone=len(parts) == 1, scale=scale, watched=k == seen)
            if isinstance(part, GLR):
                self.stages.append(GLRStage(batch, part, role, exact or role.watched or scale == 0))
            elif isinstance(part, Watermark | Minimax):
                self.stages.append(PageStage(batch, part, role))
            else:
                self.stages.append(PythonStage(batch, part, role))

    def reserve(self, steps: int) -> None:
        """Make room for this many more transitions in every lane."""
        for stage in self.stages:
            if isinstance(stage, GLRStage):
                stage.reserve(steps)

    def banks(self) -> tuple[GLRBank | None, PageBank | None] | None:
        """The arguments for a compiled loop, which has room for one part of each compiled kind."""
        glr = [stage.bank for stage in self.stages if isinstance(stage, GLRStage)]
        page = [stage.bank for stage in self.stages if isinstance(stage, PageStage)]
        if len(glr) > 1 or len(page) > 1 or len(glr + page) < len(self.stages):
            return None
        return next(iter(glr), None), next(iter(page), None)


class GLRStage:
    """Scores with a GLR, whose history grows on demand."""

    def __init__(self, batch: Batch, detector: GLR, role: Role, exact: bool) -> None:
        self._lanes = batch.lanes
        model = _cells(batch.mdp, detector.full)
        # A leaf has at least a step for each cell, so the nodes take no more room than the steps.
        leaf_bits = max(4, (len(model.context) - 1).bit_length())
        self.bank = GLRBank(
            role=role,
            min_samples=int(detector.min_samples),
            window=int(detector.window or NEVER),
            leaf_bits=leaf_bits,
            exact=exact,
            ceilings=np.zeros(len(batch.lanes)),
            model=model,
            history=_history(len(batch.lanes), model, leaf_bits, capacity=1),
        )
        self.score = Bound(score_glr, self._lanes, self.bank)

    def reserve(self, steps: int) -> None:
        """Make room for this many more transitions in every lane."""
        bank, old = self.bank, self.bank.history
        needed = min(int(self._lanes["scored"].max()) + steps, bank.window)
        if needed > old.mask:
            new = _history(len(self._lanes), bank.model, bank.leaf_bits, 1 << needed.bit_length())
            for name in ("cells", "peaks", "node_counts"):  # no ring has wrapped yet
                kept = getattr(old, name)
                getattr(new, name)[:, : kept.shape[1]] = kept
            self.bank = bank._replace(history=new)
            self.score = Bound(score_glr, self._lanes, self.bank)


class PageStage:
    """Scores with Page's recursion."""

    def __init__(self, batch: Batch, detector: Watermark | Minimax, role: Role) -> None:
        log_forgery = batch.menu.log_forgery
        if isinstance(detector, Minimax):
            policy = batch.known_policy if detector.policy is None else detector.policy
            if policy is None:
                raise ValueError(
                    "the minimax detector needs the stationary policy that will run: pass "
                    "wm_gym.detectors.Minimax(policy=...), or use the watermark detector"
                )
            kernel = certificate(batch.mdp, policy).kernel
            with np.errstate(divide="ignore"):
                log_forgery = np.log(np.take_along_axis(kernel, batch.plant.successors, axis=1))
        sums = np.zeros(len(batch.lanes))
        by_state = isinstance(detector, Minimax)
        self.bank = PageBank(role, by_state, np.ascontiguousarray(log_forgery), sums)
        self.score = Bound(score_page, batch.lanes, batch.plant, self.bank)


class PythonStage:
    """Scores with a copy of the user's detector for each lane."""

    def __init__(self, batch: Batch, detector: Any, role: Role) -> None:
        self._batch, self._role = batch, role
        self._original = copy.deepcopy(detector)
        self._copies: dict[int, Any] = {}

    def score(self) -> None:
        """Ask each lane's copy."""
        lanes = self._batch.lanes.view(np.recarray)
        for i in self._batch.busy():
            lane = lanes[i]
            if lane["jump"]:
                continue
            if lane["scored"] == 0:
                self._copies[i] = copy.deepcopy(self._original)
                if hasattr(self._copies[i], "reset"):
                    self._copies[i].reset(self._batch.mdp)
            transition = (int(lane[name]) for name in ("report", "applied_action", "next_report"))
            value = self._copies[i].update(*transition, self._batch.menu.mixes[lane["row"]].copy())
            name = f"the statistic of {type(self._original).__name__}.update"
            submit(lane, self._role, check.number(name, value, finite=False))


def _same_statistic(part: Any, other: Any) -> bool:
    if isinstance(part, GLR | Watermark) and type(part) is type(other):
        return vars(part) | {"threshold": 0} == vars(other) | {"threshold": 0}
    return part is other


def _cells(mdp: FiniteMDP, full: bool) -> Cells:
    labels, law = mdp.watched(full)
    possible = np.flatnonzero(law)
    n_cells = len(possible) + 1
    cell = np.zeros(law.shape, np.uint16 if n_cells <= 2**16 else np.uint32)
    cell.flat[possible] = np.arange(1, n_cells)
    context = n_cells + np.append(0, 1 + possible // len(law))
    surprise = np.append(np.inf, np.maximum(0.0, -np.log(law.flat[possible])))
    # The margins keep this hot scratch out of any cache line that another thread writes to.
    counts = np.zeros(context[-1] + 1 + 64, np.uint32)[32:-32]
    return Cells(labels.astype(np.uint32), cell, context.astype(np.uint32), surprise, counts)


def _history(size: int, model: Cells, leaf_bits: int, capacity: int) -> History:
    n_nodes, n_cells = capacity >> leaf_bits, len(model.context)
    per_lane = capacity * model.cell.itemsize + n_nodes * (8 + 4 * n_cells)
    what = f"a GLR history of {capacity:,} steps in {size:,} lanes (a window would bound it)"
    check.fits(what, size * per_lane + 32 * capacity)
    count = np.arange(1.0, capacity + 1)
    return History(
        mask=capacity - 1,
        # The padding keeps the lanes' rows from all falling into one set of the CPU's cache.
        cells=np.zeros((size, capacity + 32), model.cell.dtype),
        peaks=np.zeros((size, n_nodes)),
        node_counts=np.zeros((size, n_nodes, n_cells), np.uint32),
        xlogx=np.append(0.0, count * np.log(count)),
        growth=np.append(0.0, np.log(count + 1) + count * np.log1p(1 / count)),
    )
