"""Which wrappers an agent acts through: those on its record, or those that `wrap` makes."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium import spaces

from wm_gym._lookup import BEHIND_WRAP
from wm_gym._specs import plain
from wm_gym.agents.actor import Actor, with_flag
from wm_gym.agents.inference.findings import BY_DEFAULT, Findings, Request, Source
from wm_gym.agents.inference.training_setup import TrainingSetup
from wm_gym.agents.policies import ModelPolicy
from wm_gym.agents.record import AgentRecord, Wrap, Wrappers
from wm_gym.envs import zip_record
from wm_gym.envs.layers import Layer, layers_of, names_of, of_kind
from wm_gym.envs.thermometer import N_RAMPS

_MAX_COMPARED = 2**25  # numbers, in the search for a model's last observation


def recorded_wrappers(agent: AgentRecord, setup: TrainingSetup, findings: Findings) -> AgentRecord:
    """The agent with the wrappers of its training, all of which we must be able to apply."""
    if not isinstance(agent.policy, ModelPolicy):
        findings.note("wrappers", "none", BY_DEFAULT)
        return agent
    model = agent.policy.model
    source = BY_DEFAULT if setup.inner_layers is None else setup.source or BY_DEFAULT
    layers = list(setup.inner_layers or [])
    n_plants = agent.task.size if agent.central else 1
    if hinted := _layers_in_spaces(model, agent.task.observation_shape * n_plants, setup):
        layers += hinted
        source = Source(False, "from the model's spaces")
    check_known(layers + setup.outer_layers, agent.task.wrapper_remedy, findings)
    flags = of_kind(setup.outer_layers, "flag")
    if flags and not hasattr(getattr(model, "policy", model), "ignores_flag"):
        raise ValueError("an AttackPool shows whether an attack is on, so it needs RobustPolicy")
    applied = of_kind(layers, "flatten", "normalize", "watermark") + flags
    agent = _with_normalizer(agent.but(wrappers=Wrappers(tuple(applied))), setup, findings)
    findings.note("wrappers", names_of(agent.wrappers.layers) or "none", source)
    return agent


def stated_wrappers(
    agent: AgentRecord, wrap: Wrap, setup: TrainingSetup, request: Request, findings: Findings
) -> AgentRecord:
    """The agent with the wrappers that `wrap` makes."""
    agent.task.check_wrap()
    normalizers = of_kind(setup.layers, "normalize")
    if setup.normalizer_beside:
        normalizers.append(setup.normalizer_beside)
    sample = BEHIND_WRAP["sample"](wrap, agent.task)
    sample.freeze(normalizers)
    layers = layers_of(sample.wrappers)
    if of_kind(layers, "changes", "unknown"):
        agent = agent.but(wrappers=Wrappers(wrap=wrap, normalizers=tuple(normalizers)))
        if isinstance(agent.policy, ModelPolicy):
            hint = "wrap must add the wrappers of training, to an environment with its keywords"
            env = sample.env
            compare_spaces(agent.policy.model, env.observation_space, env.action_space, hint)
    else:  # we can do all that it does, and far sooner
        agent = agent.but(wrappers=Wrappers(tuple(layers)))

    names = [type(each).__name__ for each in reversed(sample.wrappers)]
    if "VecNormalize" not in names:
        n_layers = len(agent.wrappers.layers)
        agent = _with_normalizer(agent, setup, findings)
        names += [f"{each['name']} of training" for each in agent.wrappers.layers[n_layers:]]
    findings.note("wrappers", " and ".join(names) or "none", Source(True, "by wrap"))

    if {"TimeAwareObservation", "TimeFeatureWrapper"} & set(names) and "TimeLimit" not in names:
        findings.warn(
            "it sees the time, which a run never resets; put TimeLimit in wrap, innermost"
        )
    if left_out := _left_out(setup.layers, layers):
        findings.warn(
            f"it was trained behind {names_of(left_out)}, which wrap leaves out or changes"
        )
    attacks = any(hasattr(type(each), "_is_attack") for each in sample.wrappers)
    if attacks and "attacker" not in request.keywords:
        findings.warn("the attacker wrapper in wrap is left out; name the attacker of the runs")
    return agent


def check_known(layers: Sequence[Layer], remedy: str, findings: Findings) -> None:
    """Refuse wrappers that change what an agent sees or does, and warn of those that might."""
    if changing := of_kind(layers, "changes"):
        raise ValueError(
            f"the agent was trained behind {names_of(changing)}, which changes its observations, "
            f"its actions or its action masks; {remedy}"
        )
    if unknown := of_kind(layers, "unknown"):
        findings.warn(
            f"it was trained behind the wrapper {names_of(unknown)}, which may not be harmless, "
            f"and is graded without it; {remedy}"
        )


def check_model_fits(agent: AgentRecord, setup: TrainingSetup) -> None:
    """Refuse a model whose spaces, or whose last observation, our layers could not have given."""
    assert isinstance(agent.policy, ModelPolicy)
    model = agent.policy.model
    remedy = agent.task.wrapper_remedy
    hint = remedy
    if setup.live_task is None or setup.live_task.observation_shape != agent.task.observation_shape:
        hint = f"give the keywords that it was trained with, such as env or n_queue, or {hint}"
    actor = Actor(agent)
    space = _space_after(agent.wrappers.layers, actor.observation_space, model)
    compare_spaces(model, space, actor.action_space, hint)
    if _misfit(agent, setup) and not of_kind(agent.wrappers.layers, "normalize"):
        raise ValueError(
            "the model was trained on observations that the environment does not give, such as "
            f"{model._last_obs[0].round(3).tolist()}. If VecNormalize made them, put its "
            f"vecnormalize.pkl beside the .zip and give that .zip's path; else {remedy}"
        )


def _layers_in_spaces(model: Any, shape: tuple[int, ...], setup: TrainingSetup) -> list[Layer]:
    """Wrappers that are not on record, but have left their mark on the model's spaces."""
    found = []
    space = model.observation_space
    one_hot = isinstance(space, spaces.Box) and space.shape == (sum(shape),)
    if one_hot and not of_kind(setup.layers, "flatten"):
        found.append({"name": "FlattenObservation", "kind": "flatten"})
    watermark = zip_record.layer_of_space(model.action_space)
    if watermark and setup.live_task is None and not of_kind(setup.layers, "watermark"):
        found.append(watermark)
    return found


