"""The variables in which a user's code can keep a memory, outside the agent's own object.

They are the globals and closure cells that its functions name, those functions' defaults and
attributes, and the attributes that it names of the user's classes and modules. This is the only
place that reads an agent's bytecode. Libraries' code is not looked into.
"""

import dataclasses
import dis
import enum
import itertools
import sys
import sysconfig
import types
from collections.abc import Iterable, Iterator
from typing import Any

_UNSET = object()  # the value of a variable that does not exist yet
_STANDARD_LIBRARY = (sysconfig.get_path("stdlib"), "<frozen")


@dataclasses.dataclass(eq=False, slots=True)
class Variable:
    """An attribute of `owner`, or its item if that is a dict of globals. Code calls it `alias`."""

    owner: Any
    name: str
    alias: str

    @property
    def key(self) -> tuple[int, str]:
        """What tells it from any other."""
        return id(self.owner), self.name

    def get(self) -> Any:
        """Its value."""
        if type(self.owner) is dict:
            return self.owner.get(self.name, _UNSET)
        try:
            return getattr(self.owner, self.name)
        except (AttributeError, ValueError):  # the second is an empty cell
            return _UNSET

    def exchange(self, value: Any) -> Any:
        """Bind it, and give the value that it had."""
        before = self.get()
        if value is before:
            return before
        if type(self.owner) is dict:
            if value is _UNSET:
                del self.owner[self.name]
            else:
                self.owner[self.name] = value
        elif value is _UNSET:
            delattr(self.owner, self.name)
        else:
            setattr(self.owner, self.name, value)
        return before


class UserCode:
    """The user's code that something can reach, which grows as more is met.

    Args:
        far: go on from functions into classes, modules and decorators.

    Attributes:
        assigned: the names that it binds anew.
        read: the names that it uses in some other way than to append.
    """

    def __init__(self, far: bool) -> None:
        self.assigned: set[str] = set()
        self.read = {""}
        self._far = far
        self._names = {"reset"}
        self._functions: dict[types.FunctionType, set[str]] = {}  # with the globals that each names
        self._namespaces: dict[Any, None] = {}  # classes and modules

    def add(self, things: Iterable[Any]) -> None:
        """Take in the code among `things`."""
        for thing in things:
            if isinstance(thing, types.FunctionType) and _is_users_function(thing):
                self._add_function(thing)
            elif not self._far:
                continue
            elif isinstance(thing, types.FunctionType):
                self.add([getattr(thing, "__wrapped__", None)])
            elif isinstance(thing, types.MethodType):
                self.add([thing.__func__])
            elif isinstance(thing, type) and not issubclass(thing, enum.Enum):
                self._namespaces |= dict.fromkeys(filter(is_users_class, thing.__mro__))
            elif isinstance(thing, types.ModuleType) and _is_users_module(thing.__name__):
                self._namespaces[thing] = None

    def variables(self) -> list[Variable]:
        """All that are known so far, after the methods that this code calls are taken in."""
        count = None
        while count != len(self._functions):
            count = len(self._functions)
            self._add_methods()
        return [*self._of_functions(), *self._of_namespaces()]

    def _add_function(self, function: types.FunctionType) -> None:
        if function in self._functions:
            return
        self._functions[function] = set()
        for use, following in _uses(function.__code__):
            name = use.argval
            self._names.add(name)
            if following.argval != "append":
                self.read.add(name)
            if use.opname.startswith(("STORE_", "DELETE_")):
                self.assigned.add(name)
            if use.opname.endswith("_GLOBAL"):
                self._functions[function].add(name)
            if use.opname == "IMPORT_NAME":
                self.add([sys.modules.get(name)])

    def _add_methods(self) -> None:
        for owner in list(self._namespaces):
            if not isinstance(owner, type):
                continue
            for name, member in vars(owner).items():
                if _is_method(member) and (
                    name in self._names or _is_called_by_others(owner, name)
                ):
                    inner = (getattr(member, each, None) for each in ("__func__", "fget", "func"))
                    self.add([member, *inner])

    def _of_functions(self) -> Iterator[Variable]:
        for function, global_names in self._functions.items():
            for name in sorted(global_names):
                yield Variable(function.__globals__, name, name)
            cells = function.__closure__ or ()
            for name, cell in zip(function.__code__.co_freevars, cells, strict=True):
                yield Variable(cell, "cell_contents", name)
            yield Variable(function, "__defaults__", "")
            yield Variable(function, "__kwdefaults__", "")
            if self._far or vars(function):
                yield Variable(function, "__dict__", "")

    def _of_namespaces(self) -> Iterator[Variable]:
        for owner in self._namespaces:
            for name, member in vars(owner).items():
                if name not in self._names or name.startswith("__"):
                    continue
                if isinstance(owner, types.ModuleType):
                    yield Variable(vars(owner), name, name)
                elif not _is_method(member):
                    yield Variable(owner, name, name)


def is_users_class(kind: type) -> bool:
    """Whether the class is from no installed library."""
    return _is_users_module(kind.__module__)


def is_cached_function(thing: Any) -> bool:
    """Whether it is from `functools.cache` or `lru_cache`."""
    return hasattr(type(thing), "cache_clear") and hasattr(thing, "__wrapped__")


def _is_method(member: Any) -> bool:
    return hasattr(type(member), "__get__")


def _is_called_by_others(kind: type, name: str) -> bool:
    """Such as `__call__`, which Python calls, or `forward`, which torch does."""
    if name.startswith("__"):
        return name != "__init__"
    return any(hasattr(base, name) for base in kind.__mro__ if not is_users_class(base))


def _is_users_function(function: types.FunctionType) -> bool:
    return _is_users(str(function.__module__), function.__code__.co_filename)


def _is_users_module(name: str) -> bool:
    if name == "__main__" or name not in sys.modules:
        return True
    for each in (name.partition(".")[0], name):  # a namespace package has no file
        if file := getattr(sys.modules.get(each), "__file__", None):
            return _is_users(name, file)
    return False


def _is_users(module: str, file: str) -> bool:
    if module.partition(".")[0] == "wm_gym" or file.startswith(_STANDARD_LIBRARY):
        return False
    return "site-packages" not in file and "dist-packages" not in file


def _uses(code: types.CodeType) -> Iterator[tuple[dis.Instruction, dis.Instruction]]:
    """Each use of a global, a cell or an attribute, with the instruction that follows it."""
    for this, following in itertools.pairwise(dis.get_instructions(code)):
        if this.opcode in dis.hasname or this.opname.endswith(("_DEREF", "_CLOSURE")):
            yield this, following
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _uses(constant)
