"""All that wm-gym puts into a Stable-Baselines3 `.zip`. No other module reads or writes it.

SB3 saves a model's spaces and attributes, and has no other place for what they mean. So these are
attributes:

    wm_gym              an `EnvRecord`, on both spaces and on a model that has learned in them
    wm_gym_interface    on a model of `train`: its strengths and its statistic
    wm_gym_checkpoint   on a checkpoint of `train`: the run that it belongs to
    wm_gym_guarded      the id of a guarded task, on a stored model that has no record of it
"""

from collections.abc import Mapping
from typing import Any, TypedDict

from wm_gym.envs.layers import Layer, layers_inside, layers_of, wrappers_of
from wm_gym.envs.settings import Settings

CHECKPOINT = "wm_gym_checkpoint"


class EnvRecord(TypedDict, total=False):
    """An environment, as a plain dict. The environment keeps it up to date, at each reset."""

    format: int
    keywords: dict[str, Any]  # that it was made with
    statistic: Any  # see `Settings.statistic_record`
    wrappers: list[Layer] | None  # inside any vector environment; None before the first reset
    outer: list[Layer]  # around the vector environment
    attacking: bool  # it is the attacker's
    guarded: bool  # then its keywords have `env`, if it has an id of ours
    differing: str | None  # among a learner's copies; see `what_differs`
    # With `scale_observation`: the threshold at the last reset, and how it was scaled at first.
    threshold: float
    highs: list[int]
    scales: list[float]


def new_record(settings: Settings) -> EnvRecord:
    """The record of an environment that has just been made."""
    statistic = settings.statistic_record()
    return EnvRecord(format=1, keywords=settings.keywords(), wrappers=None, statistic=statistic)


def put_on_spaces(record: EnvRecord | None, *spaces: Any) -> None:
    """The spaces share the record with their environment, and so follow its changes."""
    for space in spaces:
        space.wm_gym = record


def put_on_model(record: EnvRecord, model: Any) -> None:
    """A model keeps its first spaces, so it needs the record of the place where it learns now."""
    record["outer"] = layers_of(wrappers_of(model.get_env()))
    model.wm_gym = dict(record)


def record_guarded(learner: Any, keywords: Mapping[str, Any]) -> None:
    """Give the record of a guarded environment to any model that is learning in it."""
    if learner is not None:
        wrappers = layers_inside(learner.get_env())
        record = EnvRecord(format=1, guarded=True, keywords=dict(keywords), wrappers=wrappers)
        put_on_model(record, learner)


def record_of(*carriers: Any) -> EnvRecord | None:
    """The record of the first model or space that has one."""
    for carrier in carriers:
        if record := getattr(carrier, "wm_gym", None):
            return record
        if env_id := getattr(carrier, "wm_gym_guarded", None):
            return EnvRecord(guarded=True, keywords={"env": env_id}, wrappers=[], outer=[])
    return None


def mark_as_recipe(model: Any, settings: Settings) -> None:
    """Note that `train` made a model. Version 0.1 saved nothing but this."""
    interface: dict[str, Any] = {"strengths": [float(each) for each in settings.strengths]}
    if settings.observe_statistic:
        interface["detector"] = settings.statistic_record()
    model.wm_gym_interface = interface


def recipe_keywords(model: Any) -> dict[str, Any] | None:
    """What `mark_as_recipe` left."""
    return getattr(model, "wm_gym_interface", None)
