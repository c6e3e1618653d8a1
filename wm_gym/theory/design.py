"""Stationary watermarks that are optimal for a price, a certified rate or a loss budget.

For a price on evidence, `cost - weight * evidence rate` is an average-cost MDP over mixed actions,
and policy iteration finds its global optimum.

A policy certifies the rate `r` exactly when some `z` has, at every state,

    log sum_y' G(y, y') exp z(y') <= z(y) - r.

That set is convex in the policy and `z`, but the average cost is not, so the
designs for a rate or a budget are local optima, found by SLSQP. Each one's rate is then certified
afresh, so the guarantee never rests on the optimiser.

`log Z(u) = logsumexp_y' (u @ log R(y' | y, .))` is convex in the mix `u`, so the best mix at each
state is a small convex problem. Where one action can reach a state and another can't, evidence
jumps as soon as both are mixed, and no best mix exists. There the missing probability counts as
`exp(LOG_FLOOR)`. That evidence is continuous and never more than the true one, so what is designed
with it keeps its promise.
"""

import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy

from wm_gym import _checks as check
from wm_gym._progress import shows_progress
from wm_gym.engine.tables import sparse_kernel
from wm_gym.model.mdp import FiniteMDP
from wm_gym.model.policy import Policy
from wm_gym.theory.chains import TooLargeError, gain_and_bias, long_run_distribution
from wm_gym.theory.costs import advantages, average_cost, control_loss, iterate_policy, solve
from wm_gym.theory.rates import certificate, evidence_rate, in_reach, perron, rate_caveat

MAX_VARIABLES = 2100
LEAST_LOSS = 1e-12  # of a design that spends its budget
_ORDER = 300  # a gap between two regrets that starts a new order of magnitude
_MARGIN = 1e-7  # what the optimiser may miss a constraint by


class Design(NamedTuple):
    """A policy with its exact figures. `optimum` is "global" or "local".

    Where actions reach different states, `certified_rate` is a rate of information alone, and may
    bound no delay.
    """

    policy: Policy
    average_cost: float
    control_loss: float
    evidence_rate: float
    certified_rate: float
    optimum: str

    @property
    def figures(self) -> dict[str, Any]:
        """Everything but the policy."""
        return dict(list(self._asdict().items())[1:])


def design_for_weight(mdp: FiniteMDP, weight: float) -> Design:
    """The policy with the least `average cost - weight * evidence rate`.

    The optimum is global if at each state all actions can reach the same states.
    """
    weight, mixer = check.number("weight", weight, 0, 1e15), Mixer(mdp)
    best = iterate_policy(
        mdp,
        solve(mdp).policy.probabilities,
        lambda q: mixer.best(q, weight),
        lambda table: weight * mixer.evidence(table),
    )
    return _graded(mdp, best.policy.probabilities, mixer.exact or weight == 0)


def design_for_rate(mdp: FiniteMDP, rate: float) -> Design:
    """The cheapest policy found whose certified rate is at least `rate`."""
    return _with_caveat(mdp, _cheapest(mdp, check.number("the certified rate", rate, 0)))


def design_for_loss(mdp: FiniteMDP, loss: float) -> Design:
    """The policy with the highest certified rate found whose control loss is at most `loss`."""
    return _with_caveat(mdp, strongest_within(mdp, check.number("the loss budget", loss, 0)))


def strongest_within(mdp: FiniteMDP, loss: float) -> Design:
    """`design_for_loss`, with no warning."""
    free = design_for_weight(mdp, 0)
    found = [free._replace(optimum="local")]
    for program in _programs(mdp):
        found += [_graded(mdp, program.solve(start, None, loss)) for start in program.starts(free)]
    valid = [each for each in found if each.control_loss <= loss]
    return max(valid, key=lambda each: each.certified_rate)


