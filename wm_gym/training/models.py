"""Opening a saved Stable-Baselines3 model of any algorithm."""

import json
import os
import zipfile
from typing import Any

import stable_baselines3 as sb3

from wm_gym._files import PathLike


def saved_attributes(path: PathLike) -> dict[str, Any]:
    """The plain attributes in an SB3 `.zip`, read without unpickling anything."""
    try:
        with zipfile.ZipFile(path) as archive:
            return dict(json.loads(archive.read("data")))
    except (zipfile.BadZipFile, KeyError, TypeError, ValueError):
        raise ValueError(f"{path} is not a Stable-Baselines3 model") from None


def load_model(path: PathLike) -> Any:
    """The model in an SB3 `.zip`. That format holds pickles: open only files that you trust."""
    data = saved_attributes(path)
    family = data.get("policy_class", {}).get("__module__", "")
    if "recurrent" in family:
        try:
            from sb3_contrib import RecurrentPPO
        except ImportError as error:
            raise ImportError(f"{path} is a recurrent model: pip install sb3-contrib") from error
        return RecurrentPPO.load(os.fspath(path), device="cpu")
    # The first saved attribute that matches tells the algorithms apart.
    marks: dict[str, Any] = {
        "clip_range": sb3.PPO,
        "gae_lambda": sb3.A2C,
        "exploration_fraction": sb3.DQN,
        "target_entropy": sb3.SAC,
        "policy_delay": sb3.TD3,
    }
    for mark, algorithm in marks.items():
        if mark in data:
            return algorithm.load(os.fspath(path), device="cpu")
    raise ValueError(f"{path}: unknown algorithm; load the model yourself and pass it to benchmark")
