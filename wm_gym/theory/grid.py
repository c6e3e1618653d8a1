"""The Markov chain of the report `y` and the statistic `W`, on a grid.

`watermark`, `minimax` and `tilted` are one rule. With the forgery `g` of the announced mix,

    q(y') = g(y') tilt(y, y') / its sum          W = max(0, W + log q(y') / R(y' | y, a))

where the mix and the tilt may depend on the level of `W`. A move that lands between two points of
the grid is shared between them, so its mean is exact. Each change of level has a point on either
side, since values jump there and an attacker can use that. The alarm is a point as far past the
threshold as the last real one is short of it. Most errors then fall with the
square of the step. The worst attacker's falls more slowly, as it can use detail within one step.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy

from wm_gym import _checks as check
from wm_gym.engine.tables import SparseKernel, by_slot, make_menu, sparse_kernel
from wm_gym.model.mdp import FiniteMDP
from wm_gym.model.policy import Policy, levels_at
from wm_gym.theory.chains import TooLargeError

MAX_MOVES = 8_000_000
_SIDE = 1e-9  # between the two points at a cut


class Loop(NamedTuple):
    """A policy and a detector for the model `mdp`, by level of the statistic."""

    mdp: FiniteMDP
    plant: SparseKernel
    cuts: np.ndarray
    mixes: np.ndarray  # [level, state, action]
    log_q: np.ndarray  # [level, state, slot]
    truth: FiniteMDP | None = None  # the plant that moves, if that is not the model

    @classmethod
    def of(cls, mdp: FiniteMDP, policy: Policy, tilting: Policy | None = None) -> "Loop":
        """The loop of `watermark`, or with the tilts of `tilting`."""
        policy.check_fits(mdp)
        plant, cuts = sparse_kernel(mdp), np.union1d(policy.cuts, (tilting or policy).cuts)
        mixes = policy.tables[levels_at(policy.cuts, cuts)]
        if tilting is None:
            return cls(mdp, plant, cuts, mixes, tilted_forgery(plant, mixes, 0.0))
        log_tilts = np.log(tilts_by_slot(mdp, plant, tilting))[levels_at(tilting.cuts, cuts)]
        return cls(mdp, plant, cuts, mixes, tilted_forgery(plant, mixes, log_tilts))

    @property
    def true_mdp(self) -> FiniteMDP:
        """The plant that moves, and has the costs."""
        return self.truth or self.mdp

    def on(self, truth: FiniteMDP) -> "Loop":
        """The same policy and detector on another plant. A move that the model lacks alarms."""
        plant = sparse_kernel(self.mdp, truth)
        new_slots = plant.successors.shape[1] - self.log_q.shape[2]
        log_q = np.pad(self.log_q, ((0, 0), (0, 0), (0, new_slots)), constant_values=-np.inf)
        return self._replace(plant=plant, log_q=log_q, truth=truth)


def same_statistic(first: Loop, second: Loop) -> bool:
    """Whether two loops' detectors add the same amounts, at every level of either."""
    cuts = np.union1d(first.cuts, second.cuts)
    ours, theirs = (each.log_q[levels_at(each.cuts, cuts)] for each in (first, second))
    return bool(np.allclose(ours, theirs, rtol=1e-9, atol=1e-12))


def tilted_forgery(plant: SparseKernel, mixes: np.ndarray, log_tilts: Any) -> np.ndarray:
    """`log q`, as `[level, state, slot]`."""
    log_g = make_menu(plant, mixes).log_forgery.reshape(*mixes.shape[:2], -1)
    return scipy.special.log_softmax(log_g + log_tilts, axis=2) if np.any(log_tilts) else log_g


def tilts_by_slot(mdp: FiniteMDP, plant: SparseKernel, policy: Policy) -> np.ndarray:
    """A policy's tilts as `[level, state, slot]`, scaled to at most 1."""
    if policy.tilts is None:
        raise ValueError(
            "the tilted detector needs a policy with tilts, such as zoo:robust or one from "
            "wm-gym design --robust; this one has none"
        )
    policy.check_fits(mdp)
    check.shaped(policy.tilts, (len(policy.tables), mdp.n_states, mdp.n_states), "the tilts")
    tilts = np.take_along_axis(policy.tilts, plant.successors[None].astype(int), axis=2)
    possible = plant.log_kernel.max(axis=1) > -np.inf
    if (bad := possible & ~(tilts > 0)).any():
        level, state, slot = np.argwhere(bad)[0]
        raise ValueError(
            f"the tilt of level {level} from state {state} to {plant.successors[state, slot]} "
            "must be positive, since the plant can make that move"
        )
    largest = (tilts * possible).max(axis=2, keepdims=True)
    return np.where(possible, np.maximum(tilts * possible / largest, 1e-300), 1.0)


def check_size(loop: Loop, cells: int) -> None:
    """Refuse a grid that can't fit."""
    if (moves := loop.plant.cdf.size * (cells + 2 * len(loop.cuts))) > MAX_MOVES:
        raise TooLargeError(
            f"a grid of {cells:,} cells has {moves:,} moves on this plant, and the limit is "
            f"{MAX_MOVES:,}; give fewer cells, or simulate"
        )


