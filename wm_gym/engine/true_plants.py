"""Which of several true plants an episode has. The high half of its key says so.

Their tables stand one under the other, so a state's row is `first_row(lane, plants) + state`.
"""

from typing import Any, NamedTuple

import numpy as np

from wm_gym._compiled import rule

_HALF = np.uint64(32)  # bits


class TruePlants(NamedTuple):
    """How many there are, and how many rows each has."""

    n_plants: int
    n_states: int


@rule
def first_row(lane: np.record, plants: TruePlants) -> np.uint64:
    """Where the tables of the lane's plant start."""
    if plants.n_plants == 1:
        return np.uint64(0)
    return plant_of(lane.key, plants.n_plants) * np.uint64(plants.n_states)


@rule
def plant_of(keys: Any, n_plants: int) -> Any:
    """By a product, since a remainder would take as long as the rest of a step."""
    return ((keys >> _HALF) * np.uint64(n_plants)) >> _HALF


def with_plants_in_turn(keys: np.ndarray, n_plants: int) -> np.ndarray:
    """Other keys, of which number `i` has the plant `i % n_plants`. For one plant, the same."""
    count = np.uint64(n_plants)
    turns = np.arange(len(keys), dtype=np.uint64) % count
    highs = ((turns << _HALF) + np.maximum(keys >> _HALF, count - np.uint64(1))) // count
    return (highs << _HALF) | keys.astype(np.uint32)
