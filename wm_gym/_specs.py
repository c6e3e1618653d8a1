"""The text form of policies, attackers and detectors: `name,key=value,key=value`."""

import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from wm_gym import _checks as check

_WORDS = {"none": None, "null": None, "true": True, "false": False}


def parse_value(text: str) -> Any:
    """The number, flag, None or bracketed list that `text` spells; else the text itself."""
    text = text.strip()
    if text.lower() in _WORDS:
        return _WORDS[text.lower()]
    if text[:1] + text[-1:] in ("[]", "()"):
        return [parse_value(item) for item in text[1:-1].split(",") if item.strip()]
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return text


def parse_pairs(pairs: Iterable[str]) -> dict[str, Any]:
    """`["a=1", "b=x"]` as `{"a": 1, "b": "x"}`."""
    options = {}
    for pair in pairs:
        key, equals, value = pair.partition("=")
        if not (equals and key.strip()):
            raise ValueError(f"expected KEY=VALUE; got {pair!r}")
        options[key.strip()] = parse_value(value)
    return options


def parse_spec(spec: str) -> tuple[str, dict[str, Any]]:
    """The name and the options of a spec."""
    name, *pairs = re.split(r",(?![^\[]*\])", spec)  # but for commas in a list
    return name.strip(), parse_pairs(pairs)


def plain(value: Any) -> Any:
    """A keyword's value as JSON can hold it. An object is described, alike in every process."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, float) and not np.isfinite(value):
        return str(value)
    if value is None or isinstance(value, str | int | float):
        return value
    return type(value).__name__ if " at 0x" in repr(value) else repr(value)


PREFIX = "zoo:"


def zoo_files() -> dict[str, Path]:
    """Each name's file: inside the package if that came from a wheel, and else in the checkout."""
    package = Path(__file__).parent
    folder = package / "zoo" if (package / "zoo").is_dir() else package.parent / "agents"
    return {path.stem: path for path in sorted(folder.glob("*/*.json"), key=lambda p: p.stem)}


def zoo_file(name: str, *, attacker: bool) -> Path:
    """The file of `zoo:NAME`, which must be an attacker or else a policy."""
    files = {k: path for k, path in zoo_files().items() if k.startswith("attacker") == attacker}
    kind = "zoo attacker" if attacker else "zoo policy"
    return files[check.one_of(kind, name.removeprefix(PREFIX), files)]
