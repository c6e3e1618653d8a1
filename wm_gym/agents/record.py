"""An agent on its task. Everything that runs, grades or reports on an agent reads only this."""

import dataclasses
import textwrap
import warnings
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from wm_gym.agents.agent import Wrap
from wm_gym.agents.policies import AskedPolicy
from wm_gym.envs.layers import Layer
from wm_gym.model.policy import Policy


class GradingWarning(UserWarning):
    """A figure may not be for what the user expects. Results repeat it in `notes`."""


def warn_of(caveats: Iterable[str], subject: str = "", *, stacklevel: int) -> None:
    """Give a `GradingWarning` for each."""
    for caveat in caveats:
        text = f"{subject}: {caveat}" if subject else caveat
        warnings.warn(text, GradingWarning, stacklevel=stacklevel + 1)


class Draws(NamedTuple):
    """A function that draws a discrete action, and announces that one's mix."""

    chances: Policy  # whose actions are the discrete ones
    choices: np.ndarray  # [discrete action, state, plant's action]


class Fact(NamedTuple):
    """One thing about an agent in words, whether the user stated it, and where it is from."""

    value: str
    stated: bool
    source: str

    @property
    def basis(self) -> str:
        """Such as `inferred from the table's notes`."""
        return f"{'stated' if self.stated else 'inferred'} {self.source}"


@dataclasses.dataclass(frozen=True)
class AgentRecord:
    """An agent as it is graded. `print` shows it. Only `facts` and `notes` are public.

    Attributes:
        policy: how it acts. It is a table wherever that is exact.
        settings: those of a finite task, with the agent's own actions and observations.
        layers: the wrappers that we apply ourselves, innermost first.
        wrap: the user's wrappers, if they have to be run.
        normalizers: the trained statistics for the normalisers in `wrap`.
        own_statistic: whether it watches the detector of `settings`, or else that of each run.
        central: whether it acts for all nodes of a network at once.
        draws: how it samples, if that has been read off.
        facts: a `Fact` for each of `policy`, `task`, `actions`, `observations`, `wrappers` and
            `memory`.
        notes: what its results must say.
    """

    policy: Policy | AskedPolicy
    settings: Any = None
    layers: tuple[Layer, ...] = ()
    wrap: Wrap | None = None
    normalizers: tuple[Layer, ...] = ()
    own_statistic: bool = False
    central: bool = False
    draws: Draws | None = None
    facts: Mapping[str, Fact] = dataclasses.field(default_factory=dict)
    notes: tuple[str, ...] = ()

    @property
    def table(self) -> Policy | None:
        """The policy, if it is a table."""
        return self.policy if isinstance(self.policy, Policy) else None

    @property
    def asked(self) -> AskedPolicy:
        """The policy, which is no table."""
        assert not isinstance(self.policy, Policy)
        return self.policy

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
            lines += [(name, fact.value), ("", f"({fact.basis})")]
        lines += [("note", note) for note in self.notes]
        return "\n".join(
            textwrap.fill(text, 100, initial_indent=f"{label:14}", subsequent_indent=" " * 14)
            for label, text in lines
        )
