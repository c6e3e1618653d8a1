"""The time between a log's rows, from numbers, ISO stamps, or dates in any common order.

`01/02/03` is not guessed at. Each order of day, month and year is in play while no other has read
more of the dates, and a step takes the shortest time that any of them gives. Only the right order
makes midnight an ordinary step, and a real gap is a gap in all of them.
"""

import contextlib
import datetime as dt
import re

import dateutil.parser
import numpy as np

from wm_gym._log_format import MISSING, folded
from wm_gym.logs.reading.numbers import NumberReader, is_number
from wm_gym.logs.reading.reader import Cells, Chunk, LogReader

_DAY = 86_400
_COMPACT = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d(\d{4}|\d{6})?")  # 20240131235900
_ZEROS = str.maketrans("123456789", "0" * 9)
_PLAIN_ISO = re.compile(r"0000-00-00[T ]00:00(:00(\.0{1,6})?)?")
_EPOCH = dt.datetime(1970, 1, 1)
_ORDERS = ("year", "day", "month")  # what stands first
_CLOCK = re.compile(r"(?<![\d:+-])(\d\d?):([0-5]\d)(?::(\d\d(?:[.,]\d+)?))?")
_LONE_HOUR = re.compile(r"(?i)^(\d+[-/.]\w+[-/.]\d+[ t]\d\d?)(?= ?[ap]m$|$)")
_HALF_OF_DAY = re.compile(r"(?i) *[ap]\.?m\b")
_SUMMER = re.compile(r".+DT|[CEWM]EST|MESZ|BST")  # only a zone's changes matter to a step
_DAY_NUMBERS = 25_569, 73_051  # a spreadsheet's, from 1970 to 2100


def time_columns(reader: LogReader, time: str) -> list[str]:
    """The columns of `time`, which is one name or `DATE+TIME`; none if the log lacks any."""
    names = [time] if reader.find(time) is not None else time.split("+")
    return names if all(reader.find(name) is not None for name in names) else []


def time_cells(reader: LogReader, chunk: Chunk, columns: list[str]) -> Cells:
    """The stamps in those columns."""
    first, *others = (reader.cells(chunk, name) for name in columns)
    if not others:
        return first
    rows = zip(first.texts, *(each.texts for each in others), strict=True)
    texts = [" ".join(map(str.strip, row)) if all(row) else "" for row in rows]
    return first._replace(name="+".join(columns), texts=texts)


