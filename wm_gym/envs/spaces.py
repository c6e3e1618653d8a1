"""The agent's side of an environment: its spaces, and what their elements mean.

In the thermometer code, a coordinate with `k` values becomes the `k - 1` bits `value > i`, and the
suspicion the ramps `clip(8 * suspicion - i, 0, 1)`. A stock network can then tell a queue of 3 from
one of 4.
"""

import math
from typing import Any

import numpy as np
from gymnasium import spaces

from wm_gym import _checks as check
from wm_gym._compiled import kernel, rule
from wm_gym.engine.batch import Batch
from wm_gym.engine.tables import box_width, unbox
from wm_gym.envs.parameters import Parameters
from wm_gym.model.policy import MixedAction, discrete_mixes

MAX_OBSERVED_STATISTIC = 1000.0


class Interface:
    """Turns reports into observations, and actions into mixed actions.

    Args:
        settings: the environment's keywords.
        shape: how many values each coordinate of an observation has.

    Attributes:
        choices: the mix that each discrete action stands for, `[action, state, plant's action]`.
        coordinates: of each state, `[state, coordinate]`.
        n_rows: how many observations there are, the statistic aside. A *row* is the number of one,
            in C order, and so is its row in a policy's table.
        highs: the largest value of each number of an observation, before any scaling.
    """

    def __init__(self, settings: Parameters, shape: tuple[int, ...]) -> None:
        mdp = settings.mdp
        self.shape = shape
        self.n_rows = math.prod(shape)
        self.coordinates = _coordinates(np.arange(mdp.n_states), mdp._hook("state_shape"))
        self.observe_statistic = settings.observe_statistic
        self.scaled = settings.scale_observation
        self.threshold = settings.threshold_in_force
        self.highs = [size - 1 for size in shape]
        if self.observe_statistic:
            self.highs.append(int(MAX_OBSERVED_STATISTIC))
        self._divisors = np.maximum(np.subtract(shape, 1), 1)
        self._thermometer = None
        if settings.thermometer_observation:
            self._thermometer = Thermometer(shape, self.observe_statistic)
        self._is_box = self.observe_statistic or self.scaled
        self._unboxed = self.coordinates if len(shape) > 1 else self.coordinates[:, 0]
        self.observation_space = self.observation_space_of(1)

        self.continuous = settings.continuous
        self._n_actions = mdp.n_actions
        self.action_space: spaces.Space
        if self.continuous:
            self._mixes = np.zeros((0, mdp.n_actions))
            self.action_space = spaces.Box(-1, 1, (box_width(mdp.n_actions),), np.float32)
        else:
            self._mixes = discrete_mixes(mdp.n_actions, settings.strengths)
            self.action_space = spaces.Discrete(len(self._mixes))
        self.action_shape = self.action_space.shape or ()
        self.choices = np.broadcast_to(self._mixes[:, None], (len(self._mixes), *mdp.cost.shape))

        self.state_info: dict[str, np.ndarray] = mdp._hook("state_info")
        self.audits = bool(settings.audit_rate)
        self.has_extras = self.audits or bool(self.state_info)

    def observation_space_of(self, count: int) -> spaces.Space:
        """The space of `count` observations in one flat array."""
        if self._thermometer is not None:
            return spaces.Box(0, 1, (count * self._thermometer.size,), np.float32)
        if self.scaled:
            return spaces.Box(0, 1, (count * len(self.highs),), np.float32)
        if self.observe_statistic:
            return spaces.Box(np.float32(0), np.array(self.highs * count, np.float32))
        sizes = list(self.shape) * count
        if len(sizes) == 1:
            return spaces.Discrete(sizes[0])
        return spaces.MultiDiscrete(sizes)

    @property
    def scales(self) -> list[float]:
        """What each number of an observation is divided by."""
        if not self.scaled:
            return [1.0] * len(self.highs)
        scales = self._divisors.astype(float).tolist()
        if self.observe_statistic:
            scales.append(float(statistic_scale(self.threshold)))
        return scales

    def observation(self, report: int, statistic: float, threshold: float) -> Any:
        """A lone plant's observation."""
        if self._is_box:
            return self.observations(self.coordinates[report : report + 1], statistic, threshold)[0]
        return self._unboxed[report].copy()

    def observations(
        self, coordinates: np.ndarray, statistics: Any, thresholds: Any = None
    ) -> np.ndarray:
        """An observation for each line of `coordinates`. The threshold is by default its own."""
        if not self._is_box:
            return coordinates if len(self.shape) > 1 else coordinates[:, 0]
        observed = np.empty((len(coordinates), len(self.highs)), np.float32)
        if self.scaled:
            coordinates = coordinates / self._divisors
        observed[:, : len(self.shape)] = coordinates
        if self.observe_statistic:
            observed[:, -1] = self.observed_statistic(statistics, thresholds)
        return self._encoded(observed)

    def lane_observations(self, coordinates: np.ndarray, lanes: np.ndarray) -> np.ndarray:
        """`observations`, with the lanes' statistics and thresholds. It is quicker for many."""
        if not self.observe_statistic:
            return self.observations(coordinates, None)
        observed = np.empty((len(lanes), len(self.highs)), np.float32)
        _observe(coordinates, self._divisors, lanes, self.scaled, observed)
        return self._encoded(observed)

    def _encoded(self, observed: np.ndarray) -> np.ndarray:
        return observed if self._thermometer is None else self._thermometer.encode(observed)

    def observed_statistic(self, statistics: Any, thresholds: Any = None) -> Any:
        """The statistic as an observation has it."""
        if thresholds is None:
            thresholds = self.threshold
        return _observed_statistic(statistics, thresholds, self.scaled)

    def one_hot(self, observations: np.ndarray) -> np.ndarray:
        """Discrete observations as `FlattenObservation` gives them."""
        starts = np.cumsum(self.shape) - self.shape
        columns = observations.reshape(len(observations), -1) + starts
        flat = np.zeros((len(observations), sum(self.shape)), np.int64)
        np.put_along_axis(flat, columns, 1, axis=1)
        return flat

    def coordinates_of(self, rows: np.ndarray) -> np.ndarray:
        """`[row, coordinate]`."""
        return _coordinates(rows, self.shape)

    def states_of(self, rows: np.ndarray) -> np.ndarray:
        """The reported state of each row."""
        return rows // (self.n_rows // len(self.coordinates))

    def with_extras(self, info: dict[str, Any], lanes: np.ndarray) -> dict[str, Any]:
        """One environment's info, with the keys that only some have."""
        if self.audits:
            info["audited"] = lanes["audited"].item()
        for key, values in self.state_info.items():
            info[key] = values.item(info["true_state"])
        return info

    def extra_infos(self, lanes: np.ndarray) -> dict[str, np.ndarray]:
        """The same keys, with a value for each lane."""
        infos = {}
        if self.audits:
            infos["audited"] = lanes["audited"].copy()
        for key, values in self.state_info.items():
            infos[key] = values[lanes["true_state"]]
        return infos

    def give(self, batch: Batch, actions: Any, shape: tuple[int, ...]) -> None:
        """Set the lanes' next actions. Arrays of the action space's `shape` take a short cut."""
        if type(actions) is np.ndarray and actions.shape == shape:
            kind = actions.dtype.kind
            if self.continuous and kind == "f" and batch.announce_boxes(actions):
                return
            if not self.continuous and kind == "i" and batch.choose(actions):
                return
        if self.continuous or isinstance(actions, MixedAction):
            batch.announce(self.mixes(actions, len(batch.lanes)))
        else:
            batch.choices[:] = self.checked_choices(actions, len(batch.lanes))

    def checked_choices(self, actions: Any, count: int) -> np.ndarray:
        """`count` discrete actions."""
        choices = check.indices("action", actions, len(self._mixes))
        if choices.size != count:
            raise ValueError(f"expected {_actions(count)}; got shape {choices.shape}")
        return choices.reshape(count)

    def mixes(self, actions: Any, count: int) -> np.ndarray:
        """The distribution over the plant's actions that each of `count` actions stands for."""
        n_actions = self._n_actions
        if isinstance(actions, MixedAction):
            shape = actions.probabilities.shape
            if shape not in ((n_actions,), (count, n_actions)):
                raise ValueError(
                    f"a mixed action needs {n_actions} probabilities; got shape {shape}"
                )
            return np.broadcast_to(actions.probabilities, (count, n_actions))
        if not self.continuous:
            return self._mixes[self.checked_choices(actions, count)]

        values = check.floats("action", actions)
        width = box_width(n_actions)
        if values.size != count * width:
            raise ValueError(f"expected {_actions(count)} of {width}; got shape {values.shape}")
        mixes = np.empty((count, n_actions))
        if not unbox(values.reshape(count, width), mixes):
            raise ValueError(f"action must be from -1 to 1; got {values[~(abs(values) <= 1)][0]}")
        return mixes