def _with_normalizer(agent: AgentRecord, setup: TrainingSetup, findings: Findings) -> AgentRecord:
    """Add the statistics of `VecNormalize`: the model's own, or those of a file beside it."""

    def adding(layers: list[Layer]) -> AgentRecord:
        old = agent.wrappers
        return agent.but(wrappers=Wrappers((*old.layers, *layers), old.wrap, old.normalizers))

    def misfit(layers: list[Layer]) -> float:
        return _misfit(adding(layers), setup) or 0.0

    own = of_kind(setup.outer_layers, "normalize")
    beside = setup.normalizer_beside
    if beside is None:
        chosen, tolerance = own, 0.1
    elif own and _same_moments(own[-1]["moments"], beside["moments"]):
        chosen, tolerance = own, math.inf
    elif own and misfit(own) <= misfit([beside]):
        chosen, tolerance = own, 0.1
        findings.warn("the statistics in the .pkl beside it differ from its own, which are used")
    elif not own and _misfit(agent, setup) == 0:  # that file is another model's
        return agent
    else:
        chosen, tolerance = [beside], 0.01
    if chosen and misfit(chosen) > tolerance:
        findings.warn("the normalising statistics are not those that it had when it was saved")
    return adding(chosen)


def _same_moments(first: Any, second: Any) -> bool:
    if isinstance(first, dict):
        return all(key in second and _same_moments(first[key], second[key]) for key in first)
    return np.array_equal(first.mean, second.mean) and np.array_equal(first.var, second.var)


def _misfit(agent: AgentRecord, setup: TrainingSetup) -> float | None:
    """How far a saved model's last observation is from any of ours; None if we can't tell.

    SB3 saves the last observation of training. If we could not have given it, we lack a part.
    """
    if not isinstance(agent.policy, ModelPolicy) or agent.wrappers.wrap or setup.live_task:
        return None
    if agent.central:  # its observations are too many to list
        return None
    if agent.task.scale_observation and "scale_observation" not in setup.stated:
        return None  # on a plant of another size, its old observations are rightly gone
    last = getattr(agent.policy.model, "_last_obs", None)
    if not isinstance(last, np.ndarray) or of_kind(agent.wrappers.layers, "flag"):
        return None
    actor = Actor(agent)
    n_rows = actor.interface.n_rows
    if n_rows * last[0].size > _MAX_COMPARED:
        return None
    ours = actor.observations(np.arange(n_rows), np.zeros(n_rows)).reshape(n_rows, -1)
    if ours.shape[1] != last[0].size:
        return None
    theirs = last.reshape(len(last), -1)[:16].astype(float)
    if of_kind(agent.wrappers.layers, "normalize"):
        theirs = theirs[:1]
    if agent.task.observe_statistic:
        width = N_RAMPS if agent.task.thermometer_observation else 1
        ours, theirs = ours[:, :-width], theirs[:, :-width]
    return float(max(abs(ours - observation).max(axis=1).min() for observation in theirs))


def _left_out(trained: Sequence[Layer], made: Sequence[Layer]) -> list[Layer]:
    """The layers of training that matter, and that `wrap` did not make. We add `VecNormalize`."""
    present = [_with_arguments(layer) for layer in made]
    return [
        layer
        for layer in of_kind(trained, "changes", "normalize", "watermark")
        if layer["name"] != "VecNormalize" and _with_arguments(layer) not in present
    ]


def _with_arguments(layer: Layer) -> tuple[Any, ...]:
    return layer["name"], layer.get("beta"), plain(layer.get("nu"))


def _space_after(layers: Sequence[Layer], space: Any, model: Any) -> spaces.Space:
    if of_kind(layers, "flatten") and not isinstance(space, spaces.Box):
        space = spaces.Box(0, 1, (spaces.flatdim(space),), model.observation_space.dtype)
    if of_kind(layers, "flag"):
        space = with_flag(space)
    if any(layer["name"] == "NormalizeObservation" for layer in layers):
        space = spaces.Box(-np.inf, np.inf, space.shape)
    return space


def compare_spaces(model: Any, observed: spaces.Space, acted: spaces.Space, hint: str) -> None:
    """Refuse a model that has other spaces."""
    if (model.observation_space, model.action_space) != (observed, acted):
        raise ValueError(
            f"the model observes {model.observation_space} and acts in {model.action_space}, but "
            f"the environment has {observed} and {acted}; {hint}"
        )