def _cheapest(mdp: FiniteMDP, rate: float) -> Design:
    free = design_for_weight(mdp, 0)
    if free.certified_rate >= rate:
        return free
    programs = _programs(mdp)
    strongest = _graded(mdp, programs[-1].solve(programs[-1].uniform, None, None))
    if strongest.certified_rate < rate:
        raise ValueError(
            f"no policy was found that certifies the rate {rate:g}; the most on this plant is "
            f"{strongest.certified_rate:.6g}"
        )
    found = []
    for program in programs:
        found += [_graded(mdp, program.solve(start, rate, None)) for start in program.starts(free)]
    valid = [each for each in (*found, strongest) if each.certified_rate >= rate]
    return min(valid, key=lambda each: each.control_loss)


def _with_caveat(mdp: FiniteMDP, design: Design) -> Design:
    if caveat := rate_caveat(mdp, design.policy):
        warnings.warn(caveat, stacklevel=3)
    return design


@shows_progress
def frontier(
    mdp: FiniteMDP, points: int = 16, progress: Callable[[float], None] | None = None
) -> list[Design]:
    """Designs for certified rates from 0 to near the most that the plant allows."""
    check.integer("points", points, 2, 1000)
    program = _programs(mdp)[-1]
    most = program.smooth_rate(program.solve(program.uniform, None, None))
    designs = []
    for k in range(points):
        designs.append(
            design_for_rate(mdp, 0.99 * most * math.sin(math.pi / 2 * k / (points - 1)) ** 2)
        )
        if progress is not None:
            progress((k + 1) / points)
    return designs


def _graded(mdp: FiniteMDP, table: np.ndarray, is_global: bool = False) -> Design:
    cost, loss, evidence = (f(mdp, table) for f in (average_cost, control_loss, evidence_rate))
    rate = certificate(mdp, table).rate
    optimum = "global" if is_global else "local"
    return Design(Policy(table, plant=mdp), cost, loss, evidence, rate, optimum)


def _programs(mdp: FiniteMDP) -> list["_Program"]:
    """One for each order of magnitude of the actions' regrets, since SLSQP can't span them all.

    Each rules out the actions of the higher orders. The last one allows all.
    """
    if mdp.cost.size > MAX_VARIABLES:
        raise TooLargeError(
            f"a design for a certified rate takes at most {MAX_VARIABLES:,} pairs of state and "
            f"action, and this plant has {mdp.cost.size:,}; design for a weight instead"
        )
    optimum = solve(mdp)
    regret = advantages(mdp, optimum)
    rounding = 1e-14 * (abs(mdp.cost).max() + abs(optimum.values).max())
    sizes = np.sort(abs(regret)[abs(regret) > rounding])
    if not len(sizes):
        return [_Program(mdp, regret, 1.0, math.inf)]
    orders = np.split(sizes, 1 + np.flatnonzero(sizes[1:] > _ORDER * sizes[:-1]))
    return [_Program(mdp, regret, float(np.median(order)), order[-1]) for order in orders]


