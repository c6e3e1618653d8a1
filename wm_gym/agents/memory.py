"""Refusing a function that has a memory, and trying out whether a factory's agents share one."""

import contextlib
import copy
import io
import sys
from collections.abc import Callable, Iterator
from typing import Any

import cloudpickle
import gymnasium as gym

from wm_gym.agents.seeding import same_global_draws

USE_A_FACTORY = (
    "give Agent(factory=f), where f makes a fresh agent for each run. A function that only samples "
    "can return its probabilities instead"
)
_TRIAL_STEPS = 199  # a prime, so that a short cycle does not come round


def check_has_none(function: Any, space: gym.Space) -> None:
    """Raise if it answers differently twice, or changes as it does so."""
    observations = _samples(space)
    with same_global_draws(), unchanged(function):
        if _answers(function, observations) != _answers(function, observations[::-1])[::-1]:
            raise ValueError(
                "the function answers differently twice, so it has a memory or randomness; "
                + USE_A_FACTORY
            )


@contextlib.contextmanager
def unchanged(function: Any) -> Iterator[None]:
    """Raise at the end if the function's pickle has changed."""
    before = _pickled(function)
    yield
    if _pickled(function) != before:
        raise ValueError(f"the function changes as it acts, so it has a memory; {USE_A_FACTORY}")


def are_independent(make: Callable[[int], Any], space: gym.Space) -> bool:
    """Whether fresh agents repeat their answers, and change nothing for each other."""
    observations = _samples(space)
    with same_global_draws():
        first = make(0)
        alone = _answers(first, observations)
    with same_global_draws():
        second = make(0)
        before = _pickled(first)
        again = _answers(second, observations)
    if first is second and alone != again:
        raise ValueError(
            "the factory returns one agent again and again, which keeps its memory from run to "
            "run; let it make a new one"
        )
    if _pickled(first) != before:
        return False
    with same_global_draws():
        third, in_company = make(0), []
        for step, observation in enumerate(observations):
            with same_global_draws():  # another agent acts between its steps
                if step % 100 == 0:
                    other = make(step + 1)
                _answers(other, [observations[-step]])
            in_company += _answers(third, [observation])
    return alone != again or alone == in_company


def _samples(space: gym.Space) -> list[Any]:
    space = copy.deepcopy(space)
    space.seed(0)
    return [space.sample() for _ in range(_TRIAL_STEPS)]


def _answers(function: Any, observations: list[Any]) -> list[str]:
    answers = []
    for observation in observations:
        with contextlib.suppress(Exception):  # it may know only the states that its runs reach
            answers.append(repr(function(copy.copy(observation))))
    return answers


class _Pickler(cloudpickle.Pickler):
    """It leaves out models, environments, files and locks, which are no memory of the agent."""

    def persistent_id(self, thing: Any) -> str | None:
        packages = (str(base.__module__).partition(".")[0] for base in type(thing).__mro__)
        if isinstance(thing, gym.Env | io.IOBase) or {"stable_baselines3", "_thread"} & {*packages}:
            return "left out"
        return None


def _pickled(function: Any) -> bytes:
    """With the globals that it names. If it can't be pickled, only its answers can tell."""
    module = sys.modules.get(getattr(function, "__module__", None) or "")
    with contextlib.ExitStack() as stack:
        if module and module.__name__ not in cloudpickle.list_registry_pickle_by_value():
            cloudpickle.register_pickle_by_value(module)
            stack.callback(cloudpickle.unregister_pickle_by_value, module)
        for _ in range(2):  # the first pickling leaves a note on each class
            file = io.BytesIO()
            with contextlib.suppress(Exception):
                _Pickler(file).dump(function)
    return file.getvalue()
