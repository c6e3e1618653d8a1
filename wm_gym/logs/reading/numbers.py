"""Numbers in a log, with a decimal point or a decimal comma."""

import collections
import contextlib
import math
import re

import numpy as np

from wm_gym import _checks as check
from wm_gym._log_format import MISSING, folded
from wm_gym.logs.reading.reader import Cells

ERROR_CELL = re.compile(r"#[\w/ ]+[!?]|#nv|#div/0|#{3,}|err:\d+")  # a spreadsheet's, folded

_PLAIN = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?")
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{mark} ']\d{{3}})+") for mark in ".,"}
_SURE = 20  # cells that show a mark, after which a garbled one can't turn the vote
_OTHER = {".": ",", ",": "."}


def is_number(text: str) -> bool:
    """Whether a cell is a number under either decimal mark."""
    return any(_value(text, mark) is not None for mark in ".,")


class NumberReader:
    """Reads a log's numbers, and learns its decimal mark from the first cells that show it.

    `1,234` shows nothing. Until a cell does, it is a decimal in a file with semicolons, and
    ambiguous in any other. `1.234` is a decimal unless the file has decimal commas.
    """

    def __init__(self, delimiter: str, decimal: str | None = None) -> None:
        self._given = decimal and check.one_of("decimal mark", decimal, (".", ","))
        self._mark = self._given
        self._votes: collections.Counter[str] | None = None
        self._semicolons = delimiter == ";"

    def read(self, cells: Cells) -> np.ndarray:
        """The column's values, with NaN for an empty cell or a fault."""
        joined = "\n".join(cells.texts)
        unsure = not self._given and (self._votes is None or self._votes.total() < _SURE)
        if unsure and (
            "," in joined or ("." in joined and (self._votes is None or self._mark == ","))
        ):
            nearby = {*cells.texts[:1000], *cells.chunk.cells[:2000]}
            votes = self._votes = self._votes or collections.Counter()
            votes.update(filter(None, map(_shown_mark, nearby)))
            self._mark = (
                max(",." if self._semicolons else ".,", key=votes.__getitem__) if votes else None
            )
        mark = self._mark or ("," if self._semicolons and "," in joined else ".")
        if _OTHER[mark] not in joined and "_" not in joined:
            with contextlib.suppress(ValueError):
                texts = cells.texts if mark == "." else joined.replace(",", ".").split("\n")
                values = np.fromiter(map(float, texts), float)
                if len(values) == len(cells.texts) and np.isfinite(values).all():
                    return values
        known = {text: self._careful(text, mark) for text in set(cells.texts)}
        found = [known[text] for text in cells.texts]
        for k in [k for k, each in enumerate(found) if isinstance(each, str)]:
            cells.reject(k, str(found[k]))
            found[k] = math.nan
        return np.array(found, float)

    def _careful(self, text: str, mark: str) -> float | str:
        """A cell's value, or its problem."""
        if mark == "." and _PLAIN.fullmatch(text) and math.isfinite(float(text)):
            return float(text)
        if folded(text) in MISSING:
            return math.nan
        value, otherwise = _value(text, mark), _value(text, _OTHER[mark])
        if value is None and otherwise is None:
            return "is not a number"
        if value is None:
            return f"does not have the decimal mark {mark!r} of the log's other numbers"
        if _OTHER[mark] in text and otherwise is not None and not self._given:
            return f"may be {value:g} or {otherwise:g}; give the decimal mark (--decimal)"
        return value


def _shown_mark(text: str) -> str | None:
    marks = [mark for mark in ".," if _value(text, mark) is not None]
    return marks[0] if len(marks) == 1 else None


def _value(text: str, mark: str) -> float | None:
    text = folded(text).replace("\N{MINUS SIGN}", "-").removeprefix("'")
    whole, point, fraction = text.partition(mark)
    if _GROUPED[_OTHER[mark]].fullmatch(whole):
        whole = re.sub(r"[., ']", "", whole)
    if _OTHER[mark] in whole + fraction:
        return None
    text = whole + "." * bool(point) + fraction
    return value if _PLAIN.fullmatch(text) and math.isfinite(value := float(text)) else None
