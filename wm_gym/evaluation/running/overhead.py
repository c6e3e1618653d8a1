"""An agent's overhead under a countdown: from its chain where it has one, and else simulated."""

import contextlib
import math
from typing import NamedTuple

import numpy as np

from wm_gym import _checks as check
from wm_gym.agents.record import AgentRecord, Draws
from wm_gym.detectors.names import parts_of, watched_by
from wm_gym.engine.lanes import MAX_STEPS
from wm_gym.engine.tables import SparseKernel, sparse_kernel
from wm_gym.envs.task import Task
from wm_gym.evaluation.running import intervals
from wm_gym.evaluation.running.intervals import Estimate
from wm_gym.evaluation.running.meter import SUMS, Windows
from wm_gym.evaluation.running.runner import MAX_RUNS, Progress, collect
from wm_gym.model.policy import Policy
from wm_gym.theory.chains import TooLargeError
from wm_gym.theory.countdown import (
    Chain,
    Figures,
    Game,
    LongRun,
    Prices,
    check_size,
    largest_threshold,
    overhead,
)

MAX_SIMULATED_THRESHOLD = 10_000
_LEAST_WARM_UP = 500
_ROOM_FOR_DRAWS = 4  # times the usual limit of a chain
_FIRST_PHASE = 2000  # steps
_TABLE_SIZE = (1024, 50_000)  # runs, and steps in each


class Sampling(NamedTuple):
    """How to simulate. None takes a size that suits the agent."""

    runs: int | None = None
    horizon: int | None = None
    seed: int = 0
    threads: int | None = None
    progress: Progress | None = None

    def checked(self) -> "Sampling":
        """Itself, if its sizes make sense."""
        if self.runs is not None:
            check.integer("runs", self.runs, 2, MAX_RUNS)
        if self.horizon is not None:
            check.integer("horizon", self.horizon, 2, MAX_STEPS)
        check.integer("seed", self.seed)
        return self


class Overhead(NamedTuple):
    """The long-run figures with no attack. Those of a list of true plants are means over it.

    Attributes:
        total: the overhead; for a network, its total.
        cost: the control loss; for a network, a node's mean cost.
        delay: the mean balance; for a network, that of the nodes which can be attacked.
        mtbfa: of one plant, or of one node.
        whole_mtbfa: of one plant, or of the whole network.
        runs, horizon: the size of the simulation; 0 if the figures are exact.
        caveats: what the user must be warned of.
    """

    total: Estimate
    cost: Estimate
    delay: Estimate
    mtbfa: Estimate
    whole_mtbfa: Estimate
    runs: int
    horizon: int
    caveats: list[str]

    @classmethod
    def exact(cls, found: Figures, prices: Prices, caveats: list[str]) -> "Overhead":
        """The figures of one plant, with no sampling."""
        total = math.inf if math.isinf(found.delay) else overhead(*found, prices)
        figures = total, found.control_loss, found.delay, found.mtbfa, found.mtbfa
        return cls._make([*map(Estimate.exact, figures), 0, 0, caveats])


def overhead_of(agent: AgentRecord, task: Task, sampling: Sampling) -> Overhead:
    """For a task whose detector has a countdown."""
    check_sizes(agent, task, sampling)
    figures, caveats = [], []
    for one in task.on_each_plant():
        chain = None
        with contextlib.suppress(TooLargeError):
            chain = chain_of(agent.table, one) or _drawn_chain(agent.draws, one)
        if chain is None:
            return _simulated(agent, task, sampling)
        found = long_run(chain, one)
        figures.append(found.figures)
        caveats += caveats_about(chain, found)
    loss, delay, alarm_rate = np.mean(figures, axis=0).tolist()
    means = Figures(task.with_audits(loss), delay, alarm_rate)
    return Overhead.exact(means, task.prices, list(dict.fromkeys(caveats)))


def check_sizes(agent: AgentRecord, task: Task, sampling: Sampling) -> None:
    """Refuse a countdown that is past its limit, before any work."""
    countdown = task.countdown()
    if countdown is None:
        return
    threshold = int(countdown.threshold)
    if has_chain(agent.table, task):
        try:
            return check_size(_widest_kernel(task), threshold)
        except TooLargeError as error:
            if sampling.runs is None:
                raise TooLargeError(f"{error}, or a number of runs to simulate it") from None
    if threshold > MAX_SIMULATED_THRESHOLD:
        raise TooLargeError(
            f"a countdown from {threshold:,} takes too long to settle; the limit for a simulated "
            f"overhead is {MAX_SIMULATED_THRESHOLD:,}"
        )


def fits_a_chain(task: Task, growth: float = 1) -> bool:
    """Whether any countdown is low enough for exact figures, if its chain has this `growth`."""
    countdown = task.countdown()
    if countdown is None:
        return True
    return countdown.threshold * growth <= largest_threshold(_widest_kernel(task))


def _widest_kernel(task: Task) -> SparseKernel:
    kernels = (sparse_kernel(task.mdp, plant) for plant in task.true_plants)
    return max(kernels, key=lambda each: each.cdf.size)


def has_chain(table: Policy | None, task: Task) -> bool:
    """Whether it is a table on one plant, under a lone countdown, that watches nothing else."""
    countdown = task.countdown()
    if table is None or countdown is None or not task.exact:
        return False
    if len(parts_of(task.made_detector())) > 1:
        return False
    return not table.reactive or countdown.has_statistic_of(parts_of(watched_by(table))[0])


