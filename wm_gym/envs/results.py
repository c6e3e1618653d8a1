"""Copying a vector environment's results out of its lanes, in one pass."""

from typing import NamedTuple

import numpy as np

from wm_gym._compiled import Bound, kernel, record
from wm_gym.engine.lanes import INFO_FIELDS

_INFO = record(INFO_FIELDS)  # a lane starts with these fields


class Results(NamedTuple):
    """New arrays with an entry for each lane."""

    reports: np.ndarray
    rewards: np.ndarray
    terminated: np.ndarray
    truncated: np.ndarray
    info: np.ndarray  # of records, since a record is copied as fast as one number
    ended: int


class Reader:
    """Reads the results of the lanes, whose episodes are truncated at `horizon`."""

    def __init__(self, lanes: np.ndarray, horizon: int) -> None:
        self._lanes, self._horizon = lanes, horizon
        self._heads = np.ndarray(lanes.shape, _INFO, lanes, strides=lanes.strides)
        self._export = Bound(_export, lanes, self._heads, horizon, *self._empty()).func

    def __call__(self) -> Results:
        out = self._empty()
        return Results(*out, self._export(self._lanes, self._heads, self._horizon, *out))

    def __reduce__(self) -> tuple[type, tuple[np.ndarray, int]]:
        return Reader, (self._lanes, self._horizon)  # a copied view would not look into its array

    def _empty(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        n, empty = len(self._lanes), np.empty
        return empty(n, np.int64), empty(n), empty(n, bool), empty(n, bool), empty(n, _INFO)


@kernel
def _export(
    lanes: np.ndarray,
    heads: np.ndarray,
    horizon: int,
    reports: np.ndarray,
    rewards: np.ndarray,
    terminated: np.ndarray,
    truncated: np.ndarray,
    info: np.ndarray,
) -> int:
    ended = 0
    for i in range(len(lanes)):
        lane = lanes[i]
        over, cut = lane.terminated, lane.time >= horizon
        reports[i], rewards[i], terminated[i], truncated[i] = lane.report, lane.reward, over, cut
        info[i] = heads[i]
        ended += over | cut
    return ended
