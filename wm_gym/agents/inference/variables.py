"""The variables in which a user's code can keep a memory, outside the agent's own object.

They are the globals and closure cells that its functions name, those functions' defaults and
attributes, and the attributes that it names of the user's classes and modules. This is the only
place that reads an agent's bytecode. Libraries' code is not looked into.
"""

import contextlib
import dis
import enum
import itertools
import sys
import sysconfig
import types
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

UNSET = object()  # the value of a variable that does not exist yet
_LIBRARY_FOLDERS = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})


class Variable(NamedTuple):
    """An attribute of `owner`, or its item if it is a dict of globals. Code calls it `alias`."""

    owner: Any
    name: str
    alias: str

    def get(self) -> Any:
        """Its value."""
        if type(self.owner) is dict:
            return self.owner.get(self.name, UNSET)
        try:
            return getattr(self.owner, self.name)
        except (AttributeError, ValueError):  # the second is an empty cell
            return UNSET

    def set(self, value: Any) -> None:
        """Bind it."""
        if type(self.owner) is dict:
            if value is UNSET:
                del self.owner[self.name]
            else:
                self.owner[self.name] = value
        elif value is UNSET:
            delattr(self.owner, self.name)
        else:
            setattr(self.owner, self.name, value)


class UserCode:
    """The user's code that an agent can reach, which grows as more is met.

    Attributes:
        assigned: the names that it binds anew.
    """

    def __init__(self) -> None:
        self.assigned: set[str] = set()
        self._functions: dict[types.FunctionType, set[str]] = {}  # with the globals that each names
        self._namespaces: dict[Any, None] = {}  # classes and modules
        self._names = {"reset"}
        self._given_attributes: set[str] = set()  # as `f` is by `f.calls = 0`
        self._read_names: set[str] = set()  # used in some other way than to append

    def add(self, things: Iterable[Any]) -> None:
        """Take in the functions, classes and modules among `things`."""
        for thing in things:
            if isinstance(thing, types.FunctionType) and _is_users_function(thing):
                self._add_function(thing)
            elif isinstance(thing, type) and not issubclass(thing, enum.Enum):
                self._namespaces |= dict.fromkeys(filter(is_users_class, thing.__mro__))
            elif isinstance(thing, types.ModuleType) and _is_users_module(thing.__name__):
                self._namespaces[thing] = None
            elif is_library_decorator(thing):
                self.add([thing.__wrapped__])

    def variables(self) -> list[Variable]:
        """All that are known so far. Methods that they lead to are taken in."""
        found = {}
        for variable in itertools.chain(self._of_namespaces(), self._of_functions()):
            found[id(variable.owner), variable.name] = variable
        return list(found.values())

    def only_appends_to(self, variable: Variable) -> bool:
        """Whether the variable is a log, and no memory."""
        return type(variable.get()) is list and variable.alias not in self._read_names

    @property
    def size(self) -> int:
        """How much has been taken in."""
        return len(self._functions) + len(self._namespaces)

    def _add_function(self, function: types.FunctionType) -> None:
        if function in self._functions:
            return
        self._functions[function] = set()
        for use, following in _uses(function.__code__):
            name = use.argval
            self._names.add(name)
            if following.argval != "append":
                self._read_names.add(name)
            if following.opname == "STORE_ATTR":
                self._given_attributes.add(name)
            if use.opname.startswith(("STORE_", "DELETE_")):
                self.assigned.add(name)
            if use.opname.endswith("_GLOBAL"):
                self._functions[function].add(name)
            if use.opname == "IMPORT_NAME":
                self.add([sys.modules.get(name)])

    def _of_functions(self) -> Iterator[Variable]:
        for function, global_names in self._functions.items():
            for name in sorted(global_names):
                yield Variable(function.__globals__, name, name)
            cells = function.__closure__ or ()
            for name, cell in zip(function.__code__.co_freevars, cells, strict=True):
                yield Variable(cell, "cell_contents", name)
            yield Variable(function, "__defaults__", "")
            yield Variable(function, "__kwdefaults__", "")
            if vars(function) or function.__name__ in self._given_attributes:
                yield Variable(function, "__dict__", "")

    def _of_namespaces(self) -> Iterator[Variable]:
        for owner in list(self._namespaces):
            for name, value in list(vars(owner).items()):
                if isinstance(owner, types.ModuleType):
                    if name in self._names:
                        yield Variable(vars(owner), name, name)
                elif hasattr(type(value), "__get__"):
                    if name in self._names or _is_called_by_others(owner, name):
                        self.add(_functions_behind(value))
                elif name in self._names and not name.startswith("__"):
                    yield Variable(owner, name, name)


def is_users_class(kind: type) -> bool:
    """Whether the class is from no installed library."""
    return _is_users_module(kind.__module__)


def is_library_decorator(thing: Any) -> bool:
    """Whether it is a function in a wrapper such as `functools.cache` or `torch.no_grad()`."""
    if not callable(thing) or isinstance(thing, type | types.MethodType):
        return False
    with contextlib.suppress(TypeError):  # it has no attributes of its own
        return "__wrapped__" in vars(thing) and not is_users_class(type(thing))
    return False


def _is_called_by_others(kind: type, name: str) -> bool:
    """Such as `__call__`, which Python calls, or `forward`, which torch does."""
    if name.startswith("__"):
        return name != "__init__"
    return any(hasattr(base, name) for base in kind.__mro__ if not is_users_class(base))


def _functions_behind(descriptor: Any) -> list[Any]:
    inner = (getattr(descriptor, name, None) for name in ("__func__", "fget", "fset", "func"))
    return [descriptor, *inner]


def _is_users_function(function: types.FunctionType) -> bool:
    if str(function.__module__).startswith("wm_gym."):
        return False
    return not function.__code__.co_filename.startswith((*_LIBRARY_FOLDERS, "<frozen"))


def _is_users_module(name: str) -> bool:
    if name == "__main__" or name not in sys.modules:
        return True
    package = name.partition(".")[0]
    files = [getattr(sys.modules.get(each), "__file__", None) for each in (package, name)]
    file = files[0] or files[1]  # a namespace package has none
    if package == "wm_gym" or file is None:
        return False
    return not file.startswith(_LIBRARY_FOLDERS)


def _uses(code: types.CodeType) -> Iterator[tuple[dis.Instruction, dis.Instruction]]:
    """Each use of a global, a cell or an attribute, with the instruction that follows it."""
    for this, following in itertools.pairwise(dis.get_instructions(code)):
        if this.opcode in dis.hasname or this.opname.endswith(("_DEREF", "_CLOSURE")):
            yield this, following
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _uses(constant)
