"""The text form of policies, attackers and detectors: `name,key=value,key=value`."""

from collections.abc import Iterable
from typing import Any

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
    name, *pairs = spec.split(",")
    return name.strip(), parse_pairs(pairs)
