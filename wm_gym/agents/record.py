"""The one record of an agent. Everything that runs, grades or reports on an agent reads only it."""

import dataclasses
import enum
import textwrap
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from wm_gym.agents.policies import FunctionPolicy, ModelPolicy
from wm_gym.envs.layers import Layer
from wm_gym.envs.task import Task
from wm_gym.model.policy import Policy

Wrap = Callable[[gym.Env], Any]


class GradingWarning(UserWarning):
    """A figure rests on something that the user should know of. Results repeat it in `notes`."""


def warn_of(caveats: Iterable[str], subject: str = "", *, stacklevel: int) -> None:
    """Give a `GradingWarning` for each."""
    for caveat in caveats:
        text = f"{subject}: {caveat}" if subject else caveat
        warnings.warn(text, GradingWarning, stacklevel=stacklevel + 1)


class Memory(enum.StrEnum):
    """What an agent remembers, and how one run's memory is kept from another's."""

    NONE = "none"
    RECURRENT = "a recurrent state for each run"
    FRESH = "a fresh agent for each run"
    FRESH_APART = "a fresh agent for each run, and one run at a time"
    COPIED = "it may have one, so each run gets a copy of the agent"
    COPIED_APART = "it may have one, so each run gets a copy of the agent, one run at a time"

    @property
    def runs_apart(self) -> bool:
        """Whether a run must end before the next begins."""
        return self in (Memory.FRESH_APART, Memory.COPIED_APART)


@dataclasses.dataclass(frozen=True)
class Wrappers:
    """What lies between an agent and its environment.

    Attributes:
        layers: the transforms that we apply ourselves, innermost first.
        wrap: the user's wrappers, if they have to be run. They lie inside the layers.
        normalizers: the layers that hold the trained statistics of the normalisers in `wrap`.
    """

    layers: tuple[Layer, ...] = ()
    wrap: Wrap | None = None
    normalizers: tuple[Layer, ...] = ()


class Draws(NamedTuple):
    """A function with no memory, which draws a discrete action and announces that one's mix."""

    chances: Policy  # whose actions are the discrete ones
    choices: np.ndarray  # [discrete action, state, plant's action]


class Fact(NamedTuple):
    """One thing about an agent in words, and how it is known."""

    value: str
    stated: bool  # by the user; else it was inferred
    source: str

    @property
    def basis(self) -> str:
        """Such as `inferred from its .zip`."""
        return f"{'stated' if self.stated else 'inferred'} {self.source}"


@dataclasses.dataclass(frozen=True)
class AgentRecord:
    """An agent as it is graded. `print` shows it. Only `facts` and `notes` are public.

    Attributes:
        policy: how it acts. It is a table wherever that is exact.
        task: the one that it is graded on, with the agent's own actions and observations.
        wrappers: what it acts through.
        memory: what it remembers.
        own_statistic: whether it watches the detector of `task`, or else that of each run.
        stated_detector: the one that was given to `Agent`, if any.
        facts: a `Fact` for each of `policy`, `task`, `actions`, `observations`, `wrappers` and
            `memory`.
        notes: what its results must say.
        central: whether it acts for all nodes of a network at once.
        knows_plant: whether it came with a plant. Its table then keeps the one of `task`.
        draws: how it samples, if that has been read off.
    """

    policy: Policy | ModelPolicy | FunctionPolicy
    task: Task
    wrappers: Wrappers = Wrappers()
    memory: Memory = Memory.NONE
    own_statistic: bool = False
    stated_detector: Any = None
    facts: Mapping[str, Fact] = dataclasses.field(default_factory=dict)
    notes: tuple[str, ...] = ()
    central: bool = False
    knows_plant: bool = False
    draws: Draws | None = None

    @property
    def table(self) -> Policy | None:
        """The policy, if it is a table."""
        if isinstance(self.policy, Policy):
            return self.policy
        return None

    @property
    def answers(self) -> Policy | None:
        """Its table, or else that of the chances with which it draws."""
        return self.draws.chances if self.draws else self.table

    def but(self, **changes: Any) -> "AgentRecord":
        """This record, with some fields replaced."""
        return dataclasses.replace(self, **changes)

    def __repr__(self) -> str:
        lines = []
        for name, fact in self.facts.items():
            lines.append(_labelled(name, fact.value))
            lines.append(_labelled("", f"({fact.basis})"))
        for note in self.notes:
            lines.append(_labelled("note", note))
        return "\n".join(lines)


def _labelled(label: str, text: str) -> str:
    return textwrap.fill(text, 100, initial_indent=f"{label:14}", subsequent_indent=" " * 14)
