"""Modules that have moved. Stored models and specs name these, so they must import."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED = {
    "wm_gym.detectors.page": "wm_gym.classic.detectors",
    "wm_gym.envs.wrappers": "wm_gym.wrappers",
    "wm_gym.training.adversarial": "wm_gym.classic.training.adversarial",
}


class Finder:
    """Imports an old path as the new module."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(MOVED[module.__name__])
