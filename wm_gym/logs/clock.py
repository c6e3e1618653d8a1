"""The time between a log's rows, from numbers, ISO stamps, or dates in any common order.

`01/02/03` is not guessed at. Each order of day, month and year stays in play while it can read
every date so far, and a step takes the shortest time that any of them gives. Only the right order
makes midnight an ordinary step, and a real gap is a gap in all of them.
"""

import contextlib
import datetime as dt
import functools
import re

import numpy as np

from wm_gym.logs.numbers import MISSING, NumberReader, is_number
from wm_gym.logs.reader import Cells, Chunk, LogReader, folded

_DAY = 86_400
_COMPACT = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d(\d{4}|\d{6})?")  # 20240131235900
_ZEROS = str.maketrans("123456789", "0" * 9)
_PLAIN_ISO = re.compile(r"0000-00-00[T ]00:00(:00(\.0{1,6})?)?")
_EPOCH = dt.datetime(1970, 1, 1)
_ORDERS = ((0, 1, 2), (2, 1, 0), (2, 0, 1))  # where the year, the month and the day stand
_MONTHS = {
    name: k
    for k, name in enumerate(
        ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"),
        start=1,
    )
}
_WORD = re.compile(r"\d+|[^\W\d]+")
_CLOCK = re.compile(
    r"(?:^|[ t,]+)(\d\d?)(?::(\d\d)(?::(\d\d(?:[.,]\d+)?))?)?"  # hour, minute, second
    r" ?([ap])?\.?m?\.? ?(?:z|utc|gmt|([-+]\d\d):?(\d\d)?)?$"
)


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


class Clock:
    """Turns a time column into steps: in seconds, or in the column's own unit if it has numbers."""

    def __init__(self, numbers: NumberReader) -> None:
        self._numbers = numbers
        self._numeric: bool | None = None
        self._orders = np.ones(len(_ORDERS), bool)
        self._last = np.full((1, len(_ORDERS)), np.nan)

    def steps(self, cells: Cells) -> tuple[np.ndarray, np.ndarray]:
        """The time since the row before (NaN if either has none), and the rows with none."""
        if self._numeric is None:
            first = next((text for text in cells.texts if folded(text) not in MISSING), None)
            compact = first and _COMPACT.fullmatch(first)
            self._numeric = None if first is None else is_number(first) and not compact
        times = self._numbers.read(cells)[:, None] if self._numeric else self._seconds(cells)
        times = np.broadcast_to(times, (len(times), len(_ORDERS)))
        with np.errstate(over="ignore"):
            steps = np.diff(times, axis=0, prepend=self._last)[:, self._orders]
        self._last = times[-1:].copy()
        empty = np.isnan(times[:, self._orders.argmax()])
        if not self._numeric:  # stamps with no date pass midnight
            steps[(steps < -_DAY / 2) & (steps > -_DAY) & (abs(times[:, :1]) < _DAY)] += _DAY
        forward = np.where(steps >= 0, steps, np.inf).min(axis=1)
        return np.where(np.isinf(forward), steps[:, 0], forward), empty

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
        times = np.array([_days(date) for date in known])[dates] * _DAY + np.array(seconds)[:, None]
        empty = (dates == known.get(None, -1))[:, None]
        readable = np.logical_and.accumulate(~np.isnan(times) | empty) & self._orders
        if not readable[-1].any():
            raise cells.error(
                int(readable.any(axis=1).argmin()),
                "is not a time stamp like those before it; correct it, or name another time column "
                "or none (--time)",
            )
        self._orders = readable[-1]
        return times


def _are_plain_iso(texts: list[str]) -> bool:
    """Whether all stamps are shaped like the first, and that is ISO with no zone."""
    shape = texts[0].translate(_ZEROS)
    return bool(_PLAIN_ISO.fullmatch(shape)) and "".join(texts).translate(_ZEROS) == shape * len(
        texts
    )


def _split(text: str) -> tuple[str | None, float]:
    """A stamp's date, None if it is empty, and its seconds since midnight."""
    if text.isdigit() and _COMPACT.fullmatch(text):
        text = "{}{}-{}-{} {}:{}:{}".format(*re.findall("..", text.ljust(14, "0")))
    date, _, clock = text.partition(" ")
    if len(date) >= 6 and clock[:1].isdigit() and (seconds := _seconds_of(clock)) is not None:
        return date, seconds
    text = folded(text)
    if text in MISSING:
        return None, np.nan
    found = _CLOCK.search(text)
    if found is None or not (
        found[2] or found[4] or not np.isnan(_days(text[: found.start()])).all()
    ):
        return text, 0.0
    seconds = _seconds_of(text[found.start() :])
    return text[: found.start()], np.nan if seconds is None else seconds


@functools.lru_cache(maxsize=2048)
def _seconds_of(clock: str) -> float | None:
    if len(clock) in (2, 5, 8):
        with contextlib.suppress(ValueError):
            time = dt.time.fromisoformat(clock)
            if time.tzinfo is None:
                return time.hour * 3600 + time.minute * 60 + time.second
    if (found := _CLOCK.fullmatch(clock.lower())) is None:
        return None
    hour, minute, second, half, zone, zone_minute = found.groups("0")
    hours = int(hour) if half == "0" else int(hour) % 12 + 12 * (half == "p")
    offset = int(zone) * 60 + int(zone_minute) * (-1 if zone[0] == "-" else 1)
    if hours > 24 or int(minute) > 59:
        return None
    return (hours * 60 + int(minute) - offset) * 60 + float(second.replace(",", "."))


def _days(date: str | None) -> list[float]:
    """A date's day number under each order, or NaN."""
    if not date:
        return [np.nan if date is None else 0.0] * len(_ORDERS)
    words = _WORD.findall(date)
    if len(words) != 3:
        return [np.nan] * len(_ORDERS)
    return [_day_number(words[y], words[m], words[d]) for y, m, d in _ORDERS]


def _day_number(year: str, month: str, day: str) -> float:
    if len(year) not in (2, 4) or len(day) > 2:
        return np.nan
    try:
        century = 0 if len(year) == 4 else 2000 if int(year) < 69 else 1900
        date = dt.date(century + int(year), _MONTHS.get(month[:3].lower()) or int(month), int(day))
    except (ValueError, OverflowError):
        return np.nan
    return date.toordinal() - _EPOCH.toordinal()
