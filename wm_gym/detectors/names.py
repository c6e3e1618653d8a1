"""Detectors by name, such as `glr`, `glr,window=500` or `watermark+glr-full`."""

import re
from typing import Any

from wm_gym import _checks as check
from wm_gym._specs import parse_spec
from wm_gym.detectors.base import BaseDetector, Default, Detector, DetectorLike
from wm_gym.detectors.combined import AnyOf, unit_threshold
from wm_gym.detectors.countdown import Countdown
from wm_gym.detectors.glr import GLR
from wm_gym.detectors.page import Minimax, Tilted
from wm_gym.detectors.python import adapted
from wm_gym.detectors.watermark import Watermark
from wm_gym.model.policy import Policy

DETECTORS: dict[str, BaseDetector] = {
    "glr": GLR(),
    # Many more contexts need a higher threshold; this one suits episodes of the default node.
    "glr-full": GLR(threshold=Default(60.0), full=True),
    "watermark": Watermark(),
    "minimax": Minimax(),
    "tilted": Tilted(),
    "countdown": Countdown(),
}


def make_detector(
    detector: DetectorLike,
    threshold: float | None = None,
    min_samples: int | None = None,
    window: int | None = None,
) -> BaseDetector | Detector:
    """The detector that a name, an object or a list of them stands for, with any overrides."""
    parts = _parts(detector)
    given = {"min_samples": min_samples, "window": window}
    options = {key: value for key, value in given.items() if value is not None}
    takes = [{key: options[key] for key in options if key in vars(adapted(p))} for p in parts]
    if unused := [key for key in options if not any(key in each for each in takes)]:
        raise ValueError(f"{' and '.join(unused)} is for glr and glr-full, not {detector!r}")
    parts = [p.changed(**own) if own else p for p, own in zip(parts, takes, strict=True)]
    made = parts[0]
    if len(parts) > 1:
        thresholds = [float(part.threshold) for part in parts]
        if min(thresholds) <= 0:
            raise ValueError(f"combined detectors need thresholds above 0; got {thresholds}")
        made = AnyOf(getattr(detector, "threshold", unit_threshold(thresholds)), tuple(parts))
    if threshold is None:
        return made
    if isinstance(made, Countdown):
        check.balance(threshold)  # which has the clearer message
    return adapted(made).changed(threshold=check.number("threshold", threshold, 0, finite=False))


def watched_by(policy: Policy) -> BaseDetector | Detector:
    """The detector that a policy was made for, and whose statistic its levels refer to."""
    if policy.worth is not None:
        return Countdown(policy=policy)
    return make_detector(policy.detector)


def parts_of(detector: Any) -> list[BaseDetector]:
    """What a made detector consists of."""
    return [part for part, _ in adapted(detector).scaled_parts()]


def short_name(detector: Any) -> str:
    """A made detector's name with no options, such as `countdown+glr-full`."""
    return "+".join(part.name().partition(",")[0] for part in parts_of(detector))


def spec_of(parts: list[Any]) -> str:
    """The name of a detector made of `parts`, for a file. A lone part's threshold is left out."""
    for part in parts:
        if adapted(part).spec() is None or adapted(part).countdown():
            raise ValueError(f"a file can name glr, glr-full and watermark, but not {part!r}")
    several = len(parts) > 1
    return "+".join(p.spec() + f",threshold={float(p.threshold)!r}" * several for p in parts)


def _parts(detector: Any) -> list[Any]:
    if isinstance(detector, list | tuple) and detector:
        return [part for each in detector for part in _parts(each)]
    if isinstance(detector, str):
        return [_from_spec(spec) for spec in re.split(r"\+(?!\d)", detector)]
    return list(getattr(adapted(detector), "parts", [detector]))


def _from_spec(spec: str) -> BaseDetector:
    name, options = parse_spec(spec)
    default = DETECTORS[check.one_of("detector", name, DETECTORS)]
    valid = [key for key in vars(default) if key != "full"]
    check.keywords(f"the {name} detector", options, valid)
    return default.changed(**options)
