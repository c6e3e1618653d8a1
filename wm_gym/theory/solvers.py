"""Linear systems of large sparse chains. Each is iterated, and factored only if that fails."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy

from wm_gym._compiled import Bound, kernel

_RAREST = 1e-11  # a rate under this is lost in rounding, and counts as none
_DISCOUNT = 1 - 1e-10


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
    ahead = multiplier(chain)
    values = iterated(lambda x: x - _DISCOUNT * ahead(x) + x.mean(), costs, guess, error, 3000)
    if values is not None:
        return values
    system = scipy.sparse.eye_array(len(costs)) - _DISCOUNT * chain
    factors = scipy.sparse.linalg.splu(system.tocsc())
    gain = (1 - _DISCOUNT) * factors.solve(costs).min()
    return factors.solve(costs - gain)


def long_run_law(chain: Any, start: np.ndarray) -> np.ndarray:
    """The long-run law from `start`."""
    step, guess = multiplier(chain.T), start
    for _ in range(100):
        guess = (guess + step(guess)) / 2
    return mean_law(chain, start, math.inf, guess)


def mean_law(chain: Any, start: np.ndarray, steps: float, guess: np.ndarray) -> np.ndarray:
    """The shares of time in a run from `start` that ends with the chance `1 / steps` at each step.

    For an endless run, `guess` must give each closed class the share that it has from `start`.
    """
    backward = (1 - 1 / steps) * chain.T.tocsr()
    step, right = multiplier(backward), guess + start / steps
    # Adding the total makes the balance equations regular, and keeps each closed class's share.
    shares = iterated(lambda x: x - step(x) + guess * x.sum(), right, guess, 1e-14, 3000)
    if shares is None:
        system = scipy.sparse.eye_array(len(start)) - (1 - 1e-13) * backward
        shares = scipy.sparse.linalg.splu(system.tocsc()).solve(start)
    return shares.clip(0) / shares.clip(0).sum()


@np.errstate(all="ignore")
def iterated(
    times: Callable[[np.ndarray], np.ndarray],
    right: np.ndarray,
    x: np.ndarray,
    error: float,
    most: int,
) -> np.ndarray | None:
    """The solution by BiCGSTAB, if `most` rounds get each residual under `error`.

    Factors take far longer. SciPy's BiCGSTAB spends half its time waking the threads of BLAS.
    """
    for _ in range(3):  # a restart cures a breakdown, and a residual that has drifted
        shadow = direction = residual = right - times(x)
        if not abs(residual).max() > error:
            break
        rho = dot(shadow, residual)
        while (most := most - 1) > 0 and abs(residual).max() > error / 2:
            alpha = rho / dot(shadow, moved := times(direction))
            half = residual - alpha * moved
            omega = dot(bent := times(half), half) / (dot(bent, bent) or 1)
            if not np.isfinite(alpha * omega):
                break
            x, residual = x + alpha * direction + omega * half, half - omega * bent
            before, rho = rho, dot(shadow, residual)
            direction = residual + rho / before * alpha / omega * (direction - omega * moved)
    return x if abs(right - times(x)).max() <= error else None


def dot(first: np.ndarray, second: np.ndarray) -> Any:
    """The inner product, on this thread."""
    return np.einsum("i,i", first, second)


def multiplier(matrix: Any) -> Callable[[np.ndarray], np.ndarray]:
    """`matrix @ vector` for a sparse matrix, in half of SciPy's time and with the same result."""
    rows = scipy.sparse.csr_array(matrix)
    factor, product = np.zeros(rows.shape[1]), np.zeros(rows.shape[0])
    # Unsigned indices need no test for a negative one.
    starts, columns = rows.indptr.astype(np.uint32), rows.indices.astype(np.uint32)
    multiply = Bound(_multiply, starts, columns, rows.data, factor, product)

    def times(vector: np.ndarray) -> np.ndarray:
        factor[:] = vector
        multiply()
        return product.copy()

    return times


@kernel
def _multiply(
    starts: np.ndarray,
    columns: np.ndarray,
    entries: np.ndarray,
    factor: np.ndarray,
    product: np.ndarray,
) -> None:
    for row in range(len(product)):
        total = 0.0
        for k in range(starts[row], starts[row + 1]):
            total += entries[k] * factor[columns[k]]
        product[row] = total
