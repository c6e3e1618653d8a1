"""What a monitor reports."""

from typing import Any, NamedTuple


class Alarm(NamedTuple):
    """`row` counts data rows from 0, and is the one whose state raised the alarm.

    Of several detectors, `detector` is the one that alarmed, and `statistic` is on their scale.
    """

    row: int
    time: str | None
    channel: str
    detector: str
    statistic: float
    threshold: float
    onset_row: int
    onset_time: str | None
    transitions: list[dict[str, Any]]

    @property
    def message(self) -> str:
        """What a check of the numbers saw. Those alarms have this in place of `transitions`."""
        return ""


class GaugeAlarm(Alarm):
    """An alarm with a message. That is no field, so every alarm unpacks alike."""

    message = ""  # type: ignore[assignment]

    def _asdict(self) -> dict[str, Any]:  # type: ignore[misc]
        return super()._asdict() | {"message": self.message}


class Break(NamedTuple):
    """A place where the chain is broken. No transition is read across it."""

    row: int
    line: int
    column: str | None
    reason: str
