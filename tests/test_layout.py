import importlib
import re

import pytest
from helpers import ROOT

LAYERS = [
    "model",
    "theory",
    "attacks",
    "detectors",
    "envs",
    "agents",
    "evaluation",
    "logs",
    "training",
    "cli",
]


@pytest.mark.parametrize("layer", LAYERS)
def test_a_folder_imports_only_from_those_above_it(layer):
    for path in (ROOT / "wm_gym" / layer).glob("*.py"):
        source = path.read_text(encoding="utf-8")
        imported = re.findall(r"^ *from wm_gym(?:\.| import )(\w+)", source, re.MULTILINE)
        assert not set(imported) & set(LAYERS[LAYERS.index(layer) + 1 :]), path
        assert layer == "training" or not re.search(
            r"(from|import) (torch|stable_baselines3)", source
        )


@pytest.mark.parametrize(
    "name", ["wm_gym", "wm_gym.wrappers", *(f"wm_gym.{each}" for each in LAYERS)]
)
def test_every_public_name_exists_and_is_documented(name):
    module = importlib.import_module(name)
    for each in getattr(module, "__all__", ()):
        assert getattr(module, each).__doc__, each
