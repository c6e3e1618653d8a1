"""Linear systems of large sparse chains. Each is iterated, and factored only if that fails.

Where chances are too small for that, a chain is reduced one state at a time, by the method of
Grassmann, Taksar and Heyman. It never subtracts, so it loses no digits.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy


class AssumptionError(ValueError):
    """A result does not exist, because one of its assumptions fails. The message says which."""


class TooLargeError(ValueError):
    """A chain is past the size that exact analysis takes on."""


_RAREST = 1e-11  # a rate under this is lost in rounding, and counts as none
_DISCOUNT = 1 - 1e-10
_MOST_IMBALANCE = 1e-7
_RESTARTS = 3  # one cures a breakdown, and a residual that has drifted
Product = Callable[[np.ndarray], np.ndarray]  # with a matrix


def time_between(rate: float) -> float:
    """The mean time between events, whose rate was computed from a `long_run_law`."""
    if rate > _RAREST:
        return 1 / rate
    return math.inf


def relative_values(chain: Any, costs: np.ndarray, guess: np.ndarray) -> np.ndarray:
    """The total cost from each state, less a constant, far more exactly than `guess` has it.

    A trace of discount keeps it finite if the chain has several recurrent classes.
    """
    # Adding the mean takes the large constant out of the solution.
    gains = costs + chain @ guess - guess
    guess = guess - guess.mean() + gains.mean()
    error = 1e-9 + 1e-14 * abs(guess).max() + 1e-3 * np.ptp(gains)
    values = iterated(lambda x: x - _DISCOUNT * (chain @ x) + x.mean(), costs, guess, error, 3000)
    if values is not None:
        return values
    system = scipy.sparse.eye_array(len(costs)) - _DISCOUNT * chain
    factors = scipy.sparse.linalg.splu(system.tocsc())
    gain = (1 - _DISCOUNT) * factors.solve(costs).min()
    values = factors.solve(costs - gain)
    rounding = _MOST_IMBALANCE * abs(costs).max() + 1e-12 * abs(values).max()
    if not np.ptp(system @ values - costs) <= rounding:
        raise AssumptionError("no solver finds the chain's values: it is too badly conditioned")
    return values


def long_run_law(chain: Any, start: np.ndarray) -> np.ndarray:
    """The long-run law from `start`."""
    backward, guess = chain.T.tocsr(), start
    for _ in range(100):
        guess = (guess + backward @ guess) / 2
    return mean_law(chain, start, math.inf, guess)


def mean_law(chain: Any, start: np.ndarray, steps: float, guess: np.ndarray) -> np.ndarray:
    """The shares of time in a run from `start` that ends with the chance `1 / steps` at each step.

    For an endless run, `guess` must give each closed class the share that it has from `start`.
    """
    backward = (1 - 1 / steps) * chain.T.tocsr()
    right = guess + start / steps
    # Adding the total makes the balance equations regular, and keeps each closed class's share.
    shares = iterated(lambda x: x - backward @ x + guess * x.sum(), right, guess, 1e-14, 3000)
    if shares is None:
        system = scipy.sparse.eye_array(len(start)) - (1 - 1e-13) * backward
        shares = scipy.sparse.linalg.splu(system.tocsc()).solve(start)
    shares = shares.clip(0) / shares.clip(0).sum()
    if not abs(shares - backward @ shares - start / steps).sum() < _MOST_IMBALANCE:
        raise AssumptionError("no solver finds the chain's long run: it is too badly conditioned")
    return shares


@np.errstate(all="ignore")
def iterated(
    times: Product, right: np.ndarray, x: np.ndarray, error: float, most: int
) -> np.ndarray | None:
    """The solution by BiCGSTAB, if `most` rounds get each residual under `error`.

    SciPy's takes 3 times as long on busy cores, where it waits for the threads of BLAS. Its
    rounding would also break the ties of `worst` in another way, and so change seeded attacks.
    """
    rounds = iter(range(1, most))  # shared by the restarts
    for _ in range(_RESTARTS):
        shadow = direction = residual = right - times(x)
        if not abs(residual).max() > error:
            break
        rho = dot(shadow, residual)
        for _ in rounds:
            if not abs(residual).max() > error / 2:
                break
            moved = times(direction)
            alpha = rho / dot(shadow, moved)
            half = residual - alpha * moved
            bent = times(half)
            omega = dot(bent, half) / (dot(bent, bent) or 1)
            if not np.isfinite(alpha * omega):
                break
            x = x + alpha * direction + omega * half
            residual = half - omega * bent
            before, rho = rho, dot(shadow, residual)
            direction = residual + rho / before * alpha / omega * (direction - omega * moved)
    return x if abs(right - times(x)).max() <= error else None


def dot(first: np.ndarray, second: np.ndarray) -> Any:
    """The inner product, on this thread."""
    return np.einsum("i,i", first, second)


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