@rule
def statistic_scale(threshold: Any) -> Any:
    """What `scale_observation` divides the statistic by. It is above 0."""
    return np.minimum(np.maximum(threshold, 1e-12), MAX_OBSERVED_STATISTIC)


@rule
def _observed_statistic(statistics: Any, thresholds: Any, scaled: bool) -> Any:
    statistics = np.maximum(statistics, 0.0)
    if not scaled:
        return np.minimum(statistics, MAX_OBSERVED_STATISTIC)
    scale = statistic_scale(thresholds)
    return np.minimum(statistics, scale) / scale


@kernel
def _observe(
    coordinates: np.ndarray, divisors: np.ndarray, lanes: np.ndarray, scaled: bool, out: np.ndarray
) -> None:
    count = np.uint64(len(divisors))
    for k in range(count):
        factor = 1 / divisors[k] if scaled else 1.0
        for i in range(np.uint64(len(lanes))):
            out[i, k] = coordinates[i, k] * factor
    for i in range(np.uint64(len(lanes))):
        out[i, count] = _observed_statistic(lanes[i].observed, lanes[i].threshold, scaled)


def _coordinates(indices: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return np.stack(np.unravel_index(indices, shape), axis=1)


def _actions(count: int) -> str:
    return "one action" if count == 1 else f"{count} actions"


N_RAMPS = 8


class Thermometer:
    """The code for coordinates with so many values as `shape` has, and then any suspicion."""

    def __init__(self, shape: tuple[int, ...], has_suspicion: bool) -> None:
        self._n_coordinates = len(shape)
        self._widths = np.array([size - 1 for size in shape] + [N_RAMPS] * has_suspicion, np.uint64)
        self.size = int(self._widths.sum())

    def encode(self, scaled: np.ndarray) -> np.ndarray:
        """`[observation, input]`, from `scaled[observation, number]` in 0..1."""
        inputs = np.empty((len(scaled), self.size), np.float32)
        _fill(scaled, self._widths, self._n_coordinates, inputs)
        return inputs


@kernel
def _fill(scaled: np.ndarray, widths: np.ndarray, n_coordinates: int, inputs: np.ndarray) -> None:
    empty, full = np.float32(0), np.float32(1)
    for row in range(len(scaled)):
        first = np.uint64(0)
        for number, width in enumerate(widths):
            height = scaled[row, number] * np.float32(width)
            if number < n_coordinates:
                height = np.rint(height)
            for i in range(width):
                inputs[row, first + i] = min(max(height - np.float32(np.int32(i)), empty), full)
            first += width
