"""A watermark and a detector that hold against the worst blind attacker.

The design lowers the worst attacker's late delay on the chain of (report, statistic), by gradient
descent on the logits of the mixes and the logs of the tilts. Both are given at a few knots of the
statistic, and interpolated to the levels, so that little changes from one level to the next.

Four vectors follow the parameters, each by a few sweeps per step: the honest law `shares`, the
attacker's `values`, its `visits`, and the honest loop's `bias` for the Lagrangian

    late worst delay + price * control loss + toll * rate of false alarms.

They give the gradient. The price is steered to spend the loss budget, and the threshold to meet
the MTBFA; the toll is what the threshold is worth. The attacker's max is soft, and hardens slowly.

A design can exploit its own grid, so its figures come from one that is three times finer. A
hiding place can also be narrower than a cell, and open at once when a move crosses a change of
level. So several stages of the descent are graded, and the best that a still finer grid confirms is
the result.
"""

import copy
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy

from wm_gym import _checks as check
from wm_gym._defaults import CELLS, MAX_MTBFA, MTBFA
from wm_gym._progress import shows_progress
from wm_gym.model.mdp import FiniteMDP
from wm_gym.model.policy import Policy
from wm_gym.theory.chains import AssumptionError
from wm_gym.theory.costs import advantages, control_loss, solve
from wm_gym.theory.design import LEAST_LOSS, strongest_within
from wm_gym.theory.grid import MAX_MOVES, Grid, Loop, check_size, tilted_forgery
from wm_gym.theory.rates import certificate
from wm_gym.theory.settling import check_one_rate
from wm_gym.theory.solvers import dot
from wm_gym.theory.worst_attacker import QuietChain, calibrated, delays

DESIGN_CELLS = CELLS // 3
STEPS = 2000
# In steps of the design's grid. The levels cover its lower half, where a policy has a choice.
_CUTS = np.unique((DESIGN_CELLS / 2 * np.linspace(0, 1, 20) ** 1.7).round()) + 0.5
_KNOTS = _CUTS[-1] * np.linspace(0, 1, 9) ** 2
_SWEEPS = 25
_RATES = (0.02, 0.004)  # a tilt must move by far less than the statistic's drift


class RobustDesign(NamedTuple):
    """A policy with its tilts, and its figures under the `tilted` detector."""

    policy: Policy
    threshold: float
    control_loss: float
    worst_delay: float
    late_worst_delay: float

    @property
    def figures(self) -> dict[str, Any]:
        """Everything but the policy, and the grid that the figures come from."""
        return dict(list(self._asdict().items())[1:]) | {"cells": CELLS, "optimum": "local"}


