"""Chains whose chances are too small for a linear solver, by taking out one state at a time.

This is the method of Grassmann, Taksar and Heyman. It never subtracts, so it loses no digits.
"""

from typing import Any

import numpy as np

from wm_gym.theory.errors import AssumptionError, TooLargeError

MAX_STATES = 3000


def balance_by_reduction(chain: np.ndarray) -> np.ndarray:
    """The stationary distribution, if every state can reach state 0."""
    moves = _dense_copy(chain)
    leaving = np.ones(len(moves))
    for state in range(len(moves) - 1, 0, -1):
        leaving[state] = _checked(moves[state, :state].sum())
        onward = moves[state, :state] / leaving[state]
        moves[:state, :state] += np.outer(moves[:state, state], onward)
    shares = np.zeros(len(moves))
    shares[0] = 1
    for state in range(1, len(moves)):
        shares[state] = shares[:state] @ moves[:state, state]
        shares[:state] *= leaving[state]  # a division could overflow
        shares /= _checked(shares.sum())
    return shares


def exits_by_reduction(chain: Any, transient: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """`[start, state]`: where runs first leave the `transient` states, from laws over those."""
    moves = _dense_copy(chain)[transient]
    laws = np.zeros((len(starts), chain.shape[0]))
    laws[:, transient] = starts
    rows = np.vstack([moves, laws])
    for row, state in enumerate(transient):
        rows[row, state] = 0
        later = rows[row + 1 :]
        later += np.outer(later[:, state], rows[row] / _checked(rows[row].sum()))
        later[:, state] = 0
    return rows[len(transient) :]


def _dense_copy(chain: Any) -> np.ndarray:
    if chain.shape[0] > MAX_STATES:
        raise TooLargeError(
            f"the chain all but splits in two, and such a one may have {MAX_STATES:,} states; it "
            f"has {chain.shape[0]:,}"
        )
    return np.array(chain if isinstance(chain, np.ndarray) else chain.toarray(), float)


def _checked(chance: float) -> float:
    if not chance > np.finfo(float).tiny:
        raise AssumptionError(
            "the chain's long run rests on chances near the smallest float, so it can't be "
            "computed; leave out the states that no run meets, as with narrower edges"
        )
    return chance
