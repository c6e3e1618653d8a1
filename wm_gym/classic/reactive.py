"""Policies that react to suspicion, by dynamic programming over (state, statistic).

The `watermark` statistic is put on a grid, and a move that lands between two points is shared
between them. That gives two Markov chains for one policy: the honest loop, whose average cost is
the control loss, and the loop under `spoof`, whose time to the alarm is the delay. The design
minimises `loss + price * delay`. At each state and level of the statistic it compares candidate
mixes by the two chains' values, weighted by how often each chain is there. A search on the price
then spends the loss budget, and the threshold follows the false-alarm target.

The result is a local optimum, and its figures are the grid's: benchmark it to measure them.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy

from wm_gym import _checks as check
from wm_gym._defaults import MTBFA
from wm_gym.classic.grid.exploitation import QuietChain
from wm_gym.classic.grid.settling import check_one_rate
from wm_gym.classic.grid.statistic import Loop
from wm_gym.engine.tables import make_menu, sparse_kernel
from wm_gym.model.mdp import FiniteMDP
from wm_gym.model.policy import Policy
from wm_gym.theory.chains import AssumptionError, TooLargeError
from wm_gym.theory.costs import advantages, occupancy, solve
from wm_gym.theory.design import LEAST_LOSS
from wm_gym.theory.mixing import Mixer

STEP = 0.08
# Levels change halfway between two points of the grid.
CUTS = STEP * (np.array([0, 1, 3, 5, 7, 9, 12, 15, 19, 25, 33, 45]) + 0.5)
MAX_MOVES = 4_000_000
_FORGETTING = 1e-9  # a trace of discount, which makes both chains' equations regular


class ReactiveDesign(NamedTuple):
    """A reactive policy, with the grid's estimates of its figures against `spoof`."""

    policy: Policy
    control_loss: float
    mean_delay: float
    threshold: float

    @property
    def figures(self) -> dict[str, Any]:
        """The estimates, named as such."""
        estimates = list(self._asdict().items())[1:]
        return {f"estimated_{name}": value for name, value in estimates} | {"optimum": "local"}


def design_reactive(
    mdp: FiniteMDP,
    loss: float,
    mtbfa: float = MTBFA,
    progress: Callable[[float], None] | None = None,
) -> ReactiveDesign:
    """The reactive policy with the least delay found, for a loss budget and an MTBFA."""
    loss = check.number("the loss budget", loss, LEAST_LOSS)
    mtbfa = check.number("mtbfa", mtbfa, 100, 1e9)
    grid = _Grid(mdp, math.log(mtbfa))
    tables = np.repeat(grid.candidates[[grid.gentle]], len(CUTS) + 1, axis=0)
    threshold, price, low, high = math.log(mtbfa) - 3, loss / 50, 0.0, math.inf
    if grid.evaluate(tables, threshold).delay > mtbfa:  # with no watermark there is no way downhill
        tables = 0.95 * tables + 0.05 / mdp.n_actions
    best, rounds = None, 11
    for k in range(rounds):
        tables, found = _improve(grid, tables, threshold, price)
        threshold += math.log(mtbfa * max(found.alarm_rate, 1 / mtbfa / 20))
        threshold = min(max(threshold, STEP), math.log(mtbfa))
        found = grid.evaluate(tables, threshold)
        if found.loss <= loss and (best is None or found.delay < best.mean_delay):
            first, *others = tables
            policy = Policy(first, list(zip(CUTS.round(6), others, strict=True)), plant=mdp)
            best = ReactiveDesign(policy, found.loss, found.delay, threshold)
        low, high = (price, high) if found.loss <= loss else (low, price)
        price = (
            math.sqrt(low * high) if 0 < low < high < math.inf else price * (3 if low else 1 / 3)
        )
        if progress is not None:
            progress((k + 1) / rounds)
    if best is None or best.mean_delay > mtbfa / 2:
        raise AssumptionError(f"no policy was found that detects spoofing at a loss of {loss:g}")
    cells = max(16, math.ceil(best.threshold / STEP))
    check_one_rate(QuietChain.of(Loop.of(mdp, best.policy), best.threshold, cells))
    return best


class _Evaluation(NamedTuple):
    """Both chains under one policy. Arrays are `[state, point]`."""

    loss: float
    delay: float
    alarm_rate: float
    shares: np.ndarray  # of time, in the honest loop
    bias: np.ndarray
    visits: np.ndarray  # under attack, before the alarm
    time_left: np.ndarray


