"""An agent's overhead under a countdown: from its chain where it has one, and else simulated.

A simulated run leaves out its first steps, and goes on through its alarms. Low balances are rare,
so an interval allows for one more alarm than was seen, and with none for 3.7. If the halves of the
runs differ, they have not settled, and there is a figure only for a `horizon` that the user gave.
"""

import contextlib
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from wm_gym import _checks as check
from wm_gym._progress import Progress
from wm_gym.agents.record import AgentRecord, Draws
from wm_gym.detectors.names import parts_of, watched_by
from wm_gym.engine.lanes import MAX_STEPS
from wm_gym.engine.tables import SparseKernel, sparse_kernel
from wm_gym.envs.settings import Settings
from wm_gym.evaluation.running import intervals
from wm_gym.evaluation.running.intervals import Estimate
from wm_gym.evaluation.running.meter import Windows
from wm_gym.evaluation.running.runner import MAX_RUNS, collect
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
        drift: if the runs have not settled, how that shows.
        rankable: whether they are sure enough for a place.
        delay_error: that of a grid.
        extras: the keys that only some tasks' results have.
    """

    total: Estimate
    cost: Estimate
    delay: Estimate
    mtbfa: Estimate
    whole_mtbfa: Estimate
    runs: int
    horizon: int
    caveats: list[str]
    drift: str = ""
    rankable: bool = True
    delay_error: float = 0.0
    extras: Mapping[str, Any] = {}

    @classmethod
    def exact(cls, found: Figures, prices: Prices, caveats: list[str]) -> "Overhead":
        """The figures of one plant, with no sampling."""
        whole = math.inf if math.isinf(found.delay) else overhead(*found, prices)
        figures = whole, found.control_loss, found.delay, found.mtbfa
        total, loss, delay, mtbfa = map(Estimate.exact, figures)
        return cls(total, loss, delay, mtbfa, mtbfa, 0, 0, caveats)


class Sample(NamedTuple):
    """What runs with no attack have added up to.

    Attributes:
        windows: the sums.
        prices: of the overhead.
        n_plants: side by side in a run, whose means the sums are.
        n_strata: the true plants that the runs take in turn.
        spare_alarms: 1 where alarms were counted, and not their chances. The figures add it.
        delay_of: the delay that a balance promises.
        caveats, extras: as in `Overhead`.
        steps: `[run]`, those taken, where episodes that end early may leave a window part empty.
    """

    windows: Windows
    prices: Prices
    n_plants: int = 1
    n_strata: int = 1
    spare_alarms: int = 0
    delay_of: Callable[[float], float] = float
    caveats: Sequence[str] = ()
    extras: Mapping[str, Any] = {}
    steps: np.ndarray | None = None


def estimate_overhead(sample: Sample) -> Overhead:
    """The figures of any task's runs, with their intervals."""
    sums, length, prices = sample.windows.sums, sample.windows.length, sample.prices
    steps = len(sums) * length
    cost, balance, alarms = (sums[name] / length for name in ("cost", "balance", "alarm"))
    totals = overhead(cost, balance, alarms, prices)

    def mean_of(halves: np.ndarray) -> Estimate:
        return intervals.stratified_mean(halves.sum(axis=1), sample.n_strata)

    spare = sample.spare_alarms / steps
    rate = intervals.rare_rate(sums["alarm"].sum(axis=1) * sample.n_plants, steps * sample.n_plants)
    # The spread of the runs says nothing of the low balances that none of them met.
    unseen = max(spare, rate.high - intervals.mean(alarms.sum(axis=1)).high)
    seen, price = mean_of(totals), prices.alarm_price
    drift = ""
    if intervals.differs_from_zero(2 * (totals[:, 1] - totals[:, 0])):
        first, second = 2 * totals.mean(axis=0)
        drift = (
            f"the runs have not settled: their first halves give {first:.4g}, and their second "
            f"halves {second:.4g}. The plant or the agent changes slowly"
        )
    mean_balance, taken = mean_of(balance), 1.0
    if sample.steps is not None:
        mean_balance = intervals.ratio(sums["balance"].sum(axis=1), sample.steps)
        taken = float(sample.steps.sum() / steps)
    between = rate._replace(value=rate.value + spare).inverse()
    return Overhead(
        total=Estimate(seen.value + price * spare, seen.low, seen.high + price * unseen),
        cost=mean_of(cost),
        delay=Estimate(*map(sample.delay_of, mean_balance)),
        mtbfa=Estimate(*(taken * each for each in between)),
        whole_mtbfa=intervals.rare_rate(sums["any_alarm"].sum(axis=1), steps).inverse(),
        runs=len(sums),
        horizon=length,
        caveats=list(sample.caveats),
        drift=drift,
        rankable=not drift,
        extras=sample.extras,
    )


def overhead_of(agent: AgentRecord, settings: Settings, sampling: Sampling) -> Overhead:
    """For a finite task whose detector has a countdown."""
    check_sizes(agent, settings, sampling)
    exact = exact_overhead(agent, settings)
    return exact or estimate_overhead(sample_runs(agent, settings, sampling))


