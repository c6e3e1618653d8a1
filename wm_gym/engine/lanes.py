"""The state of a batch of simulations, one record per lane, and their random draws.

A draw is a hash of the episode's key, the time and a stream number. It has no state, so one
stream's use never shifts another's, and a lane's result does not depend on its neighbours.

The high half of the key says which of several true plants an episode has. Their tables stand one
under the other, so a state's row is `first_row(lane, plants) + state`.
"""

from typing import Any, NamedTuple

import numpy as np

from wm_gym._compiled import record, rule

INFO_FIELDS = {
    "alarm": np.bool_,
    "false_alarm": np.bool_,
    "under_attack": np.bool_,
    "scene_miss": np.bool_,
    "cusum": np.float64,
    "cost": np.float64,
    "evidence": np.float64,
    "applied_action": np.int64,
    "true_state": np.int64,
    "alarms": np.int64,
    "false_alarms": np.int64,
    "detection_delay": np.int64,
}
_INNER_FIELDS = {
    "reward": np.float64,
    "terminated": np.bool_,
    "compromised": np.bool_,  # an attack has begun and has not been ended
    "jump": np.bool_,  # this step returns from forged reports to true ones, and is not scored
    "honest": np.bool_,  # this step starts from a true report, and is no jump
    "audited": np.bool_,
    "idle": np.bool_,  # every stage passes over this lane
    "stack": np.uint16,  # which attackers this episode has
    "key": np.uint64,  # of the episode's draws
    "time": np.int64,  # finished steps
    "onset": np.int64,  # of the scheduled attack
    "recovered": np.int64,  # when the last recovery was; -1 before it
    "forged": np.int64,  # forged reports so far
    "scored": np.int64,  # transitions that the detector has seen since its restart
    "regret": np.float64,  # of this step's mix, at the true state
    "threshold": np.float64,
    "observed": np.float64,  # the statistic that a policy may see, after any restart
    "suspicion": np.float64,  # `observed`, as it was when this step's action was chosen
    "index": np.uint32,  # in the batch; a stage may be given any slice of the lanes
    "row": np.uint32,  # of the menu, for this step's mixed action
    "previous_state": np.uint32,
    "report": np.uint32,  # what the agent acts on
    "next_report": np.uint32,  # what the channel will deliver
}
LANE = record(INFO_FIELDS | _INNER_FIELDS)

Index = int | np.integer

NEVER = 2**62
MAX_STEPS = 10**12

START, SCHEDULE, ONSET, COIN, PLANT, AUDIT = range(6)
FIRST_ATTACKER = 6
STREAMS = 64
ROUNDING = 2**56  # a stream of its own, past the others' draws of every step


def info_dict(values: tuple[Any, ...]) -> dict[str, Any]:
    """The first fields of a lane by name. Spelled out, this takes half the time of `zip`."""
    return {
        "alarm": values[0],
        "false_alarm": values[1],
        "under_attack": values[2],
        "scene_miss": values[3],
        "cusum": values[4],
        "cost": values[5],
        "evidence": values[6],
        "applied_action": values[7],
        "true_state": values[8],
        "alarms": values[9],
        "false_alarms": values[10],
        "detection_delay": values[11],
    }


@rule
def uniform(lane: np.record, stream: int) -> float:
    """This step's draw from [0, 1) on a stream."""
    return float(np.int64(bits(lane, stream) >> np.uint64(11))) * 2.0**-53


@rule
def second_uniform(lane: np.record, stream: int) -> float:
    """Another draw at no further cost, from the low half of the same hash."""
    return float(np.uint32(bits(lane, stream))) * 2.0**-32


@rule
def bits(lane: np.record, stream: int) -> np.uint64:
    """The SplitMix64 hash."""
    z = lane.key + np.uint64(lane.time * STREAMS + stream) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@rule
def pick(cdf: np.ndarray, draw: float) -> np.uint64:
    """The first index at which `cdf` exceeds `draw`."""
    # The short rows of the sensing node are counted, which leaves no branch to mispredict.
    if len(cdf) == 2:
        return np.uint64(cdf[0] <= draw)
    if len(cdf) == 4:
        return np.uint64(cdf[0] <= draw) + np.uint64(cdf[1] <= draw) + np.uint64(cdf[2] <= draw)
    low, high = 0, len(cdf) - 1
    while low < high:
        middle = (low + high) >> 1
        if cdf[middle] <= draw:
            low = middle + 1
        else:
            high = middle
    return np.uint64(low)


@rule
def mix_mean(mix: np.ndarray, values: np.ndarray) -> float:
    """The sum of `values[action]`, weighted by a mix. Two actions need no loop."""
    if len(mix) == 2:
        return mix[0] * values[0] + mix[1] * values[1]
    total = 0.0
    for action in range(len(mix)):
        total += mix[action] * values[action]
    return total


@rule
def level_of(cuts: np.ndarray, statistic: float) -> int:
    """How many of the rising `cuts` are under the statistic."""
    level, top = 0, len(cuts)
    while top - level > 24:  # most statistics are low, so the last stretch is walked
        middle = (level + top) >> 1
        if statistic > cuts[middle]:
            level = middle + 1
        else:
            top = middle
    while level < len(cuts) and statistic > cuts[level]:
        level += 1
    return level


def cumulative(rows: np.ndarray) -> np.ndarray:
    """Distributions along the last axis, ready for `pick`. Each ends at exactly 1."""
    sums = np.cumsum(rows, axis=-1)
    return np.ascontiguousarray(sums / sums[..., -1:])


def episode_keys(generator: np.random.Generator, count: int | None = None) -> Any:
    """The key of a generator's next episode, or an array of `count` of them."""
    return generator.bit_generator.random_raw(count)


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
