"""Modules that have moved. Pickles and specs name classes by module, so old paths must import."""

import importlib
import importlib.abc
import importlib.util
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

MOVED = {
    "wm_gym.envs.attack": "wm_gym.agents.attack_env",
}


class Finder(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    """Imports an old path as a module with the names of the new one."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        """The spec of an old path."""
        return importlib.util.spec_from_loader(name, self) if name in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        """Fill the module."""
        names = vars(importlib.import_module(MOVED[module.__name__]))
        vars(module).update({key: names[key] for key in names if not key.startswith("__")})
