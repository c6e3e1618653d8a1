"""The detectors. Each is an immutable description, which any number of runs can share."""

import dataclasses
import math
from typing import Protocol

import numpy as np

from wm_gym import _checks as check
from wm_gym.model.lanes import MAX_STEPS
from wm_gym.model.policy import PolicyLike


class Detector(Protocol):
    """Any object with `threshold` and `update` is a detector.

    Each episode, and each restart after an alarm, works on a fresh copy of it. If it has
    `reset(mdp)`, that is called on the copy first.
    """

    @property
    def threshold(self) -> float:
        """The alarm is `statistic > threshold`."""

    def update(self, state: int, action: int, next_state: int, mix: np.ndarray) -> float:
        """The statistic after a reported transition, with the applied action drawn from `mix`."""


@dataclasses.dataclass(frozen=True)
class BuiltIn:
    """A detector that runs as compiled code."""

    threshold: float

    def __post_init__(self) -> None:
        check.number("threshold", self.threshold, 0, finite=False)


@dataclasses.dataclass(frozen=True)
class GLR(BuiltIn):
    """The paper's generalised likelihood ratio CUSUM, computed exactly.

    Args:
        threshold: the paper's c.
        min_samples: the fewest transitions that a candidate change spans. The paper's M.
        window: the most that it spans. With a window, memory and time per step are constant.
        full: watch the whole state (Section III), and not just the sensor bit (Section V).
    """

    threshold: float = 15.0
    min_samples: int = 10
    window: int | None = None
    full: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check.integer("min_samples", self.min_samples, 1, MAX_STEPS)
        if self.window is not None:
            check.integer("window", self.window, self.min_samples, MAX_STEPS)
        check.flag("full", self.full)


@dataclasses.dataclass(frozen=True)
class Watermark(BuiltIn):
    """Page's recursion `W = max(0, W + log g(y') / R(y' | y, a))`, in constant time.

    Under any policy, the mean time between false alarms is at least `exp(threshold)`.
    """

    threshold: float = 12.0


@dataclasses.dataclass(frozen=True)
class Minimax(BuiltIn):
    """Page's recursion against the `stealth` attacker's kernel: it drifts at the certified rate.

    Args:
        threshold: the mean time between false alarms is at least `exp(threshold)`.
        policy: the stationary policy that runs. The runner supplies the one under test.
    """

    threshold: float = 12.0
    policy: PolicyLike | None = None


@dataclasses.dataclass(frozen=True)
class AnyOf(BuiltIn):
    """Several detectors as one: it alarms when any would, and all restart together.

    Its statistic is the largest of theirs, each scaled so that its own threshold falls on the first
    finite one. Moving the combined threshold therefore moves them all in proportion. Build it with
    `make_detector([first, second])` or `make_detector("watermark+glr-full")`.
    """

    parts: tuple[BuiltIn | Detector, ...]

    @property
    def scales(self) -> list[float]:
        """The factor on each part's statistic."""
        thresholds = [float(part.threshold) for part in self.parts]
        unit = unit_threshold(thresholds)
        return [1.0 if own == unit else unit / own for own in thresholds]


def unit_threshold(thresholds: list[float]) -> float:
    """The threshold in whose units a combination's statistic is given."""
    return next(filter(math.isfinite, thresholds), math.inf)


DetectorLike = str | BuiltIn | Detector | list | tuple
