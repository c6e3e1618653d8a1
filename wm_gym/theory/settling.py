"""Whether a loop with no attack has one rate of false alarms, which a chain's figures need."""

import math
from typing import NamedTuple

import numpy as np

from wm_gym._defaults import MAX_MTBFA
from wm_gym.theory.chains import AssumptionError, reachable, recurrent_classes, settles_within
from wm_gym.theory.grid import Loop
from wm_gym.theory.solvers import mean_law, time_between
from wm_gym.theory.worst_attacker import QuietChain

# By how much two rates may differ, in the logarithm.
SAME_RATE = 0.05
_NEAR_RATE = 0.25
_SETTLING_STEPS = (64, 8192)  # the least and the most that a plant is given
_EARLY_STEPS = 500  # on average
_NEVER = 10 * MAX_MTBFA  # longer times to a false alarm are not told apart


def settles(chain: QuietChain) -> bool:
    """Whether the plant forgets its start long before the first false alarm."""
    loop = chain.grid.loop
    steps = int(np.clip(chain.mtbfa / 10, *_SETTLING_STEPS))
    tables = [loop.mixes[0]]
    if len(loop.mixes) > 1:
        tables.append(loop.mixes.mean(axis=0))
    mdp = loop.true_mdp
    return all(settles_within(mdp.chain(table), mdp.start, steps) for table in tables)


def first_phase_effect(chain: QuietChain) -> float:
    """How far the time to the first false alarm is from the MTBFA, in the logarithm."""
    if settles(chain):
        return 0.0
    long_run = min(chain.mtbfa, _NEVER)
    first = min(chain.first_false_alarm(), _NEVER)
    return abs(math.log(first / long_run))


def first_and_later(chain: QuietChain) -> str:
    """The two times to a false alarm, in words."""
    return (
        f"the first false alarm comes after {chain.first_false_alarm():,.0f} steps, and later ones "
        f"are {chain.mtbfa:,.0f} apart"
    )


class EarlyRun(NamedTuple):
    """A reactive loop's first steps. They are unlike the long run if a level holds the statistic.

    Attributes:
        mtbfa: in those steps, or in a run of about the long-run MTBFA if that gives less.
        share_elsewhere: of that time, how much is in other levels than in the long run.
        long_run_mtbfa: the chain's.
    """

    mtbfa: float
    share_elsewhere: float
    long_run_mtbfa: float

    @classmethod
    def of(cls, chain: QuietChain) -> "EarlyRun":
        """From the plant's start."""
        grid = chain.grid
        moves = grid.matrix(grid.honest, restart=True)
        longer = float(np.clip(chain.mtbfa, _EARLY_STEPS, MAX_MTBFA))
        mean, longer_mean = (
            mean_law(moves, grid.start(), steps, chain.shares) for steps in (_EARLY_STEPS, longer)
        )
        alarms = grid.mean(grid.honest, grid.alarms)
        mtbfa = time_between(float(max(mean @ alarms, longer_mean @ alarms)))
        by_point = (mean - chain.shares).reshape(-1, len(grid.points)).sum(axis=0)
        by_level = np.bincount(grid.levels, by_point)
        return cls(mtbfa, abs(by_level).sum() / 2, chain.mtbfa)

    @property
    def caveat(self) -> str | None:
        """What to say if false alarms are over twice as frequent at first as in the long run."""
        if self.mtbfa >= min(self.long_run_mtbfa, _NEVER) / 2:
            return None
        return (
            "the MTBFA holds in the long run alone; at first false alarms are "
            f"{self.mtbfa:,.0f} steps apart"
        )


def check_one_class(loop: Loop) -> None:
    """Refuse a loop whose runs can end in several recurrent classes."""
    links = loop.true_mdp.chain(loop.mixes.mean(axis=0))
    met = reachable(links, loop.true_mdp.start)
    count = len(recurrent_classes(links[met][:, met]))
    if count > 1:
        raise AssumptionError(
            f"a run ends in one of {count} recurrent classes, each with its own rate of false "
            "alarms, so the chain has no one MTBFA; simulate instead"
        )


def check_one_rate(chain: QuietChain) -> None:
    """The long-run rate of false alarms must be the one that a run meets from its start."""
    effect = first_phase_effect(chain)
    if effect > SAME_RATE:
        check_one_class(chain.grid.loop)
    if effect > _NEAR_RATE:
        raise AssumptionError(
            "a chain's figures need a plant that soon forgets its start, and this one has a long "
            f"first phase: {first_and_later(chain)}; simulate instead"
        )
