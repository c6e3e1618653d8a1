"""Independent copies of a function, one for each run.

`copy.deepcopy` is not enough. It leaves closures, globals and class attributes shared, so runs
would mix their memories, and it clones random generators, so all runs would make the same draws.
Here a copy is the agent's object, with its own value for each variable that the agent's code names.
Those values are bound only while the copy is being called, so the user's own are never changed.
"""

import copy
import io
import logging
import pickle
import random
import threading
import types
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

from wm_gym.agents.inference.variables import (
    UserCode,
    Variable,
    is_library_decorator,
    is_users_class,
)
from wm_gym.agents.seeding import is_generator, reseed

_CONSTANTS = {int, float, complex, bool, str, bytes, type(None)}
_CONTAINERS = {list, tuple, dict, set, frozenset}
_SHARED = (
    *(type, types.FunctionType, types.ModuleType, types.CodeType),
    *(type(threading.Lock()), type(threading.RLock()), logging.Logger, random.SystemRandom),
    *(gym.Env, gym.vector.VectorEnv),
)
_BINDING = threading.RLock()  # a thread must not meet the values of another thread's run


class Copier:
    """Calling it with a run's key gives a copy of `agent` as that was at first.

    Args:
        agent: any callable.
        keep_logs: share the lists that its code only appends to, so that they still fill.

    Attributes:
        shared: what the copies have in common on purpose, such as code and SB3 models.
        uncopied: what they have in common because it can't be copied, such as an open file.
    """

    def __init__(self, agent: Any, keep_logs: bool = True) -> None:
        self._arguments = agent, keep_logs
        self._variables: list[Variable] = []
        self._snapshot = _Snapshot(agent, [])
        code = UserCode()
        before = None
        # Values lead to code, and code to more values.
        while before != (code.size, len(self._variables)):
            before = code.size, len(self._variables)
            code.add(self._snapshot.shared)
            self._variables = code.variables()
            if keep_logs:
                self._variables = [each for each in self._variables if not self._is_log(each, code)]
            self._snapshot = _Snapshot(agent, self._variables)
        self.shared = self._snapshot.shared
        self.uncopied = self._snapshot.uncopied
        self._variables = [each for each in self._variables if _can_vary(each, code)]
        self._snapshot = _Snapshot(agent, self._variables)

    def __call__(self, key: int) -> "Copy":
        agent, values, generators = self._snapshot.load()
        reseed(generators, key)
        return Copy(agent, self._variables, values)

    def __reduce__(self) -> tuple[Any, ...]:
        return Copier, self._arguments

    def _is_log(self, variable: Variable, code: UserCode) -> bool:
        return code.only_appends_to(variable) and id(variable.get()) not in self._snapshot.lists


class Copy:
    """One run's agent."""

    def __init__(self, agent: Any, variables: list[Variable], values: list[Any]) -> None:
        self.agent = agent
        self._variables = variables
        self._values = values

    def __call__(self, observation: Any) -> Any:
        if not self._variables:
            return self.agent(observation)
        return self.call(self.agent, observation)

    def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Call a function while the variables have this copy's values."""
        with _BINDING:
            self._swap()
            try:
                return function(*arguments)
            finally:
                self._swap()

    def _swap(self) -> None:
        values = self._values
        for k, variable in enumerate(self._variables):
            bound = variable.get()
            if bound is not values[k]:
                variable.set(values[k])
                values[k] = bound


class _Snapshot(pickle.Pickler):
    """A pickle of an agent and of its variables' values, which stays in this process."""

    def __init__(self, agent: Any, variables: list[Variable]) -> None:
        self._file = io.BytesIO()
        super().__init__(self._file, pickle.HIGHEST_PROTOCOL)
        self.shared: list[Any] = []
        self.uncopied: list[Any] = []
        self.lists: set[int] = set()
        self._kept: list[Any] = []
        self._copyable: dict[int, Any] = {}
        self._generators: dict[int, Any] = {}
        self.dump((agent, [variable.get() for variable in variables]))
        self.dump(list(self._generators.values()))  # the memo ties these to the agent's own

    def load(self) -> tuple[Any, list[Any], list[Any]]:
        """Copies of the agent, of the values, and of the generators among them."""
        reader = _Reader(self._file.getvalue(), self._kept)
        agent, values = reader.load()
        return agent, values, reader.load()

    def persistent_id(self, thing: Any) -> tuple[int, bool] | None:
        """For what stays out of the pickle: its place, and whether to deep-copy it."""
        if type(thing) is list:
            self.lists.add(id(thing))
        if type(thing) in _CONSTANTS or type(thing) in _CONTAINERS:
            return None
        deep_copied = False
        if _is_shared(thing):
            self.shared.append(thing)
        elif self._can_pickle(thing):
            if isinstance(thing, types.MethodType):
                self.shared.append(thing.__func__)
            if is_generator(thing):
                self._generators[id(thing)] = thing
            return None
        elif hasattr(type(thing), "__deepcopy__"):
            deep_copied = True
        else:
            self.uncopied.append(thing)
        self._kept.append(thing)
        return len(self._kept) - 1, deep_copied

    def _can_pickle(self, thing: Any) -> bool:
        """A user's object is taken part by part. A library's is copied whole, or not at all."""
        if id(thing) in self._copyable or isinstance(thing, np.generic | types.MethodType):
            return True
        try:
            if is_users_class(type(thing)):
                thing.__reduce_ex__(pickle.HIGHEST_PROTOCOL)
            else:
                probe = _Probe()
                probe.dump(thing)
                self._copyable |= probe.met
        except Exception:  # pickling can raise anything
            return False
        return True


class _Probe(pickle.Pickler):
    """Fails on an object that has a lock, a file or the like anywhere in it."""

    def __init__(self) -> None:
        super().__init__(io.BytesIO(), pickle.HIGHEST_PROTOCOL)
        self.met: dict[int, Any] = {}

    def persistent_id(self, thing: Any) -> int | None:
        self.met[id(thing)] = thing
        is_lock = hasattr(type(thing), "acquire") and not isinstance(thing, logging.Logger)
        if _is_shared(thing) and not is_lock:
            return 0
        return None


class _Reader(pickle.Unpickler):
    def __init__(self, data: bytes, kept: list[Any]) -> None:
        super().__init__(io.BytesIO(data))
        self._kept = kept
        self._deep_copies: dict[int, Any] = {}

    def persistent_load(self, reference: tuple[int, bool]) -> Any:
        place, deep_copied = reference
        if deep_copied:
            return copy.deepcopy(self._kept[place], self._deep_copies)
        return self._kept[place]


def _is_shared(thing: Any) -> bool:
    if isinstance(thing, _SHARED) or type(thing) is object or is_library_decorator(thing):
        return True
    return any(base.__module__.startswith("stable_baselines3") for base in type(thing).__mro__)


def _can_vary(variable: Variable, code: UserCode) -> bool:
    """Whether runs could come to differ in it. The others need no binding, which takes time."""
    return variable.alias in code.assigned or not _is_fixed(variable.get())


def _is_fixed(value: Any) -> bool:
    if type(value) is tuple:
        return all(map(_is_fixed, value))
    return type(value) in _CONSTANTS or _is_shared(value)
