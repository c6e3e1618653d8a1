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
    "model",
    "engine",
    "theory",
    "detectors",
    "attacks",
    "control",
    "guard",
    "envs",
    "guarded",
    "pendulum",
    "wrappers",
    "network",
    "tasks",
    "agents",
    "_legacy",
    "evaluation",
    "logs",
    "training",
    "classic",
    "cli",
]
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
    for module in FILES.keys() - {"wm_gym", "wm_gym.__main__"}:
        assert layer_of(module) >= 0 or module.startswith("wm_gym._")
        re_exports = FILES[module].name == "__init__.py"
        for imported in IMPORTS[module]:
            if not (re_exports and imported.startswith("wm_gym.classic.")):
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
    ("code", "most_lines"),
    [
        (
            "c = wm_gym.Controller('zoo:countdown-tank', wm_gym.Tank()); c.step(30); c.step(31)",
            6000,
        ),
        ("env = gym.make('WatermarkPowerRanked-v0'); env.reset(); env.step(1)", 9000),
        ("wm_gym.evaluation.rank('zoo:countdown')", 14_000),
    ],
    ids=["controller", "node", "rank"],
)
def test_an_entry_point_loads_little_and_nothing_classic(code, most_lines):
    modules = python(
        f"import json, sys, gymnasium as gym, wm_gym; {code}; print(json.dumps([*sys.modules]))"
    )
    loaded = FILES.keys() & json.loads(modules)
    assert "wm_gym.theory.bets" in loaded and "wm_gym.classic" not in loaded
    assert sum(len(FILES[name].read_text("utf-8").splitlines()) for name in loaded) <= most_lines


def test_the_core_names_the_classic_route_only_in_its_re_exports_and_its_look_up():
    doors = set()
    for module, path in FILES.items():
        if "wm_gym.classic" in path.read_text("utf-8") and not module.startswith("wm_gym.classic"):
            doors.add(module.removeprefix("wm_gym."))
    re_exports = {"detectors", "evaluation", "theory", "training"}
    assert doors == re_exports | {"_lookup", "_legacy.moved", "cli.classic"}


def test_a_lazy_name_is_itself_whatever_was_imported_first():
    python(
        "import cloudpickle, wm_gym.theory.log_support, wm_gym.classic.robust, wm_gym\n"
        "from wm_gym.theory import *\n"
        "assert callable(trust) and callable(design_robust) and 'solve' in dir(wm_gym.theory)\n"
        "assert wm_gym.detectors.names.DETECTORS and not hasattr(wm_gym.theory, 'solv')\n"
        "assert cloudpickle.loads(cloudpickle.dumps(lambda: wm_gym.Tank))() is wm_gym.Tank"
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
