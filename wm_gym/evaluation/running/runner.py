"""Monte Carlo runs of a policy, each up to its first alarm or a horizon."""

import collections
import concurrent.futures
import dataclasses
import math
import os
import threading
from collections.abc import Callable
from typing import Any, Unpack

import numpy as np

from wm_gym import _checks as check
from wm_gym._progress import shows_progress
from wm_gym.agents.policies import FunctionPolicy
from wm_gym.agents.record import AgentRecord, Wrap, warn_of
from wm_gym.agents.resolving import resolve_for_running
from wm_gym.engine.lanes import MAX_STEPS, episode_keys
from wm_gym.engine.threads import MAX_THREADS
from wm_gym.engine.true_plants import with_plants_in_turn
from wm_gym.envs.keywords import TaskKeywords, spelled_out
from wm_gym.envs.task import Task
from wm_gym.evaluation.running import intervals
from wm_gym.evaluation.running.intervals import Estimate
from wm_gym.evaluation.running.meter import Windows
from wm_gym.evaluation.running.workers import Job, Worker, WrappedWorker, onset_of

MAX_RUNS = 10**7
Progress = Callable[[float], None]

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
        evidence: the total of those steps.
        scene_misses: in those steps.
        false_alarms: in the whole run.
        false_reports: the reports in those steps that differ from the true state.
        right_node: for a network, whether an alarm named a node that is attacked. Its `harm` is
            the nodes' mean cost above a lone node's optimum, and its reports count as one a step.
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
        if not self.attacked:
            return Estimate.exact(math.nan)
        return intervals.mean(self.delays)

    def delay_quantile(self, level: float) -> Estimate:
        """A quantile of the delay; infinite if it lies among the runs that were cut off."""
        level = check.number("level", level, 1e-9, 1)
        return intervals.quantile(np.where(self.alarmed, self.delays, np.inf), level)


@spelled_out
@shows_progress
def simulate(
    policy: Any,
    *,
    runs: int = 1000,
    horizon: int = 10_000,
    seed: int = 0,
    threads: int | None = None,
    progress: Progress | None = None,
    wrap: Wrap | None = None,
    **keywords: Unpack[TaskKeywords],
) -> Runs:
    """Run a policy to its first alarm, many times.

    Run `i` depends only on the seed and `i`. It is episode `i` of an environment that was reset
    with `seed`, so different policies and attackers meet the same plant noise.

    Args:
        policy: a POLICY, a `Policy`, an SB3 model, an `Agent`, or a function from an observation
            to an action, or to its probabilities over the discrete actions.
        runs: how many.
        horizon: the most steps in a run; under attack, counted from its start.
        seed: of all the draws.
        threads: by default one per core. Python attackers, detectors and agents use one.
        progress: called with the share of the runs that are done.
        wrap: a function that wraps an environment as in training, to run the agent through.
        **keywords: the environment's. The attack is certain, and starts at `attack_start` or 0.
            False alarms before it restart the detector. `attacker=None` measures false alarms.
            `env` names the task by its id. Without that it is the policy's own, and a keyword of
            the network asks for one.
    """
    agent, task = resolve_for_running(policy, keywords, wrap)
    return make_runs(agent, task, runs, horizon, seed, threads, progress)


def make_runs(
    agent: AgentRecord,
    task: Task,
    runs: int,
    horizon: int,
    seed: int = 0,
    threads: int | None = None,
    progress: Progress | None = None,
) -> Runs:
    """`simulate`, for what is resolved already."""
    events = collect(agent, task, runs, horizon, seed, threads, progress)
    right_node = np.zeros(0, bool)
    if "right_node" in task.extra_figures:
        right_node = events["right_node"] & events["alarm"]
    return Runs(
        steps=events["time"] - onset_of(task),
        alarmed=events["alarm"].copy(),
        delays=events["forged"].copy(),
        harm=events["regret"].copy(),
        evidence=events["evidence"].copy(),
        scene_misses=events["scene_misses"].copy(),
        false_alarms=events["false_alarms"].copy(),
        false_reports=events["lies"].copy(),
        right_node=right_node,
        attacked=bool(task.attacks()),
    )


def collect(
    agent: AgentRecord,
    task: Task,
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
        keys = with_plants_in_turn(keys, len(task.true_plants))
    threads = cores() if threads is None else check.integer("threads", threads, 1, MAX_THREADS)
    threads = min(threads, runs)
    workers = _workers_for(Job(agent, task, keys, horizon, rise_to, windows), threads)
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

    with concurrent.futures.ThreadPoolExecutor(len(workers)) as pool:
        others = [pool.submit(worker.work, portions, not_stopped) for worker in workers[1:]]
        try:
            parts = [workers[0].work(portions, look)]
            parts += [future.result() for future in others]
        finally:
            stop.set()
    look()
    if isinstance(agent.policy, FunctionPolicy):
        warn_of(agent.policy.caveats_after_runs(), "the agent", stacklevel=5)
    events = np.concatenate(parts)
    return events[np.argsort(events["replicate"], kind="stable")]


def _workers_for(job: Job, threads: int) -> list[Any]:
    """One for each thread if the whole step is compiled, and else one in all."""
    if job.agent.wrappers.wrap is not None:
        return [WrappedWorker(job)]
    lanes = min(_COMPILED_LANES, math.ceil(len(job.keys) / threads) * job.task.size)
    first = Worker(job, lanes)
    if not first.compiled:
        return [Worker(job, _PYTHON_LANES)]
    return [first, *(Worker(job, lanes) for _ in range(threads - 1))]


def affordable(runs: int, task: Task) -> int:
    """A default number of long runs. A network of over 8 nodes gets fewer, down to 50."""
    return min(runs, max(50, 8 * runs // task.size))


def part(progress: Progress | None, start: float, end: float) -> Progress | None:
    """Progress for a step that takes the whole from `start` to `end`."""
    if progress is None:
        return None
    return lambda share: progress(start + share * (end - start))


def cores() -> int:
    """How many cores this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
