"""A detector at work on a batch of lanes, with one stage for each of its parts."""

import math
from typing import Any

from wm_gym.detectors.base import BaseDetector
from wm_gym.detectors.countdown import CountdownBank
from wm_gym.detectors.python import adapted
from wm_gym.detectors.verdict import Role
from wm_gym.engine.batch import Batch
from wm_gym.engine.lanes import NEVER


class Detection:
    """The stages of a detector.

    Args:
        batch: the lanes.
        detector: what raises the alarms, if anything.
        exact: whether a GLR statistic is wanted at every step, and not only at alarms.
        watched: the detector whose statistic a policy sees, if any. If none of the parts computes
            that statistic, it runs beside them and raises no alarms.
    """

    def __init__(self, batch: Batch, detector: Any, exact: bool, watched: Any = None) -> None:
        parts, seen = [] if detector is None else adapted(detector).scaled_parts(), None
        if watched is not None:
            first = adapted(watched).scaled_parts()[0][0]
            same = (watched is detector or part.has_statistic_of(first) for part, _ in parts)
            seen = next((k for k, found in enumerate(same) if found), len(parts))
            parts += [(first, 0.0)] * (seen == len(parts))
        self.detector = BaseDetector(math.inf) if detector is None else adapted(detector)
        self.threshold = float(self.detector.threshold)
        self.stages = [
            part.stage(
                batch,
                Role(len(parts) == 1, float(scale), k == seen),
                exact or k == seen or not scale,
            )
            for k, (part, scale) in enumerate(parts)
        ]

    @property
    def countdowns(self) -> tuple[CountdownBank, ...]:
        """The banks that need a `refill` after each step. One that raises alarms comes first."""
        return tuple(each.bank for each in self.stages if isinstance(each.bank, CountdownBank))

    def reserve(self, steps: int) -> int:
        """Make room for at least this many more transitions in every lane, and say how many."""
        return min((stage.reserve(steps) or steps for stage in self.stages), default=NEVER)

    def banks(self, own_scratch: bool = False) -> tuple | None:
        """The argument of `score_all`, unless a part runs in Python or is not this package's.

        The loops that call it are cached on disk, for processes that may lack any other code.
        """
        banks = tuple(stage.own_bank() if own_scratch else stage.bank for stage in self.stages)
        return banks if all(type(b).__module__.startswith("wm_gym.") for b in banks) else None
