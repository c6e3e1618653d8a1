"""How fast a watermark exposes a blind attacker.

With `G(y, y') = prod_a R(y' | y, a) ** u_a` for the policy's mix `u` at `y`, one step's evidence
is `-log sum_y' G(y, y')`. An attacker can also steer its reports to states with little evidence;
the least rate that it can leave is `-log rho`, where `rho` is the Perron root of `G`.

To see that, let `v` be the Perron vector, and `Q* = G v(y') / (rho v(y))`. The coin is independent
of a blind report. So for reports from any `Q`, the mean of `log Q / R` at `y` is

    KL(Q || Q*) - log rho + E[log v(y')] - log v(y).

The last two terms cancel along a path. `stealth` draws from `Q*`, and `minimax` adds up
`log Q* / R`. Its *allowance* is the most that one step can add, plus the range of `log v`.
"""

import math
import warnings
from typing import NamedTuple

import numpy as np
import scipy

from wm_gym import _checks as check
from wm_gym.engine.tables import make_menu, sparse_kernel
from wm_gym.model.mdp import FiniteMDP
from wm_gym.model.policy import PolicyLike, stationary_table
from wm_gym.theory.chains import reachable
from wm_gym.theory.costs import average_cost, occupancy

_LARGE_ALLOWANCE = 16.0  # nats: about twice a usual threshold


class Certificate(NamedTuple):
    """The certified rate, the Perron vector `v`, and the forger's kernel `G v / (rho v)`."""

    rate: float
    vector: np.ndarray
    kernel: np.ndarray


def forgery(mdp: FiniteMDP, policy: PolicyLike) -> tuple[np.ndarray, np.ndarray]:
    """The kernel `g = G / Z`, and each state's evidence `-log Z`."""
    plant = sparse_kernel(mdp)
    menu = make_menu(plant, stationary_table(mdp, policy))
    g = np.zeros((mdp.n_states, mdp.n_states))
    np.put_along_axis(g, plant.successors, np.exp(menu.log_forgery), axis=1)
    return g, menu.evidence


def step_evidence(mdp: FiniteMDP, policy: PolicyLike) -> np.ndarray:
    """Each state's evidence, in nats. Infinite where no report suits every mixed action."""
    return forgery(mdp, policy)[1]


def evidence_rate(mdp: FiniteMDP, policy: PolicyLike) -> float:
    """The long-run mean of evidence, with no attack."""
    shares = occupancy(mdp, policy)
    return float(shares[shares > 0] @ step_evidence(mdp, policy)[shares > 0])


def objective(mdp: FiniteMDP, policy: PolicyLike, weight: float = 5.0) -> float:
    """`average cost - weight * evidence rate`, on which agents are graded. Lower is better."""
    weight = check.number("weight", weight, 0)
    return average_cost(mdp, policy) - (weight * evidence_rate(mdp, policy) if weight else 0.0)


def certified_rate(mdp: FiniteMDP, policy: PolicyLike) -> float:
    """The least information rate that any blind attacker can leave, in nats per step.

    Under `minimax` no such attacker lasts longer than `(threshold + allowance) / rate` on average.
    The allowance is a few nats on most plants, and a warning gives it where it is large.
    """
    if caveat := rate_caveat(mdp, policy):
        warnings.warn(caveat, stacklevel=2)
    return certificate(mdp, policy).rate


def delay_allowance(mdp: FiniteMDP, policy: PolicyLike) -> float:
    """The most that one step can add to the `minimax` statistic, plus the range of `log v`.

    It is infinite if a report is possible under one applied action and not under another.
    """
    table = stationary_table(mdp, policy)
    applied = ((table > 0) & in_reach(mdp)[:, None])[:, :, None]
    possible = mdp.kernel > 0
    reportable = (applied & possible).any(axis=1, keepdims=True)
    if (applied & reportable & ~possible).any():
        return math.inf
    moves = applied & possible
    found = certificate(mdp, table)
    forged = np.broadcast_to(found.kernel[:, None], moves.shape)[moves]
    jump = np.log(np.maximum(forged, 1e-300) / mdp.kernel[moves]).max()
    return float(jump + np.ptp(np.log(found.vector[in_reach(mdp)])))


def rate_caveat(mdp: FiniteMDP, policy: PolicyLike) -> str | None:
    """Why `threshold / certified rate` is no guide to this policy's delay, if it is none."""
    allowance = delay_allowance(mdp, policy)
    if math.isinf(allowance):
        return (
            "the certified rate bounds no delay here: some report is possible under only some of "
            "the actions that are mixed, and a forger can risk it until another is applied. "
            "Use exploit"
        )
    if allowance > _LARGE_ALLOWANCE:
        return (
            f"the certified rate bounds the delay here only as (threshold + {allowance:.0f}) / "
            "rate. Use exploit"
        )
    return None


def certificate(mdp: FiniteMDP, policy: PolicyLike) -> Certificate:
    """The certified rate, and the attacker that attains it."""
    g, nats = forgery(mdp, policy)
    root, vector = perron(g * (np.exp(-nats) * in_reach(mdp))[:, None])
    steered = g * vector
    rate = max(0.0, -math.log(root)) if root > 0 else math.inf
    return Certificate(
        0.0 if rate < 1e-12 else rate, vector, steered / steered.sum(axis=1, keepdims=True)
    )


def in_reach(mdp: FiniteMDP) -> np.ndarray:
    """The states that a forger can report without a move that the plant could never make."""
    return reachable(mdp.kernel.max(axis=1), mdp.start)


def perron(matrix: np.ndarray) -> tuple[float, np.ndarray]:
    """The Perron root of a substochastic matrix, and a positive `v` with `G v <= rho v`.

    A general eigensolver loses the root on long queues, where `v` spans many orders of magnitude.
    Noda's iteration rescales by `v` at each step, and its estimate is always an upper bound on the
    root, so the rate that comes from it is never overstated.
    """
    graph = scipy.sparse.csr_array(matrix > 0)
    count, _ = scipy.sparse.csgraph.connected_components(graph, connection="strong")
    acyclic = count == len(matrix) and not matrix.diagonal().any()
    vector, root = np.ones(len(matrix)), math.inf
    for _ in range(0 if acyclic else 500):
        scaled = matrix * vector / vector[:, None]
        previous, root = root, float(scaled.sum(axis=1).max())
        if previous - root < 1e-15:
            break
        shifted = (root + 1e-12) * np.eye(len(matrix)) - scaled
        vector = vector * abs(np.linalg.solve(shifted, np.ones(len(matrix))))
        vector = np.maximum(vector / vector.max(), 1e-290)
    return 0.0 if acyclic else root, vector
