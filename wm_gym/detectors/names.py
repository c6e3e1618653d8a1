"""Detectors by name, such as `glr`, `glr,window=500` or `watermark+glr-full`."""

import copy
import dataclasses
import re
from typing import Any

from wm_gym import _checks as check
from wm_gym._specs import parse_spec
from wm_gym.detectors.library import (
    GLR,
    AnyOf,
    BuiltIn,
    Detector,
    DetectorLike,
    Minimax,
    Watermark,
    unit_threshold,
)

DETECTORS: dict[str, BuiltIn] = {
    "glr": GLR(),
    # Many more contexts need a higher threshold; this one suits episodes of the default node.
    "glr-full": GLR(threshold=60.0, full=True),
    "watermark": Watermark(),
    "minimax": Minimax(),
}


def make_detector(
    detector: DetectorLike,
    threshold: float | None = None,
    min_samples: int | None = None,
    window: int | None = None,
) -> BuiltIn | Detector:
    """The detector that a name, an object or a list of them stands for, with any overrides."""
    parts = _parts(detector)
    given = {"min_samples": min_samples, "window": window}
    if options := {key: value for key, value in given.items() if value is not None}:
        if not any(isinstance(part, GLR) for part in parts):
            raise ValueError(f"{' and '.join(options)} is for glr and glr-full, not {detector!r}")
        parts = [_changed(part, **options) if isinstance(part, GLR) else part for part in parts]

    if isinstance(detector, AnyOf):
        made = dataclasses.replace(detector, parts=tuple(parts))
    elif len(parts) > 1:
        thresholds = [float(part.threshold) for part in parts]
        if min(thresholds) <= 0:
            raise ValueError(f"combined detectors need thresholds above 0; got {thresholds}")
        made = AnyOf(unit_threshold(thresholds), tuple(parts))
    else:
        made = parts[0]
    if threshold is None:
        return made
    return _changed(made, threshold=check.number("threshold", threshold, 0, finite=False))


def spec_of(parts: list[Any]) -> str:
    """The name of a detector made of `parts`, for a file. A lone part's threshold is left out."""
    specs = []
    for part in parts:
        if not isinstance(part, GLR | Watermark):
            raise ValueError(f"a file can name glr, glr-full and watermark, but not {part!r}")
        spec = "watermark"
        if isinstance(part, GLR):
            spec = f"glr{'-full' * part.full},min_samples={part.min_samples},window={part.window}"
        specs.append(spec + f",threshold={float(part.threshold)!r}" * (len(parts) > 1))
    return "+".join(specs)


def _parts(detector: Any) -> list[Any]:
    if isinstance(detector, AnyOf):
        return list(detector.parts)
    if isinstance(detector, list | tuple) and detector:
        return [part for each in detector for part in _parts(each)]
    if isinstance(detector, str):
        return [_from_spec(spec) for spec in re.split(r"\+(?!\d)", detector)]
    if isinstance(detector, type) or not (
        isinstance(detector, BuiltIn) or callable(getattr(detector, "update", None))
    ):
        raise ValueError(
            f"detector must be one of {', '.join(DETECTORS)}, or an instance of a class with a "
            f"threshold and an update(state, action, next_state, mix) method; got {detector!r}"
        )
    name = f"{type(detector).__name__}.threshold"
    check.number(name, getattr(detector, "threshold", None), finite=False)
    return [detector]


def _from_spec(spec: str) -> BuiltIn:
    name, options = parse_spec(spec)
    default = DETECTORS[check.one_of("detector", name, DETECTORS)]
    valid = [key for key in vars(default) if key not in ("full", "policy")]
    check.keywords(f"the {name} detector", options, valid)
    return _changed(default, **options)


def _changed(detector: Any, **changes: Any) -> Any:
    if dataclasses.is_dataclass(detector) and isinstance(detector, BuiltIn):
        return dataclasses.replace(detector, **changes)
    detector = copy.deepcopy(detector)
    try:  # which also gets past a frozen dataclass
        object.__setattr__(detector, "threshold", changes["threshold"])
    except AttributeError:
        name = type(detector).__name__
        raise ValueError(f"{name}.threshold can't be set; make it a plain attribute") from None
    return detector
