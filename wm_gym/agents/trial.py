"""A short trial of an agent in Python, for what would make its runs wrong."""

import contextlib
import random
import sys
from collections.abc import Collection
from typing import Any

import numpy as np

from wm_gym._specs import plain
from wm_gym.agents.actor import Actor
from wm_gym.agents.background import background, is_model
from wm_gym.agents.copies import Copier
from wm_gym.agents.plants import is_home, plant_name
from wm_gym.model.sensing import PLANT_KEYWORDS

_STEPS = 200


def function_doubts(actor: Actor, stated: Collection[str]) -> list[str]:
    """What the user should hear about a callable. `stated` are the keywords that were given."""
    copier = Copier(actor.source, keep_logs=False)
    doubts = [d for each in copier.shared if is_model(each) for d in _misfits(each, actor, stated)]
    if actor.wrap is None:
        rng = np.random.default_rng(0)
        seen = actor.sees(
            rng.integers(actor.settings.mdp.n_states, size=_STEPS), rng.random(_STEPS)
        )
        (first, changed), (second, _) = (_answers(copier(0), seen, copier) for _ in range(2))
        if changed or first != second:
            doubts.append(
                "it seems to keep a memory in a class, a module or another place that runs share. "
                "If so, its runs are not independent, and its figures are wrong; keep that memory "
                "in the agent's own object"
            )
        elif _was_reset(twin := copier(0)) and _answers(twin, seen, copier)[0] != first:
            doubts.append("runs start from it as it is, and not as its reset would leave it")
    return list(dict.fromkeys(doubts))


def _misfits(model: Any, actor: Actor, stated: Collection[str]) -> list[str]:
    """A function acts in the environment of the keywords, which a model inside it may not know."""
    known, settings, found = background(model), actor.settings, []
    strengths = plain(known.keywords.get("strengths", settings.strengths))
    if strengths != plain(settings.strengths) and "strengths" not in stated:
        found.append(f"strengths={strengths}")
    if not is_home(known.plant, settings.mdp) and not {"mdp", *PLANT_KEYWORDS} & set(stated):
        found.append(f"the plant {plant_name(known.plant)}")
    return [
        f"it calls a model that was trained with {each}; give that as keywords" for each in found
    ]


def _answers(agent: Any, seen: np.ndarray, copier: Copier) -> tuple[list[str], bool]:
    """A copy's answers, and whether it set a name in its class or module. All is then put back."""
    homes: list[Any] = [base for base in type(agent).__mro__ if "__call__" in vars(base)]
    homes += [sys.modules[base.__module__] for base in homes if base.__module__ in sys.modules]
    names, states = [dict(vars(home)) for home in homes], _generator_states(copier)
    answers = []
    for observation in seen:
        with contextlib.suppress(Exception):  # it may know only the states that its runs reach
            answers.append(repr(agent(observation)))
    for put, state in states:
        put(state)
    changed = False
    for home, before in zip(homes, names, strict=True):
        for name in (name for name in before if vars(home).get(name) is not before[name]):
            changed = True
            setattr(home, name, before[name])
    return answers, changed


def _generator_states(copier: Copier) -> list[tuple[Any, Any]]:
    """Generators that runs share give independent draws as they are."""
    states: list[tuple[Any, Any]] = [(random.setstate, random.getstate())]
    states.append((np.random.set_state, np.random.get_state()))  # noqa: NPY002
    if torch := sys.modules.get("torch"):
        states.append((torch.set_rng_state, torch.get_rng_state()))
    for owner in (each for each in copier.shared if not isinstance(each, type)):
        if hasattr(space := getattr(owner, "action_space", None), "np_random"):
            bits = space.np_random.bit_generator  # type: ignore[union-attr]
            states.append((lambda state, bits=bits: setattr(bits, "state", state), bits.state))
    return states


def _was_reset(agent: Any) -> bool:
    with contextlib.suppress(Exception):  # it may have none, or one that takes arguments
        agent.reset()
        return True
    return False
