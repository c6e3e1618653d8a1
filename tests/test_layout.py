import importlib
import re
import sys
import tomllib

import pytest
from helpers import ROOT

LAYERS = [
    "model",
    "engine",
    "theory",
    "detectors",
    "attacks",
    "envs",
    "network",
    "tasks",
    "agents",
    "evaluation",
    "logs",
    "control",
    "training",
    "cli",
]


@pytest.mark.parametrize("layer", LAYERS)
def test_a_folder_imports_only_from_those_above_it(layer):
    for path in (*ROOT.glob(f"wm_gym/{layer}/**/*.py"), *ROOT.glob(f"wm_gym/{layer}.py")):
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


@pytest.mark.parametrize(
    ("pattern", "files"),
    [
        (r"currentframe|_getframe|inspect\.stack", ["envs/call_stack.py"]),
        (r"__code__", ["agents/inference/variables.py", "envs/surroundings.py"]),
        (r"wm_gym_[a-z]+|\.wm_gym\b|\[.wm_gym.\]", ["envs/zip_record.py"]),
        (r"140_000", ["_defaults.py"]),
    ],
)
def test_a_rule_is_written_in_one_place(pattern, files):
    package = ROOT / "wm_gym"
    found = [path for path in package.rglob("*.py") if re.search(pattern, path.read_text("utf-8"))]
    assert sorted(path.relative_to(package).as_posix() for path in found) == files


PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())


def test_the_wheel_has_every_folder():
    folders = {path.parent.relative_to(ROOT) for path in ROOT.glob("wm_gym/**/*.py")}
    assert {".".join(each.parts) for each in folders} <= set(
        PROJECT["tool"]["setuptools"]["packages"]
    )


def test_every_import_is_declared_and_every_floor_is_tested():
    extras = PROJECT["project"]["optional-dependencies"]
    declared = (
        PROJECT["project"]["dependencies"]
        + extras["train"]
        + extras["contrib"]
        + extras["cluster"]
        + extras["multiagent"]
    )
    source = "".join(path.read_text(encoding="utf-8") for path in ROOT.glob("wm_gym/**/*.py"))
    imported = set(re.findall(r"(?m)^ *(?:from (?=\S+ import )|import )(\w+)", source))
    names = {re.split(r"[>\[]", each)[0].replace("-", "_") for each in declared}
    assert imported - sys.stdlib_module_names <= {"PIL" if n == "pillow" else n for n in names}
    pins = (ROOT / "constraints-oldest.txt").read_text()
    for name, floor in (each.split(">=") for each in declared if ">=" in each):
        assert re.search(rf"(?m)^{name}=={floor}(\.0)*$", pins), name
