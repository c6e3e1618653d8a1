"""What `mdp=` and `truth=` take: a plant, its name, a plant file, or a toy-text env or its id."""

import hashlib
import os
from collections.abc import Mapping
from typing import Any

from wm_gym import _checks as check
from wm_gym._specs import parse_spec, plain
from wm_gym.model.inventory import Inventory
from wm_gym.model.mdp import FiniteMDP
from wm_gym.model.named import NamedPlant
from wm_gym.model.sensing import PLANT_KEYWORDS, SensingNode
from wm_gym.model.tank import Tank

PLANTS: dict[str, type[NamedPlant]] = {each.name: each for each in (Tank, Inventory)}
MAX_TRUE_PLANTS = 4096

Truth = FiniteMDP | tuple[FiniteMDP, ...]


def named_kind(mdp: Any) -> type[NamedPlant] | None:
    """The class that a text such as `tank,target=4` names, if any."""
    return PLANTS.get(mdp.split(",")[0].strip()) if isinstance(mdp, str) else None


def check_kind(kind: type[NamedPlant], mdp: Any) -> Any:
    """`mdp`, for an id whose plant is of one kind."""
    if not (isinstance(mdp, kind) or named_kind(mdp) is kind):
        raise ValueError(f"this id's plant is the {kind.name}; give mdp={mdp!r} to WatermarkMDP-v0")
    return mdp


def is_plant_file(mdp: Any) -> bool:
    """Whether `mdp` stands for a file."""
    text = isinstance(mdp, str) and (mdp.lower().endswith((".json", ".npz")) or os.path.isfile(mdp))
    return text or isinstance(mdp, os.PathLike)


def make_plant(mdp: Any) -> FiniteMDP:
    """The plant that `mdp` stands for."""
    if isinstance(mdp, FiniteMDP):
        return mdp
    if kind := named_kind(mdp):
        check.keywords(f"the {kind.name}", options := parse_spec(mdp)[1], kind.parameters())
        return kind(**options)
    if is_plant_file(mdp):
        return FiniteMDP.load(mdp)
    if not (isinstance(mdp, str) or hasattr(mdp, "unwrapped")):
        raise ValueError(
            f"mdp must be a FiniteMDP, a toy-text env or its id, {', '.join(PLANTS)} or a plant "
            f"file; got {mdp!r}"
        )
    try:
        return FiniteMDP.from_toy_text(mdp)
    except ValueError as error:
        if not isinstance(mdp, str):
            raise
        raise ValueError(f"{error} mdp may also be {', '.join(PLANTS)} or a plant file") from None


def make_truth(truth: Any, model: FiniteMDP, name: str = "truth") -> Truth:
    """The plant, or the plants, that the keyword `name` stands for."""
    if not isinstance(truth, list | tuple):
        return _true_plant(truth, model, name)
    count = check.integer(f"the number of plants in {name}", len(truth), 1, MAX_TRUE_PLANTS)
    check.fits(f"a list of {count:,} plants", count * model.kernel.nbytes)
    plants = []
    for k, each in enumerate(truth):
        try:
            plants.append(_true_plant(each, model, name))
        except ValueError as error:
            raise ValueError(f"{name}[{k}]: {error}") from None
    return tuple(plants)


def truth_keywords(truth: Truth) -> Any:
    """As JSON can hold it."""
    if isinstance(truth, tuple):
        return [plant._keywords() for plant in truth]
    return truth._keywords()


def _true_plant(truth: Any, model: FiniteMDP, name: str) -> FiniteMDP:
    """A dict has the keywords in which it is not the `model`."""
    if truth is None:
        raise ValueError("None is no plant; a dict with no keywords is the model")
    if isinstance(truth, Mapping):
        changes = dict(truth)
        plant = make_plant(changes.pop("mdp", model))
        if changes:
            plant = _with_keywords(plant, changes, name)
    else:
        plant = make_plant(truth)
    if plant.cost.shape != model.cost.shape:
        raise ValueError(
            f"{name} must have the model's {model.n_states} states and {model.n_actions} actions; "
            f"it has {plant.n_states} and {plant.n_actions}"
        )
    if plant._fit and model._fit and not plant._fit.units.matches(model._fit.units):
        raise ValueError(
            f"{name} and the model were fitted with other edges, values or actions, so their "
            "states don't match; give to_mdp the same edges for both"
        )
    plant._seal()
    return plant


def _with_keywords(plant: FiniteMDP, changes: Mapping[str, Any], name: str) -> FiniteMDP:
    keywords_of: dict[type, Any] = {kind: kind.parameters() for kind in PLANTS.values()}
    keywords_of[SensingNode] = PLANT_KEYWORDS
    names = keywords_of.get(type(plant))
    if names is None:
        raise ValueError(
            f"the plant {plant_name(plant)} has no keywords that truth could change; give a whole "
            "plant, as in truth='real.json' or --truth mdp=real.json"
        )
    check.keywords(name, changes, names)
    own = {key: getattr(plant, key) for key in names}
    return type(plant)(**own | dict(changes))


def plant_name(plant: Truth | str | None) -> str:
    """A plant, or a list of them, in words that tell it from any other."""
    if isinstance(plant, tuple):
        digest = hashlib.sha256(repr(sorted(map(plant_name, plant))).encode()).hexdigest()
        return f"a list of {len(plant)} true plant{'s' * (len(plant) > 1)} #{digest:.12}"
    if isinstance(plant, FiniteMDP):
        return str(plant._keywords().get("mdp", plant))
    return str(plant)


def folded_in(
    keywords: Mapping[str, Any], valid: tuple[str, ...], what: str = "the environment"
) -> dict[str, Any]:
    """Checked keywords, with those of a named plant moved into its name."""
    kind, rest = named_kind(keywords.get("mdp")), dict(keywords)
    own = kind.parameters() if kind else {}
    check.keywords(what, keywords, (*valid, *own))
    for key in [key for key in rest if key in own]:
        rest["mdp"] += f",{key}={plain(rest.pop(key))}"
    return rest
