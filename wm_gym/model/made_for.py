"""Which plant a policy or a saved model was made for, as far as its notes say."""

import contextlib
import re
from collections.abc import Mapping
from typing import Any

from wm_gym._specs import parse_pairs
from wm_gym.model.mdp import FiniteMDP
from wm_gym.model.plants import PLANTS, folded_in, is_plant_file, make_plant, named_kind
from wm_gym.model.policy import Policy
from wm_gym.model.sensing import PLANT_KEYWORDS, SensingNode

# A plant; or its description, where a file can't hold it; or None if it is unknown.
KnownPlant = FiniteMDP | str | None


def is_same_plant(known: KnownPlant, mdp: FiniteMDP) -> bool:
    """Whether nothing says that `mdp` differs from an agent's own plant."""
    if known is None or known is mdp:
        return True
    if isinstance(known, FiniteMDP):
        return known._identity() == mdp._identity()
    _, _, identity = known.partition(" #")
    if identity:
        return identity == mdp._identity()
    return type(mdp) is not SensingNode


def plant_of_table(policy: Policy) -> KnownPlant:
    """The plant that it was made for, as far as it or its notes say."""
    return policy.plant or plant_in_notes(policy.notes)


def plant_in_notes(notes: Mapping[str, Any]) -> KnownPlant:
    """Notes that make no sense as a plant are just notes."""
    ours = "algo" in notes or "designed_for" in notes  # for these, no keyword means the default
    for key in ("plant", "keywords"):
        keywords = notes.get(key)
        if isinstance(keywords, Mapping) and (ours or {"mdp", *PLANT_KEYWORDS} & set(keywords)):
            with contextlib.suppress(ValueError, TypeError):
                return plant_of_keywords(keywords)
    return None


def truths_in(keywords: Mapping[str, Any]) -> dict[str, Any]:
    """The true plants that stored keywords keep. One that they can't give is its description."""
    truths: dict[str, Any] = {}
    for name in ("truth", "test_truth"):
        stored = keywords.get(name)
        if isinstance(stored, list):
            truths[name] = tuple(map(plant_of_keywords, stored))
        elif stored is not None and name == "test_truth":
            truths[name] = plant_of_keywords(stored)
    return truths


def plant_of_keywords(keywords: Mapping[str, Any]) -> FiniteMDP | str:
    """The plant that stored keywords give, or else its description."""
    mdp = keywords.get("mdp")
    if mdp is None:
        return SensingNode(**{key: keywords[key] for key in PLANT_KEYWORDS if key in keywords})
    if node := re.fullmatch(r"SensingNode\((.*)\)", mdp):
        return SensingNode(**parse_pairs(node[1].split(",")))
    if named_kind(mdp):
        return make_plant(folded_in(keywords, tuple(keywords))["mdp"])
    path, _, identity = mdp.partition(" #")
    if is_plant_file(path):
        with contextlib.suppress(ValueError, OSError):  # it may have moved or changed
            plant = FiniteMDP.load(path)
            if plant._identity() == identity:
                return plant
    elif re.fullmatch(r"[\w/.-]+", mdp):  # no colon, with which an id would import a module
        with contextlib.suppress(ValueError):
            return FiniteMDP.from_toy_text(mdp)
    return mdp


def keywords_of(plant: FiniteMDP | str) -> dict[str, Any]:
    """The keywords that give a plant, one by one where it has any."""
    check_at_hand(plant, "that plant as mdp=")
    if type(plant) is SensingNode:
        return {"mdp": None} | plant._keywords()
    for name, kind in PLANTS.items():
        if type(plant) is kind:
            return {"mdp": name} | {key: getattr(plant, key) for key in kind.parameters()}
    return {"mdp": plant}


def check_at_hand(plants: Any, remedy: str) -> None:
    """Raise if a plant, or one of a tuple, is known only by its description."""
    for plant in plants if isinstance(plants, tuple) else [plants]:
        if isinstance(plant, str):
            raise ValueError(
                f"the policy was made for the plant {plant}, which its file does not hold; "
                f"give {remedy}"
            )
