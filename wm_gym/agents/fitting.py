"""Fitting a model or a function to a run: which settings and transforms it gets, and why."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium import spaces

from wm_gym._specs import plain
from wm_gym.agents.actor import Actor, Wrap, with_flag
from wm_gym.agents.background import OWN_KEYWORDS, Background, is_model
from wm_gym.agents.seats import Wrapped, takes_masks
from wm_gym.agents.trial import function_doubts
from wm_gym.envs.settings import FIELDS, Settings
from wm_gym.envs.single import WatermarkEnv
from wm_gym.envs.surroundings import Layer, layers
from wm_gym.wrappers import Attack

_HAND_OVER = "give wrap= (--wrap), a function that wraps an environment as in training"


def fitted(
    source: Any, known: Background, run: Settings, given: Mapping[str, Any], wrap: Wrap | None
) -> tuple[Actor, list[str]]:
    """The actor, and what is in doubt. `given` are the keywords that the user stated for `run`."""
    doubts = list(known.doubts)
    actor = _with_settings(source, known, run, given, infer=wrap is None)
    if wrap is not None:
        doubts += _take_wrap(actor, known, wrap, given)
    else:
        doubts += _take_layers(actor, known)
    if is_model(source):
        doubts += _take_strengths(actor, given) + _assumptions(actor, known, given, wrap)
        if actor.wrap is None:
            _check_spaces(actor, known)
            _check_last_observation(actor, known)
    else:
        doubts += function_doubts(actor, {*known.keywords, *given, *["mdp"] * bool(known.plant)})
    return actor, doubts


def require_known(found: list[Layer], remedy: str = _HAND_OVER) -> list[str]:
    """Refuse wrappers that change what an agent sees or does; doubt those that might."""
    if changing := _names(found, "changes"):
        raise ValueError(
            f"the agent was trained behind {changing}, which changes its observations, its actions "
            f"or its action masks; {remedy}"
        )
    if unknown := _names(found, "unknown"):
        return [
            f"it was trained behind the wrapper {unknown}, which may not be harmless, and is "
            f"graded without it; {remedy}"
        ]
    return []


def _with_settings(
    source: Any, known: Background, run: Settings, given: Mapping[str, Any], infer: bool
) -> Actor:
    own = dict(known.keywords)
    if own.get("detector") is ...:
        del own["detector"]
        if own["observe_statistic"] and "detector" not in given:
            raise ValueError(
                "the model watches the statistic of a detector that its file does not hold; give "
                "that detector, as in Agent(model, detector=...)"
            )
    if is_model(source) and infer:
        seen, one_hot = source.observation_space, (sum(run.mdp.state_shape),)
        with_statistic = (len(run.mdp.state_shape) + 1,)
        watches = isinstance(seen, spaces.Box) and seen.shape == with_statistic
        own.setdefault(
            "observe_statistic", watches and (seen.shape != one_hot or seen.high.max() > 1)
        )
        own.setdefault("continuous", isinstance(source.action_space, spaces.Box))
    if "observe_statistic" in own:
        own["observe_statistic"] = bool(own["observe_statistic"])
        own.setdefault("reward", "evidence")
    if "detector" in own:
        own |= {"threshold": None, "min_samples": None, "window": None}
    settings = run.but(**own)
    fixed = "detector" in (*own, *given) or (is_model(source) and settings.observe_statistic)
    return Actor(source, settings, own_statistic=fixed)


def _take_layers(actor: Actor, known: Background) -> list[str]:
    model, inner = actor.source, list(known.layers or [])
    if is_model(model):
        if known.settings is None and hasattr(model.action_space, "wm_gym_layer"):
            inner += [] if _names(inner, "watermark") else [model.action_space.wm_gym_layer]
        one_hot = model.observation_space.shape == (sum(actor.settings.mdp.state_shape),)
        if one_hot and isinstance(model.observation_space, spaces.Box):
            inner.insert(0, {"name": "FlattenObservation", "kind": "flatten"})
    doubts = require_known(inner + known.outer)
    flags = [each for each in known.outer if each["kind"] == "flag"]
    if flags and not hasattr(getattr(model, "policy", model), "ignores_flag"):
        raise ValueError("an AttackPool shows whether an attack is on, so it needs RobustPolicy")
    actor.layers = inner + flags
    return doubts + _take_normalizer(actor, known)


def _take_normalizer(actor: Actor, known: Background) -> list[str]:
    """Add the statistics of VecNormalize: the model's own, or those of a file beside it."""
    inner, beside = list(actor.layers), known.beside
    own = [each for each in known.outer if each["kind"] == "normalize"]

    def misfit(outer: list[Layer]) -> float | None:
        trial = dataclasses.replace(actor, layers=inner + outer)
        return None if actor.wrap or known.settings else _misfit(trial)

    chosen, limit, doubts = own, 0.1, []
    if beside and own and _same_moments(own[-1]["moments"], beside["moments"]):
        limit = math.inf
    elif beside and own and (misfit(own) or 0) <= (misfit([beside]) or 0):
        doubts = ["the statistics in the .pkl beside it differ from its own, which are used"]
    elif beside and (own or misfit([]) != 0):  # else that file is another model's
        chosen, limit = [beside], 0.01
    if chosen and (misfit(chosen) or 0) > limit:
        doubts = ["the normalising statistics are not those that it had when it was saved"]
    actor.layers = inner + chosen
    return doubts


