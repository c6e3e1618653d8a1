"""The overhead's alarms, with their noise taken out and their news brought forward.

An alarm is rare, and comes long after the actions that earned it. In its place, a step counts

    P(alarm) + E[potential(next balance)] - potential(balance)

over its coin and the true plant's move. The potentials cancel along a run, so no agent's long-run
mean changes (Ng, Harada and Russell, 1999). `theory/potentials.py` has them.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from wm_gym._compiled import kernel, rule
from wm_gym.detectors.countdown import CountdownBank, mean_after_bet, threshold_of
from wm_gym.engine.lanes import Index, TruePlants, first_row, plant_of
from wm_gym.engine.tables import SparseKernel

_MOST_REMEMBERED = 2**22


class Shaping(NamedTuple):
    """The potentials for each threshold in use, and the true plants' moves."""

    starts: np.ndarray  # [threshold]: where its table starts in `potentials`
    potentials: np.ndarray  # tables by balance. At 0, the alarm and then a full balance
    means: np.ndarray  # [true plant, fixed row of the menu, place in `potentials`]; 0 until needed
    successors: np.ndarray  # [state, slot], of each true plant
    kernel: np.ndarray  # [state, action, slot]
    plants: TruePlants

    @classmethod
    def of(
        cls, tables: Iterable[np.ndarray], truth: SparseKernel, plants: TruePlants, fixed_rows: int
    ) -> "Shaping":
        """For some results of `alarm_potentials`."""
        by_threshold = {len(table) - 1: table for table in tables}
        starts = np.zeros(max(by_threshold) + 1, np.int64)
        size = 0
        for threshold, table in by_threshold.items():
            starts[threshold] = size
            size += len(table)
        if plants.n_plants * fixed_rows * size > _MOST_REMEMBERED:
            fixed_rows = 0
        return cls(
            starts=starts,
            potentials=np.concatenate(list(by_threshold.values())),
            means=np.zeros((plants.n_plants, fixed_rows, size)),
            successors=truth.successors,
            kernel=np.exp(truth.log_kernel),
            plants=plants,
        )


@rule
def shaped_alarms(lane: np.record, bank: CountdownBank, shaping: Shaping) -> float:
    """What the last step counts in place of its alarm. The balance is not yet refilled."""
    start = shaping.starts[np.uint64(threshold_of(lane, bank))]
    before = np.uint64(start + np.int64(bank.started_from[lane.index]))
    after = np.uint64(start + np.int64(bank.balances[lane.index]))
    potentials = shaping.potentials
    # An alarm of another detector or an audit, and a step with a forgery, count as they fell.
    reached = potentials[np.uint64(start)] if lane.alarm else potentials[after]
    if lane.honest and not lane.under_attack:
        reached += _remembered_mean(lane, bank, shaping, before) - potentials[after]
    return reached - potentials[before]


@rule
def _remembered_mean(lane: np.record, bank: CountdownBank, shaping: Shaping, place: Index) -> float:
    if lane.row >= shaping.means.shape[1]:  # a mix of the lane's own
        return _mean_potential(lane, bank, shaping)
    plant = plant_of(lane.key, shaping.plants.n_plants)
    if shaping.means[plant, lane.row, place] == 0:
        shaping.means[plant, lane.row, place] = _mean_potential(lane, bank, shaping)
    return shaping.means[plant, lane.row, place]


@kernel
def _mean_potential(lane: np.record, bank: CountdownBank, shaping: Shaping) -> float:
    """After the last step, as it stood before the coin and the move."""
    threshold = np.int64(threshold_of(lane, bank))
    start = shaping.starts[threshold]
    potentials = shaping.potentials[start : start + threshold + 1]
    row = first_row(lane, shaping.plants) + lane.previous_state
    mean = 0.0
    for slot, report in enumerate(shaping.successors[row]):
        mean += mean_after_bet(lane, bank, report, shaping.kernel[row, :, slot], potentials)
    return mean
