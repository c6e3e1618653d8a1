"""The plant that an agent was made for, and the one that it is graded on."""

import contextlib
import re
from collections.abc import Iterable, Mapping
from typing import Any

from wm_gym._specs import parse_pairs
from wm_gym.envs.settings import Settings
from wm_gym.model.mdp import FiniteMDP
from wm_gym.model.plants import PLANTS, folded_in, is_plant_file, make_plant, named_kind
from wm_gym.model.sensing import PLANT_KEYWORDS, SensingNode
from wm_gym.network.settings import NETWORK_KEYWORDS

# A plant; or its description, where a file can't hold it; or None if it is unknown.
Home = FiniteMDP | str | None


def noted_plant(notes: Mapping[str, Any]) -> Home:
    """The plant in a policy's notes. Notes that make no sense as one are just notes."""
    ours = "algo" in notes or "designed_for" in notes  # for these, no keyword means the default
    for key in ("plant", "keywords"):
        given = notes.get(key)
        if isinstance(given, Mapping) and (ours or {"mdp", *PLANT_KEYWORDS} & set(given)):
            with contextlib.suppress(ValueError, TypeError):
                return plant_of(given)
    return None


def plant_of(keywords: Mapping[str, Any]) -> FiniteMDP | str:
    """The plant that stored keywords give."""
    mdp = keywords.get("mdp")
    if mdp is None:
        return SensingNode(**{key: keywords[key] for key in PLANT_KEYWORDS if key in keywords})
    if node := re.fullmatch(r"SensingNode\((.*)\)", mdp):
        return SensingNode(**parse_pairs(node[1].split(",")))
    if named_kind(mdp):
        return make_plant(folded_in(keywords, tuple(keywords))["mdp"])
    if is_plant_file(path := mdp.partition(" #")[0]):
        with contextlib.suppress(ValueError, OSError):  # it may have moved or changed
            if is_home(mdp, plant := FiniteMDP.load(path)) and path != mdp:
                return plant
    elif re.fullmatch(r"[\w/.-]+", mdp):  # no colon, with which an id would import a module
        with contextlib.suppress(ValueError):
            return FiniteMDP.from_toy_text(mdp)
    return mdp


def plant_keywords(homes: Iterable[Home], keywords: Mapping[str, Any]) -> dict[str, Any]:
    """What `keywords` need to give the agents' own plant, as far as the agents agree on it."""
    known = [home for home in homes if home is not None]
    if keywords.get("mdp") is not None or not known:
        return {}
    if all(type(home) is SensingNode for home in known):
        values = {key: {getattr(home, key) for home in known} for key in PLANT_KEYWORDS}
        return {k: min(each) for k, each in values.items() if len(each) == 1 and k not in keywords}
    if set(keywords) & set(PLANT_KEYWORDS):
        return {}
    plant = next((home for home in known if isinstance(home, FiniteMDP)), None)
    if plant is None:
        raise ValueError(
            f"the policy was made for the plant {known[0]}, which its file does not hold; give "
            "that plant as mdp="
        )
    return {"mdp": plant} if all(is_home(home, plant) for home in known) else {}


def is_home(home: Home, mdp: FiniteMDP) -> bool:
    """Whether nothing says that `mdp` differs from an agent's own plant."""
    if isinstance(home, str):
        identity = home.partition(" #")[2]
        return identity == mdp._identity() if identity else type(mdp) is not SensingNode
    return home is None or home is mdp or home._identity() == mdp._identity()


def plant_name(plant: Home) -> str:
    """A plant in words that tell it from any other."""
    return str(plant._keywords().get("mdp", plant) if isinstance(plant, FiniteMDP) else plant)


def task_name(settings: Settings) -> str:
    """The plant, and any network of it."""
    network = ", ".join(f"{k}={v}" for k, v in vars(settings).items() if k in NETWORK_KEYWORDS)
    return plant_name(settings.mdp) + f", in a network with {network}" * bool(network)


def named_keywords(homes: Iterable[Home], keywords: Mapping[str, Any]) -> dict[str, Any]:
    """If all agents are for one named plant: its name, and the keywords on which they agree."""
    known = [home for home in homes if home is not None]
    kinds = {type(home) for home in known}
    if keywords.get("mdp") is not None or len(kinds) != 1 or not kinds <= set(PLANTS.values()):
        return {}
    kind: Any = kinds.pop()
    values = {key: {getattr(home, key) for home in known} for key in kind.parameters()}
    agreed = {k: min(each) for k, each in values.items() if len(each) == 1 and k not in keywords}
    return agreed | {"mdp": kind.name}
