"""Monte Carlo runs of a policy, each up to its first alarm or a horizon."""

import collections
import concurrent.futures
import contextlib
import dataclasses
import math
import os
import threading
from typing import Any

import numpy as np

from wm_gym import _checks as check
from wm_gym._progress import Progress
from wm_gym.agents.record import AgentRecord
from wm_gym.attacks.library import CompiledAttacker
from wm_gym.engine.lanes import MAX_STEPS, episode_keys, with_plants_in_turn
from wm_gym.engine.threads import MAX_THREADS
from wm_gym.envs.settings import Settings
from wm_gym.evaluation.running import intervals
from wm_gym.evaluation.running.intervals import Estimate
from wm_gym.evaluation.running.meter import Windows
from wm_gym.evaluation.running.workers import Job, Worker, WrappedWorker, onset_of

MAX_RUNS = 10**7

_COMPILED_LANES = 64
_PYTHON_LANES = 256
_PORTIONS = 64


@dataclasses.dataclass(frozen=True)
class Runs:
    """One entry per run. No run is left out: those that reach the horizon have `alarmed` False.

    Attributes:
        steps: steps up to and including the alarm, or the horizon; under attack, from its start.
        alarmed: whether the run ended in an alarm; under attack, a true one.
        delays: the forged reports among those steps.
        harm: the cost of those steps above the optimum, as the sum of the actions' advantages
            under the optimal policy. That counts the queue left behind, and has little noise.
            Audits count with their expected cost.
        evidence: the total evidence of those steps.
        scene_misses: the changes of the scene that the sensor missed in those steps.
        false_alarms: their number in the whole run.
        false_reports: the reports in those steps that differ from the true state.
        right_node: for a network, whether an alarm named a node that is attacked. Its `harm` is
            the nodes' mean cost above a lone node's optimum, and its reports count as one a step.
        ended_first: on a guarded task, whether the episode terminated before the alarm, and its
            *twin* did not: the same episode with no attack. There, `harm` is the twin's return less
            this one's; with no attack, it is the return that the watermark costs.
        attacked: one flag for all runs. With no attack, `mean_delay` is NaN.
    """

    steps: np.ndarray
    alarmed: np.ndarray
    delays: np.ndarray
    harm: np.ndarray
    evidence: np.ndarray
    scene_misses: np.ndarray
    false_alarms: np.ndarray
    false_reports: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(0, int))
    right_node: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(0, bool))
    attacked: bool = True
    ended_first: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(0, bool))

    def __len__(self) -> int:
        return len(self.steps)

    def __repr__(self) -> str:
        if not self.attacked:
            return f"{len(self):,} runs with no attack: mtbfa {self.mtbfa:,.0f} (95% interval)"
        return (
            f"{len(self):,} attacks: mean_delay {self.mean_delay:.1f}, alarm_share "
            f"{self.alarm_share:.1%}, mean harm {intervals.mean(self.harm)} (95% intervals)"
        )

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
        """With no attack, the mean time between false alarms. It is all steps over all alarms."""
        return intervals.mean_time_between(float(self.steps.sum()), int(self.alarmed.sum()))

    @property
    def mean_delay(self) -> Estimate:
        """The mean of `delays`, with runs that were cut off counted as they stood."""
        if not self.attacked:
            return Estimate.exact(math.nan)
        return intervals.mean(self.delays)

    def delay_quantile(self, level: float) -> Estimate:
        """A quantile of the delay; infinite if it lies among the runs that were cut off."""
        level = check.number("level", level, 1e-9, 1)
        return intervals.quantile(np.where(self.alarmed, self.delays, np.inf), level)


def make_runs(
    agent: AgentRecord,
    settings: Settings,
    runs: int,
    horizon: int,
    seed: int = 0,
    threads: int | None = None,
    progress: Progress | None = None,
) -> Runs:
    """`simulate`, for an agent that has come through the door."""
    events = collect(agent, settings, runs, horizon, seed, threads, progress)
    right_node = np.zeros(0, bool)
    if "right_node" in settings.extra_figures:
        right_node = events["right_node"] & events["alarm"]
    return Runs(
        steps=events["time"] - onset_of(settings),
        alarmed=events["alarm"].copy(),
        delays=events["forged"].copy(),
        harm=events["regret"].copy(),
        evidence=events["evidence"].copy(),
        scene_misses=events["scene_misses"].copy(),
        false_alarms=events["false_alarms"].copy(),
        false_reports=events["lies"].copy(),
        right_node=right_node,
        attacked=bool(settings.attacks()),
    )


def collect(
    agent: AgentRecord,
    settings: Settings,
    runs: int,
    horizon: int,
    seed: int,
    threads: int | None,
    progress: Progress | None,
    rise_to: float | None = None,
    windows: Windows | None = None,
) -> np.ndarray:
    """The events of all runs, in order of run and time.

    With `rise_to`, an alarm only raises the threshold to the statistic, up to that value. With
    `windows`, runs go on through their alarms, and a countdown's figures are summed into those;
    the runs then take the true plants in turn.
    """
    runs = check.integer("runs", runs, 1, MAX_RUNS)
    horizon = check.integer("horizon", horizon, 1, MAX_STEPS)
    keys = episode_keys(np.random.default_rng(check.integer("seed", seed)), runs)
    if windows is not None:
        keys = with_plants_in_turn(keys, len(settings.true_plants))
    threads = cores() if threads is None else check.integer("threads", threads, 1, MAX_THREADS)
    threads = min(threads, runs)
    workers = _workers_for(Job(agent, settings, keys, horizon, rise_to, windows), threads)
    # Threads claim small portions as they go, so that a slow core holds nobody up.
    portion = math.ceil(runs / threads / _PORTIONS) if len(workers) > 1 else runs
    portions = collections.deque((k, min(k + portion, runs)) for k in range(0, runs, portion))

    stop = threading.Event()

    def look() -> bool:
        if progress is not None:
            progress(sum(each.done for each in workers) / runs)
        return not stop.is_set()

    def not_stopped() -> bool:
        return not stop.is_set()

    unchanged = contextlib.nullcontext() if agent.table else agent.asked.unchanged()
    with unchanged, concurrent.futures.ThreadPoolExecutor(len(workers)) as pool:
        others = [pool.submit(worker.work, portions, not_stopped) for worker in workers[1:]]
        try:
            parts = [workers[0].work(portions, look)]
            parts += [future.result() for future in others]
        finally:
            stop.set()
    look()
    events = np.concatenate(parts)
    return events[np.argsort(events["replicate"], kind="stable")]


def _workers_for(job: Job, threads: int) -> list[Any]:
    """One for each thread if the whole step is compiled, and else one in all."""
    if job.agent.wrap is not None:
        return [WrappedWorker(job)]
    lanes = min(_COMPILED_LANES, math.ceil(len(job.keys) / threads) * job.settings.size)
    first = Worker(job, lanes)
    if not first.compiled:
        return [Worker(job, _PYTHON_LANES)]
    return [first, *(Worker(job, lanes) for _ in range(threads - 1))]


def is_blind(attacked: Settings) -> bool:
    """Whether its attacker is known to ignore the coin."""
    first, *others = (each.attacker for each in attacked.attacks())
    return not others and isinstance(first, CompiledAttacker) and first.is_blind(attacked.mdp)


def affordable(runs: int, settings: Settings) -> int:
    """A default number of long runs. A network of over 8 nodes gets fewer, down to 50."""
    return min(runs, max(50, 8 * runs // settings.size))


def cores() -> int:
    """How many cores this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
