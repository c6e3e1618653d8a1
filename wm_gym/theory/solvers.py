"""Linear systems of large sparse chains. Each is iterated, and factored only if that fails."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy

from wm_gym.theory.errors import AssumptionError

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
