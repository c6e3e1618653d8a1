"""The paper's bounds, with their `1 + o(1)` factors left out, and its slopes of the cost.

Its lemma and theorem on the discounted cost hold when cost depends on the state alone. When it
depends on the action too, as on the sensing node, the step's own cost adds a term. Both versions
are given.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.typing import ArrayLike

from wm_gym import _checks as check
from wm_gym.model.mdp import FiniteMDP
from wm_gym.model.policy import PolicyLike, stationary_table, watermark
from wm_gym.theory.attacked import joint_chain, limit, report_law, state_action_kernel
from wm_gym.theory.chains import (
    AssumptionError,
    Matrix,
    TooLargeError,
    discounted_total,
    period,
    stationary_distribution,
)
from wm_gym.theory.costs import step_cost

MAX_DOEBLIN_STATES = 2500


class Doeblin(NamedTuple):
    """After `steps` steps from any state, the chain's law is at least `mass * measure`.

    These are the paper's m, lambda and psi.
    """

    steps: int
    mass: float
    measure: np.ndarray


class AttackConstants(NamedTuple):
    """The Doeblin constants of the loop under attack, and the masses that the lemmas derive.

    `extended_mass` is the paper's lambda', for (state, action, report) after `steps + 1` steps.
    `pair_mass` is its lambda_1, for two such triples in a row after `steps + 2`.
    """

    steps: int
    mass: float
    extended_mass: float
    pair_mass: float


def doeblin(chain: Matrix, steps: int | None = None) -> Doeblin:
    """The largest mass for `steps`; by default for the power of two that is best for the bounds."""
    if chain.shape[0] > MAX_DOEBLIN_STATES:
        raise TooLargeError(
            f"Doeblin constants need dense powers of the chain, which has {chain.shape[0]:,} "
            f"states; the limit is {MAX_DOEBLIN_STATES:,}"
        )
    if (cycle := period(chain)) > 1:
        raise AssumptionError(f"the chain is periodic, with period {cycle}: no Doeblin constants")
    power = chain if isinstance(chain, np.ndarray) else chain.toarray()
    if steps is not None:
        return _overlap(np.linalg.matrix_power(power, check.integer("steps", steps, 1)), steps)
    best, count = _overlap(power, 1), 1
    while (2 * count + 2) * best.mass < best.steps + 2 and count < 2**40:  # a mass is at most 1
        power, count = power @ power, 2 * count
        best = max(best, _overlap(power, count), key=lambda each: each.mass / (each.steps + 2))
    if best.mass == 0:
        raise AssumptionError("the chain mixes too slowly for its Doeblin mass to be computed")
    return best


def attack_constants(mdp: FiniteMDP, policy: PolicyLike, attacker: Any) -> AttackConstants:
    """The constants of the paper's appendix.

    They start from the chain of (state, action). For an attacker that remembers its last report
    that is no Markov chain, and the chain of (state, report) takes its place.
    """
    table = stationary_table(mdp, policy)
    law = report_law(mdp, table, attacker)
    if law.index.shape[2] > 1:
        steps, mass, _ = doeblin(joint_chain(mdp, table, attacker).matrix)
    else:
        steps, mass, _ = doeblin(state_action_kernel(mdp, table, attacker))
    kernel, gamma, phi = (float(each[each > 0].min()) for each in (mdp.kernel, table, law.rows))
    return AttackConstants(steps, mass, mass * gamma * phi, mass * kernel * (gamma * phi) ** 2)


def hoeffding_bound(n: int, epsilon: float, norm: float, constants: AttackConstants) -> float:
    """A bound on the chance that a sum of `n` terms is `n * epsilon` or more from its mean.

    Each term is a function of two successive triples, at most `norm` in size. The bound is 1 where
    the lemma says nothing.
    """
    check.integer("n", n, 1)
    mu = _spread(check.number("norm", norm, 1e-300), constants)
    if n * check.number("epsilon", epsilon, 0) <= mu:
        return 1.0
    return min(1.0, 2 * math.exp(-2 * (n * epsilon / mu - 1) ** 2 / n))


def false_alarm_bound(threshold: float, min_samples: int, nonzeros: int) -> float:
    """The paper's lower bound on the MTBFA, reading its `2k!!` as `(2k)!!`.

    `nonzeros` is its v: the number of positive entries of the watched chain's transition matrix.
    """
    c = check.number("threshold", threshold, 0)
    k = np.arange(max(1, check.integer("nonzeros", nonzeros, 1) // 2))
    log_u = scipy.special.logsumexp(scipy.special.xlogy(k, c / 2) - scipy.special.gammaln(k + 1))
    growth = math.exp(min(700.0, c / 4 - log_u / 2))
    return check.integer("min_samples", min_samples, 1) - 1 + 2 * math.sqrt(2) / 3 * growth


def delay_bound(
    mdp: FiniteMDP,
    policy: PolicyLike,
    attacker: Any,
    threshold: float = 15.0,
    min_samples: int = 10,
    *,
    full: bool = True,
) -> float:
    """The paper's upper bound on the mean delay, `max(M, (c + alpha) / I(Q, R))`."""
    check.number("threshold", threshold, 0)
    check.integer("min_samples", min_samples, 1)
    seen = limit(mdp, policy, attacker, full=full)
    differ = ((seen.kernel > 0) != (seen.model > 0)) & (seen.shares > 0)[..., None]
    if differ.any():
        y, a, outcome = np.argwhere(differ)[0]
        raise AssumptionError(
            f"the supports of Q and R differ: from {y} under action {a}, only one allows {outcome}"
        )
    if seen.information_rate == 0:
        raise AssumptionError("I(Q, R) is 0: the attack leaves no trace, so no delay is bounded")
    occurs = seen.kernel > 0
    norm = float(abs(np.log(seen.kernel[occurs] / seen.model[occurs])).max())
    alpha = _spread(norm, attack_constants(mdp, policy, attacker))
    return max(float(min_samples), (threshold + alpha) / seen.information_rate)


