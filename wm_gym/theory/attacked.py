"""The closed loop under attack, exactly.

An *attacker* here is a table `phi[x, x', y']`, a table `phi[x, x', y, y']`, or an attacker object
that has such a table, like `wm_gym.attacks.Spoof()`. The pair of true state `x` and report `y` is
then a Markov chain, held in sparse form. The attack starts at the first step, from `y = x`.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy

from wm_gym.model.mdp import FiniteMDP
from wm_gym.model.policy import PolicyLike, stationary_table
from wm_gym.model.reports import ReportLaw
from wm_gym.theory import chains

TooLargeError = chains.TooLargeError  # earlier releases had it here
MAX_JOINT_STATES = 250_000
MAX_JOINT_ENTRIES = 20_000_000


class JointChain(NamedTuple):
    """The chain of the pairs `(states[k], reports[k])` that can occur, and where it starts."""

    matrix: chains.Matrix
    states: np.ndarray
    reports: np.ndarray
    start: np.ndarray


class Limit(NamedTuple):
    """What a detector sees in the long run.

    Attributes:
        kernel: the paper's Q, `[report, action, next report]`; 0 for a context that never occurs.
        shares: the share of time in each context, `[report, action]`. The paper's pi^{Y,A}.
        model: the honest kernel R, in the same shape as Q.
    """

    kernel: np.ndarray
    shares: np.ndarray
    model: np.ndarray

    @property
    def information_rate(self) -> float:
        """I(Q, R), in nats per step; infinite if Q allows what R rules out."""
        divergence = scipy.special.rel_entr(self.kernel, self.model).sum(axis=2)
        seen = self.shares > 0
        rate = float(self.shares[seen] @ divergence[seen])
        return rate if rate > 1e-13 else 0.0


def report_law(mdp: FiniteMDP, policy: PolicyLike, attacker: Any) -> ReportLaw:
    """The law of an attacker, in any of its forms."""
    if hasattr(attacker, "report_law"):
        return attacker.report_law(mdp, policy)
    if hasattr(attacker, "forge"):
        raise chains.AssumptionError("an attacker in Python has no table phi; simulate it instead")
    if isinstance(attacker, str):
        raise ValueError(f"give an attacker object: wm_gym.attacks.make_attacker({attacker!r})")
    law = ReportLaw.from_table(attacker)
    law.check_fits(mdp.n_states)
    return law


def state_action_kernel(mdp: FiniteMDP, policy: PolicyLike, attacker: Any = None) -> np.ndarray:
    """The paper's Lemma 1: the chain of (state, action), with the index `state * m + action`."""
    table = stationary_table(mdp, policy)
    n, m = table.shape
    _refuse("entries", (n * m) ** 2, MAX_JOINT_ENTRIES)
    next_mix = table[None]  # [x, x', a']
    if attacker is not None:
        law = report_law(mdp, table, attacker)
        if law.index.shape[2] > 1:
            raise chains.AssumptionError(
                "the attacker remembers its last report, so (state, action) is no Markov chain; "
                "use joint_chain"
            )
        next_mix = (law.rows @ table)[law.index[:, :, 0]]
    return (mdp.kernel[..., None] * next_mix[:, None]).reshape(n * m, n * m)


def joint_chain(mdp: FiniteMDP, policy: PolicyLike, attacker: Any) -> JointChain:
    """The chain of (true state, report). The paper's Z adds the action, drawn from the report."""
    table, n = stationary_table(mdp, policy), mdp.n_states
    rows, x, y, moved, index = _moves(mdp, table, attacker)
    chance: Any = sum(table[y, a] * mdp.kernel[x, a, moved] for a in range(mdp.n_actions))
    forged = rows[index].tocoo()
    move, report = forged.coords
    entries = chance[move] * forged.data, (x[move] * n + y[move], moved[move] * n + report)
    matrix = scipy.sparse.csr_array(entries, shape=(n * n, n * n))
    matrix.eliminate_zeros()

    start = np.diag(mdp.start).ravel()
    distance = scipy.sparse.csgraph.dijkstra(
        matrix, indices=np.flatnonzero(start), unweighted=True, min_only=True
    )
    kept = np.flatnonzero(distance < math.inf)
    return JointChain(matrix[kept][:, kept], kept // n, kept % n, start[kept])


def attacked_cost(
    mdp: FiniteMDP, policy: PolicyLike, attacker: Any, discount: float | None = None
) -> float:
    """The average cost under an attack that is never stopped, or the discounted J(gamma, phi)."""
    table = stationary_table(mdp, policy)
    joint = joint_chain(mdp, table, attacker)
    cost = (mdp.cost[joint.states] * table[joint.reports]).sum(axis=1)
    if discount is None:
        return float(chains.long_run_distribution(joint.matrix, joint.start) @ cost)
    return float(joint.start @ chains.discounted_total(joint.matrix, cost, discount))


def limit(mdp: FiniteMDP, policy: PolicyLike, attacker: Any, *, full: bool = True) -> Limit:
    """The limit of the detector's estimates, in the contexts of `glr-full`, or else of `glr`."""
    table, (n, m) = stationary_table(mdp, policy), mdp.cost.shape
    joint = joint_chain(mdp, table, attacker)
    pairs = np.zeros((n, n))
    pairs[joint.states, joint.reports] = chains.long_run_distribution(joint.matrix, joint.start)
    rows, x, y, moved, index = _moves(mdp, table, attacker)
    flow = np.zeros((n, m, n))
    for a in range(m):
        weights = pairs[x, y] * table[y, a] * mdp.kernel[x, a, moved]
        by_row = scipy.sparse.csr_array((weights, (y, index)), shape=(n, rows.shape[0]))
        flow[:, a] = (by_row @ rows).toarray()
    labels, model = mdp.watched(full)
    groups = labels[:, None] == np.arange(len(model))
    flow = np.tensordot(groups.T, flow @ groups, 1)
    shares = flow.sum(axis=2)
    return Limit(flow / np.where(shares > 0, shares, 1)[..., None], shares, model)


def information_rate(
    mdp: FiniteMDP, policy: PolicyLike, attacker: Any, *, full: bool = True
) -> float:
    """I(Q, R): the rate at which a GLR statistic grows under the attack."""
    return limit(mdp, policy, attacker, full=full).information_rate


def _moves(mdp: FiniteMDP, table: np.ndarray, attacker: Any) -> tuple[Any, ...]:
    """The attacker's sparse rows, and each possible `(x, y, x')` with its row."""
    n = mdp.n_states
    _refuse("states", n * n, MAX_JOINT_STATES)
    law = report_law(mdp, table, attacker)
    x, moved = np.nonzero(mdp.kernel.any(axis=1))
    _refuse("entries", n * len(x) * np.count_nonzero(law.rows, axis=1).max(), MAX_JOINT_ENTRIES)
    x, y, moved = np.repeat(x, n), np.tile(np.arange(n), len(x)), np.repeat(moved, n)
    index = np.broadcast_to(law.index, (n, n, n))[x, moved, y]
    return scipy.sparse.csr_array(law.rows), x, y, moved, index


def _refuse(what: str, count: int, most: int) -> None:
    if count > most:
        raise chains.TooLargeError(
            f"the joint chain would have up to {count:,} {what}, and the limit is {most:,}; "
            "simulate instead"
        )
