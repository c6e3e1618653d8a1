"""Independent copies of an agent in Python, one for each run.

`copy.deepcopy` is not enough. It leaves a function's closure and globals shared, so runs would mix
their memories, and it clones random generators, so all runs would make the same draws. Here the
user's functions are copied with the variables that they name, and each generator is seeded anew.
Classes, modules, library functions and SB3 models are shared.
"""

import copy
import dis
import io
import itertools
import logging
import pickle
import random
import sys
import sysconfig
import types
from collections.abc import Iterable, Iterator
from typing import Any

import gymnasium as gym
import numpy as np

_SHARED = (type, types.ModuleType, types.CodeType, io.IOBase, logging.Logger)
_LIBRARY_FOLDERS = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})


class Copier:
    """Calling it with a run's key gives a copy of `agent` as that was at first.

    Args:
        agent: any callable.
        keep_logs: share the lists that functions only append to, so that they still fill.
    """

    def __init__(self, agent: Any, keep_logs: bool = True) -> None:
        self._agent = agent
        try:
            self._dump: _Dump | None = _Dump(agent, set() if keep_logs else None)
            if read := self._dump.logs & self._dump.met:
                self._dump = _Dump(agent, read)
        except (TypeError, AttributeError, RuntimeError, pickle.PicklingError):
            self._dump = None

    @property
    def shared(self) -> list[Any]:
        """What the copies have in common."""
        return [] if self._dump is None else self._dump.shared

    def __call__(self, key: int) -> Any:
        if self._dump is None:
            parts: Any = {}
            twin = copy.deepcopy(self._agent, parts)
            reseed(parts.values(), key)
        else:
            twin, parts = self._dump.load()
            reseed(parts, key)
        return twin


def reseed(things: Iterable[Any], key: int) -> None:
    """Give each random generator among `things` a stream of its own, which follows from `key`."""
    for k, thing in enumerate(filter(_is_generator, things)):
        seed = int(np.random.SeedSequence([key, k]).generate_state(1)[0])
        if hasattr(thing, "manual_seed"):
            thing.manual_seed(seed)
        elif isinstance(thing, np.random.Generator):
            thing.bit_generator.state = type(thing.bit_generator)([key, k]).state
        else:
            thing.seed(seed)


def _is_generator(thing: Any) -> bool:
    torch = [sys.modules["torch"].Generator] if sys.modules.get("torch") else []
    return isinstance(
        thing, (np.random.Generator, np.random.RandomState, random.Random, gym.Space, *torch)
    )


class _Dump(pickle.Pickler):
    """A pickle that stays in this process. `read` are logs to copy after all; None copies all."""

    def __init__(self, agent: Any, read: set[int] | None) -> None:
        self._file, self._read = io.BytesIO(), read
        super().__init__(self._file, pickle.HIGHEST_PROTOCOL)
        self.logs: set[int] = set()
        self.met: set[int] = set()
        self.shared: list[Any] = []
        self._generators: dict[int, Any] = {}
        self._scopes: dict[int, dict[str, Any]] = {}
        self.dump(agent)
        self.dump(list(self._generators.values()))  # the memo ties these to the agent's own

    def load(self) -> tuple[Any, list[Any]]:
        """A copy of the agent, and its generators."""
        reader = _Load(io.BytesIO(self._file.getbuffer()))
        reader.shared = self.shared
        return reader.load(), reader.load()

    def persistent_id(self, thing: Any) -> int | None:
        if isinstance(thing, _Kept):
            thing = thing.value
        elif not _is_shared(thing):
            self.met.add(id(thing))
            if _is_generator(thing):
                self._generators[id(thing)] = thing
            return None
        self.shared.append(thing)
        return len(self.shared) - 1

    def reducer_override(self, thing: Any) -> Any:
        if isinstance(thing, types.CellType):
            return _cell, ()
        if not isinstance(thing, types.FunctionType):
            return NotImplemented
        code, module = thing.__code__, thing.__globals__
        cells = dict(zip(code.co_freevars, thing.__closure__ or (), strict=True))
        uses = list(_uses(code))
        names = {name for name, _ in uses}
        logs = names - {name for name, appends in uses if not appends}

        def value(name: str, held: Any) -> Any:
            if name in logs and type(held) is list and self._read is not None:
                self.logs.add(id(held))
                return held if id(held) in self._read else _Kept(held)
            return held

        # Functions of one module get one new scope, as functions of one closure share its cells.
        dunders = {name: _Kept(module[name]) for name in module if name.startswith("__")}
        scope = self._scopes.setdefault(id(module), dunders)
        state = (
            {
                name: value(name, module[name])
                for name in sorted(names - set(cells))
                if name in module
            },
            [(cell, value(name, cell.cell_contents)) for name, cell in cells.items()],
            *(thing.__defaults__, thing.__kwdefaults__, vars(thing)),
        )
        return _function, (code, scope, thing.__closure__), state, None, None, _fill


class _Load(pickle.Unpickler):
    shared: list[Any]

    def persistent_load(self, index: int) -> Any:
        return self.shared[index]


class _Kept:
    def __init__(self, value: Any) -> None:
        self.value = value


def _is_shared(thing: Any) -> bool:
    if isinstance(thing, types.FunctionType):
        ours = str(thing.__module__).startswith("wm_gym.")
        return ours or thing.__code__.co_filename.startswith((*_LIBRARY_FOLDERS, "<frozen"))
    model = any(base.__module__.startswith("stable_baselines3") for base in type(thing).__mro__)
    return model or isinstance(thing, (*_SHARED, gym.Env, gym.vector.VectorEnv))


def _uses(code: types.CodeType) -> Iterator[tuple[str, bool]]:
    """Each use of a global or a closure's variable, and whether it is to append."""
    for this, after in itertools.pairwise(dis.get_instructions(code)):
        if this.opname.endswith(("_GLOBAL", "_DEREF", "_CLOSURE")):
            yield this.argval, after.argval == "append"
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _uses(constant)


def _cell() -> types.CellType:
    return types.CellType()


def _function(code: types.CodeType, scope: dict[str, Any], closure: Any) -> types.FunctionType:
    return types.FunctionType(code, scope, closure=closure)


def _fill(function: Any, state: tuple[Any, ...]) -> None:
    variables, cells, function.__defaults__, function.__kwdefaults__, attributes = state
    function.__globals__.update(variables)
    vars(function).update(attributes)
    for cell, value in cells:
        cell.cell_contents = value
