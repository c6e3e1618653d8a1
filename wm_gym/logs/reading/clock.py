"""The time between a log's rows, from numbers, ISO stamps, or dates in any common order.

`01/02/03` is not guessed at. Each order of day, month and year is in play while no other has read
more of the dates, and a step takes the shortest time that any of them gives. Only the right order
makes midnight an ordinary step, and a real gap is a gap in all of them.
"""

import contextlib
import datetime as dt
import functools
import re

import numpy as np

from wm_gym._log_format import MISSING, folded
from wm_gym.logs.reading.numbers import NumberReader, is_number
from wm_gym.logs.reading.reader import Cells, Chunk, LogReader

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
    r" ?([ap])?\.?m?\.? ?(?:z|utc|gmt)?(?:([-+]\d\d?):?(\d\d)?)?"  # half, offset
    r"(?: \(?([a-z]{1,3}[tzk]|utc)\)?)?$"  # a zone's abbreviation
)
_SUMMER = re.compile(r".+dt|[cewm]est|mesz|bst")  # only a zone's changes matter to a step
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*,? ")
_YEAR_LAST = re.compile(r"^(\D+ \d\d?) (\d\d?:.*) (\d{4})$")  # jan 8 00:00:00 cst 2024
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
        times = np.array([_days(date) for date in known])[dates] * _DAY + np.array(seconds)[:, None]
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
    """A stamp's date, None if it is empty, and its seconds since midnight."""
    if text.isdigit() and _COMPACT.fullmatch(text):
        text = "{}{}-{}-{} {}:{}:{}".format(*re.findall("..", text.ljust(14, "0")))
    date, _, clock = text.partition(" ")
    if len(date) >= 6 and clock[:1].isdigit() and (seconds := _seconds_of(clock)) is not None:
        return date, seconds
    text = folded(text)
    if text in MISSING:
        return None, np.nan
    text = _YEAR_LAST.sub(r"\1 \3 \2", _WEEKDAY.sub("", text))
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
    hour, minute, second, half, zone, zone_minute, letters = found.groups("0")
    hours = int(hour) if half == "0" else int(hour) % 12 + 12 * (half == "p")
    offset = int(zone) * 60 + int(zone_minute) * (-1 if zone[0] == "-" else 1)
    if found[5] is None and _SUMMER.fullmatch(letters):
        offset = 60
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
