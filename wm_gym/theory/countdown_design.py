"""The policy with the least overhead under a countdown, and the best bets to go with it.

With no attack, (report, balance) is a finite MDP. Policy iteration solves it: find the cost of
going on from each state, then choose the mixes, and if they are free the stakes, that are best
against those costs.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from wm_gym._content import remembered
from wm_gym._defaults import ALARM_PRICE, BALANCE, BOLDNESS, DELAY_PRICE, DOUBT, STRENGTHS
from wm_gym._progress import shows_progress
from wm_gym.engine.tables import sparse_kernel
from wm_gym.model.mdp import FiniteMDP
from wm_gym.model.policy import TASK_NOTE, Policy, PolicyLike, discrete_mixes, stationary_table
from wm_gym.theory.bets import Betting, doubted
from wm_gym.theory.chains import AssumptionError
from wm_gym.theory.costs import advantages, solve
from wm_gym.theory.countdown import (
    DEFAULT_PRICES,
    Game,
    LongRun,
    Prices,
    check_size,
    largest_threshold,
    overhead,
)
from wm_gym.theory.solvers import relative_values

_ITERATIONS = 1000
_SETTLED = 1e-5  # the most that a relative value still changes
_TIE = 1e-10  # of mixes that are this close, the first is taken, whatever the rounding
_FIRST_THRESHOLD = 64
_LAST_THRESHOLD = 1000
_RARE = 1e-4  # the share of the steps
_WORTHWHILE = 1e-4  # the least fall of the overhead, for which the threshold doubles


class CountdownDesign(NamedTuple):
    """A policy, which names its countdown, and its exact figures on the model.

    For a plant that was fitted to a log they are no promise; `trust` has what the log supports.
    """

    policy: Policy
    overhead: float
    control_loss: float
    delay: float
    longest_delay: int
    mtbfa: float

    @property
    def figures(self) -> dict[str, float]:
        """All but the policy, by name."""
        return dict(zip(self._fields[1:], self[1:], strict=True))


class _Plan(NamedTuple):
    betting: Betting
    mixes: np.ndarray  # [state, balance - 1, action]
    long_run: LongRun  # on the kernel that it was planned on
    prices: Prices

    @property
    def overhead(self) -> float:
        return overhead(*self.long_run.figures, self.prices)


@shows_progress
def design_countdown(
    mdp: FiniteMDP,
    threshold: int = BALANCE,
    boldness: float = BOLDNESS,
    doubt: float = DOUBT,
    *,
    strengths: Sequence[float] = STRENGTHS,
    delay_price: float = DELAY_PRICE,
    alarm_price: float = ALARM_PRICE,
) -> CountdownDesign:
    """The policy with the least overhead under this countdown. The optimum is global.

    Args:
        mdp: the plant.
        threshold, boldness, doubt: the countdown's options.
        strengths: those of the environment's discrete actions, which the policy chooses from.
        delay_price, alarm_price: those of the overhead. The policy keeps them.
    """
    prices = Prices.checked(delay_price, alarm_price)
    return best_policy(mdp, Betting(threshold, boldness, doubt), strengths, prices)


@shows_progress
def best_policy(
    mdp: FiniteMDP, betting: Betting, strengths: Sequence[float], prices: Prices = DEFAULT_PRICES
) -> CountdownDesign:
    """`design_countdown`, for any bets."""
    plan = _best_plan(mdp, betting, strengths, mdp, prices)
    return _design(mdp, plan, advantages(mdp, solve(mdp)))


def least_overhead(
    mdp: FiniteMDP, betting: Betting, strengths: Sequence[float], truth: FiniteMDP, prices: Prices
) -> float:
    """That of the best policy for the plant `truth`, if the bets follow the model `mdp`."""
    return _best_plan(mdp, betting, strengths, truth, prices).overhead


def _best_plan(
    mdp: FiniteMDP, betting: Betting, strengths: Sequence[float], truth: FiniteMDP, prices: Prices
) -> _Plan:
    game = Game.of(mdp, betting, truth)
    regret = advantages(truth, solve(truth))
    options = _discrete_options(mdp, strengths)
    return _iterate(lambda values: (betting, game), options, regret, game.threshold, prices)


@shows_progress
def design_best_bets(
    mdp: FiniteMDP,
    policy: PolicyLike | None = None,
    threshold: int | None = None,
    doubt: float = DOUBT,
    *,
    strengths: Sequence[float] = STRENGTHS,
    delay_price: float = DELAY_PRICE,
    alarm_price: float = ALARM_PRICE,
) -> CountdownDesign:
    """The policy and the stakes that have the least overhead together.

    Args:
        mdp: the plant.
        policy: a stationary one, whose mixes are kept. Only the stakes are then chosen.
        threshold: the largest balance. By default it grows while that pays, up to 1,000.
        doubt: the plan expects this share of the moves to be any that some action has. With 0, a
            move that the applied action can't explain is an alarm. The figures have no such doubt.
        strengths, delay_price, alarm_price: as for `design_countdown`.
    """
    prices = Prices.checked(delay_price, alarm_price)
    plant = sparse_kernel(mdp)
    largest = min(_LAST_THRESHOLD, largest_threshold(plant))
    first = max(1, min(_FIRST_THRESHOLD, largest)) if threshold is None else threshold
    check_size(plant, Betting(first, doubt=doubt).threshold)
    options = _discrete_options(mdp, strengths)
    if policy is not None:
        options = stationary_table(mdp, policy)[None]
    regret = advantages(mdp, solve(mdp))

    def plan_at(top: int) -> _Plan:
        game = Game.of(mdp, Betting(top))._replace(kernel=doubted(plant, doubt))

        def best_bets(values: np.ndarray) -> tuple[Betting, Game]:
            betting = Betting(top, doubt=doubt, worth=_worth(values, prices))
            return betting, game._replace(bets=betting.bets(plant))

        return _iterate(best_bets, options, regret, game.threshold, prices)

    plan = plan_at(first)
    if threshold is not None:
        return _design(mdp, plan, regret)
    if plan.long_run.figures.mtbfa < 1.01 * first:
        raise AssumptionError(
            "there is nothing to bet on, so any countdown just runs out: in the long run the "
            "policy mixes no actions, the reports don't tell them apart, or mixing costs more than "
            f"the false alarms at {prices.alarm_price:,g} each"
        )
    while _wanted(plan) == plan.betting.threshold < largest:
        higher = plan_at(min(largest, 2 * plan.betting.threshold))
        if plan.overhead - higher.overhead < _WORTHWHILE:
            break
        plan = higher
    if _wanted(plan) < plan.betting.threshold:
        plan = plan_at(_wanted(plan))
    return _design(mdp, plan, regret)


def _wanted(plan: _Plan) -> int:
    """The highest balance that the plan does not throw away, but for very rare states."""
    shares = plan.long_run.law.reshape(-1, plan.betting.threshold).sum(axis=0)
    return int(np.flatnonzero(shares > _RARE).max()) + 1


def _discrete_options(mdp: FiniteMDP, strengths: Sequence[float]) -> np.ndarray:
    """`[option, state, action]`."""
    mixes = discrete_mixes(mdp.n_actions, strengths)
    return np.broadcast_to(mixes[:, None], (len(mixes), *mdp.cost.shape))


def _worth(values: np.ndarray, prices: Prices) -> np.ndarray:
    """The values with a column for the balance 0: an alarm, and then any balance."""
    values = values - values.min()
    return np.column_stack([prices.alarm_price + values.min(axis=1), values])


def _iterate(
    game_for: Callable[[np.ndarray], tuple[Betting, Game]],
    options: np.ndarray,
    regret: np.ndarray,
    threshold: int,
    prices: Prices,
) -> _Plan:
    """Policy iteration. `game_for(values)` gives the bets that go with relative values."""
    states = np.arange(len(regret))[:, None]
    # A first guess that fears low balances, so that even the first policy has a watermark.
    values = np.tile(prices.alarm_price / np.arange(2.0, threshold + 2), (len(regret), 1))
    for _ in range(_ITERATIONS):
        betting, game = game_for(values)
        outlooks = []
        for table in options:
            matrix, costs = _step(game, table[:, None].repeat(threshold, axis=1), regret, prices)
            outlooks.append(costs + matrix @ values.ravel())
        best = np.array(outlooks) <= np.min(outlooks, axis=0) + _TIE
        mixes = options[best.argmax(axis=0).reshape(values.shape), states]
        matrix, costs = _step(game, mixes, regret, prices)
        found = relative_values(matrix, costs, values.ravel())
        change = np.ptp(found - values.ravel())
        values = found.reshape(values.shape)
        if change < _SETTLED + 1e-12 * abs(found).max():
            return _Plan(betting, mixes, game.chain(mixes).long_run(regret), prices)
    raise AssumptionError("policy iteration did not settle: the plant is too badly conditioned")


def _step(
    game: Game, mixes: np.ndarray, regret: np.ndarray, prices: Prices
) -> tuple[Any, np.ndarray]:
    """The transition matrix, and each state's cost for one step."""
    chain = game.chain(mixes)
    matrix, alarm_chances = chain.moves()
    return matrix, overhead(chain.regrets(regret), game.balances, alarm_chances, prices)


