"""Packages whose public names load at first use, as in Scientific Python's SPEC 1."""

import ast
import importlib.util
import inspect
import sys
from collections.abc import Sequence
from typing import Any


def export_lazily(package: str, submodules: Sequence[str] = ()) -> None:
    """Give a package the names that its `__init__` imports `as` themselves, and their `__all__`.

    Those imports stand under `if TYPE_CHECKING`, for editors, so each runs only at its first use.
    """
    module = sys.modules[package]
    homes: dict[str, Any] = {}
    for node in ast.walk(ast.parse(inspect.getsource(module))):
        if isinstance(node, ast.ImportFrom):
            homes |= {each.name: node.module for each in node.names if each.asname}

    def load(name: str) -> Any:
        if name in homes:
            return getattr(importlib.import_module(homes[name]), name)
        if not name.startswith("_") and importlib.util.find_spec(f"{package}.{name}"):
            return importlib.import_module(f"{package}.{name}")
        raise AttributeError(f"module {package!r} has no attribute {name!r}")

    public = sorted(homes)
    vars(module).update(__all__=public, __getattr__=load, __dir__=lambda: [*public, *submodules])
