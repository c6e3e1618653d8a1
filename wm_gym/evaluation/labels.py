"""Labels for the policies, attackers and detectors of a benchmark."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

from wm_gym.agents.agent import Agent


def labelled(things: Any) -> dict[str, Any]:
    """One thing, a list or a dict, as a dict by label."""
    if isinstance(things, Mapping):
        return {str(label): thing for label, thing in things.items()}
    if isinstance(things, str) or not isinstance(things, Sequence):
        things = [things]
    found: dict[str, Any] = {}
    for thing in things:
        label = name = _name_of(thing)
        count = 1
        while label in found:
            count += 1
            label = f"{name} ({count})"
        found[label] = thing
    return found


def _name_of(thing: Any) -> str:
    if isinstance(thing, Agent):
        return _name_of(thing.factory or thing.policy)
    if isinstance(thing, str | os.PathLike):
        return os.fspath(thing)
    if isinstance(thing, list | tuple):
        return "+".join(labelled(thing))
    return getattr(thing, "__name__", type(thing).__name__)
