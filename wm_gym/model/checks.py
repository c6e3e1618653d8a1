"""Checks of a plant's arrays and of its class's hooks. Compiled code trusts what passes them."""

import math
from collections.abc import Callable, Mapping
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


# The keys that every environment's info has, and those that vector environments add.
INFO_KEYS = (
    *("alarm", "false_alarm", "under_attack", "scene_miss", "cusum", "cost", "evidence"),
    *("applied_action", "true_state", "alarms", "false_alarms", "detection_delay", "audited"),
    *("final_obs", "final_info", "episode", "terminal_observation", "TimeLimit.truncated"),
)


def checked_hooks(mdp: Any) -> dict[str, Any]:
    """Each hook's value, read once, in the form that the engine needs. An error names the hook."""
    n, m, _ = np.shape(mdp.kernel)
    checks = {
        "kernel": lambda value: check.shaped(check.distributions("it", value), (n, m, n)),
        "cost": lambda value: _finite(check.shaped(check.floats("it", value), (n, m))),
        "start": lambda value: check.shaped(check.distributions("it", value), (n,)),
        "state_shape": lambda value: _state_shape(value, n),
        "sensor": lambda value: _sensor(value, np.asarray(mdp.kernel)),
        "miss_probability": lambda value: _chances(value, n),
        "state_info": lambda value: _state_info(value, n),
    }
    found: dict[str, Any] = {}
    for hook, checked in checks.items():
        try:
            found[hook] = checked(getattr(mdp, hook))
        except (ValueError, TypeError) as error:
            raise ValueError(f"{type(mdp).__name__}.{hook}: {error}") from None
        if isinstance(found[hook], np.ndarray):
            _fixed(found[hook])
    return found


def _finite(array: np.ndarray) -> np.ndarray:
    if not np.isfinite(array).all():
        raise ValueError("it has a NaN or infinite entry")
    return array


def _state_shape(value: Any, n: int) -> tuple[int, ...]:
    if np.ndim(value) != 1:
        raise ValueError(f"it must be a tuple of sizes, such as {(n,)}; got {value!r}")
    sizes = tuple(check.integer("each size", size, 1) for size in value)
    if math.prod(sizes) != n or not sizes:
        raise ValueError(f"the sizes {sizes} must multiply to the number of states, {n}")
    return sizes


def _sensor(value: Any, kernel: np.ndarray) -> np.ndarray:
    labels = check.shaped(check.indices("each label", value, len(kernel)), kernel.shape[:1]).copy()
    names, firsts = np.unique(labels, return_index=True)
    if len(names) != labels.max() + 1:
        raise ValueError("it must give each state a label, from 0 with no gaps")
    if len(names) < len(labels):
        law = kernel @ (labels[:, None] == names)
        if (differs := abs(law - law[firsts[labels]]).max(axis=(1, 2)) > check.ROW_TOLERANCE).any():
            state = int(differs.argmax())
            raise ValueError(
                f"the states {firsts[labels[state]]} and {state} share a label, but not the law of "
                "the next label, so glr would have a wrong model"
            )
    return labels


def _chances(value: Any, n: int) -> np.ndarray:
    chances = check.shaped(check.floats("it", value), (n,))
    if not ((chances >= 0) & (chances <= 1)).all():
        raise ValueError("each entry must be from 0 to 1")
    return chances


def _state_info(value: Any, n: int) -> dict[str, np.ndarray]:
    if not isinstance(value, Mapping):
        raise ValueError("it must be a dict from an info key to an array")
    arrays = {key: np.array(each) for key, each in value.items()}
    for key, array in arrays.items():
        if not isinstance(key, str) or key in INFO_KEYS or key.startswith("_"):
            raise ValueError(f"the key {key!r} is taken, or is no plain name")
        if array.shape != (n,) or array.dtype.kind not in "biuf" or not np.isfinite(array).all():
            raise ValueError(f"{key!r} must have shape {(n,)}, with finite numbers")
    kinds = {"b": bool, "i": np.int64, "u": np.int64, "f": float}
    return {key: _fixed(array.astype(kinds[array.dtype.kind])) for key, array in arrays.items()}


def _fixed(array: np.ndarray) -> np.ndarray:
    array.flags.writeable = False
    return array