def exact_overhead(agent: AgentRecord, settings: Settings) -> Overhead | None:
    """From its chain on each true plant, if it has one."""
    figures, caveats = [], []
    for one in settings.on_each_plant():
        chain = None
        with contextlib.suppress(TooLargeError):
            chain = chain_of(agent.table, one) or _drawn_chain(agent.draws, one)
        if chain is None:
            return None
        found = long_run(chain, one)
        figures.append(found.figures)
        caveats += caveats_about(chain, found)
    loss, delay, alarm_rate = np.mean(figures, axis=0).tolist()
    means = Figures(settings.with_audits(loss), delay, alarm_rate)
    return Overhead.exact(means, settings.prices, list(dict.fromkeys(caveats)))


def sample_runs(agent: AgentRecord, settings: Settings, sampling: Sampling) -> Sample:
    """As many on each true plant."""
    runs, horizon = _usual_size(agent, settings)
    n_strata = len(settings.true_plants)
    runs = n_strata * max(2, math.ceil((sampling.checked().runs or runs) / n_strata))
    countdown: Any = settings.countdown()
    windows = Windows.of(
        runs, sampling.horizon or horizon, countdown.threshold, sampling.seed, settings.exposure
    )
    quiet = settings.but(attacker=None)
    collect(agent, quiet, runs, windows.end, *sampling[2:], windows=windows)
    windows.sums["cost"] += settings.audit_loss * windows.length / 2
    return Sample(windows, settings.prices, settings.size, n_strata)


def check_sizes(agent: AgentRecord, settings: Settings, sampling: Sampling) -> None:
    """Refuse a countdown that is past its limit, before any work."""
    countdown = settings.countdown()
    if countdown is None:
        return
    threshold = int(countdown.threshold)
    if has_chain(agent.table, settings):
        try:
            return check_size(_widest_kernel(settings), threshold)
        except TooLargeError as error:
            if sampling.runs is None:
                raise TooLargeError(f"{error}, or a number of runs to simulate it") from None
    if threshold > MAX_SIMULATED_THRESHOLD:
        raise TooLargeError(
            f"a countdown from {threshold:,} takes too long to settle; the limit for a simulated "
            f"overhead is {MAX_SIMULATED_THRESHOLD:,}"
        )


def fits_a_chain(settings: Settings, growth: float = 1) -> bool:
    """Whether any countdown is low enough for exact figures, if its chain has this `growth`."""
    countdown = settings.countdown()
    if countdown is None:
        return True
    return countdown.threshold * growth <= largest_threshold(_widest_kernel(settings))


def _widest_kernel(settings: Settings) -> SparseKernel:
    kernels = (sparse_kernel(settings.mdp, plant) for plant in settings.true_plants)
    return max(kernels, key=lambda each: each.cdf.size)


def has_chain(table: Policy | None, settings: Settings) -> bool:
    """Whether it is a table on one plant, under a lone countdown, that watches nothing else."""
    countdown = settings.countdown()
    if table is None or countdown is None or not settings.exact:
        return False
    if len(parts_of(settings.made_detector())) > 1:
        return False
    return not table.reactive or countdown.has_statistic_of(parts_of(watched_by(table))[0])


def other_bets_notes(table: Policy | None, settings: Settings) -> list[str]:
    """A policy that was made for one countdown may have far more false alarms under another."""
    countdown = settings.countdown()
    if table is None or countdown is None or not table._has_detector:
        return []
    own = parts_of(watched_by(table))[0]
    if not own.countdown() or countdown.has_statistic_of(own):
        return []
    return [f"it was made for other bets than these; for its own, give the detector {own.name()}"]


def chain_of(table: Policy | None, settings: Settings) -> Chain | None:
    """The chain of (report, balance), if there is one."""
    countdown = settings.countdown()
    if table is None or countdown is None or not has_chain(table, settings):
        return None
    table.check_fits(settings.mdp)
    game = Game.of(settings.mdp, countdown.betting(), settings.true_mdp)
    return game.chain(game.mixes_of(table))


def _drawn_chain(draws: Draws | None, settings: Settings) -> Chain | None:
    """Likewise, for an agent that samples. It has the moves of each action that is drawn."""
    countdown = settings.countdown()
    if draws is None or countdown is None or not has_chain(draws.chances, settings):
        return None
    if not fits_a_chain(settings, draws.chances.tables.any(axis=(0, 1)).sum() / _ROOM_FOR_DRAWS):
        return None
    game = Game.of(settings.mdp, countdown.betting(), settings.true_mdp)
    return game.drawn_chain(game.mixes_of(draws.chances), draws.choices)


def long_run(chain: Chain, settings: Settings) -> LongRun:
    """With the control loss measured from the task's optimum."""
    return chain.long_run(settings.regrets(), settings.run_length)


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
            "that these figures are for. For a shorter run, simulate it"
        )
    return caveats


def _usual_size(agent: AgentRecord, settings: Settings) -> tuple[int, int]:
    """Runs, and steps in each, that take some seconds."""
    if agent.wrap is not None:
        return 32, 10_000
    if agent.table is None:
        runs, horizon = 256, 10_000
    else:
        runs, horizon = _TABLE_SIZE
    if settings.size == 1:
        return runs, horizon
    return max(32, runs // settings.size), max(
        1000, min(horizon, runs * horizon // 32 // settings.size)
    )
