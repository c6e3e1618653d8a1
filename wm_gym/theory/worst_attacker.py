"""False alarms, control loss and delays from the chain of (report, statistic), with no sampling.

The worst attacker knows everything, the statistic and the past coins too, but this step's coin:

    V(y, W) = 1 + max over y' of  sum_a u_a V(y', W'(y', a)),          V = 0 after the alarm.

No blind attacker lasts longer on average. Policy iteration finds `V`, until no change of one
report gains 0.0001 steps; `V` is then within 0.01% of the grid's best.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy

from wm_gym._content import remembered
from wm_gym.theory.chains import AssumptionError
from wm_gym.theory.costs import advantages, solve
from wm_gym.theory.grid import Grid, Loop
from wm_gym.theory.rates import in_reach
from wm_gym.theory.solvers import dot, iterated, long_run_law, time_between

FOR_EVER = 100_000  # a longer delay counts as infinite
_FORGETTING = 1e-10  # a trace of discount, which keeps an attacker who hides for ever solvable
_BINS = 4096


class QuietChain(NamedTuple):
    """The loop with no attack, and its long-run law on the grid."""

    grid: Grid
    shares: np.ndarray
    mtbfa: float

    @classmethod
    def of(cls, loop: Loop, threshold: float, cells: int) -> "QuietChain":
        """The loop at a threshold."""
        grid = Grid(loop, threshold, cells)
        shares = _quiet_law(grid)
        rate = float(dot(shares, grid.mean(grid.honest, grid.alarms)))
        return cls(grid, shares, time_between(rate))

    @property
    def control_loss(self) -> float:
        """The long-run cost above the optimum."""
        mdp = self.grid.loop.true_mdp
        regret = advantages(mdp, solve(mdp))[:, None, :, None]
        return max(0.0, float(self.shares @ self.grid.mean(self.grid.mixes, regret)))

    def first_false_alarm(self) -> float:
        """The mean time to it, from the plant's start. It is at most 10 billion."""
        grid = self.grid
        if not grid.mean(grid.honest, grid.alarms).any():
            return 1 / _FORGETTING
        guess = np.full(grid.size, min(self.mtbfa, 1 / _FORGETTING))
        return float(grid.start() @ total_until_alarm(grid, grid.honest, np.ones(grid.size), guess))

    def law_after(self, steps: int) -> np.ndarray:
        """The law after so many steps from the start."""
        backward = self.grid.matrix(self.grid.honest, restart=True).T.tocsr()
        law = self.grid.start()
        for _ in range(steps):
            law = backward @ law
        return law


@remembered(last=128)
def _quiet_law(grid: Grid) -> np.ndarray:
    """It is kept, as a policy's score, its rank and its rows all try the same thresholds."""
    shares = long_run_law(grid.matrix(grid.honest, restart=True), grid.start())
    shares.flags.writeable = False
    return shares


class Delays(NamedTuple):
    """Mean delays. `late` is from the long-run law, `waiting` from its part with a statistic of 0,
    and `worst` from the attacker's best place. `spoof` is from the plant's start.
    """

    spoof: float
    late_spoof: float
    worst: float
    waiting_worst: float
    late_worst: float
    values: np.ndarray  # the worst attacker's V
    spoof_values: np.ndarray


def calibrated(
    loop: Loop, mtbfa: float, cells: int, guess: float | None = None
) -> QuietChain | None:
    """The loop at the threshold for `mtbfa`; None if it has no false alarm at any threshold.

    If even the least threshold gives more than `mtbfa`, that is the result.
    """
    low, high = 1e-3, math.log(mtbfa) + 0.5  # by the bound on false alarms
    threshold, slope, last = guess or max(high - 4, high / 2), 1.0, None
    for _ in range(60):
        quiet = QuietChain.of(loop, threshold, cells)
        miss = math.log(quiet.mtbfa / mtbfa)
        if abs(miss) < 1e-4:
            return quiet
        if last is None and math.isinf(miss) and math.isinf(QuietChain.of(loop, low, 8).mtbfa):
            return None
        low, high = (low, threshold) if miss > 0 else (threshold, high)
        if high - low < 1e-4:
            return QuietChain.of(loop, high, cells)
        if last is not None and math.isfinite(miss - last[1]):
            slope = max(1e-3, (miss - last[1]) / (threshold - last[0]))
        last, threshold = (threshold, miss), threshold - miss / slope
        if not low < threshold < high:
            threshold = (low + high) / 2
    raise AssumptionError("the search for a threshold did not settle")


@remembered(last=64)
def delays(quiet: QuietChain, guess: np.ndarray | None = None) -> Delays:
    """The mean delays of `spoof` and of the worst attacker. `guess` is near the latter's values."""
    grid = quiet.grid
    spoof = _time_left(grid, spoof_reports(grid), np.zeros(grid.size))
    values = best_values(grid, spoof if guess is None else guess, quiet.shares)
    by_state = values.reshape(-1, len(grid.points))
    largest = by_state[in_reach(grid.loop.true_mdp)].max()
    late_worst = quiet.shares @ values
    at_zero = quiet.shares.reshape(by_state.shape)[:, 0]
    waiting = late_worst  # it need not wait, and may wait in vain
    if at_zero.sum() > 1e-9:
        waiting = max(waiting, at_zero @ by_state[:, 0] / at_zero.sum())
    figures = (grid.start() @ spoof, quiet.shares @ spoof, largest, waiting, late_worst)
    means: Any = [float(x) if x <= FOR_EVER else math.inf for x in figures]
    return Delays._make([*means, values, spoof])


def spoof_reports(grid: Grid) -> np.ndarray:
    """The chance of each slot under `spoof`."""
    return (grid.mixes * grid.kernel).sum(axis=2, keepdims=True)


