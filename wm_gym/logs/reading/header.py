"""Finding a log's header, and how its lines divide into cells."""

import collections
import csv
import itertools
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from wm_gym import _checks as check
from wm_gym._log_format import folded

Wanted = Sequence[Sequence[tuple[str, ...]]]  # of each entry, one tuple of names must be there

MAX_TITLE_LINES = 100
ALIGNED = " "
UNNAMED = "(first column)"
_DELIMITERS = ",;\t|"
_STAMP = (
    r"\d{1,4}[-/.]\w{1,3}[-/.]\d{1,4} \d\d?:[\d:.,+Z-]+(?: [AP]M\b)?(?: [A-Z]{1,3}[SDM]?T\b| UTC)?"
)
_WORD, _WORD_OR_STAMP = (re.compile(rf'"[^"]*"|{more}\S+') for more in ("", _STAMP + "|"))
_WIDE_GAP = re.compile(r"\s\s+|\t")
_TIME_TITLE = re.compile(
    r"time|date|datum|zeit|stamp|step|^(day|hour|tag|uhr|t|id|index|row|no|nr|n|k)$"
)
_LABEL = re.compile(r"\d{1,18}|.*\d[-/:]\d.*")  # a row's number or stamp
_NUMBER = re.compile(r"[-+]?[.,]?\d[\d.,]*([eE][-+]?\d+)?")
_TAG_TITLES = {"tag", "tagname", "tag_name", "tag name", "entity_id", "point", "variable", "_field"}


class Header(NamedTuple):
    """The titles, and for each wanted entry the names that they have.

    A log with no header has its columns' numbers as titles, and a `first_row` that was read.
    """

    titles: list[str]
    delimiter: str
    line: int
    found: list[tuple[str, ...]]
    first_row: str | None = None


def find_header(lines: Iterator[str], name: str, wanted: Wanted) -> Header:
    """The first line that has the wanted columns. `lines` are used up to there."""
    names = {folded(each) for entry in wanted for choice in entry for each in choice}
    best: tuple[int, int, int, list[str]] = (0, 0, 0, [])
    places: collections.Counter[tuple[str, int]] = collections.Counter()
    for number, line in zip(range(1, MAX_TITLE_LINES + 1), lines, strict=False):
        if by_number := _by_number(line, number, wanted):
            return by_number
        for delimiter, titles in _readings(line):
            if titles and folded(titles[0]) not in names:
                titles[0] = titles[0].lstrip("# ") or UNNAMED
            there = set(map(folded, titles))
            fits = [[c for c in entry if there.issuperset(map(folded, c))] for entry in wanted]
            if all(fits):
                if unclear := next((each for each in fits if len(each) > 1), None):
                    raise ValueError(f"{name}: a channel may mean {unclear[0]} or {unclear[1]}")
                return Header(titles, delimiter, number, [each[0] for each in fits])
            if delimiter != ALIGNED or not any(map(line.count, _DELIMITERS)):
                best = max(best, (len(names & there), len(titles), -number, titles))
            if delimiter != ALIGNED:
                places.update((delimiter, k) for k, t in enumerate(titles) if folded(t) in names)
    if not best[3]:
        raise ValueError(f"{name} is empty")
    there = set(map(folded, best[3]))
    if max(places.values(), default=0) > 2 or there & _TAG_TITLES:
        raise ValueError(
            f"{name} seems to have one row for each tag and time, and a log needs a column for "
            "each tag. Pivot it: pandas.read_csv(FILE).pivot_table(index=TIME, columns=TAG, "
            "values=VALUE, aggfunc='last').to_csv('log.csv'). See --hold for tags that are logged "
            "only when they change"
        )
    nearest = (max(entry, key=lambda c: len(there & set(map(folded, c)))) for entry in wanted)
    missing = next(each for choice in nearest for each in choice if folded(each) not in there)
    hint = check.suggestions(missing, [repr(title[:40])[1:-1] for title in best[3][:60]])
    raise ValueError(f"{name}, line {-best[2]}: no column {missing!r}{hint}")


def _by_number(line: str, number: int, wanted: Wanted) -> Header | None:
    """The header of numbers from 1, if those are what is wanted, and this line is a row of data."""
    found = [entry[0] for entry in wanted]
    names = {name for choice in found for name in choice}
    if not all(map(str.isdecimal, names)) or line.lstrip().startswith("#"):
        return None
    for delimiter in "\t;|," + ALIGNED:  # a comma may be a decimal mark
        if delimiter == ALIGNED:
            cells = _WORD_OR_STAMP.findall(line)
        else:
            cells = [cell.strip('" \n') for cell in line.split(delimiter)]
        titles = [str(k + 1) for k in range(len(cells))]
        if not names.issubset(titles):
            continue
        # Titles may be numbers too: tags beside a title in words, or the columns' own count.
        in_words = any(cell and not re.search(r"\d", cell) for cell in cells)
        counted = cells in (titles, ["0", *titles[:-1]])
        if names.issubset(cells) and (in_words or counted):
            return None
        if any(_NUMBER.fullmatch(cells[int(name) - 1]) for name in names):
            return Header(titles, delimiter, number - 1, found, line)
    return None


def aligned_rows(lines: list[str], titles: list[str]) -> Iterator[list[str]]:
    """The cells of lines that spaces divide. A stamp, or a name, may hold single spaces."""
    timely = (bool(_TIME_TITLE.search(folded(title))) for title in titles)
    apart = any(a and b for a, b in itertools.pairwise(timely))  # a date's and a time's columns
    for line in lines:
        cells = _WORD_OR_STAMP.findall(line)
        if apart and len(cells) < len(titles):
            cells = _WORD.findall(line)
        if len(cells) > len(titles) and len(wide := _WIDE_GAP.split(line.strip())) == len(titles):
            cells = wide
        yield [cell.strip('"') for cell in cells] if '"' in line else cells


def lacks_first_title(header: Header, rows: list[list[str]]) -> bool:
    """Whether the rows start with a label that has no title, as R and pandas write them."""
    wide = [row for row in rows if len(row) == len(header.titles) + 1]
    labels = [row[0].strip() for row in wide]
    if len(set(labels)) <= len(rows) / 2 or not all(map(_LABEL.fullmatch, labels)):
        return False
    numbers = [int(label) for label in labels if label.isdecimal()]
    if numbers != sorted(numbers):
        return False
    first = folded(header.titles[0])
    wanted = any(first == folded(name) for names in header.found for name in names)
    stamped = all(re.search(r"\d[-/:]\d", row[1]) for row in wide) and bool(numbers)
    if not any(row[-1].strip() for row in wide):  # as if the lines just ended in a separator
        counted = len(wide) >= 20 and all(b == a + 1 for a, b in itertools.pairwise(numbers))
        return counted and (wanted or (stamped and bool(_TIME_TITLE.search(first))))
    # Under a title such as "time" or "step", it may as well be the last title that is missing.
    return stamped or wanted or not _TIME_TITLE.search(first)


def _readings(line: str) -> Iterator[tuple[str, list[str]]]:
    """Each way to divide a line into titles."""
    for delimiter in sorted(_DELIMITERS, key=line.count, reverse=True):
        try:
            titles = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            continue
        titles = [title.strip() for title in titles]
        while titles and not titles[-1]:
            titles.pop()
        yield delimiter, titles
    if line := line.strip().lstrip("# "):
        for titles in (_WIDE_GAP.split(line), _WORD.findall(line)):
            yield ALIGNED, [title.strip('"') for title in titles]
