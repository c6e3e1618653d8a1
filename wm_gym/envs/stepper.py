"""A vector environment's step and its results, on one thread or on several."""

import functools
import itertools
import warnings
from typing import Any, NamedTuple

import numpy as np

from wm_gym._compiled import Bound, kernel, record
from wm_gym.engine.lanes import INFO_FIELDS
from wm_gym.engine.threads import share
from wm_gym.envs.simulation import MAX_COMPILED_ATTACKERS, Simulation
from wm_gym.envs.step import Stages, step

_INFO = record(INFO_FIELDS)  # a lane starts with these fields
_PORTIONS = 4  # for each thread


class Results(NamedTuple):
    """New arrays with an entry for each lane."""

    states: np.ndarray  # of records, whose one field has the report's coordinates
    rewards: np.ndarray
    terminated: np.ndarray
    truncated: np.ndarray
    info: np.ndarray  # of records, since a record is copied as fast as one number


class LaneViews(NamedTuple):
    """What the results are read from."""

    lanes: np.ndarray
    heads: np.ndarray  # the lanes, seen as `_INFO`
    coordinates: np.ndarray  # [state], as in `states`
    horizon: int  # where episodes are truncated


class Stepper:
    """Steps a simulation. `threads` share its lanes."""

    def __init__(
        self, simulation: Simulation, coordinates: np.ndarray, horizon: int, threads: int
    ) -> None:
        lanes = simulation.lanes
        self._arguments = simulation, coordinates, horizon, threads
        self._simulation = simulation
        self._threads = threads
        self._size = len(lanes)
        heads = np.ndarray(lanes.shape, _INFO, lanes, strides=lanes.strides)
        self._point = record({"coordinates": (np.int64, coordinates.shape[1:])})
        self._source = LaneViews(lanes, heads, coordinates.view(self._point).ravel(), horizon)
        self._export = Bound(_export, self._source, 0, len(lanes), self._empty()).func
        cuts = np.linspace(0, self._size, _PORTIONS * threads + 1, dtype=int).tolist()
        self._portions = list(itertools.pairwise(cuts))
        self._calls: Any = None  # the simulation's, for which `_workers` were made
        self._workers: list[Any] = []

    def read(self) -> tuple[Results, int]:
        """The results as they stand, and the number of episodes that have ended."""
        out = self._empty()
        return out, self._export(self._source, 0, self._size, out)

    def step(self) -> tuple[Results, int]:
        """`read`, after a step."""
        simulation = self._simulation
        simulation.prepare()
        if self._threads > 1 and simulation.calls is not self._calls:
            self._calls = simulation.calls
            self._workers = self._make_workers()
        if self._workers:
            out = self._empty()
            return out, sum(share(self._workers, [(*each, out) for each in self._portions]))
        for call in simulation.calls:
            call()
        return self.read()

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        # A copied view would not look into its array.
        return Stepper, self._arguments

    def _make_workers(self) -> list[Any]:
        """For each thread, one compiled call that does a portion's whole step."""
        simulation = self._simulation
        if simulation.stages() is None:
            warnings.warn(
                "threads has no effect with an attacker or a detector of your own class, or with "
                f"more than {MAX_COMPILED_ATTACKERS} attackers",
                stacklevel=4,
            )
            return []
        workers = []
        for k in range(self._threads):
            fixed = self._source, simulation.choices, simulation.stages(own_scratch=k > 0)
            compiled = Bound(_step, *fixed, 0, 0, self._empty()).func
            workers.append(functools.partial(compiled, *fixed))
        return workers

    def _empty(self) -> Results:
        n = self._size
        return Results(
            np.empty(n, self._point),
            np.empty(n),
            np.empty(n, bool),
            np.empty(n, bool),
            np.empty(n, _INFO),
        )


@kernel
def _step(
    source: LaneViews, choices: np.ndarray, stages: Stages, first: int, stop: int, out: Results
) -> int:
    step(source.lanes[first:stop], choices[first:stop], stages, None)
    return _export(source, first, stop, out)


@kernel
def _export(source: LaneViews, first: int, stop: int, out: Results) -> int:
    lanes, heads, coordinates, horizon = source
    states, rewards, terminated, truncated, info = out
    ended = 0
    for i in range(np.uint64(first), np.uint64(stop)):
        lane = lanes[i]
        over, cut, report = lane.terminated, lane.time >= horizon, lane.report
        rewards[i], terminated[i], truncated[i] = lane.reward, over, cut
        info[i], states[i] = heads[i], coordinates[report]
        ended += over | cut
    return ended
