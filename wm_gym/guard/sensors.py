"""A loop's sensors: their readings as numbers, and which of them share a balance."""

from typing import Any

from wm_gym.guard.forms import SEQUENCE, Form, Key, kind_of
from wm_gym.shell.loop import ReadingNotes, as_number

MAX_SENSORS = 64
LARGEST = 1e100  # of a number, so that sums of squares stay finite


class Sensors:
    """Those of a reading in this `form`.

    Attributes:
        form: of a reading.
        groups: the numbers of the sensors that share each balance.
        latest: each sensor's last reading that was not missing.
    """

    def __init__(self, form: Form, groups: list[list[Key]]) -> None:
        self.form = form
        named = [key for group in groups for key in group]
        if unknown := [key for key in named if key not in form.keys]:
            raise ValueError(f"groups has {unknown[0]!r}, but the sensors are {list(form.keys)}")
        alone = [[key] for key in form.keys if key not in named]
        self.groups = sorted(sorted(map(form.keys.index, group)) for group in [*groups, *alone])
        self.latest = [0.0] * len(form.keys)
        self._last: list[float | None] = []
        self._notes = ReadingNotes("each sensor gives one number")

    @property
    def missing(self) -> list[Key]:
        """Those that gave nothing at the last step."""
        return [self.form.keys[k] for k, number in enumerate(self._last) if number is None]

    def names(self, group: int) -> list[Key]:
        """Those of a group's sensors."""
        return [self.form.keys[k] for k in self.groups[group]]

    def numbers_of(self, reading: Any) -> list[float | None]:
        """With None for each that is missing."""
        numbers = []
        for part in self.form.parts("the reading", reading):
            numbers.append(as_number(part))
            if numbers[-1] is None:
                self._notes.unread(part)
        return numbers

    def filled(self, numbers: list[float | None]) -> list[float]:
        """A missing one repeats the last. So a dead sensor is a frozen one, and raises an alarm."""
        self._last = numbers
        for k, number in enumerate(numbers):
            if number is not None:
                self.latest[k] = min(max(number, -LARGEST), LARGEST)
        return self.latest


def checked_groups(groups: Any) -> list[list[Key]]:
    """The argument `groups`, as lists."""
    if groups is None:
        return []
    if kind_of(groups) != SEQUENCE or not all(kind_of(g) == SEQUENCE and len(g) for g in groups):
        raise ValueError(f"groups must be a list of lists of sensors; got {groups!r}")
    named = [key for group in groups for key in group]
    if any(named.count(key) > 1 for key in named):
        raise ValueError(f"a sensor can be in one group only; got {groups!r}")
    return [list(group) for group in groups]
