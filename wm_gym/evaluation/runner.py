"""Monte Carlo runs of a policy, each up to its first alarm or a horizon."""

import collections
import concurrent.futures
import dataclasses
import math
import os
import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from wm_gym import _checks as check
from wm_gym._compiled import Bound
from wm_gym.detectors.names import make_detector
from wm_gym.envs.settings import Settings
from wm_gym.envs.simulation import Simulation
from wm_gym.envs.step import OnAlarm
from wm_gym.evaluation import intervals
from wm_gym.evaluation.agents import Agent, as_policy
from wm_gym.evaluation.intervals import Estimate
from wm_gym.evaluation.loop import COUNTERS, EVENT, Queue, run, tally
from wm_gym.model.lanes import MAX_STEPS, episode_keys
from wm_gym.model.policy import Policy
from wm_gym.theory.costs import advantages

MAX_RUNS = 10**7
Progress = Callable[[float], None]

_COMPILED_LANES, _PYTHON_LANES = 64, 256
_LANE_STEPS = 2**27  # fewer lanes run side by side if their histories would exceed this
_PORTIONS = 64
_BLOCK = 16384  # steps between two looks at progress, memory and interrupts


@dataclasses.dataclass(frozen=True)
class Runs:
    """One entry per run. No run is left out: those that reach the horizon have `alarmed` False.

    Attributes:
        steps: steps up to and including the alarm, or the horizon; under attack, from its start.
        alarmed: whether the run ended in an alarm; under attack, a true one.
        delays: the forged reports among those steps.
        harm: the cost of those steps above the optimum, as the sum of the actions' advantages
            under the optimal policy. That counts the queue left behind, and has little noise.
        evidence: the total of those steps.
        scene_misses: in those steps.
        false_alarms: in the whole run.
    """

    steps: np.ndarray
    alarmed: np.ndarray
    delays: np.ndarray
    harm: np.ndarray
    evidence: np.ndarray
    scene_misses: np.ndarray
    false_alarms: np.ndarray

    def __len__(self) -> int:
        return len(self.steps)

    @property
    def cut_mean(self) -> Estimate:
        """The mean of `steps`. It understates the time to an alarm if any run was cut off."""
        return intervals.mean(self.steps)

    @property
    def alarm_share(self) -> Estimate:
        """The share of runs that ended in an alarm."""
        return intervals.share(int(self.alarmed.sum()), len(self))

    @property
    def mtbfa(self) -> Estimate:
        """With no attack, the mean time between false alarms: all steps over all alarms."""
        return intervals.mean_time_between(float(self.steps.sum()), int(self.alarmed.sum()))

    @property
    def mean_delay(self) -> Estimate:
        """The mean of `delays`, with runs that were cut off counted as they stood."""
        return intervals.mean(self.delays)

    def delay_quantile(self, level: float) -> Estimate:
        """A quantile of the delay; infinite if it lies among the runs that were cut off."""
        level = check.number("level", level, 1e-9, 1)
        return intervals.quantile(np.where(self.alarmed, self.delays, np.inf), level)


def simulate(
    policy: Any,
    *,
    runs: int = 1000,
    horizon: int = 10_000,
    seed: int = 0,
    threads: int | None = None,
    progress: Progress | None = None,
    **keywords: Any,
) -> Runs:
    """Run a policy to its first alarm, many times.

    Run `i` depends only on the seed and `i`. It is episode `i` of an environment that was reset
    with `seed`, so different policies and attackers meet the same plant noise.

    Args:
        policy: a POLICY's name or file, a `Policy`, an SB3 model, or a function from an
            observation to an action.
        runs: how many.
        horizon: the most steps in a run; under attack, counted from its start.
        seed: of all the draws.
        threads: by default one per core. Python attackers, detectors and agents use one.
        progress: called with the share of the runs that are done.
        **keywords: the environment's. The attack is certain, and starts at `attack_start` or 0.
            False alarms before it restart the detector. `attacker=None` measures false alarms.
    """
    settings = Settings.from_keywords(**keywords)
    events = collect(as_policy(policy, settings), settings, runs, horizon, seed, threads, progress)
    return Runs(
        steps=events["time"] - _onset(settings),
        alarmed=events["alarm"].copy(),
        delays=events["forged"].copy(),
        harm=events["regret"].copy(),
        evidence=events["evidence"].copy(),
        scene_misses=events["scene_misses"].copy(),
        false_alarms=events["false_alarms"].copy(),
    )