def _overlap(power: np.ndarray, steps: int) -> Doeblin:
    shared = power.min(axis=0)
    return Doeblin(steps, min(1.0, float(shared.sum())), shared / (shared.sum() or 1))


def _spread(norm: float, constants: AttackConstants) -> float:
    """The paper's mu, which its main theorem calls alpha."""
    return (
        2 * (constants.steps + 2) * norm / constants.pair_mass if constants.pair_mass else math.inf
    )


class Versions(NamedTuple):
    """A result for each start state: as the paper prints it, and with the omitted term."""

    printed: np.ndarray
    full: np.ndarray


def potential(mdp: FiniteMDP, policy: PolicyLike, discount: float) -> np.ndarray:
    """The alpha-potential in the paper's matrix form, `(I - alpha L + alpha e pi)^-1 h`.

    It is the discounted sum of `h - average cost`, plus the average cost. The constant drops out
    of the lemma and the theorem.
    """
    table = stationary_table(mdp, policy)
    chain = mdp.chain(table)
    return discounted_total(chain - stationary_distribution(chain), step_cost(mdp, table), discount)


def performance_difference(
    mdp: FiniteMDP, policy: PolicyLike, other: PolicyLike, discount: float
) -> Versions:
    """The discounted cost of `other` less that of `policy`, by the paper's lemma."""
    before, after = stationary_table(mdp, policy), stationary_table(mdp, other)
    return _effect(mdp, before, after - before, mdp.chain(after), discount)


def control_loss_slope(
    mdp: FiniteMDP, policy: PolicyLike, discount: float, nu: ArrayLike | None = None
) -> Versions:
    """The derivative in beta, at 0, of the discounted cost of `policy.watermarked(beta, nu)`.

    As printed it is `alpha B g`; in full, `alpha B g + (I - alpha L)^-1 (h_nu - h_gamma)`.
    """
    table = stationary_table(mdp, policy)
    return _effect(mdp, table, watermark(table, 1.0, nu) - table, mdp.chain(table), discount)


def _effect(
    mdp: FiniteMDP, table: np.ndarray, change: np.ndarray, chain: np.ndarray, discount: float
) -> Versions:
    moves = discount * mdp.chain(change) @ potential(mdp, table, discount)
    printed = discounted_total(chain, moves, discount)
    return Versions(printed, printed + discounted_total(chain, step_cost(mdp, change), discount))