def _design(mdp: FiniteMDP, plan: _Plan, regret: np.ndarray) -> CountdownDesign:
    """The plan as a policy, with figures that are computed afresh from that."""
    tables = plan.mixes.swapaxes(0, 1)[::-1]  # by statistic
    changes = np.flatnonzero(np.diff(tables, axis=0).any(axis=(1, 2)))
    policy = plan.betting.policy(changes + 0.5, tables[np.append(0, changes + 1)])
    policy.plant = mdp
    if keywords := plan.prices.keywords():
        policy.notes[TASK_NOTE] = keywords
    game = Game.of(mdp, plan.betting)
    figures = game.chain(game.mixes_of(policy)).long_run(regret).figures
    total = overhead(*figures, plan.prices)
    return CountdownDesign(
        policy, total, figures.control_loss, figures.delay, game.threshold, figures.mtbfa
    )


_FLIPS = 0.2
# Any potential keeps the mean reward, so a balance past these limits counts as full.
_MOST_SOLVED = 500
_MOST_MOVES = 1_000_000


@remembered(last=16)
def alarm_potentials(mdp: FiniteMDP, control: Policy, betting: Betting) -> np.ndarray:
    """`[balance]`: how many more alarms follow it than a full one, in the mean over the states.

    It is for one simple rule, `control` with 20% of flips, and knows nothing of the best watermark.
    The balance 0 is an alarm and then a full one: so 1.
    """
    top = min(betting.threshold, _MOST_SOLVED, _MOST_MOVES // sparse_kernel(mdp).cdf.size)
    potentials = np.zeros(betting.threshold + 1)
    potentials[0] = 1.0
    if top > 1:
        game = Game.of(mdp, dataclasses.replace(betting, threshold=top))
        moves, alarm_chances = game.chain(game.mixes_of(control.watermarked(_FLIPS))).moves()
        values = np.zeros(len(alarm_chances))
        for _ in range(3):  # each round is a thousand times as exact
            values = relative_values(moves, alarm_chances, values)
        by_balance = values.reshape(-1, top).mean(axis=0)
        potentials[1 : top + 1] = by_balance - by_balance[-1]
    return potentials
