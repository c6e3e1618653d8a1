"""Checks of what a plant's class provides. Compiled code trusts the values that pass them."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from wm_gym import _checks as check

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
