"""Opening a saved Stable-Baselines3 model of any algorithm, or a saved `VecNormalize`."""

import base64
import contextlib
import importlib
import json
import os
import pickle
import zipfile
from pathlib import Path
from typing import Any

from wm_gym._files import PathLike
from wm_gym.agents.seeding import same_global_draws
from wm_gym.envs.layers import Layer, layers_of

_SB3 = "stable_baselines3"
_CONTRIB = "sb3_contrib"
# The first mark that a model has tells its algorithm: a saved attribute, or a part of the module
# path of its policy's class or of a base of that.
_ALGORITHMS = {
    "recurrent": (_CONTRIB, "RecurrentPPO"),
    "maskable": (_CONTRIB, "MaskablePPO"),
    "qrdqn": (_CONTRIB, "QRDQN"),
    "tqc": (_CONTRIB, "TQC"),
    "crossq": (_CONTRIB, "CrossQ"),
    "ars": (_CONTRIB, "ARS"),
    "cg_max_steps": (_CONTRIB, "TRPO"),
    "clip_range": (_SB3, "PPO"),
    "gae_lambda": (_SB3, "A2C"),
    "exploration_fraction": (_SB3, "DQN"),
    "target_entropy": (_SB3, "SAC"),
    "policy_delay": (_SB3, "TD3"),
}
_INSTALL = {
    _SB3: "Stable-Baselines3: install wm-gym with its train extra, as in pip install '.[train]'",
    _CONTRIB: "sb3-contrib: pip install sb3-contrib",
}


def saved_attributes(path: PathLike) -> dict[str, Any]:
    """The plain attributes in an SB3 `.zip`, read without unpickling anything."""
    try:
        with zipfile.ZipFile(path) as archive:
            return dict(json.loads(archive.read("data")))
    except (zipfile.BadZipFile, KeyError, TypeError, ValueError):
        raise ValueError(f"{path} is not a Stable-Baselines3 model") from None


def load_model(path: PathLike) -> Any:
    """The model in a `.zip` of SB3 or sb3-contrib, ready to act.

    Its own `predict` applies no `VecNormalize`; `rank` and the other functions do. The file holds
    pickles: open only one that you trust.
    """
    path = Path(path)
    attributes = saved_attributes(path)
    if str(attributes.get("policy_class", {}).get("__module__")).split(".")[0] == "sbx":
        raise ValueError(f"{path} is a model of SBX; load it with sbx, and pass the model itself")
    replaced: dict[str, Any] = {}
    if "HerReplayBuffer" in str(attributes.get("replay_buffer_class")):  # it needs an environment
        replaced = {"replay_buffer_class": None, "replay_buffer_kwargs": {}}
    try:
        algorithm = _algorithm_of(path, attributes)
        with same_global_draws():  # SB3 seeds them all as it loads
            model = algorithm.load(path, device="cpu", custom_objects=replaced)
    except ImportError as error:
        needed = _INSTALL.get((error.name or "").split(".")[0], f"code that is missing: {error}")
        raise ImportError(f"{path} needs {needed}") from error
    except (zipfile.BadZipFile, pickle.UnpicklingError, RuntimeError, KeyError, EOFError) as error:
        raise ValueError(
            f"{path} is damaged, or of an algorithm that is unknown: {error}"
        ) from None
    return model


def normalizer_layers(normalizer: Any) -> list[Layer]:
    """What `Agent(normalizer=...)` stands for."""
    if normalizer is False:
        return []
    saved = normalizer
    if isinstance(normalizer, str | os.PathLike):
        data = Path(normalizer).read_bytes()
        with contextlib.suppress(Exception):  # a damaged pickle can raise anything
            saved = pickle.loads(data)
    if "norm_obs" not in getattr(saved, "__dict__", ()):
        raise ValueError(
            f"normalizer must be a VecNormalize, its undamaged file, or False; got {normalizer!r}"
        )
    return layers_of([saved])


def _algorithm_of(path: Path, attributes: dict[str, Any]) -> Any:
    importlib.import_module(_SB3)
    marks = set(attributes)
    if pickled := attributes.get("policy_class", {}).get(":serialized:"):
        for base in pickle.loads(base64.b64decode(pickled)).__mro__:
            if base.__module__.startswith(_CONTRIB):
                marks.update(base.__module__.split("."))
    for mark, (package, name) in _ALGORITHMS.items():
        if mark in marks:
            return getattr(importlib.import_module(package), name)
    raise ValueError(f"{path}: unknown algorithm; load the model yourself, and pass that")
