"""What an agent's actions and observations mean: its strengths, its statistic, and its scaling."""

from collections.abc import Collection
from typing import Any

import numpy as np
from gymnasium import spaces

from wm_gym._specs import plain
from wm_gym.agents.actor import Actor
from wm_gym.agents.inference.findings import (
    BY_AGENT,
    BY_DEFAULT,
    BY_KEYWORDS,
    Findings,
    Request,
    Source,
)
from wm_gym.agents.inference.training_setup import UNNAMED, TrainingSetup, setup_of_model
from wm_gym.agents.policies import ModelPolicy
from wm_gym.agents.record import AgentRecord, Wrappers
from wm_gym.envs import zip_record
from wm_gym.envs.layers import of_kind
from wm_gym.envs.settings import AGENT_KEYWORDS, DETECTOR_OPTIONS, OBSERVATION_KEYWORDS
from wm_gym.envs.task import Task
from wm_gym.model.made_for import is_same_plant
from wm_gym.model.plants import plant_name

_BY_SPACES = Source(False, "from the model's spaces")
_ACTION_KEYWORDS = ("strengths", "continuous")


def own_task(model: Any, setup: TrainingSetup, request: Request) -> tuple[Task, bool]:
    """The call's task as the agent knows it, and whether it keeps that task's statistic.

    `model` is one whose spaces are those of the bare environment, if there is one.
    """
    own = dict(setup.keywords)
    if own.get("detector") == UNNAMED:
        del own["detector"]
        if own["observe_statistic"] and "detector" not in request.keywords:
            raise ValueError(
                "the model watches the statistic of a detector that its file does not hold; give "
                "that detector, as in Agent(model, detector=...)"
            )
    if model is not None:
        own = _guess_from_spaces(model, request.task) | own
    if "observe_statistic" in own:
        own["observe_statistic"] = bool(own["observe_statistic"])
        own.setdefault("reward", "evidence")  # the call's may need a statistic
    if "detector" in own:
        own = dict.fromkeys(DETECTOR_OPTIONS) | own
    task = request.task.but(**own)
    named = "detector" in own or "detector" in request.keywords
    return task, named or (task.observe_statistic and task.scale_observation)


def with_stated_strengths(agent: AgentRecord, request: Request, findings: Findings) -> AgentRecord:
    """The call's strengths replace a model's own where they fit it, unless `train` made it."""
    assert isinstance(agent.policy, ModelPolicy)
    if "strengths" not in request.keywords or agent.wrappers.wrap:
        return agent
    strengths = request.keywords["strengths"]
    layers = tuple(layer for layer in agent.wrappers.layers if layer["kind"] != "watermark")
    other = agent.but(task=agent.task.but(strengths=strengths), wrappers=Wrappers(layers))
    own_mixes, other_mixes = Actor(agent).choices, Actor(other).choices
    if own_mixes.shape != other_mixes.shape or np.allclose(own_mixes, other_mixes):
        return agent
    if zip_record.recipe_keywords(agent.policy.model) is not None:
        findings.warn(f"it keeps its own strengths {list(agent.task.strengths)}")
        return agent
    findings.warn(f"it acts with the strengths {list(strengths)}, which are not its own")
    findings.note("actions", _actions_in_words(other), BY_KEYWORDS)
    return other


def note_interface(
    agent: AgentRecord, setup: TrainingSetup, request: Request, findings: Findings
) -> None:
    """Note what the agent's actions and observations are, and how that is known."""
    actions = _source(_ACTION_KEYWORDS, setup, request)
    observations = _source(OBSERVATION_KEYWORDS, setup, request)
    if isinstance(agent.policy, ModelPolicy) and not agent.wrappers.wrap:
        if "observe_statistic" not in setup.keywords:
            observations = _BY_SPACES
        if "continuous" not in setup.keywords and agent.task.continuous:
            actions = _BY_SPACES
    if agent.task.scale_observation and "threshold" in setup.stated:
        observations = BY_AGENT
    if of_kind(agent.wrappers.layers, "watermark"):
        actions = Source(*findings.facts["wrappers"][1:])
    findings.note("actions", _actions_in_words(agent), actions)
    findings.note("observations", _observations_in_words(agent), observations)


