"""Several detectors as one."""

import dataclasses
import math

from wm_gym.detectors.base import BaseDetector, Detector
from wm_gym.detectors.countdown import Countdown
from wm_gym.detectors.python import adapted


@dataclasses.dataclass(frozen=True)
class AnyOf(BaseDetector):
    """Several detectors as one: it alarms when any would, and all restart together.

    Its statistic is the largest of theirs, each scaled so that its own threshold falls on the first
    finite one. Moving the combined threshold therefore moves them all in proportion. Build it with
    `make_detector([first, second])` or `make_detector("watermark+glr-full")`.
    """

    parts: tuple[BaseDetector | Detector, ...]

    def __post_init__(self) -> None:
        super().__post_init__()
        self.countdown()  # which checks its share of the threshold

    @property
    def _states_threshold(self) -> bool:
        return False  # its parts' thresholds set their proportion

    def name(self) -> str:
        names = []
        for part, scale in self.scaled_parts():
            if scale:
                part = adapted(part.changed(threshold=part.share_of(self.threshold, scale)))
            names.append(part.name())
        return "+".join(names)

    def countdown(self) -> Countdown | None:
        for part, scale in self.scaled_parts():
            if part.countdown():
                return part.changed(threshold=part.share_of(self.threshold, scale))
        return None

    def scaled_parts(self) -> list[tuple[BaseDetector, float]]:
        unit = unit_threshold([float(part.threshold) for part in self.parts])
        return [
            (adapted(p), 1.0 if p.threshold == unit else unit / p.threshold) for p in self.parts
        ]


def unit_threshold(thresholds: list[float]) -> float:
    """The threshold in whose units a combination's statistic is given."""
    return next(filter(math.isfinite, thresholds), math.inf)
