"""The runner's workers: each takes runs from a queue, and steps them side by side."""

import collections
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from wm_gym._compiled import Bound
from wm_gym.agents.actor import Actor
from wm_gym.agents.record import AgentRecord
from wm_gym.agents.wrapped import WrappedRuns
from wm_gym.envs.parameters import AGENT_KEYWORDS
from wm_gym.envs.settings import Settings
from wm_gym.envs.simulation import Simulation
from wm_gym.envs.step import OnAlarm
from wm_gym.evaluation.running.loop import COUNTERS, EVENT, Queue, run, tally
from wm_gym.evaluation.running.meter import Meter, Windows

_LANE_STEPS = 2**27  # fewer lanes run side by side if their histories would exceed this
_BLOCK = 16384  # steps between two looks at progress, memory and interrupts
_WRAPPED_RUNS = 64  # side by side


class Job(NamedTuple):
    """The runs to make: one for each key. See `collect` for `rise_to` and `windows`."""

    agent: AgentRecord
    settings: Settings
    keys: np.ndarray
    horizon: int
    rise_to: float | None
    windows: Windows | None

    @property
    def onset(self) -> int:
        """The step at which the runs' attack starts."""
        return onset_of(self.settings)

    def side_by_side(self, most: int) -> int:
        """How many of the runs may be under way at once."""
        if self.agent.table is None and self.agent.asked.one_at_a_time:
            return 1
        return max(1, min(most, len(self.keys)))


def onset_of(settings: Settings) -> int:
    """The step at which the attack starts in a run."""
    if not settings.attacks():
        return 0
    return int(settings.attack_start or 0)


