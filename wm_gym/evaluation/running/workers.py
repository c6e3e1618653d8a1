"""The runner's workers: each takes runs from a queue, and steps them side by side."""

import collections
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from wm_gym._compiled import Bound
from wm_gym.agents.actor import Actor
from wm_gym.agents.background import OWN_KEYWORDS
from wm_gym.agents.seats import play
from wm_gym.agents.shared import menu_of
from wm_gym.detectors.names import make_detector
from wm_gym.envs.settings import Settings
from wm_gym.envs.simulation import Simulation
from wm_gym.envs.step import OnAlarm
from wm_gym.evaluation.running.loop import COUNTERS, EVENT, Queue, run, tally
from wm_gym.model.policy import Policy
from wm_gym.network.settings import NetworkSettings
from wm_gym.network.simulation import NetworkSimulation
from wm_gym.theory.costs import advantages

_LANE_STEPS = 2**27  # fewer lanes run side by side if their histories would exceed this
_BLOCK = 16384  # steps between two looks at progress, memory and interrupts
_SEATS = 64


class Job(NamedTuple):
    """The runs to make: one for each key. See `collect` for `rise_to`."""

    policy: Policy | Actor
    settings: Settings
    keys: np.ndarray
    horizon: int
    rise_to: float | None


def onset_of(settings: Settings) -> int:
    """The step at which the runs' attack starts."""
    return int(settings.attack_start or 0) if settings.attacks() else 0


class Worker:
    """One thread's simulation."""

    def __init__(self, job: Job, most_lanes: int) -> None:
        policy, settings, keys, horizon, rise_to = job
        mdp, onset = settings.mdp, onset_of(settings)
        size = max(
            1, min(len(keys), min(most_lanes, _LANE_STEPS // (onset + horizon)) // settings.size)
        )
        changes: dict[str, Any] = {"observe_statistic": False, "reward": "evidence"}
        self._driver, known, contexts, optimum = None, None, 1, settings.optimum
        if isinstance(policy, Policy):
            tables, cuts = menu_of(policy, mdp.n_states), policy.cuts
            contexts = len(tables) // len(policy.tables)
            known = policy if contexts == 1 else None
            watched = make_detector(policy.detector) if policy.reactive else None
        else:
            tables, cuts, watched = policy.interface.choices, np.zeros(0), policy.watched(settings)
            if policy.wrap is None:
                self._driver = policy.driver(size)
            else:  # wrappers may show the agent its reward
                changes = {key: getattr(policy.settings, key) for key in OWN_KEYWORDS}
        changes |= {"attack_probability": 0.0, "report_statistic": False}
        settings = settings.but(attack_start=onset if settings.attacks() else None, **changes)
        on_alarm = OnAlarm.CONTINUE if rise_to is None else OnAlarm.RAISE_THRESHOLD
        kind: Any = NetworkSimulation if isinstance(settings, NetworkSettings) else Simulation
        self.simulation = sim = kind(
            settings, size, tables, known_policy=known, watched=watched, on_alarm=on_alarm
        )
        self._queue = Queue(
            keys=keys,
            onset=onset,
            end=onset + horizon,
            top=math.inf if rise_to is None else rise_to,
            regret=advantages(mdp, optimum) + settings.audit_loss,
            optimal_cost=optimum.cost,
            cuts=cuts,
            contexts=contexts,
            totals=np.zeros(size, EVENT),
            events=np.zeros(16384, EVENT),
            counters=np.zeros(1, COUNTERS),
        )
        self._tally = Bound(
            tally, sim.lanes, sim.choices, sim.world, sim.scoring, self._queue, sim.coupling
        )
        self._run: Bound | None = None
        self.compiled = self._driver is None and sim.stages() is not None

    @property
    def done(self) -> float:
        """The runs that have ended, and the parts of the horizon that the others have covered."""
        lanes = self.simulation.lanes[:: len(self.simulation.lanes) // len(self._queue.totals)]
        under_way = lanes["time"][~lanes["idle"]].sum() / self._queue.end
        return float(self._queue.counters["finished"][0] + under_way)

    def work(
        self, portions: collections.deque[tuple[int, int]], carry_on: Callable[[], bool]
    ) -> np.ndarray:
        """The events of the portions that this thread gets."""
        counters, events, runs = (
            self._queue.counters[0],
            [np.zeros(0, EVENT)],
            len(self._queue.keys),
        )
        self.simulation.lanes["idle"] = True
        while carry_on():
            if counters["next"] == counters["limit"]:
                try:
                    counters["next"], counters["limit"] = portions.popleft()
                except IndexError:
                    counters["next"] = counters["limit"] = runs
                    if counters["busy"] == 0:
                        break
            self._run_compiled() if self.compiled else self._run_staged()
            events.append(self._queue.events[: counters["events"]].copy())
            counters["events"] = 0
        return np.concatenate(events)

    def _run_compiled(self) -> None:
        sim = self.simulation
        steps = max(1, _BLOCK * 64 // max(64, len(sim.lanes)))  # fewer, for a large network
        sim.detection.reserve(steps)
        arguments = sim.lanes, sim.choices, sim.stages(), self._queue, sim.coupling, steps
        self._run = self._run or Bound(run, *arguments)  # the types never change
        self._run.func(*arguments)

    def _run_staged(self) -> None:
        sim, queue, counters = self.simulation, self._queue, self._queue.counters[0]
        for _ in range(len(queue.events) // len(sim.lanes)):
            if counters["busy"]:
                if self._driver is not None:
                    sim.announce(self._driver(sim.lanes))
                sim.step()
            elif counters["next"] == counters["limit"]:
                return
            self._tally()


class WrappedWorker:
    """Runs an agent through its wrappers, with a simulation of one lane for each run under way."""

    def __init__(self, job: Job) -> None:
        waiting, mdp = iter(range(len(job.keys))), job.settings.mdp
        size = min(_SEATS, len(job.keys), max(1, 2**24 // mdp.kernel.size))
        self._actor: Any = job.policy
        self._hosts = [_Host(job, waiting) for _ in range(size)]

    @property
    def done(self) -> float:
        """As for `Worker`."""
        return sum(host.done for host in self._hosts)

    def work(self, portions: object, carry_on: Callable[[], bool]) -> np.ndarray:
        """The events of all runs."""
        for rounds, _ in enumerate(play(self._actor, self._hosts)):
            if rounds % 256 == 0 and not carry_on():
                break
        return np.concatenate([events for host in self._hosts for events in host.events])


class _Host(Worker):
    """A worker whose steps the wrappers take."""

    def __init__(self, job: Job, waiting: Iterator[int]) -> None:
        super().__init__(job, 1)
        self._waiting, self._counters = waiting, self._queue.counters[0]
        self.simulation.lanes["idle"] = True
        self.hides_alarms = job.rise_to is not None  # those are only records of the statistic
        self.events = [np.zeros(0, EVENT)]

    def begin(self) -> int | None:
        if (k := next(self._waiting, None)) is None:
            return None
        self._counters["next"], self._counters["limit"] = k, k + 1
        self._tally()
        return int(self._queue.keys[k])

    def after_step(self) -> bool:
        self._tally()
        if not self._counters["events"]:
            return False
        self.events.append(self._queue.events[:1].copy())
        self._counters["events"] = 0
        return not self._counters["busy"]
