"""What each wrapper does to an agent, as a *layer*: a plain dict that a saved model can hold.

A layer has the wrapper's `name`, and one of these as its `kind`:

    flatten      makes the state one-hot
    normalize    normalises observations, by its `moments`, `epsilon` and `clip`
    watermark    is `DynamicWatermark`, with its `beta` and `nu`
    flag         is `AttackPool`, which adds an entry to the observation
    unknown      is any other. Stored records also call some of these `changes`

The first four say all that the wrapper does. A wrapper that is known to be harmless has no layer.
"""

import functools
import math
from collections.abc import Iterable
from typing import Any

import gymnasium as gym
import numpy as np

Layer = dict[str, Any]
UNKNOWN = ("unknown", "changes")

_METHODS = {"reset", "step", "step_async", "step_wait", "action_masks", "observe"}
_HARMLESS = {
    "gymnasium": (
        *("Env", "Wrapper", "RewardWrapper", "NormalizeReward", "TimeLimit", "OrderEnforcing"),
        *("PassiveEnvChecker", "RecordEpisodeStatistics", "Autoreset"),
        *("RecordVideo", "RenderCollection", "HumanRendering", "VectorEnv", "VectorWrapper"),
    ),
    "stable_baselines3": (
        *("Monitor", "VecEnv", "VecEnvWrapper", "VecMonitor", "VecCheckNan", "VecVideoRecorder"),
    ),
    "pettingzoo": (
        *("AECEnv", "ParallelEnv", "BaseWrapper", "BaseParallelWrapper", "OrderEnforcingWrapper"),
        *("AssertOutOfBoundsWrapper", "parallel_to_aec_wrapper", "aec_to_parallel_wrapper"),
    ),
    "supersuit": ("SB3VecEnvWrapper",),
}


def layers_of(wrappers: list[Any]) -> list[Layer]:
    """The layers of wrappers that are given outermost first; the result is innermost first."""
    found = []
    for wrapper in reversed(wrappers):
        kind: Any = type(wrapper)
        if not _is_harmless(kind) and (layer := _layer_of(wrapper)):
            found.append({"name": kind.__name__} | layer)
    return found


def of_kind(layers: Iterable[Layer], *kinds: str) -> list[Layer]:
    """The layers that have one of these kinds."""
    return [layer for layer in layers if layer["kind"] in kinds]


def names_of(layers: Iterable[Layer]) -> str:
    """Their wrappers' names, for a message."""
    return " and ".join(layer["name"] for layer in layers)


def _normalizer_layer(wrapper: Any) -> Layer:
    """The layer of a `NormalizeObservation` or a `VecNormalize`, if any. Its moments stay live."""
    attributes = vars(wrapper)
    if not attributes.get("norm_obs", True):
        return {}
    return {
        "kind": "normalize",
        "moments": attributes["obs_rms"],
        "epsilon": attributes["epsilon"],
        "clip": attributes.get("clip_obs", math.inf),
    }


def _layer_of(wrapper: Any) -> Layer:
    kind = type(wrapper)
    stock_name = kind.__name__ if _package_of(kind) in _HARMLESS else ""
    if stock_name == "FlattenObservation":
        return {"kind": "flatten"}
    if stock_name in ("NormalizeObservation", "VecNormalize"):
        return _normalizer_layer(wrapper)
    return wrapper._layer() if hasattr(kind, "_layer") else {"kind": "unknown"}


@functools.lru_cache(256)
def _is_harmless(kind: Any) -> bool:
    """Whether the class and its bases are known to leave observations and actions alone."""
    for base in kind.__mro__:
        package = _package_of(base)
        is_known = package == "wm_gym" or base.__name__ in _HARMLESS.get(package, ())
        if not (is_known or _METHODS.isdisjoint(vars(base))):
            return False
    return not hasattr(kind, "_layer")


def _package_of(kind: type) -> str:
    return kind.__module__.partition(".")[0]


def wrappers_of(env: Any) -> list[Any]:
    """The wrappers of Gymnasium, PettingZoo or SB3 that `env` consists of, outermost first."""
    wrappers: list[Any] = []
    while True:
        attributes = vars(env)
        inner = attributes.get("venv")
        if isinstance(env, gym.Wrapper | gym.vector.VectorWrapper):
            inner = env.env
        elif inner is None and hasattr(env, "possible_agents"):  # PettingZoo's
            inner = attributes.get("aec_env", attributes.get("env"))
        if inner is None:
            return wrappers
        wrappers.append(env)
        env = inner


def copies_in(venv: Any) -> list[Any]:
    """What a vector environment holds in this process: its copies, or another vector one."""
    attributes = vars(venv.unwrapped)
    return attributes.get("envs") or ([attributes["env"]] if "env" in attributes else [])


def layers_inside(venv: Any) -> list[Layer]:
    """Those around the first copy in a vector environment, if that is in this process."""
    for copy in copies_in(venv)[:1]:
        is_vector = isinstance(copy, gym.vector.VectorEnv)
        return (layers_inside(copy) if is_vector else []) + layers_of(wrappers_of(copy))
    return []


def transformed(observations: Any, layers: Iterable[Layer]) -> Any:
    """A batch of observations, after any flag and normalisers among the layers."""
    for layer in layers:
        if layer["kind"] == "flag":
            observations = np.pad(observations, ((0, 0), (0, 1)))
        elif layer["kind"] == "normalize":
            observations = _normalized(observations, layer["moments"], layer)
    return observations


def _normalized(observations: Any, moments: Any, layer: Layer) -> Any:
    if isinstance(moments, dict):
        parts = {key: _normalized(observations[key], moments[key], layer) for key in moments}
        return observations | parts
    if observations.shape[1:] != moments.mean.shape:
        raise ValueError(
            f"the statistics of {layer['name']} have the shape {moments.mean.shape}, but the "
            f"observations have {observations.shape[1:]}; give wrap=, with the wrappers in their "
            "order, or env= if it is for another task"
        )
    scaled = (observations - moments.mean) / np.sqrt(moments.var + layer["epsilon"])
    return scaled.clip(-layer["clip"], layer["clip"]).astype(np.float32)


def is_new(layer: Layer) -> bool:
    """Whether it is a normaliser that has seen no observation."""
    moments = layer.get("moments", {})
    parts = moments.values() if isinstance(moments, dict) else [moments]
    return any(each.count < 1 for each in parts)
