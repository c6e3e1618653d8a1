"""Opening a saved Stable-Baselines3 model of any algorithm, with what lies beside it."""

import base64
import contextlib
import importlib
import json
import pickle
import re
import warnings
import zipfile
from pathlib import Path
from typing import Any

from wm_gym._files import PathLike
from wm_gym.agents.seeding import same_global_draws
from wm_gym.envs import zip_record
from wm_gym.envs.layers import Layer, normalizer_layer
from wm_gym.model.policy import Policy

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
    """The model in a `.zip` of SB3 or sb3-contrib, with any `vecnormalize.pkl` beside it.

    The benchmark applies that normalisation; the model's own `predict` does not. Both formats hold
    pickles: open only files that you trust.
    """
    path = Path(path)
    attributes = saved_attributes(path)
    if str(attributes.get("policy_class", {}).get("__module__")).split(".")[0] == "sbx":
        raise ValueError(f"{path} is a model of SBX; load it with sbx, and pass the model itself")
    try:
        algorithm = _algorithm_of(path, attributes)
        with same_global_draws():  # SB3 seeds them all as it loads
            model = algorithm.load(path, device="cpu")
    except ImportError as error:
        needed = _INSTALL.get((error.name or "").split(".")[0], f"code that is missing: {error}")
        raise ImportError(f"{path} needs {needed}") from error
    except (zipfile.BadZipFile, pickle.UnpicklingError, RuntimeError, KeyError, EOFError) as error:
        raise ValueError(
            f"{path} is damaged, or of an algorithm that is unknown: {error}"
        ) from None
    zip_record.put_files_beside(model, _normalizer_beside(path), _notes_beside(path))
    return model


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


def _normalizer_beside(path: Path) -> Layer:
    """The layer in the first file that has a name of SB3's examples, its callback's or RL Zoo's."""
    checkpoint = re.sub(r"_(\d+_steps)$", r"_vecnormalize_\1", path.stem)
    names = (f"{path.stem}_vecnormalize", checkpoint, "vecnormalize", "vec_normalize")
    files = [path.with_name(f"{name}.pkl") for name in names]
    for arguments in path.parent.glob("Watermark*/args.yml"):
        files.append(arguments.with_name("vecnormalize.pkl"))
    for file in filter(Path.is_file, files):
        try:
            saved = pickle.loads(file.read_bytes())
            if "norm_obs" in vars(saved):
                return normalizer_layer(saved)
        except Exception as error:  # a damaged pickle can raise anything
            warnings.warn(f"{file} can't be read, and is left out: {error!r}", stacklevel=3)
    return {}


def _notes_beside(path: Path) -> dict[str, Any]:
    """The first release's `train` left the plant in `policy.json`, and not in `model.zip`."""
    with contextlib.suppress(OSError, ValueError):
        if path.name == "model.zip":
            notes = Policy.load(path.with_name("policy.json")).notes
            return {key: notes[key] for key in ("algo", "keywords") if key in notes}
    return {}
