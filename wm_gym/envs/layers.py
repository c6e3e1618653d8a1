"""What each wrapper does to an agent, as a *layer*: a plain dict that a saved model can hold.

A layer has the wrapper's `name`, and one of these as its `kind`:

    flatten      makes the state one-hot
    normalize    normalises observations, by its `moments`, `epsilon` and `clip`
    watermark    is `DynamicWatermark`, with its `beta` and `nu`
    flag         is `AttackPool`, which adds an entry to the observation
    changes      changes observations, actions or masks in some other way
    unknown      may be harmless, or not

The first four say all that the wrapper does. A wrapper that is known to be harmless has no layer.
"""

import math
from collections.abc import Iterable
from typing import Any

import gymnasium as gym

Layer = dict[str, Any]

_METHODS = {"reset", "step", "step_async", "step_wait", "action_masks", "observe"}
_HARMLESS = {
    "gymnasium": (
        *("Env", "Wrapper", "RewardWrapper", "NormalizeReward", "TimeLimit", "OrderEnforcing"),
        *("PassiveEnvChecker", "RecordEpisodeStatistics", "Autoreset", "VectorEnv"),
        *("RecordVideo", "RenderCollection", "HumanRendering"),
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
        if layer := _layer_of(wrapper):
            found.append({"name": type(wrapper).__name__} | layer)
    return found


def of_kind(layers: Iterable[Layer], *kinds: str) -> list[Layer]:
    """The layers that have one of these kinds."""
    return [layer for layer in layers if layer["kind"] in kinds]


def names_of(layers: Iterable[Layer]) -> str:
    """Their wrappers' names, for a message."""
    return " and ".join(layer["name"] for layer in layers)


def normalizer_layer(wrapper: Any) -> Layer:
    """The layer of a `NormalizeObservation` or a `VecNormalize`, if any. Its moments stay live."""
    attributes = vars(wrapper)
    if not attributes.get("norm_obs", True):
        return {}
    return {
        "name": type(wrapper).__name__,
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
        return normalizer_layer(wrapper)
    if hasattr(kind, "_layer"):
        return wrapper._layer()
    if all(map(_is_harmless, kind.__mro__)):
        return {}
    transforms = isinstance(wrapper, gym.ObservationWrapper | gym.ActionWrapper)
    if transforms or hasattr(kind, "action_masks") or stock_name == "VecFrameStack":
        return {"kind": "changes"}
    return {"kind": "unknown"}


def _is_harmless(base: type) -> bool:
    """Whether what this class itself defines leaves observations and actions alone."""
    package = _package_of(base)
    if package == "wm_gym" or _METHODS.isdisjoint(vars(base)):
        return True
    return base.__name__ in _HARMLESS.get(package, ())


def _package_of(kind: type) -> str:
    return kind.__module__.partition(".")[0]
