"""A pickle that stays in this process, and so can hold on to what is not to be copied."""

import copy
import io
import logging
import pickle
import random
import threading
import types
from collections.abc import Iterable
from typing import Any

import gymnasium as gym
import numpy as np

from wm_gym.agents.inference.variables import is_cached_function, is_users_class
from wm_gym.agents.seeding import is_generator

_CONSTANTS = {int, float, complex, bool, str, bytes, type(None)}
_CONTAINERS = {list, tuple, dict, set, frozenset}
_CONTAINER_MODULES = ("collections", "functools", "types")
_CODE = (type, types.FunctionType, types.ModuleType, types.CodeType)
_LOCKS = (type(threading.Lock()), type(threading.RLock()))
_SERVICES = (logging.Logger, io.StringIO, random.SystemRandom, gym.Env, gym.vector.VectorEnv)


class Snapshot(pickle.Pickler):
    """`value` as it is now. The objects in `keep` are shared between its copies.

    Attributes:
        data: the pickle.
        shared: what copies have in common on purpose, such as code and SB3 models.
        uncopied: what they have in common because it can't be copied, such as a generator.
        lists: the `id` of each list in it.
    """

    def __init__(self, value: Any, keep: Iterable[Any] = ()) -> None:
        file = io.BytesIO()
        super().__init__(file, pickle.HIGHEST_PROTOCOL)
        self.shared: list[Any] = []
        self.uncopied: list[Any] = []
        self.lists: set[int] = set()
        self._keep = {id(each) for each in keep if not is_fixed(each)}
        self._left_out: list[Any] = []
        self._copyable: dict[int, Any] = {}
        self._generators: dict[int, Any] = {}
        self.dump(value)
        self.dump(list(self._generators.values()))  # the memo ties these to the value's own
        self.data = file.getvalue()

    def load(self) -> tuple[Any, list[Any]]:
        """A copy of the value, and the random generators in that."""
        reader = _Reader(self.data, self._left_out)
        return reader.load(), reader.load()

    def persistent_id(self, thing: Any) -> int | None:
        """The place of what stays out of the pickle; or its `~`, if it is to be deep-copied."""
        if id(thing) in self._keep:
            return self._leave_out(thing)
        if type(thing) is list:
            self.lists.add(id(thing))
        if type(thing) in _CONSTANTS or type(thing) in _CONTAINERS:
            return None
        if _is_shared(thing) or isinstance(thing, _LOCKS):
            self.shared.append(thing)
            return self._leave_out(thing)
        if self._can_pickle(thing):
            if isinstance(thing, types.MethodType):
                self.shared.append(thing)  # its code is
            if is_generator(thing):
                self._generators[id(thing)] = thing
            return None
        if hasattr(type(thing), "__deepcopy__"):
            return ~self._leave_out(thing)
        self.uncopied.append(thing)
        return self._leave_out(thing)

    def _leave_out(self, thing: Any) -> int:
        self._left_out.append(thing)
        return len(self._left_out) - 1

    def _can_pickle(self, thing: Any) -> bool:
        """A user's object, or a container, is taken part by part. Any other is copied whole, or
        not at all: a queue's copy would be of no use to the thread that waits on the queue.
        """
        kind = type(thing)
        if id(thing) in self._copyable or isinstance(thing, np.generic | types.MethodType):
            return True
        if kind is np.ndarray or kind.__module__ in _CONTAINER_MODULES:
            return True
        try:
            if is_users_class(kind):
                thing.__reduce_ex__(pickle.HIGHEST_PROTOCOL)
            else:
                probe = _Probe()
                probe.dump(thing)
                self._copyable |= probe.met
        except Exception:  # pickling can raise anything
            return False
        return True


class _Probe(pickle.Pickler):
    """Fails on an object that has a lock, a generator or the like anywhere in it."""

    def __init__(self) -> None:
        super().__init__(io.BytesIO(), pickle.HIGHEST_PROTOCOL)
        self.met: dict[int, Any] = {}

    def persistent_id(self, thing: Any) -> int | None:
        self.met[id(thing)] = thing
        if _is_shared(thing) and not isinstance(thing, io.IOBase):  # its owner may close it
            return 0
        return None


class _Reader(pickle.Unpickler):
    def __init__(self, data: bytes, left_out: list[Any]) -> None:
        super().__init__(io.BytesIO(data))
        self._left_out = left_out
        self._deep_copies: dict[int, Any] = {}

    def persistent_load(self, place: int) -> Any:
        if place < 0:
            return copy.deepcopy(self._left_out[~place], self._deep_copies)
        return self._left_out[place]


def is_fixed(value: Any) -> bool:
    """Whether a copy of it would be no different from itself."""
    if type(value) is tuple:
        return all(map(is_fixed, value))
    return type(value) in _CONSTANTS or _is_shared(value)


def _is_shared(thing: Any) -> bool:
    if isinstance(thing, _CODE + _SERVICES) or type(thing) is object or is_cached_function(thing):
        return True
    if isinstance(thing, io.IOBase):
        return thing.closed or not thing.readable()  # a log
    return any(base.__module__.startswith("stable_baselines3") for base in type(thing).__mro__)
