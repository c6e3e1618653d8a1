"""A guard's log: a row for each step, and one for each event between steps."""

import math
import time
from collections.abc import Sequence
from typing import Any

from wm_gym._files import PathLike
from wm_gym._log_format import CLOCK_COLUMN, never_a_formula
from wm_gym.guard.forms import Form
from wm_gym.shell.csv_file import CsvFile


class GuardLog:
    """Its columns follow from the forms of the `readings` and the `actions`."""

    def __init__(self, path: PathLike, readings: Form, actions: Form) -> None:
        titles = [
            *readings.columns("reading"),
            *actions.columns("wanted"),
            *actions.columns("action"),
            *readings.columns("balance"),
        ]
        self._width = len(titles)
        self._file = CsvFile(path, ["step", CLOCK_COLUMN, *titles, "event"])
        self._file.create()

    def write(self, step: int, values: Sequence[Any], events: Sequence[str]) -> None:
        """A step's `values`, in the order of the columns; or none, for events alone."""
        cells = [_cell(value) for value in values] or [None] * self._width
        self._file.append([step, f"{time.time():.3f}", *cells, _cell("; ".join(events))])

    def sync(self) -> None:
        """Wait until the rows are on the disk."""
        self._file.sync()


def _cell(value: Any) -> Any:
    if isinstance(value, int | float) and type(value).__module__ in ("builtins", "numpy"):
        return value if math.isfinite(value) else None
    return value and never_a_formula(" ".join(str(value).splitlines()))
