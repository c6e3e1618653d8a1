"""What a grid can't see: a level of the statistic that is narrower than its cells.

The grid shares each move between two points, so it all but never lands in such a level. The real
statistic takes few values, and may land there every time.
"""

import math

import numpy as np

from wm_gym.classic.grid import exploitation
from wm_gym.classic.grid.statistic import Grid

_NARROW = 1.5  # in steps of the grid
_NEAR = 2.0


def narrow_levels_matter(
    quiet: exploitation.QuietChain, found: exploitation.Delays, share: float
) -> bool:
    """Whether they may add this share to the longest late delay that is finite."""
    if math.isfinite(found.late_worst):
        reports = exploitation.best_reports(quiet.grid, found.values)
        return _gain(quiet, found.values, reports) > share * found.late_worst
    if math.isfinite(found.late_spoof):
        reports = exploitation.spoof_reports(quiet.grid)
        return _gain(quiet, found.spoof_values, reports) > share * found.late_spoof
    return False


def _gain(quiet: exploitation.QuietChain, values: np.ndarray, reports: np.ndarray) -> float:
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
    return float(quiet.shares @ exploitation.total_until_alarm(grid, chances, gains.ravel()))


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
