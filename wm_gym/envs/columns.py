"""A vector environment's results, as contiguous arrays."""

import numpy as np

from wm_gym._compiled import Bound, kernel
from wm_gym.model.lanes import INFO_FIELDS

_FLAGS = ("terminated", "truncated", "alarm", "false_alarm", "under_attack", "scene_miss")
_REALS = ("reward", "observed", "cusum", "cost", "evidence")
_WHOLES = ("report", "applied_action", "true_state", "alarms", "false_alarms", "detection_delay")
NOT_INFO = tuple(name for name in _FLAGS + _REALS + _WHOLES if name not in INFO_FIELDS)


class Columns:
    """Copies the lanes' fields out in one pass, where NumPy would make one for each field."""

    def __init__(self, lanes: np.ndarray, horizon: int) -> None:
        self._size = len(lanes)
        self._export = Bound(_export, lanes, horizon, *self._blocks())

    def read(self) -> tuple[dict[str, np.ndarray], int]:
        """New arrays of the results by name, and the number of episodes that have ended."""
        blocks = self._blocks()
        ended = self._export.func(*self._export.args[:2], *blocks)
        columns: dict[str, np.ndarray] = {}
        for names, block in zip((_FLAGS, _REALS, _WHOLES), blocks, strict=True):
            # Not strict: an array ends its iteration with an exception, which takes microseconds.
            columns.update(zip(names, block[:, : self._size]))  # noqa: B905
        return columns, ended

    def _blocks(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        width = self._size + 8  # so that the rows do not all fall into one set of the CPU's cache
        return (
            np.empty((len(_FLAGS), width), bool),
            np.empty((len(_REALS), width), np.float64),
            np.empty((len(_WHOLES), width), np.int64),
        )


@kernel
def _export(
    lanes: np.ndarray, horizon: int, flags: np.ndarray, reals: np.ndarray, wholes: np.ndarray
) -> int:
    ended = 0
    for i in range(len(lanes)):
        lane = lanes[i]
        ended += lane.terminated | (lane.time >= horizon)
        flags[0, i], flags[1, i] = lane.terminated, lane.time >= horizon
        flags[2, i], flags[3, i] = lane.alarm, lane.false_alarm
        flags[4, i], flags[5, i] = lane.under_attack, lane.scene_miss
        reals[0, i], reals[1, i] = lane.reward, lane.observed
        reals[2, i], reals[3, i], reals[4, i] = lane.cusum, lane.cost, lane.evidence
        wholes[0, i], wholes[1, i], wholes[2, i] = lane.report, lane.applied_action, lane.true_state
        wholes[3, i], wholes[4, i], wholes[5, i] = (
            lane.alarms,
            lane.false_alarms,
            lane.detection_delay,
        )
    return ended