class _Grid:
    """The candidate mixes, and the moves of (state, statistic) under them."""

    def __init__(self, mdp: FiniteMDP, most_threshold: float) -> None:
        plant, m = sparse_kernel(mdp), mdp.n_actions
        if (moves := int(plant.cdf.size * most_threshold / STEP)) > MAX_MOVES:
            raise TooLargeError(
                f"a reactive design needs {moves:,} moves on its grid; the limit is {MAX_MOVES:,}"
            )
        optimum, mixer = solve(mdp), Mixer(mdp)
        self._regret = advantages(mdp, optimum)
        plain = optimum.policy.probabilities
        usual = occupancy(mdp, 0.9 * plain + 0.1 / m)
        # Half the attacks come at the start, and half later. A design for the first alone would
        # spend its budget on the start state.
        self._start = (mdp.start + usual) / 2

        scale = float(usual @ np.ptp(self._regret, axis=1)) or 1.0
        priced = [mixer.best(self._regret, scale * w) for w in np.geomspace(0.1, 100, 12)]
        blends = [
            (1 - t) * plain + t * np.eye(m)[np.argsort(plain, axis=1)[:, other]]
            for other in range(m - 1)
            for t in np.linspace(0, 1, max(5, 32 // (m - 1)) + 1)[1:] ** 1.5
        ]
        self.candidates = np.stack([*priced, plain, *blends])  # [candidate, state, action]
        self.gentle = 3

        self._plant = plant
        self._kernel, self._successors = np.exp(plant.log_kernel), plant.successors.astype(int)

    def evaluate(self, tables: np.ndarray, threshold: float) -> _Evaluation:
        """Solve both chains for the policy `tables[level, state, action]`."""
        honest, forged, lower, upper, weight, alarm, regret = self._moves(tables, threshold)
        size, shape = regret.size, regret.shape
        sources = np.broadcast_to(np.arange(size).reshape(*shape, 1, 1), lower.shape).ravel()
        cells = np.tile(sources, 2), np.append(lower, upper)

        def factors(chance: np.ndarray) -> scipy.sparse.linalg.SuperLU:
            entries = np.append(chance * (1 - weight), chance * weight) * (1 - _FORGETTING)
            chain = scipy.sparse.csc_array((entries, cells), shape=(size, size))
            chain.eliminate_zeros()
            return scipy.sparse.linalg.splu(scipy.sparse.eye_array(size, format="csc") - chain)

        start = np.zeros(shape)
        start[:, 0] = self._start
        quiet, attacked = factors(honest), factors(forged * ~alarm)
        shares = quiet.solve(start.ravel(), "T").reshape(shape)
        shares /= shares.sum()
        loss = float((shares * regret).sum())
        visits = attacked.solve(start.ravel(), "T").reshape(shape)
        return _Evaluation(
            loss=loss,
            delay=float(visits.sum()),
            alarm_rate=float((shares * (honest * alarm).sum(axis=(2, 3))).sum()),
            shares=shares,
            bias=quiet.solve((regret - loss).ravel()).reshape(shape),
            visits=visits,
            time_left=attacked.solve(np.ones(size)).reshape(shape),
        )

    def scores(self, now: _Evaluation, threshold: float, price: float) -> np.ndarray:
        """To first order, `loss + price * delay` with each `[candidate, level, state]` in use."""
        in_level = _levels(threshold) == np.arange(len(CUTS) + 1)[:, None]
        bias, time_left, scores = now.bias.ravel(), now.time_left.ravel(), []
        for candidate in self.candidates:
            honest, forged, lower, upper, weight, alarm, regret = self._moves(
                candidate[None], threshold
            )
            cost = honest * (bias[lower] + weight * (bias[upper] - bias[lower]))
            time = (
                forged
                * ~alarm
                * (time_left[lower] + weight * (time_left[upper] - time_left[lower]))
            )
            score = now.shares * (regret + cost.sum(axis=(2, 3)))
            scores.append(in_level @ (score + price * now.visits * time.sum(axis=(2, 3))).T)
        return np.array(scores)

    def _moves(self, tables: np.ndarray, threshold: float) -> tuple[np.ndarray, ...]:
        """Arrays `[state, point, action, slot]`, and last each `[state, point]`'s regret."""
        log_g = make_menu(self._plant, tables).log_forgery.reshape(*tables.shape[:2], 1, -1)
        with np.errstate(invalid="ignore"):
            jumps = np.where(self._kernel > 0, log_g - self._plant.log_kernel, np.inf)
        points = len(_levels(threshold))
        levels = _levels(threshold) if len(tables) > 1 else [0]
        mixes, jumps = tables[levels].swapaxes(0, 1), jumps[levels].swapaxes(0, 1) / STEP
        honest = mixes[..., None] * self._kernel[:, None]
        forged = mixes[..., None] * honest.sum(axis=2, keepdims=True)
        landing = np.maximum(np.arange(points)[:, None, None] + jumps, 0)
        alarm = landing > threshold / STEP
        landing[alarm] = 0
        below = landing.astype(int)
        lower = self._successors[:, None, None] * points + below
        regret = (mixes * self._regret[:, None]).sum(axis=2)
        return honest, forged, lower, lower + 1, landing - below, alarm, regret


def _levels(threshold: float) -> np.ndarray:
    """The level of each point of the grid, which ends just past the threshold."""
    return np.searchsorted(CUTS, STEP * np.arange(int(threshold / STEP) + 2))


def _improve(
    grid: _Grid, tables: np.ndarray, threshold: float, price: float
) -> tuple[np.ndarray, _Evaluation]:
    """Move towards the best candidates, by steps that really lower the objective."""
    now, step = grid.evaluate(tables, threshold), 0.5
    for _ in range(8):
        value = now.loss + price * now.delay
        best = grid.candidates[
            grid.scores(now, threshold, price).argmin(axis=0), np.arange(tables.shape[1])
        ]
        while step > 0.03:
            trial = tables + step * (best - tables)
            found = grid.evaluate(trial, threshold)
            if found.loss + price * found.delay < value:
                tables, now = trial, found
                break
            step /= 2
        if now.loss + price * now.delay > 0.999 * value:
            break
    return tables, now