class Worker:
    """One thread's simulation."""

    def __init__(self, job: Job, most_lanes: int) -> None:
        settings, table = job.settings, job.agent.table
        end = job.onset + job.horizon
        count = job.side_by_side(min(most_lanes, _LANE_STEPS // end) // settings.size)
        self.simulation = simulation = _simulation_for(job, count)
        self._queue = Queue(
            keys=job.keys,
            onset=job.onset,
            end=end,
            top=math.inf if job.rise_to is None else job.rise_to,
            regret=settings.with_audits(settings.regrets()),
            optimal_cost=settings.optimal_cost,
            cuts=np.zeros(0) if table is None else table.cuts,
            contexts=1 if table is None else len(table.probabilities) // settings.mdp.n_states,
            totals=np.zeros(count, EVENT),
            events=np.zeros(16384, EVENT),
            counters=np.zeros(1, COUNTERS),
        )
        self._counters = self._queue.counters[0]
        self._meter = None if job.windows is None else Meter.of(simulation, settings, job.windows)
        self._tally = Bound(
            tally,
            simulation.lanes,
            simulation.choices,
            simulation.world,
            simulation.scoring,
            self._queue,
            simulation.coupling,
            self._meter,
        )
        simulation.lanes["idle"] = True
        self._first_lanes = simulation.lanes[:: settings.size]
        self._drive = None
        if table is None and job.agent.wrap is None:
            self._drive = Actor(job.agent).driver(simulation)
        self._run: Bound | None = None
        self.compiled = table is not None and simulation.stages() is not None

    @property
    def done(self) -> float:
        """The runs that have ended, and the parts of the horizon that the others have covered."""
        lanes = self._first_lanes
        under_way = lanes["time"][~lanes["idle"]].sum() / self._queue.end
        return float(self._counters["finished"] + under_way)

    def work(
        self, portions: collections.deque[tuple[int, int]], carry_on: Callable[[], bool]
    ) -> np.ndarray:
        """The events of the portions that this thread gets."""
        counters = self._counters
        events = [np.zeros(0, EVENT)]
        while carry_on():
            if counters["next"] == counters["limit"]:
                try:
                    counters["next"], counters["limit"] = portions.popleft()
                except IndexError:
                    counters["next"] = counters["limit"] = len(self._queue.keys)
                    if counters["busy"] == 0:
                        break
            if self.compiled:
                self._run_compiled()
            else:
                self._run_staged()
            events.append(self._take_events())
        return np.concatenate(events)

    def _take_events(self) -> np.ndarray:
        events = self._queue.events[: self._counters["events"]].copy()
        self._counters["events"] = 0
        return events

    def _run_compiled(self) -> None:
        simulation = self.simulation
        lanes, choices = simulation.lanes, simulation.choices
        steps = max(1, _BLOCK * 64 // max(64, len(lanes)))  # fewer, for a large network
        simulation.detection.reserve(steps)
        stages, coupling = simulation.stages(), simulation.coupling
        arguments = lanes, choices, stages, self._queue, coupling, self._meter, steps
        if self._run is None:  # the types never change
            self._run = Bound(run, *arguments)
        self._run.func(*arguments)

    def _run_staged(self) -> None:
        counters = self._counters
        for _ in range(len(self._queue.events) // len(self.simulation.lanes)):
            if counters["busy"]:
                if self._drive is not None:
                    self._drive()
                self.simulation.step()
            elif counters["next"] == counters["limit"]:
                return
            self._tally()


class WrappedWorker:
    """Runs an agent through its wrappers, with a simulation of one lane for each run under way."""

    def __init__(self, job: Job) -> None:
        waiting = iter(range(len(job.keys)))
        count = job.side_by_side(min(_WRAPPED_RUNS, 2**24 // job.settings.mdp.kernel.size))
        self._agent = job.agent
        self._sources = [_SteppedWorker(job, waiting) for _ in range(count)]

    @property
    def done(self) -> float:
        """As for `Worker`."""
        return sum(source.done for source in self._sources)

    def work(self, portions: object, carry_on: Callable[[], bool]) -> np.ndarray:
        """The events of all runs."""
        for rounds, _ in enumerate(WrappedRuns(self._agent, self._sources).play()):
            if rounds % 256 == 0 and not carry_on():
                break
        return np.concatenate([events for source in self._sources for events in source.events])


class _SteppedWorker(Worker):
    """A worker whose steps the wrappers take. It is a `RunSource`."""

    def __init__(self, job: Job, waiting: Iterator[int]) -> None:
        super().__init__(job, 1)
        self._waiting = waiting
        self.hides_alarms = job.rise_to is not None  # those are only records of the statistic
        self.events = [np.zeros(0, EVENT)]

    def begin(self) -> int | None:
        number = next(self._waiting, None)
        if number is None:
            return None
        self._counters["next"] = number
        self._counters["limit"] = number + 1
        self._tally()
        return int(self._queue.keys[number])

    def after_step(self) -> bool:
        self._tally()
        if not self._counters["events"]:
            return False
        self.events.append(self._take_events())
        return not self._counters["busy"]


def _simulation_for(job: Job, count: int) -> Simulation:
    """With a certain attack, and with nothing that the agent and the figures do not need."""
    agent = job.agent
    changes: dict[str, Any] = {"observe_statistic": False, "reward": "evidence"}
    if agent.wrap is not None:  # wrappers may show the agent its reward
        changes = {key: getattr(agent.settings, key) for key in AGENT_KEYWORDS}
    changes["report_statistic"] = False
    changes["attack_probability"] = 0.0
    changes["attack_start"] = job.onset if job.settings.attacks() else None
    settings = job.settings.but(**changes)
    on_alarm = OnAlarm.CONTINUE if job.rise_to is None else OnAlarm.RAISE_THRESHOLD
    if agent.table is not None:
        return settings.table_simulation(count, agent.table, on_alarm=on_alarm)
    choices = agent.settings.interface().choices
    return settings.simulation(count, choices, watched=_watched(job), on_alarm=on_alarm)


def _watched(job: Job) -> Any:
    """The detector whose statistic the agent can see, if any. Wrappers see it in the info."""
    own = job.agent.settings
    if not (own.observe_statistic or (job.agent.wrap and own.report_statistic)):
        return None
    if job.agent.own_statistic:
        return own.made_detector()
    return job.settings.made_detector()
