"""What lies around an environment, and the keywords that a user has set there."""

import inspect
import types
from collections.abc import Collection
from typing import Any, NamedTuple

import gymnasium as gym

from wm_gym.envs.call_stack import callers


class OuterEnvs(NamedTuple):
    """What the call under way has come through.

    Attributes:
        wrappers: of Gymnasium or PettingZoo, outermost first.
        vectors: vector environments that hold it, and their wrappers.
        learner: an SB3 model that trains with it as the first copy.
    """

    wrappers: list[Any]
    vectors: list[Any]
    learner: Any

    @classmethod
    def of(cls, core: Any) -> "OuterEnvs":
        """Those of the environment `core`."""
        outermost = core
        vectors = []
        learner = None
        for caller in callers():
            if caller is core:
                continue
            if hasattr(type(caller), "get_env"):
                if copies_in(caller.get_env())[0] is core:
                    learner = caller
            elif hasattr(type(caller), "unwrapped"):
                if not isinstance(caller, gym.Wrapper) and hasattr(caller, "num_envs"):
                    vectors.append(caller)
                elif caller.unwrapped is core:
                    outermost = caller
        return cls(wrappers_of(outermost), vectors, learner)


def wrappers_of(env: Any) -> list[Any]:
    """The wrappers of Gymnasium, PettingZoo or SB3 that `env` consists of, outermost first."""
    inner = _wrapped_by(env)
    if inner is None:
        return []
    return [env, *wrappers_of(inner)]


def take_keywords_from(wrapper: Any, names: Collection[str]) -> dict[str, Any]:
    """Remove the `names` that were set on a wrapper from outside, and give them with their values.

    A name that the wrapper's own code mentions is the wrapper's.
    """
    found = [name for name in vars(wrapper) if name in names]
    if not found:
        return {}
    own: set[str] = set()
    for base in type(wrapper).__mro__:
        for member in vars(base).values():
            function = inspect.unwrap(getattr(member, "fget", member))
            own |= _names_in(getattr(function, "__code__", None))
    return {name: vars(wrapper).pop(name) for name in found if name not in own}


def _wrapped_by(env: Any) -> Any:
    attributes = vars(env)
    if "venv" in attributes:
        return attributes["venv"]
    if isinstance(env, gym.Wrapper):
        return env.env
    if hasattr(env, "possible_agents"):  # PettingZoo's
        return attributes.get("aec_env", attributes.get("env"))
    return None


def copies_in(venv: Any) -> list[Any]:
    """The bare environments that an SB3 `VecEnv` holds in this process; else only None."""
    inner = getattr(venv, "unwrapped", None)
    held = getattr(inner, "envs", None) or [getattr(inner, "env", None)]
    return [getattr(each, "unwrapped", None) for each in held]


def _names_in(code: Any) -> set[str]:
    if not isinstance(code, types.CodeType):
        return set()
    return set(code.co_names).union(*map(_names_in, code.co_consts))
