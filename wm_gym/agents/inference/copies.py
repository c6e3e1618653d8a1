"""Independent copies of a function, one for each run.

`copy.deepcopy` is not enough. It leaves closures, globals and class attributes shared, so runs
would mix their memories, and it clones random generators, so all runs would make the same draws.
Here a copy is the agent's object, with values of its own for some variables. Those are bound only
while the copy is being called, so the user's own are never changed. A variable is a copy's own if

- a function names it directly, or
- a method or another module names it, and it is assigned to, or changes in a trial.

Other variables stay shared, so large tables cost nothing. So do lists that are only appended to,
and whatever the wrappers or a cached function name, since those run outside the copy.
"""

import hashlib
import threading
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

from wm_gym.agents.inference.snapshot import Snapshot, is_fixed
from wm_gym.agents.inference.variables import UserCode, Variable, is_cached_function
from wm_gym.agents.seeding import reseed

_BYTES_PER_CALL = 512
_BINDING = threading.RLock()  # a thread must not meet the values of another thread's run


class Copy:
    """One run's agent, with its values for some variables."""

    def __init__(self, snapshot: Snapshot, variables: list[Variable], key: int) -> None:
        (self.agent, self.values), generators = snapshot.load()
        reseed(generators, key)
        self._variables = variables

    def __call__(self, *arguments: Any, method: str | None = None) -> Any:
        function = self.agent if method is None else getattr(self.agent, method)
        with _BINDING:
            self._exchange()
            try:
                return function(*arguments)
            finally:
                self._exchange()

    def _exchange(self) -> None:
        self.values = list(map(Variable.exchange, self._variables, self.values))