def best_values(grid: Grid, values: np.ndarray, law: np.ndarray | None = None) -> np.ndarray:
    """`V`, by policy iteration from a guess. It stops once the mean over `law` is infinite."""
    for k in range(200):
        before, values = values, _time_left(grid, best_reports(grid, values), values)
        gain = 1 + (1 - _FORGETTING) * _ahead(grid, values).max(axis=2).ravel() - values
        # An attacker who can hide for ever is not refined once its chance of that barely grows.
        unsettled = gain[values <= FOR_EVER] if k and values.sum() < 1.01 * before.sum() else gain
        if unsettled.max(initial=0) < 1e-4 or (law is not None and dot(law, values) > FOR_EVER):
            return values
    raise AssumptionError("the search for the worst attacker did not settle")


def best_reports(grid: Grid, values: np.ndarray) -> np.ndarray:
    """The chance of each slot, for the attacker who is best against `values`."""
    ahead = _ahead(grid, values)
    return ahead.argmax(axis=2)[..., None, None] == np.arange(ahead.shape[2])


@remembered(last=16)
def responses(loop: Loop, threshold: float, cells: int) -> tuple[np.ndarray, float]:
    """The worst attacker's reports `[state, bin of the statistic]`, and the bins in a nat."""
    grid = Grid(loop, max(threshold, 1e-3), cells)
    values, per_nat = best_values(grid, np.zeros(grid.size)), _BINS / grid.threshold
    middles = np.maximum(np.arange(_BINS + 1) - 0.5, 0) / per_nat
    slots = [_ahead(grid.at(part), values).argmax(axis=2) for part in np.array_split(middles, 9)]
    reports = np.take_along_axis(loop.plant.successors, np.hstack(slots), axis=1)
    return reports, per_nat


def _ahead(grid: Grid, values: np.ndarray) -> np.ndarray:
    """`[state, point, slot]`: the mean time left after each report. Padding is never the best."""
    possible = grid.kernel.any(axis=2)
    return np.where(possible, (grid.mixes * grid.after(values)).sum(axis=2), -1.0)


def _time_left(grid: Grid, reports: np.ndarray, guess: np.ndarray) -> np.ndarray:
    """The mean steps to the alarm, for a blind attacker with these chances of the slots."""
    chances, ones = grid.mixes * reports, np.ones(grid.size)
    if guess.max() > FOR_EVER:
        return _factored(_ending(grid, chances), ones)
    return total_until_alarm(grid, chances, ones, guess)


def total_until_alarm(
    grid: Grid, chances: np.ndarray, amounts: np.ndarray, guess: np.ndarray | None = None
) -> np.ndarray:
    """From each chain state, the mean sum of `amounts` if its moves have these chances."""
    system = _ending(grid, chances)
    guess = np.zeros(grid.size) if guess is None else guess
    # The inverse has no negative entry, so the largest residual bounds the relative error.
    found = iterated(system.dot, amounts, guess, 1e-5 * amounts.max(), 800)
    return _factored(system, amounts) if found is None else found


def _ending(grid: Grid, chances: np.ndarray) -> Any:
    chain = (1 - _FORGETTING) * grid.matrix(chances, restart=False)
    return scipy.sparse.eye_array(grid.size, format="csr") - chain


def _factored(system: Any, amounts: np.ndarray) -> np.ndarray:
    return scipy.sparse.linalg.splu(system.tocsc()).solve(amounts)


_NARROW = 1.5  # in steps of the grid
_NEAR = 2.0


def narrow_levels_matter(quiet: QuietChain, found: Delays, share: float) -> bool:
    """Whether levels that are narrower than a cell may add this share to a late delay.

    The grid shares each move between two points, so it all but never lands in such a level. The
    real statistic takes few values, and may land there every time.
    """
    if math.isfinite(found.late_worst):
        reports = best_reports(quiet.grid, found.values)
        return _gain(quiet, found.values, reports) > share * found.late_worst
    if math.isfinite(found.late_spoof):
        reports = spoof_reports(quiet.grid)
        return _gain(quiet, found.spoof_values, reports) > share * found.late_spoof
    return False


def _gain(quiet: QuietChain, values: np.ndarray, reports: np.ndarray) -> float:
    """What a late delay would gain, if each move that ends near such a level ended in it."""
    grid = quiet.grid
    peaks = _peaks(grid, values.reshape(-1, len(grid.points)))
    if not peaks.any():
        return 0.0
    nearby = np.zeros_like(peaks)
    for point in np.flatnonzero(peaks.any(axis=0)):
        near = abs(grid.points - grid.points[point]) <= _NEAR * grid.step
        nearby[:, near] = np.maximum(nearby[:, near], peaks[:, [point]])
    possible = grid.kernel.any(axis=2)
    gains = (possible * (grid.mixes * grid.after(nearby.ravel())).sum(axis=2)).max(axis=2)
    chances = grid.mixes * reports
    return float(quiet.shares @ total_until_alarm(grid, chances, gains.ravel()))


def _peaks(grid: Grid, values: np.ndarray) -> np.ndarray:
    """`[state, point]`: by how much a narrow level is better to hide in than both its sides."""
    edges = np.concatenate([[0.0], grid.loop.cuts, [np.inf]]).clip(max=grid.threshold)
    narrow = (np.diff(edges)[grid.levels] < _NARROW * grid.step) & (grid.points > 0)
    peaks = np.zeros_like(values)
    offset = (_NARROW + 0.1) * grid.step
    for state, row in enumerate(values if narrow.any() else ()):
        below = np.interp(grid.points - offset, grid.points, row)
        above = np.interp(grid.points + offset, grid.points, row, right=0.0)
        peaks[state] = narrow * (row - np.maximum(below, above)).clip(0)
    return peaks
