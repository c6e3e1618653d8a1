"""The wrappers around an environment: which there are, and what each does to an agent.

Gymnasium gives an environment no link to its wrappers. But whenever a call reaches it through them,
they are on the call stack, and `Callers.of` looks there. The dynamics never rest on that.
It serves to notice what would otherwise go wrong in silence.
"""

import inspect
import types
from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

import gymnasium as gym

Layer = dict[str, Any]

_CALLS = ("reset", "step", "step_wait", "get_wrapper_attr", "learn")
_BEHAVIOUR = {"reset", "step", "step_async", "step_wait", "action_masks"}
_LIBRARIES = ("gymnasium", "stable_baselines3")
# These leave observations and actions alone.
_HARMLESS = {
    *("Env", "Wrapper", "RewardWrapper", "NormalizeReward", "TimeLimit", "OrderEnforcing"),
    *("PassiveEnvChecker", "RecordEpisodeStatistics", "Autoreset", "Monitor"),
    *("RecordVideo", "RenderCollection", "HumanRendering"),
    *("VectorEnv", "VecEnv", "VecEnvWrapper", "VecMonitor", "VecCheckNan", "VecVideoRecorder"),
}


class Callers(NamedTuple):
    """What the call under way has come through.

    Attributes:
        wrappers: of a single environment, outermost first.
        vectors: vector environments that hold it, and their wrappers.
        learner: an SB3 model that trains with it as the first copy.
    """

    wrappers: list[Any]
    vectors: list[Any]
    learner: Any

    @classmethod
    def of(cls, core: Any) -> "Callers":
        """The callers of the environment `core`."""
        outermost, vectors, learner, frame = core, [], None, inspect.currentframe()
        while frame is not None:
            caller: Any = frame.f_locals.get("self") if frame.f_code.co_name in _CALLS else core
            frame = frame.f_back
            if caller is core:
                continue
            if isinstance(caller, gym.Wrapper):
                outermost = caller if caller.unwrapped is core else outermost
            elif hasattr(type(caller), "get_env"):
                learner = caller if _first_copy(caller.get_env()) is core else learner
            elif hasattr(caller, "num_envs") and hasattr(type(caller), "unwrapped"):
                vectors.append(caller)
        return cls(wrappers_of(outermost), vectors, learner)


def _first_copy(venv: Any) -> Any:
    inner = getattr(venv, "unwrapped", None)
    held = getattr(inner, "envs", None) or [getattr(inner, "env", None)]
    return getattr(held[0], "unwrapped", None)


def wrappers_of(env: Any) -> list[Any]:
    """The wrappers of Gymnasium or of an SB3 `VecEnv` that `env` consists of, outermost first."""
    inner = env.env if isinstance(env, gym.Wrapper) else vars(env).get("venv")
    return [] if inner is None else [env, *wrappers_of(inner)]


def strays(wrapper: Any, names: Collection[str]) -> list[str]:
    """The `names` that were set on a wrapper from outside: its own code never mentions them."""
    found = [name for name in vars(wrapper) if name in names]
    if not found:
        return found
    members = (member for base in type(wrapper).__mro__ for member in vars(base).values())
    functions = (inspect.unwrap(getattr(member, "fget", member)) for member in members)
    mentioned = {name for f in functions for name in _names(getattr(f, "__code__", None))}
    return [name for name in found if name not in mentioned]


def layers(wrappers: list[Any]) -> list[Layer]:
    """What the wrappers do to an agent, innermost first. Harmless ones are left out.

    The `kind` of a layer is `flatten`, `normalize`, `watermark` or `flag`, which it describes in
    full; or `changes`, if it changes observations or actions in some other way; or else
    `unknown`.
    """
    found = ({"name": type(each).__name__} | _describe(each) for each in reversed(wrappers))
    return [layer for layer in found if "kind" in layer]


def _describe(wrapper: Any) -> Layer:
    acting = [base for base in type(wrapper).__mro__ if _BEHAVIOUR & set(vars(base))]
    name = _library_name(type(wrapper))
    if name == "FlattenObservation":
        return {"kind": "flatten"}
    if name in ("NormalizeObservation", "VecNormalize"):
        return normalizer(wrapper)
    if hasattr(type(wrapper), "_layer"):
        return wrapper._layer()
    if all(_library_name(b) in _HARMLESS or b.__module__.startswith("wm_gym.") for b in acting):
        return {}
    transforms = isinstance(wrapper, gym.ObservationWrapper | gym.ActionWrapper)
    masks = hasattr(type(wrapper), "action_masks")
    return {"kind": "changes" if transforms or masks or name == "VecFrameStack" else "unknown"}


def normalizer(wrapper: Any) -> Layer:
    """The layer of a `NormalizeObservation` or a `VecNormalize`. Its moments stay live."""
    own = vars(wrapper)
    if not own.get("norm_obs", True):
        return {}
    numbers = {"epsilon": own["epsilon"], "clip": own.get("clip_obs", float("inf"))}
    return {
        "name": type(wrapper).__name__,
        "kind": "normalize",
        "moments": own["obs_rms"],
    } | numbers


def _library_name(kind: type) -> str:
    return kind.__name__ if kind.__module__.startswith(_LIBRARIES) else ""


def _names(code: Any) -> Iterator[str]:
    if isinstance(code, types.CodeType):
        yield from code.co_names
        for constant in code.co_consts:
            yield from _names(constant)
