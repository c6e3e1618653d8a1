"""The only place that reads the call stack.

No library gives an environment a link to its wrappers, or to the model that learns in it. Without
one, two things would go wrong in silence: SB3's `set_attr` would reach only the outermost wrapper,
and a saved model would be graded without the wrappers that it was trained behind. But whenever a
call reaches the environment, whatever it came through is on the stack.
"""

import inspect
from collections.abc import Collection
from typing import Any, NamedTuple

import gymnasium as gym

from wm_gym.envs.layers import copies_in, wrappers_of

_METHODS = {"reset", "step", "step_wait", "get_wrapper_attr", "learn"}


class Callers(NamedTuple):
    """What the call under way has come through.

    Attributes:
        wrappers: of Gymnasium or PettingZoo, outermost first.
        vectors: vector environments that hold it, and their wrappers.
        learner: an SB3 model that trains with it as the first copy.
    """

    wrappers: list[Any]
    vectors: list[Any]
    learner: Any


def callers_of(core: Any) -> Callers:
    """Those of the bare environment `core`."""
    callers: list[Any] = []
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_code.co_name in _METHODS:
            callers.append(frame.f_locals.get("self"))
        frame = frame.f_back
    outermost, vectors, learner = None, [], None
    for caller in reversed(callers):
        if hasattr(type(caller), "get_env"):
            if any(copy.unwrapped is core for copy in copies_in(caller.get_env())[:1]):
                learner = caller
        elif hasattr(type(caller), "unwrapped") and caller is not core:
            if not isinstance(caller, gym.Wrapper) and hasattr(caller, "num_envs"):
                vectors.append(caller)
            elif outermost is None and caller.unwrapped is core:
                outermost = caller
    return Callers(wrappers_of(outermost or core), vectors, learner)


def take_keywords_from(wrapper: Any, names: Collection[str]) -> dict[str, Any]:
    """Remove the `names` that were set on a wrapper from outside, and give them with their values.

    A name that the wrapper's own methods use is the wrapper's.
    """
    found = vars(wrapper).keys() & names
    if not found:
        return {}
    for base in type(wrapper).__mro__:
        for member in vars(base).values():
            method = inspect.unwrap(getattr(member, "fget", member))
            if inspect.isfunction(method):
                found -= set(method.__code__.co_names)
    return {name: vars(wrapper).pop(name) for name in found}