class _Program:
    """The variables are the table without its last column, then `z`, then the rate.

    Its cost is the control loss, in units of `scale`. Actions whose regret is above `most` get a
    cost that is only large, and are left out of the result.
    """

    def __init__(self, mdp: FiniteMDP, regret: np.ndarray, scale: float, most: float) -> None:
        self._mdp, self._mixer = mdp, Mixer(mdp)
        self._scale = scale
        self._ruled_out = regret > most
        self._regret = np.where(self._ruled_out, 100 * most, regret) / scale
        self._live = in_reach(mdp)
        self._n, self._m = mdp.cost.shape
        self._free = self._n * (self._m - 1)
        self.uniform = np.full(mdp.cost.shape, 1 / self._m)

    def starts(self, free: Design) -> list[np.ndarray]:
        """Where the search begins. A large plant gets one start only."""
        near_optimum = 0.8 * free.policy.probabilities + 0.2 * self.uniform
        starts = [near_optimum, self.uniform] if self.uniform.size <= 200 else [near_optimum]
        return [self._allowed(start) for start in starts]

    def smooth_rate(self, table: np.ndarray) -> float:
        """The certified rate by the mixer's evidence, which is finite."""
        totals, forgery, _ = self._mixer.terms(table)
        root, _ = perron(self._dense(forgery) * (np.exp(totals) * self._live)[:, None])
        return max(0.0, -math.log(root))

    def solve(self, start: np.ndarray, rate: float | None, loss: float | None) -> np.ndarray:
        """The least loss at `rate`; or with no rate, the highest one at up to `loss`."""
        n, free = self._n, self._free
        z = np.log(certificate(self._mdp, start).vector).clip(-30) * self._mixer.exact
        x = np.concatenate([start[:, :-1].ravel(), z, [rate or 0.0]])
        constraints: list[Any] = [{"type": "ineq", "fun": self._slack, "jac": self._slack_jacobian}]
        if self._m > 2:
            sums = np.hstack([np.kron(np.eye(n), np.ones(self._m - 1)), np.zeros((n, n + 1))])
            constraints.append(
                {"type": "ineq", "fun": lambda x: 1 - sums @ x, "jac": lambda x: -sums}
            )
        if loss is not None:
            most_cost = loss / self._scale
            constraints.append(
                {
                    "type": "ineq",
                    "fun": lambda x: most_cost - _MARGIN - self._cost(x)[0],
                    "jac": lambda x: -self._cost(x)[1],
                }
            )
        downhill = np.append(np.zeros(len(x) - 1), -1.0)
        least_rate = None if rate is None else rate + _MARGIN
        result = scipy.optimize.minimize(
            (lambda x: (-x[-1], downhill)) if rate is None else self._cost,
            x,
            jac=True,
            method="SLSQP",
            bounds=[(0, 1)] * free + [(None, None)] * n + [(least_rate, None)],
            constraints=constraints,
            options={"maxiter": 600, "ftol": 1e-9},
        )
        table = self._table(result.x) if np.isfinite(result.x).all() else start
        return self._allowed(np.where(table < 1e-9, 0.0, table))

    def _allowed(self, table: np.ndarray) -> np.ndarray:
        table = np.where(self._ruled_out, 0.0, table)
        table = np.where(table.any(axis=1, keepdims=True), table, ~self._ruled_out)
        return table / table.sum(axis=1, keepdims=True)

    def _table(self, x: np.ndarray) -> np.ndarray:
        most = x[: self._free].reshape(self._n, self._m - 1)
        return np.column_stack([most, 1 - most.sum(axis=1)])

    def _cost(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """The loss, and its gradient by the policy gradient theorem."""
        mdp, table = self._mdp, self._table(x).clip(1e-10)
        table /= table.sum(axis=1, keepdims=True)
        chain = mdp.chain(table)
        gain, bias = gain_and_bias(chain, (table * self._regret).sum(axis=1))
        q = long_run_distribution(chain, mdp.start)[:, None] * (self._regret + mdp.kernel @ bias)
        return float(mdp.start @ gain), np.append(q[:, :-1] - q[:, -1:], np.zeros(self._n + 1))

    def _slack(self, x: np.ndarray) -> np.ndarray:
        z = x[self._free : -1]
        return (z - x[-1] - self._mixer.terms(self._table(x), z)[0])[self._live]

    def _slack_jacobian(self, x: np.ndarray) -> np.ndarray:
        n = self._n
        _, forgery, slope = self._mixer.terms(self._table(x), x[self._free : -1])
        by_mix = np.eye(n)[:, :, None] * (slope[:, -1:] - slope[:, :-1])
        return np.hstack(
            [by_mix.reshape(n, self._free), np.eye(n) - self._dense(forgery), -np.ones((n, 1))]
        )[self._live]

    def _dense(self, by_slot: np.ndarray) -> np.ndarray:
        matrix = np.zeros((self._n, self._n))
        np.put_along_axis(matrix, self._mixer.successors, by_slot, axis=1)
        return matrix


LOG_FLOOR = -10.0


class Mixer:
    """Evidence as a smooth function of the policy's table, for all states at once.

    Attributes:
        exact: whether this evidence is the true one, as all actions share their supports.
    """

    def __init__(self, mdp: FiniteMDP) -> None:
        plant = sparse_kernel(mdp)
        possible = plant.log_kernel > -np.inf
        used = possible.any(axis=1)
        self.exact = bool((possible.all(axis=1) == used).all())
        self.successors = plant.successors.astype(int)
        self._logs = np.where(possible, plant.log_kernel, LOG_FLOOR)
        self._padding = np.where(used, 0.0, -np.inf)

    def terms(
        self, table: np.ndarray, log_vector: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each state's `log sum G v`, its forgery `G v / sum` by slot, and the gradient in `u`."""
        logs = np.einsum("xa,xas->xs", table, self._logs) + self._padding
        if log_vector is not None:
            logs += log_vector[self.successors]
        top = logs.max(axis=1, keepdims=True)
        forgery = np.exp(logs - top)
        total = forgery.sum(axis=1, keepdims=True)
        forgery /= total
        return (top + np.log(total))[:, 0], forgery, np.einsum("xas,xs->xa", self._logs, forgery)

    def evidence(self, table: np.ndarray) -> np.ndarray:
        """Each state's evidence."""
        return -self.terms(table)[0]

    def best(self, q: np.ndarray, weight: float) -> np.ndarray:
        """Each state's minimiser of `u @ q - weight * evidence(u)`; an infinite `q` is avoided."""
        table, widths = np.zeros(q.shape), (self._padding == 0).sum(axis=1)
        for width in np.unique(widths):
            alike = widths == width
            table[alike] = _minimise(self._logs[alike, :, :width], q[alike], weight)
        return table


def _minimise(logs: np.ndarray, q: np.ndarray, weight: float) -> np.ndarray:
    """Each round moves probability from the worst action in use to the best, as far as pays."""
    table, states = np.eye(q.shape[1])[q.argmin(axis=1)], np.arange(len(q))
    for _ in range(100 * q.shape[1]):
        mixes, own, k = table[states], logs[states], np.arange(len(states))
        mean = np.einsum("xa,xas->xs", mixes, own)
        slope = q[states] + weight * np.einsum("xas,xs->xa", own, _softmax(mean))
        worst, best = np.where(mixes > 0, slope, -np.inf).argmax(axis=1), slope.argmin(axis=1)
        k = k[slope[k, worst] - slope[k, best] > 1e-9 * weight]
        if not len(k):
            break
        states, worst, best = states[k], worst[k], best[k]
        rise = q[states, best] - q[states, worst]
        step = _step(mean[k], own[k, best] - own[k, worst], rise, weight, mixes[k, worst])
        table[states, worst] -= step
        table[states, best] += step
    return table


def _step(
    mean: np.ndarray, shift: np.ndarray, rise: np.ndarray, weight: float, most: np.ndarray
) -> np.ndarray:
    """The `t` up to `most` with the least `t * rise + weight * logsumexp(mean + t * shift)`."""

    def falling(t: np.ndarray) -> np.ndarray:
        return rise + weight * (_softmax(mean + t[:, None] * shift) * shift).sum(axis=1) < 0

    low, high = np.where(falling(most), most, 0.0), most
    for _ in range(40):
        middle = (low + high) / 2
        further = falling(middle)
        low, high = np.where(further, middle, low), np.where(further, high, middle)
    return low


def _softmax(logs: np.ndarray) -> np.ndarray:
    weights = np.exp(logs - logs.max(axis=1, keepdims=True))
    return weights / weights.sum(axis=1, keepdims=True)
