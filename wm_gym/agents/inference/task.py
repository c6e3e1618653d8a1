"""Which plant, or which network, agents are graded on.

`env` or `mdp` in the call decides. Otherwise it is the agents' own, and any keyword of the call
changes that one keyword. A keyword on which the agents disagree takes its default. They keep their
prices on any plant.
"""

from collections.abc import Mapping, Sequence
from typing import Any

from wm_gym import tasks
from wm_gym.agents.inference.findings import (
    BY_AGENT,
    BY_DEFAULT,
    BY_KEYWORDS,
    Findings,
    Request,
    Source,
)
from wm_gym.agents.inference.training_setup import TrainingSetup
from wm_gym.envs.task import Task
from wm_gym.model.made_for import is_same_plant
from wm_gym.model.mdp import FiniteMDP
from wm_gym.model.plants import PLANTS, plant_name
from wm_gym.model.sensing import PLANT_KEYWORDS, SensingNode
from wm_gym.theory.countdown import Prices

_DEFAULT_NETWORK_ROWS = (
    2 * 21 * 3 * 9
)  # a table of so many, and no plant, is taken for the network's


def choose_task(
    setups: Sequence[TrainingSetup], keywords: Mapping[str, Any], defaults: Mapping[str, Any]
) -> Request:
    """The one task of a call."""
    given = tasks.without_unset(keywords)
    chosen = task_keywords(setups, given)
    task = tasks.make_task({**defaults, **chosen})

    of_a_named_plant = given.keys() - set(tasks.TASK_KEYWORDS)
    if of_a_named_plant or not given.keys().isdisjoint(tasks.WHICH_TASK_KEYWORDS):
        source = BY_KEYWORDS
    elif any(setup.plant is not None or setup.layout is not None for setup in setups):
        source = Source(False, "from the other policies of the call")
    elif "env" in chosen:
        source = Source(False, "from the number of the table's rows")
    else:
        source = BY_DEFAULT
    if "attacker" in defaults:  # the call has named its attackers in another way
        given.setdefault("attacker", None)
    return Request(task, given, source)


def task_keywords(setups: Sequence[TrainingSetup], given: Mapping[str, Any]) -> dict[str, Any]:
    """The call's keywords, checked, on top of those that the agents bring."""
    chosen = _own_prices(setups) | dict(given)
    if "env" not in given:
        if "mdp" not in given:
            chosen = _own_plant(setups, given) | _own_truths(setups, given) | chosen
        chosen = _own_network(setups, given) | chosen
    return tasks.checked_keywords(chosen)


def note_task(setup: TrainingSetup, request: Request, findings: Findings) -> None:
    """Note how an agent came by its task, and warn of a task that is not its own."""
    task = request.task
    own_plant = is_same_plant(setup.plant, task.mdp)
    if not own_plant:
        made_for, runs_on = plant_name(setup.plant), plant_name(task.mdp)
        findings.warn(f"it was made for the plant {made_for}, and runs on {runs_on}")
    own_network = setup.layout is None or setup.layout.items() <= task.layout.items()
    if not own_network:
        runs_on = str(task.layout or "one plant")
        findings.warn(f"it was made for the network {setup.layout}, and runs on {runs_on}")

    own = None
    if not setup.stated.isdisjoint(tasks.WHICH_TASK_KEYWORDS):
        own = BY_AGENT
    elif setup.plant is not None or setup.layout is not None:
        own = setup.source
    source = request.source
    if own and not source.stated and own_plant and own_network:
        source = own
    elif own and source.stated and request.keywords.keys().isdisjoint(("env", "mdp")):
        source = Source(True, f"in part {source.text}; the rest is {own.text}")
    findings.note("task", task.name, source)


def check_observes_task(setup: TrainingSetup, task: Task) -> None:
    """A model or a function that is known to be for one plant can't read a node's observation."""
    task_is_known = "env" in setup.stated or setup.source is not None
    if task.layout and task_is_known and setup.layout is None:
        raise ValueError(
            "it observes one plant, and a node of a network observes more; to run it at every "
            "node, tabulate it for one plant, and give that table"
        )


def _own_plant(setups: Sequence[TrainingSetup], given: Mapping[str, Any]) -> dict[str, Any]:
    """The keywords that give the agents' plant, as far as they agree on it."""
    plants = [setup.plant for setup in setups if setup.plant is not None]
    names_no_plant = given.keys() <= set(tasks.TASK_KEYWORDS) - set(PLANT_KEYWORDS)
    if len(plants) == 1 and isinstance(plants[0], FiniteMDP) and names_no_plant:
        return {"mdp": plants[0]}
    kinds = {type(plant) for plant in plants}
    if kinds == {SensingNode}:
        return _agreed([_values(plant, PLANT_KEYWORDS) for plant in plants])
    for name, kind in PLANTS.items():
        if kinds == {kind}:
            return _agreed([_values(plant, kind.parameters()) for plant in plants]) | {"mdp": name}
    if not plants or not given.keys().isdisjoint(PLANT_KEYWORDS):
        return {}
    at_hand = [plant for plant in plants if isinstance(plant, FiniteMDP)]
    if not at_hand:
        raise ValueError(
            f"the policy was made for the plant {plants[0]}, which its file does not hold; give "
            "that plant as mdp="
        )
    if all(is_same_plant(plant, at_hand[0]) for plant in plants):
        return {"mdp": at_hand[0]}
    return {}


def _own_truths(setups: Sequence[TrainingSetup], given: Mapping[str, Any]) -> dict[str, Any]:
    """Likewise for their lists of true plants. The call's own `truth` replaces both."""
    names = [{key: plant_name(each) for key, each in setup.truths.items()} for setup in setups]
    if "truth" in given or not names or any(each != names[0] for each in names):
        return {}
    truths = {key: truth for key, truth in setups[0].truths.items() if key not in given}
    for truth in truths.values():
        for plant in truth if isinstance(truth, tuple) else [truth]:
            if isinstance(plant, str):
                raise ValueError(
                    f"the policy was made for true plants such as {plant}, which its file does "
                    "not hold; give them as truth=, or None for the model"
                )
    return truths


def _own_prices(setups: Sequence[TrainingSetup]) -> dict[str, Any]:
    """Likewise for their prices."""
    own = [
        {key: each.keywords[key] for key in Prices._fields if key in each.keywords}
        for each in setups
    ]
    return _agreed(own)


def _own_network(setups: Sequence[TrainingSetup], given: Mapping[str, Any]) -> dict[str, Any]:
    """Likewise for their network, if any of them is for one."""
    layouts = [setup.layout for setup in setups if setup.layout is not None]
    sized_for_one = any(setup.bare_table_rows == _DEFAULT_NETWORK_ROWS for setup in setups)
    if layouts or (sized_for_one and given.keys().isdisjoint(("mdp", "n_queue"))):
        return {"env": tasks.NETWORK} | _agreed(
            [*layouts, *(each.stated_network for each in setups)]
        )
    return {}


def _values(plant: Any, names: Any) -> dict[str, Any]:
    return {name: getattr(plant, name) for name in names}


def _agreed(keyword_sets: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """The keywords that have one value in all the sets that have them."""
    values: dict[str, list[Any]] = {}
    for keywords in keyword_sets:
        for name, value in keywords.items():
            values.setdefault(name, []).append(value)
    return {name: each[0] for name, each in values.items() if each.count(each[0]) == len(each)}