class Grid:
    """The moves of a loop. Their arrays are `[state, point, action, slot]`, or broadcast to that.

    A vector over the chain's states has the index `state * len(points) + point`.

    Attributes:
        step: between two points, where there is no cut.
        points: the values of the statistic.
        levels: the level of each.
        mixes: the chance of each action.
        kernel: the model's chance of each slot, given the action.
        true_kernel: the true plant's.
    """

    def __init__(self, loop: Loop, threshold: float, cells: int) -> None:
        check_size(loop, cells)
        self.step = threshold / (cells - 0.5)
        even = self.step * np.arange(cells)
        cuts = loop.cuts[loop.cuts < threshold - 2 * _SIDE]
        self.points = np.unique(np.concatenate([even, cuts, cuts + _SIDE]))
        self._ends = np.append(self.points, 2 * threshold - self.points[-1])
        self.loop, self.threshold = loop, threshold
        self.size = loop.mdp.n_states * len(self.points)
        self._land(self.points)

    def _land(self, statistics: np.ndarray) -> None:
        loop, count = self.loop, len(self.points)
        with np.errstate(invalid="ignore"):
            log_r = loop.plant.log_kernel
            jumps = np.where(log_r > -np.inf, loop.log_q[:, :, None] - log_r, np.inf)
        self.levels = loop.cuts.searchsorted(statistics)
        self.mixes = loop.mixes[self.levels].swapaxes(0, 1)[..., None]
        self.kernel = self.true_kernel = np.exp(log_r)[:, None]
        if loop.truth is not None:
            self.true_kernel = by_slot(loop.truth, loop.plant.successors)[:, None]
        landing = statistics[:, None, None] + jumps[self.levels].swapaxes(0, 1)
        landing = landing.clip(0, self._ends[-1])
        below = np.minimum(self._ends.searchsorted(landing, "right") - 1, count - 1)
        self._gaps, self._top = np.diff(self._ends)[below], below == count - 1
        self._weights = (landing - self._ends[below]) / self._gaps
        first = loop.plant.successors.astype(np.int32)[:, None, None] * count
        self._lower = first + below.astype(np.int32)
        self._upper = np.where(self._top, first, self._lower + 1)  # an alarm restarts at 0

    def _content(self) -> Any:
        return self.loop, self.threshold, self.step

    def at(self, statistics: np.ndarray) -> "Grid":
        """The moves from other values of the statistic onto this grid."""
        other = object.__new__(Grid)
        vars(other).update(vars(self))
        other._land(statistics)
        return other

    def refined(self, values: np.ndarray, other: "Grid") -> np.ndarray:
        """A vector over this chain's states, interpolated to another grid's."""
        rows = values.reshape(-1, len(self.points))
        return np.concatenate([np.interp(other.points, self.points, row) for row in rows])

    @property
    def honest(self) -> np.ndarray:
        """The chance of each move with no attack."""
        return self.mixes * self.true_kernel

    @property
    def alarms(self) -> np.ndarray:
        """The chance of an alarm at each move."""
        return self._weights * self._top

    def start(self) -> np.ndarray:
        """The chain's first law."""
        return np.kron(self.loop.true_mdp.start, np.arange(len(self.points)) == 0)

    def matrix(self, chances: np.ndarray, restart: bool) -> Any:
        """The sparse chain whose moves have these chances. An alarm restarts it, or ends it."""
        upward = chances * self._weights
        entries = np.stack([chances - upward, upward if restart else upward * ~self._top], axis=-1)
        columns = np.stack([self._lower, self._upper], axis=-1).ravel()
        rows = np.arange(self.size + 1, dtype=np.int32) * (columns.size // self.size)
        matrix = scipy.sparse.csr_array((entries.ravel(), columns, rows), (self.size, self.size))
        matrix.eliminate_zeros()
        return matrix

    def after(self, values: np.ndarray, alarm: float | None = None) -> np.ndarray:
        """The value after each move. An alarm is worth 0, or `alarm` and the restart's value."""
        low, rise = self._span(values, alarm)
        return low + self._weights * rise

    def slopes(self, values: np.ndarray, alarm: float | None = None) -> np.ndarray:
        """The slope of `after` in each move's length."""
        inside = (self._weights > 0) & (self._weights < 1) & (self._gaps > 2 * _SIDE)
        return inside * self._span(values, alarm)[1] / self._gaps

    def _span(self, values: np.ndarray, alarm: float | None) -> tuple[np.ndarray, np.ndarray]:
        low, high = values.take(self._lower), values.take(self._upper)
        return low, (high * ~self._top if alarm is None else high + alarm * self._top) - low

    def mean(self, chances: np.ndarray, amounts: np.ndarray) -> np.ndarray:
        """For each of the chain's states, the mean of an amount that goes with each move."""
        return (chances * amounts).sum(axis=(2, 3)).ravel()