def other_bets_notes(table: Policy | None, task: Task) -> list[str]:
    """A policy that was made for one countdown may have far more false alarms under another."""
    countdown = task.countdown()
    if table is None or countdown is None or not table._has_detector:
        return []
    own = parts_of(watched_by(table))[0]
    if not own.countdown() or countdown.has_statistic_of(own):
        return []
    return [f"it was made for other bets than these; for its own, give the detector {own.name()}"]


def chain_of(table: Policy | None, task: Task) -> Chain | None:
    """The chain of (report, balance), if there is one."""
    countdown = task.countdown()
    if table is None or countdown is None or not has_chain(table, task):
        return None
    table.check_fits(task.mdp)
    game = Game.of(task.mdp, countdown.betting(), task.true_mdp)
    return game.chain(game.mixes_of(table))


def _drawn_chain(draws: Draws | None, task: Task) -> Chain | None:
    """Likewise, for an agent that samples. It has the moves of each action that is drawn."""
    countdown = task.countdown()
    if draws is None or countdown is None or not has_chain(draws.chances, task):
        return None
    if not fits_a_chain(task, draws.chances.tables.any(axis=(0, 1)).sum() / _ROOM_FOR_DRAWS):
        return None
    game = Game.of(task.mdp, countdown.betting(), task.true_mdp)
    return game.drawn_chain(game.mixes_of(draws.chances), draws.choices)


def long_run(chain: Chain, task: Task) -> LongRun:
    """With the control loss measured from the task's optimum."""
    return chain.long_run(task.regrets(), task.run_length)


def caveats_about(chain: Chain, found: LongRun) -> list[str]:
    """What the user must know of exact figures."""
    caveats = []
    if found.n_classes > 1:
        caveats.append(
            f"a run ends up in one of {found.n_classes} sets of states that it never leaves. The "
            "figures are means over those, and one run may have quite other ones"
        )
    steps = max(_FIRST_PHASE, 5 * chain.game.threshold)
    if not chain.settles_within(found.law, steps):
        caveats.append(
            f"its first phase is long: after {steps:,} steps, a run is still far from the long run "
            "that these figures are for. They may rest on states that no run meets, as where a "
            "plant runs away in the end; simulate it for as long as you mean to run it"
        )
    return caveats


def _simulated(agent: AgentRecord, task: Task, sampling: Sampling) -> Overhead:
    windows = _windows(agent, task, sampling.checked())
    runs = len(windows.starts)
    quiet = task.but(attacker=None)
    end = int(windows.starts.max()) + windows.length
    seed, threads, progress = sampling[2:]
    collect(agent, quiet, runs, end, seed, threads, progress, windows=windows)

    halves = {name: windows.sums[name] / windows.length for name in ("cost", "balance", "alarm")}
    halves["cost"] += task.audit_loss / 2
    half_totals = overhead(halves["cost"], halves["balance"], halves["alarm"], task.prices)
    steps = runs * windows.length
    rate = intervals.rare_rate(windows.sums["alarm"].sum(axis=1) * task.size, steps * task.size)
    whole_rate = intervals.rare_rate(windows.sums["any_alarm"].sum(axis=1), steps)

    def mean_of(halves: np.ndarray) -> Estimate:
        return intervals.stratified_mean(halves.sum(axis=1), len(task.true_plants))

    # The spread of the runs says nothing of the low balances that none of them met.
    total = mean_of(half_totals)
    unseen = rate.high - intervals.mean(halves["alarm"].sum(axis=1)).high
    total = total._replace(high=total.high + task.alarm_price * max(0.0, unseen))
    return Overhead(
        total=total,
        cost=mean_of(halves["cost"]),
        delay=mean_of(halves["balance"]),
        mtbfa=rate.inverse(),
        whole_mtbfa=whole_rate.inverse(),
        runs=runs,
        horizon=windows.length,
        caveats=drift_caveats(2 * half_totals),
    )


def _windows(agent: AgentRecord, task: Task, sampling: Sampling) -> Windows:
    countdown = task.countdown()
    assert countdown is not None
    runs, horizon = _usual_size(agent, task)
    n_plants = len(task.true_plants)
    runs = n_plants * max(2, math.ceil((sampling.runs or runs) / n_plants))  # as many on each
    horizon = sampling.horizon or horizon
    starts = window_starts(int(countdown.threshold), runs, sampling.seed)
    return Windows(starts, horizon + horizon % 2, np.zeros((runs, 2), SUMS), task.exposure)


def window_starts(threshold: int, runs: int, seed: int) -> np.ndarray:
    """Each run first forgets its start. Their windows start apart, so that no period shows."""
    warm_up = max(_LEAST_WARM_UP, 5 * threshold)
    rng = np.random.default_rng([seed, 1])
    return warm_up + rng.integers(threshold * math.ceil(_LEAST_WARM_UP / threshold), size=runs)


def _usual_size(agent: AgentRecord, task: Task) -> tuple[int, int]:
    """Runs, and steps in each, that take some seconds."""
    if agent.wrappers.wrap is not None:
        return 32, 10_000
    if agent.table is None:
        runs, horizon = 256, 10_000
    else:
        runs, horizon = _TABLE_SIZE
    if task.size == 1:
        return runs, horizon
    return max(32, runs // task.size), max(1000, min(horizon, runs * horizon // 32 // task.size))


def drift_caveats(halves: np.ndarray) -> list[str]:
    """`halves[run, first or second]` has the total of each half of a window."""
    if not intervals.differs_from_zero(halves[:, 1] - halves[:, 0]):
        return []
    first, second = halves.mean(axis=0)
    return [
        f"the runs have not settled: their first halves give {first:.4g}, and their second halves "
        f"{second:.4g}. The plant or the agent changes slowly; give a longer horizon"
    ]
