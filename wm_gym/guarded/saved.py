"""The file that keeps what a guarded environment has learned."""

import math
import warnings
from typing import Any

import numpy as np

from wm_gym import _checks as check
from wm_gym._files import PathLike, blaming, read_json, to_json, write_text
from wm_gym.guard.stored import learning_to_json, restore_learning
from wm_gym.guarded.batch import GuardedBatch
from wm_gym.guarded.detectors import Checks
from wm_gym.shell.state_file import checksum_of

FORMAT = 2  # format 1 has no checksum


def save(batch: GuardedBatch, path: PathLike, overwrite: bool) -> None:
    """Write the models, with what they were learned for."""
    content = {
        "format": FORMAT,
        "strength": batch.options.strength,
        "learned_for": batch.options.learned_for(),
        "fits": _fits(batch),
        "left_out": np.flatnonzero(batch.left_out),
        "groups": [learning_to_json(each) for each in batch.core.countdowns],
    }
    for each in batch.detectors:
        if isinstance(each, Checks) and each.is_ready:
            content["largest_errors"] = each.largest
    if batch.options.detector is not None:
        content["had_detector"] = True
    write_text(path, to_json(content | {"checksum": checksum_of(content)}), overwrite=overwrite)


def restore(batch: GuardedBatch, path: PathLike) -> None:
    """Give a fresh batch what `save` wrote."""
    content, options, size = read_saved(path), batch.options, batch.observations.size
    with blaming(path):
        stored = content["learned_for"] | content["fits"]
        for name, value in (options.learned_for() | _fits(batch)).items():
            if stored[name] != value and name != "delay":
                raise ValueError(f"its {name} is {stored[name]}, but here that is {value}")
        batch.left_out[check.indices("left_out", content.get("left_out", []), size)] = True
        for countdown, learned in zip(batch.core.countdowns, content["groups"], strict=True):
            restore_learning(countdown, learned)
            countdown.set_threshold(options.terms.threshold or math.inf)
        for each in batch.detectors:
            if isinstance(each, Checks) and "largest_errors" in content:
                each.restore(
                    check.shaped(check.floats("errors", content["largest_errors"]), (2, size))
                )
    if content.get("had_detector") and options.detector is None:
        warnings.warn(f"{path} does not hold your detector; give detector= again", stacklevel=4)
    if np.any(np.ravel(options.strength) < np.ravel(content["strength"])):
        warnings.warn(
            f"{path} was learned at a higher strength, so expect many false alarms", stacklevel=4
        )


def read_saved(path: PathLike) -> dict[str, Any]:
    """The content of a file from `save`."""
    content = read_json(path, "guard model", (1, FORMAT))
    if not (isinstance(content.get("learned_for"), dict) and "strength" in content):
        raise ValueError(f"{path} is damaged, or not from the `save` of a guarded environment")
    if content["format"] > 1 and content.pop("checksum", None) != checksum_of(content):
        raise ValueError(f"{path} is damaged or was edited: its checksum is wrong")
    return content


def arguments_in(path: PathLike) -> dict[str, Any]:
    """Those with which a saved model is used again."""
    content = read_saved(path)
    checks = {"checks": True} if "largest_errors" in content else {}
    return content["learned_for"] | checks | {"strength": content["strength"], "saved": str(path)}


def _fits(batch: GuardedBatch) -> dict[str, Any]:
    return {
        "size of an observation": batch.observations.size,
        "kind of action": type(batch.actions.space).__name__,
        "size of an action": batch.actions.coins.size,
        "use of model=": batch.options.model is not None,
    }
