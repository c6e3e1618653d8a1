"""Packages whose public names load at first use, as in Scientific Python's SPEC 1."""

import ast
import importlib
import inspect
import sys
from collections.abc import Sequence
from typing import Any


def load_at_first_use(package: str, submodules: Sequence[str] = ()) -> None:
    """Put off the imports that a package's `__init__` has under `if TYPE_CHECKING`."""
    module = sys.modules[package]
    tree = ast.parse(inspect.getsource(module))
    imports = [node for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)]
    homes = {each.name: str(node.module) for node in imports for each in node.names}

    def load(name: str) -> Any:
        if name in submodules:
            return importlib.import_module(f"{package}.{name}")
        if name not in homes:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return getattr(importlib.import_module(homes[name]), name)

    vars(module).update(__getattr__=load, __dir__=lambda: [*module.__all__, *submodules])