def _same_moments(first: Any, second: Any) -> bool:
    if isinstance(first, dict):
        return all(key in second and _same_moments(first[key], second[key]) for key in first)
    return np.array_equal(first.mean, second.mean) and np.array_equal(first.var, second.var)


def _take_wrap(actor: Actor, known: Background, wrap: Wrap, given: Mapping[str, Any]) -> list[str]:
    core = WatermarkEnv(**{key: getattr(actor.settings, key) for key in FIELDS})
    sample, trained = Wrapped(wrap, core), [*(known.layers or []), *known.outer]
    actor.moments = [
        each for each in (*trained, known.beside) if each and each["kind"] == "normalize"
    ]
    sample.freeze(actor.moments)
    found = layers(sample.wrappers)
    if _names(found, "changes", "unknown"):
        actor.wrap = wrap
        if is_model(actor.source):
            _compare_spaces(actor.source, sample.env.observation_space, sample.env.action_space, "")
    else:  # we can do all that it does, and far sooner
        actor.layers = found
    names = [type(each).__name__ for each in sample.wrappers]
    doubts = [] if "VecNormalize" in names else _take_normalizer(actor, known)

    if {"TimeAwareObservation", "TimeFeatureWrapper"} & set(names) and "TimeLimit" not in names:
        doubts.append(
            "it sees the time, which a run never resets; put TimeLimit in wrap, innermost"
        )
    had = [("VecNormalize", None, None), *map(_with_arguments, found)]
    left_out = [each for each in trained if _with_arguments(each) not in had]
    if missing := _names(left_out, "changes", "normalize", "watermark"):
        doubts.append(f"it was trained behind {missing}, which wrap leaves out or changes")
    if "attacker" not in given and any(isinstance(each, Attack) for each in sample.wrappers):
        doubts.append("the attacker wrapper in wrap is left out; name the attacker of the runs")
    return doubts


def _with_arguments(layer: Layer) -> tuple[Any, ...]:
    return layer["name"], layer.get("beta"), plain(layer.get("nu"))


