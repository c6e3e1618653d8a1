"""Finite Markov chains, dense or sparse, with any number of recurrent classes."""

import contextlib
from typing import Any

import numpy as np
import scipy  # its submodules load at first use, which keeps an environment's start short

from wm_gym import _checks as check
from wm_gym._content import remembered
from wm_gym.theory.solvers import (
    AssumptionError as AssumptionError,
    TooLargeError as TooLargeError,
    balance_by_reduction,
    exits_by_reduction,
    long_run_law,
)

Matrix = Any  # a NumPy array or a SciPy sparse array
_MOST_MAGNIFIED = 1e8  # rounding, in a linear solver whose answer is used


def recurrent_classes(chain: Matrix) -> list[np.ndarray]:
    """The closed communicating classes, each as its sorted states."""
    return [states.copy() for states in _closed_classes(chain > 0)]


@remembered(last=16)
def _closed_classes(links: Matrix) -> list[np.ndarray]:
    """The last few are kept, as a design asks about the same links at each of its steps."""
    graph = scipy.sparse.csr_array(links)
    count, labels = scipy.sparse.csgraph.connected_components(graph, connection="strong")
    sources, targets = graph.nonzero()
    leaky = labels[sources[labels[sources] != labels[targets]]]
    return [np.flatnonzero(labels == label) for label in np.setdiff1d(np.arange(count), leaky)]


def only_class(chain: Matrix) -> np.ndarray:
    """The states of the one recurrent class."""
    classes = recurrent_classes(chain)
    if len(classes) > 1:
        raise AssumptionError(
            f"the chain has {len(classes)} recurrent classes (states {classes[0][0]} and "
            f"{classes[1][0]} never reach each other), so no one stationary distribution"
        )
    return classes[0]


def period(chain: Matrix) -> int:
    """The period of the one recurrent class."""
    graph = scipy.sparse.csr_array(_within(chain, only_class(chain)) > 0)
    depth = scipy.sparse.csgraph.dijkstra(graph, indices=0, unweighted=True).astype(int)
    sources, targets = graph.nonzero()
    return int(np.gcd.reduce(depth[sources] + 1 - depth[targets]))


def stationary_distribution(chain: Matrix) -> np.ndarray:
    """The one stationary distribution. The paper's pi."""
    states = only_class(chain)
    shares = np.zeros(chain.shape[0])
    shares[states] = _balance(_within(chain, states))
    return shares


def long_run_distribution(chain: Matrix, start: np.ndarray) -> np.ndarray:
    """The long-run share of time in each state, from the distribution `start`."""
    classes = recurrent_classes(chain)
    if len(classes) == 1:
        return stationary_distribution(chain)
    transient = np.setdiff1d(np.arange(len(start)), np.concatenate(classes))
    arrivals = start
    if len(transient):
        arrivals = start + _exits(chain, transient, start[None, transient])[0]
    shares = np.zeros(len(start))
    for states in classes:
        shares[states] = arrivals[states].sum() * _balance(_within(chain, states))
    return shares


def settles_within(chain: np.ndarray, start: np.ndarray, steps: int) -> bool:
    """Whether a run has one recurrent class, and after about `steps` is within 5% of its law."""
    met = reachable(chain, start)
    chain, start = _within(chain, met), start[met]
    if len(recurrent_classes(chain)) > 1:
        return False
    long_run = stationary_distribution(chain)
    power = (np.eye(len(chain)) + chain) / 2  # which has no period, and is half as fast
    for _ in range(steps.bit_length()):
        power = power @ power
        if abs(start @ power - long_run).sum() < 0.1:
            return True
    return False


def discounted_total(chain: Matrix, cost: np.ndarray, discount: float) -> np.ndarray:
    """`(I - discount * chain)^-1 cost`: from each state, the discounted sum of a step's cost."""
    if check.number("discount", discount, 0, 1) == 1:
        raise ValueError("discount must be under 1; leave it out for the average cost")
    return _solve(_identity_minus(discount * chain), cost)


def gain_and_bias(chain: np.ndarray, cost: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From each state, the average cost and the total cost in excess of it."""
    limit = _limit_matrix(chain)
    gain = limit @ cost
    return gain, np.linalg.solve(np.eye(len(cost)) - chain + limit, cost - gain)


def _limit_matrix(chain: np.ndarray) -> np.ndarray:
    """Row `x` is the long-run distribution from `x`."""
    # If every state reaches state 0 there is one recurrent class, and no need for SciPy's import.
    if reachable(chain.T, np.arange(len(chain)) == 0).all():
        return np.broadcast_to(_balance(chain), chain.shape)
    classes = recurrent_classes(chain)
    limit = np.zeros(chain.shape)
    for states in classes:
        limit[np.ix_(states, states)] = _balance(_within(chain, states))
    transient = np.setdiff1d(np.arange(len(chain)), np.concatenate(classes))
    if len(transient):
        limit[transient] = _exits(chain, transient, np.eye(len(transient))) @ limit
    return limit


def reachable(links: np.ndarray, sources: np.ndarray) -> np.ndarray:
    """Which states some path along `links[from, to]` reaches from the mask `sources`."""
    found = newest = sources > 0
    while newest.any():
        newest = links[newest].any(axis=0) & ~found
        found = found | newest
    return found


def _balance(chain: Matrix) -> np.ndarray:
    """The stationary distribution of a chain with one recurrent class."""
    n = chain.shape[0]
    if isinstance(chain, np.ndarray):
        shares = _dense_balance(chain)
    else:
        shares = long_run_law(chain, np.full(n, 1 / n))
    shares = np.maximum(shares, 1e-200)  # a recurrent state is never rounded away
    return shares / shares.sum()


def _dense_balance(chain: np.ndarray) -> np.ndarray:
    """A second system shows how far rounding is magnified, as in a chain that all but splits."""
    n = len(chain)
    rights = np.column_stack([np.ones(n), np.sin(np.arange(n) ** 2)])
    with contextlib.suppress(np.linalg.LinAlgError):
        shares, magnified = np.linalg.solve(_identity_minus(chain).T + 1, rights).T
        if abs(magnified).max() < _MOST_MAGNIFIED:
            return shares
    return balance_by_reduction(chain)


def _exits(chain: Matrix, transient: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """`[start, state]`: where runs first leave the `transient` states, from laws over those."""
    with contextlib.suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
        system = _identity_minus(_within(chain, transient)).T
        if isinstance(chain, np.ndarray):
            visits = np.linalg.solve(system, starts.T).T
        else:
            visits = np.array([_solve(system, start) for start in starts])
        exits = visits @ chain[transient]
        exits[:, transient] = 0
        if abs(visits).max() < _MOST_MAGNIFIED and np.allclose(exits.sum(1), starts.sum(1), 1e-7):
            return exits
    return exits_by_reduction(chain, transient, starts)


def _within(chain: Matrix, states: np.ndarray) -> Matrix:
    return chain[states][:, states]


def _identity_minus(matrix: Matrix) -> Matrix:
    eye = np.eye if isinstance(matrix, np.ndarray) else scipy.sparse.eye_array
    return eye(matrix.shape[0]) - matrix


def _solve(matrix: Matrix, right: np.ndarray) -> np.ndarray:
    if isinstance(matrix, np.ndarray):
        return np.linalg.solve(matrix, right)
    guess, _ = scipy.sparse.linalg.gmres(matrix, right, rtol=1e-13, restart=50, maxiter=10)
    if abs(matrix @ guess - right).max() <= 1e-12 * abs(right).max():
        return guess
    return np.atleast_1d(scipy.sparse.linalg.spsolve(matrix.tocsc(), right))
