"""All that wm-gym puts into a Stable-Baselines3 `.zip`. No other module reads or writes it.

SB3 saves a model's spaces and attributes, and has no other place for what they mean. So these are
attributes:

    wm_gym              an `EnvRecord`, on both spaces and on a model that has learned in them
    wm_gym_layer        on the action space of `DynamicWatermark`: its layer
    wm_gym_interface    on a model of `train`: its strengths and its statistic
    wm_gym_guarded      on a model of `train` on a guarded task: its id
    wm_gym_checkpoint   on a checkpoint of `train`: the run that it belongs to
    wm_gym_beside       on a model from `load_model`: what the files beside its `.zip` say
"""

from collections.abc import Mapping
from typing import Any, NotRequired, TypedDict

from wm_gym.envs.layers import Layer
from wm_gym.envs.task import Task

CHECKPOINT = "wm_gym_checkpoint"


class EnvRecord(TypedDict):
    """An environment, as a plain dict. The environment keeps it up to date, at each reset."""

    format: int
    keywords: dict[str, Any]  # that it was made with
    statistic: Any  # see `Settings.statistic_record`
    wrappers: list[Layer] | None  # inside any vector environment; None before the first reset
    outer: NotRequired[list[Layer]]  # around the vector environment
    attacking: NotRequired[bool]  # it is the attacker's
    differing: NotRequired[str | None]  # among a learner's copies; see `what_differs`
    # With `scale_observation`: the threshold at the last reset, and how it was scaled at first.
    threshold: NotRequired[float]
    highs: NotRequired[list[int]]
    scales: NotRequired[list[float]]


def new_record(task: Task) -> EnvRecord:
    """The record of an environment that has just been made."""
    return EnvRecord(
        format=1, keywords=task.keywords(), wrappers=None, statistic=task.statistic_record()
    )


def put_on_spaces(record: EnvRecord, *spaces: Any) -> None:
    """The spaces share the record with their environment, and so follow its changes."""
    for space in spaces:
        space.wm_gym = record


def pass_on(space: Any, derived: Any) -> None:
    """Give a space that was made from another that one's record, if it has one."""
    if (record := record_of(space)) is not None:
        put_on_spaces(record, derived)


def put_on_model(record: EnvRecord, model: Any) -> None:
    """A model keeps its first spaces, so it needs the record of the place where it learns now."""
    vars(model)["wm_gym"] = dict(record)


def record_of(*carriers: Any) -> EnvRecord | None:
    """The record of the first model or space that has one."""
    for carrier in carriers:
        if hasattr(carrier, "wm_gym"):
            return carrier.wm_gym
    return None


def put_layer_on_space(layer: Layer, space: Any) -> None:
    """For a wrapper in another process, whose environment's record never reaches the model."""
    space.wm_gym_layer = layer


def layer_of_space(space: Any) -> Layer | None:
    """What `put_layer_on_space` left."""
    return getattr(space, "wm_gym_layer", None)


def mark_as_recipe(model: Any, task: Task) -> None:
    """Note that `train` made a model. Version 0.1 saved nothing but this."""
    interface: dict[str, Any] = {"strengths": [float(each) for each in task.strengths]}
    if task.observe_statistic:
        interface["detector"] = task.statistic_record()
    model.wm_gym_interface = interface


def recipe_keywords(model: Any) -> dict[str, Any] | None:
    """What `mark_as_recipe` left."""
    return getattr(model, "wm_gym_interface", None)


def put_guarded_task(model: Any, env_id: str) -> None:
    """Note that `train` made a model on a guarded task."""
    model.wm_gym_guarded = env_id


def guarded_task_in(attributes: Mapping[str, Any]) -> str | None:
    """What `put_guarded_task` left among a model's attributes."""
    return attributes.get("wm_gym_guarded")


def put_checkpoint(model: Any, checkpoint: dict[str, Any]) -> None:
    """Add what a run needs to resume."""
    setattr(model, CHECKPOINT, checkpoint)


def checkpoint_in(attributes: dict[str, Any]) -> dict[str, Any]:
    """What `put_checkpoint` left among a model's attributes."""
    return attributes.get(CHECKPOINT, {})


def put_files_beside(model: Any, normalizer: Layer, notes: dict[str, Any]) -> None:
    """Add the layer of a `vecnormalize.pkl`, and the notes of a `policy.json`."""
    model.wm_gym_beside = {"normalizer": normalizer, "notes": notes}


def normalizer_beside(model: Any) -> Layer | None:
    """The layer that `put_files_beside` left."""
    return getattr(model, "wm_gym_beside", {}).get("normalizer") or None


def run_notes(model: Any) -> dict[str, Any]:
    """The arguments of `train`, from a checkpoint or from the `policy.json` beside a model."""
    run = getattr(model, CHECKPOINT, {}).get("run")
    return run or getattr(model, "wm_gym_beside", {}).get("notes", {})
