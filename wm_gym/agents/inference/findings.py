"""What the steps of inference share: what the user asked for, and what has been found so far."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

from wm_gym.agents.record import Fact
from wm_gym.envs.task import Task


class Source(NamedTuple):
    """How something is known: the last two fields of a `Fact`."""

    stated: bool
    text: str


BY_AGENT = Source(True, "in Agent(...)")
BY_KEYWORDS = Source(True, "in the call's keywords")
BY_DEFAULT = Source(False, "from the defaults, as nothing says otherwise")


class Request(NamedTuple):
    """The task of a call, the keywords that the user gave for it, and how it was chosen."""

    task: Task
    keywords: Mapping[str, Any]
    source: Source


@dataclasses.dataclass
class Findings:
    """The facts about one agent, and the caveats that the user must be warned of."""

    facts: dict[str, Fact] = dataclasses.field(default_factory=dict)
    caveats: list[str] = dataclasses.field(default_factory=list)

    def note(self, name: str, value: str, source: Source) -> None:
        """Add a fact."""
        self.facts[name] = Fact(str(value), *source)

    def warn(self, text: str) -> None:
        """Add a caveat, once."""
        if text not in self.caveats:
            self.caveats.append(text)
