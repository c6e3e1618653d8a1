"""From the statistics of a detector's parts to an alarm and a restart."""

from typing import NamedTuple

import numpy as np

from wm_gym._compiled import rule


class Role(NamedTuple):
    """What one part's statistic counts for."""

    alone: bool  # if not, the lane's `cusum` starts each step at 0 and takes the largest
    scale: float  # 0 keeps it out of the alarm
    watched: bool  # a policy sees it


@rule
def submit(lane: np.record, role: Role, statistic: float) -> None:
    """Enter a part's statistic."""
    if role.watched:
        lane.observed = statistic
    scaled = role.scale * statistic if role.scale > 0 else 0.0
    lane.cusum = scaled if role.alone else max(scaled, lane.cusum)


@rule
def judge(lane: np.record) -> None:
    """Count the transition that the parts have just scored, and decide on the alarm.

    A countdown has raised its own by now. Each step starts with no alarm.
    """
    lane.alarm |= lane.cusum > lane.threshold
    lane.scored += 1


@rule
def restart(lane: np.record) -> None:
    """Forget the past. Each part clears its own memory when it finds `scored` at 0."""
    lane.scored, lane.observed = 0, 0.0
