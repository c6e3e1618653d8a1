import ast
import graphlib
import importlib
import json
import re
import sys
import tomllib

import pytest
from helpers import ROOT, python

LAYERS = [
    *("model", "engine", "theory", "detectors", "attacks", "shell", "control", "guard", "envs"),
    *(
        "network",
        "ids",
        "agents",
        "guarded",
        "pendulum",
        "wrappers",
        "evaluation",
        "logs",
        "training",
        "cli",
    ),
]
# Stored models and specs name these, so they stay, and only import from where things are now.
STORED_PATHS = {
    *("wm_gym.classic", "wm_gym.classic.detectors", "wm_gym.envs.wrappers"),
    *("wm_gym.classic.training", "wm_gym.classic.training.adversarial"),
}
FILES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in ROOT.glob("wm_gym/**/*.py")
}


def imports_in(tree):
    """The modules of the package that some code imports, wherever it does so."""
    found = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            found |= {each.name for each in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0
            names = (f"{node.module}.{each.name}" for each in node.names)
            found |= {name if name in FILES else node.module for name in names}
    return found & FILES.keys()


TREES = {name: ast.parse(path.read_text(encoding="utf-8")) for name, path in FILES.items()}
IMPORTS = {name: imports_in(tree) for name, tree in TREES.items()}


def layer_of(module):
    """The package's private helpers lie under all layers."""
    folder = module.split(".")[1]
    return LAYERS.index(folder) if folder in LAYERS else -1


def test_a_module_imports_only_from_its_own_layer_and_those_under_it():
    for module in FILES.keys() - {"wm_gym", "wm_gym.__main__", *STORED_PATHS}:
        assert layer_of(module) >= 0 or module.startswith("wm_gym._")
        for imported in IMPORTS[module] - {"wm_gym"}:
            assert imported not in STORED_PATHS
            assert layer_of(imported) <= layer_of(module), (module, imported)


def test_there_is_no_circle_of_imports():
    assert set(graphlib.TopologicalSorter(IMPORTS).static_order()) == set(FILES)


def test_an_import_is_inside_a_function_only_for_a_picture_a_command_or_an_extra():
    for module, tree in TREES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.FunctionDef) and not module.startswith("wm_gym.cli"):
                for imported in imports_in(node):
                    source = FILES[imported].read_text(encoding="utf-8")
                    assert re.search("matplotlib|PIL|sprites|pettingzoo", source), module


def test_only_training_needs_torch():
    for module, path in FILES.items():
        if re.search(r"(from|import) (torch|stable_baselines3)", path.read_text(encoding="utf-8")):
            assert ".training" in module


@pytest.mark.parametrize(
    ("code", "unused"),
    [
        ("wm_gym.Controller('zoo:countdown-tank', wm_gym.Tank()).step(30)", "wm_gym.envs"),
        ("env = gym.make('WatermarkPowerRanked-v0'); env.reset(); env.step(1)", "wm_gym.agents"),
        ("wm_gym.evaluation.rank('zoo:countdown')", "wm_gym.logs"),
    ],
    ids=["controller", "node", "rank"],
)
def test_an_entry_point_loads_no_layer_above_it_and_no_slow_library(code, unused):
    modules = python(
        f"import json, sys, gymnasium as gym, wm_gym; {code}; print(json.dumps([*sys.modules]))"
    )
    loaded = set(json.loads(modules))
    assert "wm_gym.theory.bets" in loaded and not {unused, "matplotlib", "torch"} & loaded


def test_only_a_task_knows_which_kind_it_is():
    for module, path in FILES.items():
        if not module.startswith("wm_gym.evaluation.tasks"):
            assert not re.search(
                r"(Finite|Network|Guarded|Pendulum)Task\b", path.read_text("utf-8")
            )


@pytest.mark.parametrize("name", ["wm_gym", *(f"wm_gym.{each}" for each in LAYERS)])
def test_every_public_name_exists_and_is_documented(name):
    module = importlib.import_module(name)
    for each in getattr(module, "__all__", ()):
        assert getattr(module, each).__doc__, each


@pytest.mark.parametrize(
    ("pattern", "files"),
    [
        (r"currentframe|_getframe|inspect\.stack", ["envs/call_stack.py"]),
        (r"__code__", ["envs/call_stack.py"]),
        (r"wm_gym_[a-z]+|\.wm_gym\b|\[.wm_gym.\]", ["envs/zip_record.py"]),
        (r"140_000", ["_defaults.py"]),
    ],
)
def test_a_rule_is_written_in_one_place(pattern, files):
    package = ROOT / "wm_gym"
    found = [path for path in package.rglob("*.py") if re.search(pattern, path.read_text("utf-8"))]
    assert sorted(path.relative_to(package).as_posix() for path in found) == files


MODULES = {"pillow": "PIL", "python_dateutil": "dateutil"}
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
    assert imported - sys.stdlib_module_names <= {MODULES.get(name, name) for name in names}
    pins = (ROOT / "constraints-oldest.txt").read_text()
    for name, floor in (each.split(">=") for each in declared if ">=" in each):
        assert re.search(rf"(?m)^{name}=={floor}(\.0)*$", pins), name