def collect(
    policy: Policy | Agent,
    settings: Settings,
    runs: int,
    horizon: int,
    seed: int,
    threads: int | None,
    progress: Progress | None,
    rise_to: float | None = None,
) -> np.ndarray:
    """The events of all runs, in order of run and time.

    With `rise_to`, an alarm only raises the threshold to the statistic, up to that value.
    """
    runs = check.integer("runs", runs, 1, MAX_RUNS)
    horizon = check.integer("horizon", horizon, 1, MAX_STEPS)
    keys = episode_keys(np.random.default_rng(check.integer("seed", seed)), runs)
    threads = min(runs, cores() if threads is None else check.integer("threads", threads, 1, 1024))

    def worker(most_lanes: int) -> _Worker:
        return _Worker(policy, settings, keys, horizon, rise_to, most_lanes)

    lanes = min(_COMPILED_LANES, math.ceil(runs / threads))
    workers = [worker(lanes)]
    if workers[0].compiled:
        workers += [worker(lanes) for _ in range(threads - 1)]
    else:
        workers = [worker(_PYTHON_LANES)]
    # Threads claim small portions as they go, so that a slow core holds nobody up.
    portion = math.ceil(runs / threads / _PORTIONS) if len(workers) > 1 else runs
    portions = collections.deque((k, min(k + portion, runs)) for k in range(0, runs, portion))

    stop = threading.Event()

    def look() -> bool:
        if progress is not None:
            progress(sum(each.done for each in workers) / runs)
        return not stop.is_set()

    with concurrent.futures.ThreadPoolExecutor(len(workers)) as pool:
        others = [
            pool.submit(each.work, portions, lambda: not stop.is_set()) for each in workers[1:]
        ]
        try:
            parts = [workers[0].work(portions, look), *(future.result() for future in others)]
        finally:
            stop.set()
    look()
    events = np.concatenate(parts)
    return events[np.argsort(events["replicate"], kind="stable")]


def part(progress: Progress | None, start: float, end: float) -> Progress | None:
    """Progress for a step that takes the whole from `start` to `end`."""
    return progress and (lambda share: progress(start + share * (end - start)))


def cores() -> int:
    """How many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _onset(settings: Settings) -> int:
    return int(settings.attack_start or 0) if settings.attacks() else 0


class _Worker:
    """One thread's simulation."""

    def __init__(
        self,
        policy: Policy | Agent,
        settings: Settings,
        keys: np.ndarray,
        horizon: int,
        rise_to: float | None,
        most_lanes: int,
    ) -> None:
        mdp, onset = settings.mdp, _onset(settings)
        size = max(1, min(len(keys), most_lanes, _LANE_STEPS // (onset + horizon)))
        self._driver, known, watched = None, None, None
        if isinstance(policy, Agent):
            tables, cuts = np.zeros((0, *mdp.cost.shape)), np.zeros(0)
            self._driver = policy.driver(size)
            watched = policy.settings.made_detector() if policy.settings.observe_statistic else None
        else:
            tables, cuts, known = policy.tables, policy.cuts, policy
            watched = make_detector(policy.detector) if policy.reactive else None
        settings = dataclasses.replace(
            settings,
            attack_start=onset if settings.attacks() else None,
            attack_probability=0.0,
            reward="evidence",
            observe_statistic=False,
            report_statistic=False,
        )
        on_alarm = OnAlarm.CONTINUE if rise_to is None else OnAlarm.RAISE_THRESHOLD
        self._simulation = sim = Simulation(
            settings, size, tables, known_policy=known, watched=watched, on_alarm=on_alarm
        )
        self._queue = Queue(
            keys=keys,
            onset=onset,
            end=onset + horizon,
            top=math.inf if rise_to is None else rise_to,
            regret=advantages(mdp, sim.optimum),
            cuts=cuts,
            totals=np.zeros(size, EVENT),
            events=np.zeros(16384, EVENT),
            counters=np.zeros(1, COUNTERS),
        )
        self._tally = Bound(tally, sim.lanes, sim.choices, sim.world, sim.scoring, self._queue)
        self._run: Bound | None = None
        self.compiled = (
            self._driver is None
            and sim.detection.banks() is not None
            and [stage.compiled for stage in sim.attack_stages] in ([], [True])
        )

    @property
    def done(self) -> float:
        """The runs that have ended, and the parts of the horizon that the others have covered."""
        lanes = self._simulation.lanes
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
        self._simulation.lanes["idle"] = True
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
        sim = self._simulation
        sim.detection.reserve(_BLOCK)
        glr, page = sim.detection.banks() or (None, None)
        forger = sim.attack_stages[0].forger if sim.attack_stages else None
        tables = (sim.lanes, sim.choices, sim.plant, sim.menu, sim.world, sim.scoring)
        arguments = (*tables, forger, glr, page, self._queue, _BLOCK)
        self._run = self._run or Bound(run, *arguments)  # the types never change
        self._run.func(*arguments)

    def _run_staged(self) -> None:
        sim, queue, counters = self._simulation, self._queue, self._queue.counters[0]
        for _ in range(len(queue.events) // len(sim.lanes)):
            if counters["busy"]:
                if self._driver is not None:
                    sim.announce(self._driver(sim.lanes))
                sim.step()
            elif counters["next"] == counters["limit"]:
                return
            self._tally()