def are_numbers(texts: list[str]) -> bool:
    """Whether a time column has numbers and not stamps, by a vote of some cells."""
    sample = [text for text in texts[:: 1 + len(texts) // 9] if folded(text) not in MISSING]
    return 2 * sum(is_number(t) and not _COMPACT.fullmatch(t) for t in sample) > len(sample)


def resolution(text: str) -> float:
    """The least step that a time like this can show; 0 for a count, which is not rounded."""
    if is_number(text) and not _COMPACT.fullmatch(text):
        whole, fraction = re.split("[.,]", text.strip() + ".")[:2]
        return 10.0 ** -len(fraction) if fraction else float(len(whole) == 10)  # Unix time
    if found := re.search(r"\d:\d\d(:\d\d(?:[.,](\d+))?)?", text):
        return 10.0 ** -len(found[2] or "") if found[1] else 60.0
    return {14: 1.0, 12: 60.0}.get(len(text) * text.isdigit(), 0.0)


class Clock:
    """Turns a time column into steps: in seconds, or in the column's own unit if it has numbers.

    Given a model's `limits` of a step, it converts between stamps and a spreadsheet's day numbers,
    if more steps are then within them.
    """

    def __init__(self, numbers: NumberReader, limits: tuple[float, float] | None = None) -> None:
        self._numbers, self._limits = numbers, limits
        self._failures = np.zeros(len(_ORDERS), int)
        self._last = np.full((1, len(_ORDERS)), np.nan)
        self._lead = 0  # of the converted steps

    def steps(self, cells: Cells) -> tuple[np.ndarray, np.ndarray]:
        """The time since the row before (NaN if either has none), and the rows with none."""
        numeric = are_numbers(cells.texts)
        times = self._numbers.read(cells)[:, None] if numeric else self._seconds(cells)
        times = np.broadcast_to(times, (len(times), len(_ORDERS)))
        orders = self._failures == self._failures.min()
        with np.errstate(over="ignore"):
            steps = np.diff(times, axis=0, prepend=self._last)[:, orders]
        self._last = times[-1:].copy()
        if not numeric:  # stamps with no date pass midnight
            steps[(steps < -_DAY / 2) & (steps > -_DAY) & (abs(times[:, :1]) < _DAY)] += _DAY
        forward = np.where(steps >= 0, steps, np.inf).min(axis=1)
        found = np.where(np.isinf(forward), steps[:, 0], forward)
        days = (times[:, 0] >= _DAY_NUMBERS[0]) & (times[:, 0] <= _DAY_NUMBERS[1])
        if self._limits and (days.any() if numeric else self._limits[1] < 1.5):
            found = self._converted(found, _DAY if numeric else 1 / _DAY, *self._limits)
        return found, np.isnan(times[:, orders]).all(axis=1)

    def _converted(self, steps: np.ndarray, factor: float, low: float, high: float) -> np.ndarray:
        other = steps.clip(-1e300, 1e300) * factor
        plain, converted = (np.sum((s > low) & (s <= high)) for s in (steps, other))
        self._lead += int(converted - plain)
        return other if self._lead > 0 else steps

    def _seconds(self, cells: Cells) -> np.ndarray:
        with contextlib.suppress(ValueError, TypeError):
            if _are_plain_iso(cells.texts):  # which NumPy reads five times as fast
                return np.array(cells.texts, "datetime64[us]").astype(float)[:, None] / 1e6
            stamps = list(map(dt.datetime.fromisoformat, cells.texts))
            epoch = _EPOCH.replace(tzinfo=stamps[0].tzinfo and dt.UTC)
            return np.array([(stamp - epoch).total_seconds() for stamp in stamps])[:, None]
        known: dict[str | None, int] = {}
        which, seconds = [], []
        for text in cells.texts:
            date, since_midnight = _split(text)
            which.append(known.setdefault(date, len(known)))
            seconds.append(since_midnight)
        dates = np.array(which)
        midnights = [[_since_1970(date, first) for first in _ORDERS] for date in known]
        times = np.array(midnights)[dates] + np.array(seconds)[:, None]
        unread = np.isnan(times) & (dates != known.get(None, -1))[:, None]
        self._failures += unread.sum(axis=0)
        for k in np.flatnonzero(unread[:, self._failures == self._failures.min()].all(axis=1)):
            cells.reject(int(k), "is not a time stamp of a known form")
        return times


def _are_plain_iso(texts: list[str]) -> bool:
    """Whether all stamps are shaped like the first, and that is ISO with no zone."""
    shape = texts[0].translate(_ZEROS)
    return bool(_PLAIN_ISO.fullmatch(shape)) and "".join(texts).translate(_ZEROS) == shape * len(
        texts
    )


def _split(text: str) -> tuple[str | None, float]:
    """A stamp with its clock set to 0, or None if it is empty; and the seconds that this took off.

    Parsing is slow, and now a day's stamps need it once.
    """
    if text.isdigit() and _COMPACT.fullmatch(text):
        text = "{}{}-{}-{} {}:{}:{}".format(*re.findall("..", text.ljust(14, "0")))
    clock = _CLOCK.search(text) or _CLOCK.search(text := _LONE_HOUR.sub(r"\1:00", text.strip()))
    if clock is None or int(clock[1]) > 24:
        return None if folded(text) in MISSING else text, 0.0
    hour, minute, second = clock.groups("0")
    hours = int(hour) % 12 if _HALF_OF_DAY.match(text, clock.end()) else int(hour)
    seconds = (hours * 60 + int(minute)) * 60 + float(second.replace(",", "."))
    return f"{text[: clock.start()]}00:00{text[clock.end() :]}", seconds


def _since_1970(stamp: str | None, first: str) -> float:
    """In seconds, if the date's first number can be that part of it; else NaN."""
    if stamp is None:
        return np.nan
    try:
        time = dateutil.parser.parse(
            stamp.upper(),
            default=_EPOCH,
            yearfirst=first == "year",
            dayfirst=first == "day",
            tzinfos=lambda name, offset: offset or 3600 * bool(_SUMMER.fullmatch(name or "")),
        )
        seconds = time.timestamp()
    except (ValueError, ArithmeticError):
        return np.nan
    numbers = re.findall(r"\d+", _CLOCK.sub("", stamp))
    has_no_date = time.date() == _EPOCH.date()
    fits = len(numbers) > 1 and int(numbers[0]) % 100 == getattr(time, first) % 100
    return seconds if fits or (has_no_date and ":" in stamp) else np.nan