class WatchedCopy:
    """A copy that notes which of its parts change, even if they change back later.

    A part is the agent's object, or a variable's value. A small one is looked at after each call,
    and a larger one less often, so that looking takes about the same time for any.
    """

    def __init__(self, copy: Copy, ignored: Collection[int] = ()) -> None:
        self._copy = copy
        self._ignored = ignored
        self._first = self._parts()
        self._pickles = [_pickled(part) for part in self._first]
        self._calls = 0
        self._changed: set[int] = set()

    def __call__(self, observation: Any) -> Any:
        self._calls += 1
        try:
            return self._copy(observation)
        finally:
            self._look(at_all=False)

    def changed_parts(self) -> set[int]:
        """0 for the agent's object, and `k + 1` for variable `k`."""
        self._look(at_all=True)
        return self._changed

    def _parts(self) -> list[Any]:
        return [self._copy.agent, *self._copy.values]

    def _look(self, at_all: bool) -> None:
        for k, part in enumerate(self._parts()):
            if k in self._changed or k in self._ignored:
                continue
            if part is self._first[k] and is_fixed(part):
                continue
            due = self._calls % (1 + len(self._pickles[k]) // _BYTES_PER_CALL) == 0
            if (due or at_all) and _pickled(part) != self._pickles[k]:
                self._changed.add(k)


class Copier:
    """Calling it with a run's key gives a copy of `agent` as that was at first.

    Args:
        agent: any callable.
        wrap: the function that makes its wrappers, if any.
        exercise: calls a copy for a while, to show which variables change.

    Attributes:
        shared: the code, the SB3 models and the like that it reaches.
        uncopied: what the copies have in common because it can't be copied.
        reached_uncopied: the same, with what lies in the variables that are shared anyway.
        changes: whether a trial changed the agent or any of its variables.
    """

    def __init__(self, agent: Any, wrap: Any, exercise: Callable[[Any], Any]) -> None:
        self._arguments = agent, wrap, exercise
        reach = _reach_of(agent, far=True)
        cached = [each.__wrapped__ for each in reach.shared if is_cached_function(each)]
        outside = _reach_of([wrap, *cached], far=True).variables
        self.shared = reach.shared

        # A trial's copy has all the variables that it can have, so that a trial leaves no trace.
        self._all = [each for key, each in reach.variables.items() if key not in outside]
        self._whole = _snapshot(agent, self._all, keep=list(outside.values()))
        self.reached_uncopied = self._whole.uncopied
        changed, agent_changed = self._changed_by(exercise)
        near = _reach_of(agent, far=False).variables

        self._own: list[Variable] = []
        self._watched = [each for key, each in reach.variables.items() if key in outside]
        logs = []
        for variable in self._all:
            named_directly = variable.key in near and not is_fixed(variable.get())
            if reach.is_log(variable):
                logs.append(variable)
            elif named_directly or variable.alias in reach.code.assigned or variable in changed:
                self._own.append(variable)
            else:
                self._watched.append(variable)
        lists = _snapshot(agent, self._own, keep=self._watched).lists
        self._own += [log for log in logs if id(log.get()) in lists]  # read under another name
        self._log_parts = {self._all.index(log) + 1 for log in logs if log not in self._own}
        self._snapshot = _snapshot(agent, self._own, keep=self._watched)
        self.uncopied = self._snapshot.uncopied
        self.changes = agent_changed or any(variable in changed for variable in self._own)
        self._digests = [_digest(variable.get()) for variable in self._watched]

    def __call__(self, key: int) -> Any:
        copy = Copy(self._snapshot, self._own, key)
        return copy if self._own else copy.agent

    def for_trial(self) -> Copy:
        """A copy that leaves no trace, not even in a log."""
        return Copy(self._whole, self._all, 0)

    def watched(self) -> WatchedCopy:
        """A trial's copy, which notes any change but to a log."""
        return WatchedCopy(self.for_trial(), self._log_parts)

    def changed_while_shared(self) -> list[str]:
        """The names of the shared variables that have changed since the trial."""
        pairs = zip(self._watched, self._digests, strict=True)
        return [each.alias or each.name for each, before in pairs if _digest(each.get()) != before]

    def __reduce__(self) -> tuple[Any, ...]:
        return Copier, self._arguments

    def _changed_by(self, exercise: Callable[[Any], Any]) -> tuple[list[Variable], bool]:
        """The variables that a trial changes, and whether it changes the agent's own object."""
        copy = WatchedCopy(self.for_trial())
        exercise(copy)
        parts = copy.changed_parts()
        return [each for k, each in enumerate(self._all) if k + 1 in parts], 0 in parts


def state_of(agent: Any) -> list[bytes]:
    """What is equal for as long as the agent and its variables stay as they are, logs aside."""
    reach = _reach_of(agent, far=True)
    values = [each.get() for each in reach.variables.values() if not reach.is_log(each)]
    return [_digest(value) for value in (agent, *values)]


class _Reach(NamedTuple):
    variables: dict[tuple[int, str], Variable]
    code: UserCode
    shared: list[Any]

    def is_log(self, variable: Variable) -> bool:
        return type(variable.get()) is list and variable.alias not in self.code.read


def _reach_of(root: Any, far: bool) -> _Reach:
    """Values lead to code, and code to more values. One that won't load again is left alone."""
    reach = _Reach({}, UserCode(far), [])
    met = set()
    snapshots = [_loadable_snapshot(root)]
    while snapshots:
        for snapshot in filter(None, snapshots):
            reach.shared.extend(snapshot.shared)
            reach.code.add(snapshot.shared)
        snapshots = []
        for variable in reach.code.variables():
            if variable.key not in met:
                met.add(variable.key)
                snapshots.append(_loadable_snapshot(variable.get()))
                if snapshots[-1] is not None:
                    reach.variables[variable.key] = variable
    return reach


def _loadable_snapshot(value: Any) -> Snapshot | None:
    try:
        snapshot = Snapshot(value)
        snapshot.load()
    except Exception:  # a user's class can raise anything
        return None
    return snapshot


def _snapshot(agent: Any, own: list[Variable], keep: list[Variable]) -> Snapshot:
    try:
        snapshot = Snapshot((agent, [each.get() for each in own]), [each.get() for each in keep])
        snapshot.load()
    except Exception as error:
        raise ValueError(
            f"the agent can't be copied for each run ({error!r}); give Agent(factory=f), where f "
            "makes a fresh one"
        ) from error
    return snapshot


def _digest(value: Any) -> bytes:
    return hashlib.sha256(_pickled(value)).digest()


def _pickled(value: Any) -> bytes:
    try:
        return Snapshot(value).data
    except Exception:
        return b""