@shows_progress
def design_robust(
    mdp: FiniteMDP,
    loss: float,
    mtbfa: float = MTBFA,
    progress: Callable[[float], None] | None = None,
    *,
    steps: int = STEPS,
) -> RobustDesign:
    """The policy and tilts with the least late worst delay found, for a loss and an MTBFA."""
    loss = check.number("the loss budget", loss, LEAST_LOSS)
    mtbfa = check.number("mtbfa", mtbfa, 100, MAX_MTBFA)
    steps, report = check.integer("steps", steps, 1), progress or (lambda share: None)
    check_size(Loop.of(mdp, solve(mdp).policy), CELLS + 2 * len(_CUTS))
    report(0.0)
    descent = _Descent(mdp, 0.998 * loss, mtbfa)
    candidates, kept, pace = [descent.policy()], copy.deepcopy(descent), 1.0
    for t in range(steps):
        done = t / steps
        descent.step(softness=0.5 * 0.2**done, pace=pace * min(1, (t + 1) / 30, 2.01 - 2 * done))
        # Where an attacker can hide for ever there is no gradient, and so no way back but this.
        if not descent.delay < 2 * kept.delay:
            descent, pace = copy.deepcopy(kept), pace / 2
        elif t % 50 == 0 and descent.delay < 1.05 * kept.delay:
            kept = copy.deepcopy(descent)
        if done > 0.5 and (t + 1) % math.ceil(steps / 10) == 0:
            candidates.append(descent.policy())
        report(0.85 * done)

    found = filter(None, (_graded(mdp, each, loss, mtbfa) for each in candidates))
    for design in sorted(found, key=lambda each: each.late_worst_delay):
        loop = Loop.of(mdp, design.policy, design.policy)
        cells = min(4 * CELLS, MAX_MOVES // loop.plant.cdf.size - 2 * len(_CUTS))
        quiet = QuietChain.of(loop, design.threshold, cells)
        if delays(quiet).late_worst < 1.03 * design.late_worst_delay:
            check_one_rate(quiet)
            report(1.0)
            return design
    raise AssumptionError(f"no policy was found that exposes every attacker at a loss of {loss:g}")


@shows_progress
def robust_frontier(
    mdp: FiniteMDP,
    mtbfa: float = MTBFA,
    progress: Callable[[float], None] | None = None,
    *,
    steps: int = STEPS,
) -> list[RobustDesign]:
    """Designs for five losses, from half to twice what a uniform beta of 0.02 and of 0.05 costs."""
    low, high = (control_loss(mdp, solve(mdp).policy.watermarked(beta)) for beta in (0.02, 0.05))
    report, designs = progress or (lambda share: None), []
    for k, loss in enumerate(np.geomspace(max(low / 2, 1e-6), max(2 * high, 1e-5), 5)):
        own = functools.partial(lambda k, share: report((k + share) / 5), k)
        designs.append(design_robust(mdp, float(f"{loss:.2g}"), mtbfa, own, steps=steps))
    return designs


def _graded(mdp: FiniteMDP, policy: Policy, loss: float, mtbfa: float) -> RobustDesign | None:
    """On the fine grid, after moving the mixes toward the optimum until they are within budget."""
    plain = solve(mdp).policy.probabilities
    for _ in range(20):
        if (quiet := calibrated(Loop.of(mdp, policy, policy), mtbfa, CELLS)) is None:
            return None
        if (spent := quiet.control_loss) <= 0.9995 * loss:  # `exploit` rounds otherwise
            found = delays(quiet)
            return RobustDesign(policy, quiet.grid.threshold, spent, found.worst, found.late_worst)
        policy.tables = plain + 0.999 * loss / spent * (policy.tables - plain)
    return None


def _first_mixes(mdp: FiniteMDP, regret: np.ndarray, loss: float) -> np.ndarray:
    """A certified design with a little of every action, and far less of one that is forbidden."""
    affordable = 1000 * loss
    weights = (affordable / np.maximum(regret, affordable)) ** 2
    certified = strongest_within(mdp, 0.6 * loss).policy.probabilities
    return 0.99 * certified + 0.01 * weights / weights.sum(axis=1, keepdims=True)


class _Descent:
    """The parameters, the vectors that follow them, and Adam's moments."""

    def __init__(self, mdp: FiniteMDP, loss: float, mtbfa: float) -> None:
        regret = advantages(mdp, solve(mdp))
        start = _first_mixes(mdp, regret, loss)
        self._base, self._loss, self._mtbfa = Loop.of(mdp, Policy(start)), loss, mtbfa
        self._regret = regret[:, None, :, None]
        log_tilts = np.log(certificate(mdp, start).vector[self._base.plant.successors])
        self._parameters = [np.stack([each] * len(_KNOTS)) for each in (np.log(start), log_tilts)]
        self._moments = [np.zeros((2, *each.shape)) for each in self._parameters]
        middles = np.append(0, (_CUTS + np.append(_CUTS[1:], _CUTS[-1])) / 2)
        self._spread = np.array([np.interp(middles, _KNOTS, k) for k in np.eye(len(_KNOTS))]).T
        self._threshold, self._count = math.log(mtbfa) / 2, 0
        if (quiet := calibrated(self._loop(), mtbfa, DESIGN_CELLS)) is None:
            raise AssumptionError(
                "no watermark has false alarms here: its evidence is 0, or infinite"
            )
        self._threshold = quiet.grid.threshold
        quiet = QuietChain.of(self._loop(), self._threshold, DESIGN_CELLS)
        self._shares, self._values = quiet.shares, delays(quiet).values.clip(max=10_000)
        self._visits, self._bias = np.zeros((2, quiet.grid.size))
        self.delay, self._price = math.inf, 0.2 * (dot(self._shares, self._values)) / loss

    def policy(self) -> Policy:
        """The parameters as a policy."""
        loop, log_tilts = self._loop(), np.tensordot(self._spread, self._parameters[1], 1)
        mdp, successors = loop.mdp, loop.plant.successors[None].astype(int)
        tilts = np.zeros((len(loop.mixes), mdp.n_states, mdp.n_states))
        log_tilts = np.where(loop.plant.log_kernel.max(axis=1) > -np.inf, log_tilts, -np.inf)
        np.put_along_axis(tilts, successors, scipy.special.softmax(log_tilts, axis=2), axis=2)
        levels = list(zip(loop.cuts, loop.mixes[1:], strict=True))
        return Policy(loop.mixes[0], levels, tilts=tilts, plant=mdp)

    def step(self, softness: float, pace: float) -> None:
        """One step of the descent, and of the price and the threshold."""
        grid = Grid(self._loop(), self._threshold, DESIGN_CELLS)
        sweeps, honest = _SWEEPS if self._count else 20 * _SWEEPS, grid.honest
        chain = grid.matrix(honest, restart=True)
        self._shares = shares = _swept(chain.T, self._shares, 0.0, sweeps)
        regret, alarms = grid.mean(grid.mixes, self._regret), grid.mean(honest, grid.alarms)
        overspent, rate = dot(shares, regret) / self._loss - 1, max(dot(shares, alarms), 1e-300)

        ahead = (grid.mixes * grid.after(self._values)).sum(axis=2, keepdims=True)
        possible = grid.kernel.any(axis=2, keepdims=True)
        reports = scipy.special.softmax(np.where(possible, ahead / softness, -np.inf), axis=3)
        attacked = grid.matrix(grid.mixes * reports, restart=False)
        reward = 1 + softness * scipy.special.entr(reports).sum(axis=(2, 3)).ravel()
        self._values = _swept(attacked, self._values, reward, sweeps)
        # Some attacks start anywhere, so that no state is left to drift into a hiding place.
        self._visits = _swept(attacked.T, self._visits, shares + 0.05 / grid.size, sweeps)
        self.delay = float(dot(shares, self._values))

        often, usual = (x.reshape(*grid.mixes.shape[:2], 1, 1) for x in (self._visits, shares))
        by_jump = often * grid.mixes * reports * grid.slopes(self._values)
        toll = -(by_jump * (grid.alarms > 0)).sum() / rate
        price = self._price * math.exp(np.clip(3 * overspent, -1, 1))
        cost = self._values + price * regret + toll * alarms
        self._bias = _swept(
            chain, self._bias - dot(shares, self._bias), cost - dot(shares, cost), sweeps
        )
        time, bias = grid.after(self._values), grid.after(self._bias, alarm=toll)
        by_jump += usual * honest * grid.slopes(self._bias, alarm=toll)
        by_mix = often * reports * time + usual * grid.kernel * (bias + price * self._regret)
        self._descend(grid, by_mix.sum(axis=3), by_jump.sum(axis=2), pace)

        self._price *= math.exp(0.03 * np.clip(overspent, -0.5, 0.5))
        self._threshold += 0.05 * np.clip(math.log(rate * self._mtbfa), -1, 1)
        self._threshold = max(self._threshold, 0.05)

    def _loop(self) -> Loop:
        logits, log_tilts = (np.tensordot(self._spread, each, 1) for each in self._parameters)
        mixes, cuts = scipy.special.softmax(logits, axis=2), _CUTS / (DESIGN_CELLS - 0.5)
        log_q = tilted_forgery(self._base.plant, mixes, log_tilts)
        return self._base._replace(cuts=cuts * self._threshold, mixes=mixes, log_q=log_q)

    def _descend(self, grid: Grid, by_mix: np.ndarray, by_log_q: np.ndarray, pace: float) -> None:
        """From gradients by `[state, point]`, through the two softmaxes, to a step of Adam."""
        loop, in_level = grid.loop, grid.levels == np.arange(len(self._spread))[:, None]
        by_mix, by_log_q = (np.einsum("lk,ykx->lyx", in_level, x) for x in (by_mix, by_log_q))
        by_tilt = by_log_q - np.exp(loop.log_q) * by_log_q.sum(axis=2, keepdims=True)
        by_mix += np.einsum("lys,yas->lya", by_tilt, np.nan_to_num(loop.plant.log_kernel, neginf=0))
        by_logit = loop.mixes * (by_mix - (loop.mixes * by_mix).sum(axis=2, keepdims=True))
        self._count += 1
        for k, by_level in enumerate((by_logit, by_tilt)):
            gradient, (mean, square) = np.tensordot(self._spread.T, by_level, 1), self._moments[k]
            mean += 0.1 * (gradient - mean)
            square += 0.01 * (gradient**2 - square)
            size = np.sqrt(square / (1 - 0.99**self._count)) + 1e-6 * self.delay
            self._parameters[k] -= pace * _RATES[k] * mean / size


def _swept(matrix: Any, vector: np.ndarray, source: Any, sweeps: int) -> np.ndarray:
    for _ in range(sweeps):
        vector = source + matrix @ vector
    return vector