def _take_strengths(actor: Actor, given: Mapping[str, Any]) -> list[str]:
    """Stated strengths replace a model's own where they fit it, unless `train` made it."""
    if "strengths" not in given or actor.wrap:
        return []
    kept = [each for each in actor.layers if each["kind"] != "watermark"]
    other = Actor(actor.source, actor.settings.but(strengths=given["strengths"]), True, kept)
    if other.choices.shape != actor.choices.shape or np.allclose(other.choices, actor.choices):
        return []
    if hasattr(actor.source, "wm_gym_interface"):
        return [f"it keeps its own strengths {list(actor.settings.strengths)}"]
    actor.settings, actor.layers = other.settings, kept
    vars(actor).update(interface=other.interface, choices=other.choices)
    return [f"it acts with the strengths {list(given['strengths'])}, which are not its own"]


def _assumptions(
    actor: Actor, known: Background, given: Mapping[str, Any], wrap: Wrap | None
) -> list[str]:
    settings, stated, assumed = actor.settings, {*known.keywords, *given}, []
    if (
        "strengths" not in stated
        and not settings.continuous
        and not _names(actor.layers, "watermark")
    ):
        assumed.append(f"strengths={list(settings.strengths)}")
    if settings.observe_statistic and "detector" not in stated:
        assumed.append(f"that it watches the statistic of {settings.detector}")
    trained = getattr(actor.source, "num_timesteps", 0) > 0
    if known.layers is None and wrap is None and trained:
        if takes_masks(actor.source):
            assumed.append("no action masks")
        elif assumed or set(OWN_KEYWORDS) <= set(known.keywords):
            assumed.append("no wrappers of your own")
    if not assumed:
        return []
    return [
        f"its environment is not on record in full, so this assumes {', and '.join(assumed)}. "
        "State what differs with keywords (--set) and wrap= (--wrap)"
    ]


def _check_spaces(actor: Actor, known: Background) -> None:
    space, kinds = actor.interface.observation_space, [each["name"] for each in actor.layers]
    if "FlattenObservation" in kinds:
        space = spaces.flatten_space(space)
    if _names(actor.layers, "flag"):
        space = with_flag(space)
    if "NormalizeObservation" in kinds:
        space = spaces.Box(-np.inf, np.inf, space.shape)
    hint = (
        ""
        if known.settings
        else "give the keywords that it was trained with, such as n_queue or strengths, or "
    )
    _compare_spaces(actor.source, space, actor.action_space, hint + _HAND_OVER)


def _compare_spaces(model: Any, seen: spaces.Space, acts: spaces.Space, hint: str) -> None:
    if (model.observation_space, model.action_space) != (seen, acts):
        hint = hint or "wrap must add the wrappers of training, to an environment with its keywords"
        raise ValueError(
            f"the model observes {model.observation_space} and acts in {model.action_space}, but "
            f"the environment has {seen} and {acts}; {hint}"
        )


def _check_last_observation(actor: Actor, known: Background) -> None:
    """SB3 saves the last observation of training. If we could not have given it, we lack a part."""
    misfit = None if known.settings else _misfit(actor)
    if misfit and not _names(actor.layers, "normalize"):
        raise ValueError(
            "the model was trained on observations that the environment does not give, such as "
            f"{actor.source._last_obs[0].round(3).tolist()}. If VecNormalize made them, put its "
            f"vecnormalize.pkl beside the .zip and give that .zip's path; else {_HAND_OVER}"
        )


def _misfit(actor: Actor) -> float | None:
    """How far a saved model's last observation is from any of ours, the statistic aside."""
    last, n = getattr(actor.source, "_last_obs", None), actor.settings.mdp.n_states
    if not isinstance(last, np.ndarray) or _names(actor.layers, "flag"):
        return None
    ours = actor.sees(np.arange(n), np.zeros(n)).reshape(n, -1)
    if ours.shape[1] != last[0].size:
        return None
    gaps = abs(ours - last.reshape(len(last), 1, -1)[:16].astype(float))
    misfits = gaps[..., : -1 if actor.settings.observe_statistic else None].max(axis=2).min(axis=1)
    return float(misfits[0] if _names(actor.layers, "normalize") else misfits.max())


def _names(found: Any, *kinds: str) -> str:
    return " and ".join(each["name"] for each in found if each["kind"] in kinds)
