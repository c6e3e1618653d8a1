"""The paper's Section IV: what a watermark does to the discounted cost.

The paper's lemma and theorem hold when cost depends on the state alone. When it depends on the
action too, as on the sensing node, the change in the step's own cost adds a term. Both versions
are given.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from wm_gym.model.mdp import FiniteMDP
from wm_gym.model.policy import PolicyLike, stationary_table, watermark
from wm_gym.theory.chains import discounted_total, stationary_distribution
from wm_gym.theory.costs import step_cost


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
