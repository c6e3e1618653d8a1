"""Plants' arrays as they come from files and from pymdptoolbox."""

from collections.abc import Callable
from typing import Any

import numpy as np

from wm_gym import _checks as check


def rows_checked(kernel: Any, cost: Any) -> tuple[Any, Any]:
    """Nested lists, if they have the shapes of a kernel and its costs. An error names the row."""
    if not (isinstance(kernel, list) and kernel and isinstance(kernel[0], list) and kernel[0]):
        raise ValueError("kernel must be a list [state][action][next state]")
    n, m = len(kernel), len(kernel[0])
    _check("kernel", kernel, [(n, "state"), (m, "action"), (n, "next state")], [])
    _check("cost", cost, [(n, "state"), (m, "action")], [])
    return kernel, cost


def _check(name: str, row: Any, sizes: list[tuple[int, str]], at: list[int]) -> None:
    (size, what), where = sizes[0], name + f" row {at}" * bool(at)
    if not isinstance(row, list) or len(row) != size:
        got = f"{len(row)}" if isinstance(row, list) else repr(row)[:40]
        raise ValueError(f"{where} must be a list of {size}, one for each {what}; got {got}")
    for k, item in enumerate(row):
        if len(sizes) > 1:
            _check(name, item, sizes[1:], [*at, k])
        elif type(item) not in (int, float):
            raise ValueError(f"{where} has {repr(item)[:40]}, which is not a number")


def toolbox_arrays(
    P: Any, R: Any, check_size: Callable[[int, int], None]
) -> tuple[np.ndarray, np.ndarray]:
    """Our kernel and costs."""
    if _is_listed(P) and hasattr(P[0], "toarray"):
        check_size(P[0].shape[0], len(P))
    moves, rewards = _dense("P", P), _dense("R", R)
    if moves.ndim != 3 or moves.shape[1] != moves.shape[2]:
        raise ValueError(f"P must have shape (actions, states, states); got {moves.shape}")
    moves, (m, n, _) = check.distributions("P", moves), moves.shape
    if rewards.shape == moves.shape:
        rewards = (moves * rewards).sum(axis=2).T
    elif rewards.shape == (n,):
        rewards = np.repeat(rewards[:, None], m, axis=1)
    elif rewards.shape != (n, m):
        raise ValueError(
            f"R must have shape {(n, m)}, {(n,)} or {moves.shape}; got {rewards.shape}"
        )
    return moves.transpose(1, 0, 2), 0.0 - rewards


def _is_listed(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.dtype == object and value.ndim > 0 and len(value) > 0
    return isinstance(value, list | tuple) and len(value) > 0


def _dense(name: str, value: Any) -> np.ndarray:
    if _is_listed(value):
        return check.floats(name, [_without_sparsity(each) for each in value])
    return check.floats(name, _without_sparsity(value))


def _without_sparsity(matrix: Any) -> Any:
    return matrix.toarray() if hasattr(matrix, "toarray") else matrix
