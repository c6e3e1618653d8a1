"""Attackers by name, such as `spoof`, `bias,shift=-2` or `spoof,on=20,off=80`."""

import dataclasses
import os
import re
from typing import Any

from wm_gym import _checks as check
from wm_gym._specs import PREFIX, parse_spec, zoo_file
from wm_gym.attacks import library
from wm_gym.attacks.library import (
    PAUSE_KEYWORDS,
    Attacker,
    AttackerLike,
    CompiledAttacker,
    Intermittent,
)
from wm_gym.attacks.trained import TrainedAttacker

ATTACKERS: dict[str, Any] = {
    "spoof": library.Spoof,
    "likely": library.Likely,
    "stealth": library.Stealth,
    "worst": library.Worst,
    "replay": library.Replay,
    "bias": library.Bias,
    "freeze": library.Freeze,
    "shadow": library.Shadow,
}


def make_attacker(attacker: AttackerLike) -> CompiledAttacker | Attacker:
    """The attacker that a name or a file stands for. An object is checked and returned."""
    if isinstance(attacker, os.PathLike):
        return TrainedAttacker.load(attacker)
    if isinstance(attacker, str):
        return _from_spec(attacker)
    if isinstance(attacker, Intermittent):
        inner = make_attacker(attacker.attacker)
        if isinstance(inner, Intermittent):
            raise ValueError("give the schedule and pause_above to one Intermittent, not to two")
        return dataclasses.replace(attacker, attacker=inner)
    if hasattr(attacker, "predict") and not hasattr(attacker, "forge"):
        raise ValueError(
            "a model is no attacker yet; make one of it with AttackerEnv.as_attacker, or for the "
            "sensing node with wm_gym.training.tabulate_attacker"
        )
    if isinstance(attacker, type) or not (
        isinstance(attacker, CompiledAttacker) or callable(getattr(attacker, "forge", None))
    ):
        raise ValueError(
            f"attacker must be one of {', '.join(ATTACKERS)}, or an instance of a class with a "
            f"forge(intercept) method; got {attacker!r}"
        )
    return attacker


def _from_spec(spec: str) -> CompiledAttacker:
    # A file's name may have commas, so its options start after the last `.json`.
    file = re.fullmatch(r"(.*\.json) *(,.*)?", spec.strip(), re.IGNORECASE | re.DOTALL)
    file = None if spec.split(",")[0].strip() in ATTACKERS and "=" in spec else file
    name, options = parse_spec((file[2] or "") if file else spec)
    pauses = {key: options.pop(key) for key in PAUSE_KEYWORDS if key in options}
    if file or name.startswith(PREFIX):
        check.keywords("an attacker file", options, PAUSE_KEYWORDS)
        attacker: CompiledAttacker = TrainedAttacker.load(
            file[1] if file else zoo_file(name, attacker=True)
        )
    else:
        kind = ATTACKERS[check.one_of("attacker", name, ATTACKERS)]
        own = [
            field.name
            for field in dataclasses.fields(kind)
            if (name, field.name) != ("stealth", "policy")
        ]
        check.keywords(f"the {name} attacker", options, [*own, *PAUSE_KEYWORDS])
        attacker = kind(**options)
    return Intermittent(attacker, **pauses) if pauses else attacker