def warn_of_assumptions(
    agent: AgentRecord, setup: TrainingSetup, request: Request, has_wrap: bool, findings: Findings
) -> None:
    """Say what is assumed of a model whose environment is not on record in full."""
    assert isinstance(agent.policy, ModelPolicy)
    task = agent.task
    known = {*setup.keywords, *request.keywords}
    assumed = []
    uses_strengths = not task.continuous and not of_kind(agent.wrappers.layers, "watermark")
    if uses_strengths and "strengths" not in known:
        assumed.append(f"strengths={list(task.strengths)}")
    if task.observe_statistic and "detector" not in known:
        assumed.append(f"that it watches the statistic of {task.detector}")
    trained = getattr(agent.policy.model, "num_timesteps", 0) > 0
    if trained and setup.inner_layers is None and not has_wrap:
        if agent.policy.takes_masks:
            assumed.append("no action masks")
        elif assumed or set(AGENT_KEYWORDS) <= set(setup.keywords):
            assumed.append("no wrappers of your own")
    if assumed:
        findings.warn(
            f"its environment is not on record in full, so this assumes {', and '.join(assumed)}. "
            f"State what differs with keywords (--set); for wrappers, {task.wrapper_remedy}"
        )


def warn_of_inner_model(model: Any, task: Task, findings: Findings) -> None:
    """A function acts in the environment of the keywords, which a model inside it may not know."""
    trained = setup_of_model(model)
    differences = []
    strengths = plain(trained.keywords.get("strengths", task.strengths))
    if strengths != plain(task.strengths) and not findings.facts["actions"].stated:
        differences.append(f"strengths={strengths}")
    if not findings.facts["task"].stated:
        if not is_same_plant(trained.plant, task.mdp):
            differences.append(f"the plant {plant_name(trained.plant)}")
        if trained.layout is not None and trained.layout != task.layout:
            differences.append(f"the network {trained.layout}")
    for difference in differences:
        findings.warn(f"it calls a model that was trained with {difference}; give that as keywords")
    if not (differences or findings.facts["task"].stated):
        findings.warn(
            f"it calls a model, and its task is taken to be {task.name}; to be sure, give "
            "Agent(function, env=...)"
        )


def _guess_from_spaces(model: Any, task: Task) -> dict[str, Any]:
    """For a model with no record, such as one that version 0.1 saved."""
    guess = {
        "continuous": isinstance(model.action_space, spaces.Box),
        "observe_statistic": False,
        "scale_observation": False,
    }
    space = model.observation_space
    if task.thermometer_observation and space == task.interface().observation_space:
        return {"continuous": guess["continuous"]}
    guess["thermometer_observation"] = False
    if isinstance(space, spaces.Box):
        shape = task.observation_shape
        up_to_1 = space.high.max() <= 1
        one_hot = up_to_1 and space.shape == (sum(shape),)
        guess["observe_statistic"] = space.shape == (len(shape) + 1,) and not one_hot
        guess["scale_observation"] = task.scale_observation and up_to_1 and not one_hot
    return guess


def _source(names: Collection[str], setup: TrainingSetup, request: Request) -> Source:
    if not setup.stated.isdisjoint(names):
        return BY_AGENT
    if setup.source and not setup.keywords.keys().isdisjoint(names):
        return setup.source
    if any(name in request.keywords for name in names):
        return BY_KEYWORDS
    if any(getattr(request.task, name) != getattr(Task, name) for name in names):
        return BY_KEYWORDS  # through the id
    return BY_DEFAULT


def _actions_in_words(agent: AgentRecord) -> str:
    for layer in of_kind(agent.wrappers.layers, "watermark"):
        return f"the plant's own, with a watermark of beta={layer['beta']}"
    if agent.task.continuous:
        return "continuous"
    if agent.central:
        return f"discrete, for all nodes at once, with strengths={plain(agent.task.strengths)}"
    return f"discrete, with strengths={plain(agent.task.strengths)}"


def _observations_in_words(agent: AgentRecord) -> str:
    task = agent.task
    words = "the report"
    if task.observe_statistic and agent.own_statistic:
        statistic: Any = task.statistic()
        words += f", and the statistic of {statistic.spec() or type(statistic).__name__.lower()}"
    elif task.observe_statistic:
        words += ", and the statistic of each run's detector"
    if task.scale_observation:
        words += ", scaled to 0..1"
        if task.observe_statistic:
            words += f" by a threshold of {task.value('threshold'):g}"
    if task.thermometer_observation:
        words += ", in a thermometer code"
    return words
