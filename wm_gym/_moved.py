"""Modules that have moved. Pickles and specs name classes by module, so old paths must import."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED = {
    "wm_gym.detectors.library": "wm_gym.detectors",
    "wm_gym.envs.attack": "wm_gym.agents.attack_env",
    "wm_gym.envs.wrappers": "wm_gym.wrappers",
    "wm_gym.evaluation.suite": "wm_gym.evaluation.suites.suite",
    "wm_gym.evaluation.sweep": "wm_gym.evaluation.suites.sweep",
} | {
    f"wm_gym.evaluation.{name}": f"wm_gym.evaluation.running.{name}"
    for name in ("benchmarking", "calibration", "intervals", "runner")
}


class Finder:
    """Imports an old path as the new module."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(MOVED[module.__name__])
