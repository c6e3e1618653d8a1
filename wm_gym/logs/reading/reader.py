"""A log's rows, in chunks. A row or a cell that can't be read is a *fault*, and ends nothing."""

import codecs
import collections
import contextlib
import csv
import gzip
import io
import os
import re
import types
import zlib
from collections.abc import Iterator
from typing import Any, BinaryIO, NamedTuple

import chardet

from wm_gym._files import PathLike
from wm_gym._log_format import folded
from wm_gym.logs.reading.header import (
    ALIGNED,
    MAX_TITLE_LINES,
    UNNAMED,
    Wanted,
    aligned_rows,
    find_header,
    lacks_first_title,
)

Source = PathLike | BinaryIO

MAX_QUOTED_LINES = 100  # how long a stream is awaited to close a quote
_BLANK = " \t\xa0\x1a"
_UNUSUAL = "#" + _BLANK  # a row that starts so, or with an empty cell, gets a closer look
_TOTAL = re.compile(r"(?i)\W*((grand |sub-? ?)?totals?|sum(me?|a)?|gesamt\w*)\b")
_STATISTIC = re.compile(r"(?i)\W*(mean|average|avg|min|max|count)\b")


class Chunk(NamedTuple):
    """Consecutive data rows. A garbled one is given as empty."""

    first_row: int
    cells: list[str]  # row after row; a list per row would keep the garbage collector busy
    lines: list[int]
    faults: dict[tuple[int, str | None], str]  # by position, and column or None for the whole row

    def first_fault(self) -> str:
        """Its place and its problem."""
        (k, column), problem = min(self.faults.items(), key=lambda item: item[0][0])
        return f"line {self.lines[k]}" + f", column {column!r}" * bool(column) + f": {problem}"


class Cells(NamedTuple):
    """One column of a chunk."""

    source: str
    name: str
    texts: list[str]
    chunk: Chunk

    def reject(self, k: int, problem: str) -> None:
        """Note a fault of the cell at position `k`."""
        self.chunk.faults[k, self.name] = f"{self.texts[k][:60]!r} {problem}"


class LogReader:
    """Finds the header that has the `wanted` columns, then gives the rows as they arrive.

    Empty rows, and comment lines that start with `#`, are no data rows.
    """

    def __init__(self, stream: BinaryIO, name: str, wanted: Wanted) -> None:
        self.name, self._needed = name, 0
        self.notes: list[str] = []
        self._blocks, self._ahead = line_blocks(stream, name), collections.deque[str]()
        self._numbered = False  # the rows start with a number or a stamp
        found = find_header(iter(self._next_line, None), name, wanted)
        self.header, self.delimiter, self._header_line, self.found, first_row = found
        if first_row is not None:
            self._ahead.appendleft(first_row)
        elif lacks_first_title(found, self._first_rows()):
            self.header.insert(0, UNNAMED)
            self.notes.append("the header is one cell short; the first column is taken as unnamed")
        self._folded = [folded(title) for title in self.header]
        for column in (column for names in self.found for column in names):
            self.find(column)

    def find(self, name: str) -> int | None:
        """The position of a column, whatever its case and spacing. From now on it is in use."""
        wanted = folded(name)
        matches = [k for k, title in enumerate(self._folded) if title == wanted]
        if len(matches) > 1:
            matches = [k for k in matches if self.header[k] == name.strip()] or matches
        if len(matches) > 1:
            columns = " and ".join(str(k + 1) for k in matches)
            raise ValueError(
                f"{self.name}, line {self._header_line}: columns {columns} are all named {name!r}"
            )
        if not matches:
            return None
        self._needed = max(self._needed, matches[0] + 1)
        return matches[0]

    def cells(self, chunk: Chunk, name: str) -> Cells:
        """A column of a chunk."""
        k = self.find(name)
        assert k is not None
        return Cells(self.name, self.header[k], chunk.cells[k :: len(self.header)], chunk)

    def chunks(self) -> Iterator[Chunk]:
        """The rows. A chunk ends where the input does for now, so a pipe is followed live."""
        lines, offset, count, more = list(self._ahead), self._header_line, 0, True
        self._ahead.clear()
        while True:
            chunk = Chunk(count, [], [], {})
            used = self._parse(lines, offset, chunk, more)
            offset, count = offset + used, count + len(chunk.lines)
            if chunk.lines:
                yield chunk
            if not more:
                return
            block = next(self._blocks, [])
            lines, more = lines[used:] + block, bool(block)

    def _next_line(self) -> str | None:
        if not self._ahead:
            self._ahead.extend(next(self._blocks, []))
        return self._ahead.popleft() if self._ahead else None

    def _first_rows(self) -> list[list[str]]:
        """If the first row is wider than the header: three, or all that have come. They stay."""
        lines: list[str] = []
        rows: list[list[str]] = []
        while (len(rows) < 3 or self._ahead) and len(lines) < MAX_TITLE_LINES:
            if not (line := self._next_line()):
                break
            lines.append(line)
            with contextlib.suppress(csv.Error):
                rows += [row for row in self._split([line]) if self._is_data(row)]
            if rows and len(rows[0]) <= len(self.header):
                break
        self._ahead.extendleft(reversed(lines))
        return rows

    def _split(self, lines: list[str]) -> Iterator[list[str]]:
        if self.delimiter == ALIGNED:
            return aligned_rows(lines, self.header)
        return csv.reader(lines, delimiter=self.delimiter, skipinitialspace=True, strict=True)

    def _parse(self, lines: list[str], offset: int, chunk: Chunk, more: bool) -> int:
        """Add the lines' rows to the chunk. Returns how many lines were used."""
        width, cells, numbers, line = len(self.header), chunk.cells, chunk.lines, offset
        aligned = self.delimiter == ALIGNED
        while line - offset < len(lines):
            parser, start = self._split(lines[line - offset :]), line
            try:
                for row in parser:
                    line = line + 1 if aligned else start + parser.line_num  # type: ignore[attr-defined]
                    if len(row) != width or row[0][:1] in _UNUSUAL:
                        row = self._tidied(row, chunk)
                    if row:
                        if row[0][:1].isdigit():
                            self._numbered = True
                        elif self._is_summary(row[0]):
                            row = self._garbled(
                                chunk, f"{row[0][:60]!r} is a summary, and no reading"
                            )
                        cells += row
                        numbers.append(line)
            except csv.Error as error:
                rest = lines[line - offset + 1 :]
                if more and "end of data" in str(error) and self._may_be_quoted(rest):
                    break
                line += 1
                cells += self._garbled(chunk, f"a garbled line ({error}); is a quote unpaired?")
                numbers.append(line)
        return line - offset

    def _is_summary(self, first_cell: str) -> bool:
        """Whether a row is a spreadsheet's sums. In a channel's column, `max` may be a value."""
        if not self._numbered:
            return False
        if _STATISTIC.match(first_cell):
            return all(self._folded[0] != folded(n) for names in self.found for n in names)
        return bool(_TOTAL.match(first_cell))

    def _may_be_quoted(self, lines: list[str]) -> bool:
        """Whether the lines after an open quote may be a cell's text, whose end is yet to come."""
        like_rows = (line.count(self.delimiter) == len(self.header) - 1 for line in lines)
        return len(lines) < MAX_QUOTED_LINES and sum(like_rows) < 2

    def _is_data(self, row: list[str]) -> bool:
        if not "".join(row).strip(_BLANK):
            return False
        unlike = len(row) != len(self.header) or row[0] == "#" or row[0].startswith("# ")
        return not (row[0].startswith("#") and unlike)

    def _tidied(self, row: list[str], chunk: Chunk) -> list[str]:
        """The row at the header's width, or nothing if it is no data row."""
        width = len(self.header)
        if not self._is_data(row):
            return []
        if "".join(row[width:]).strip():
            problem = f"the row has {len(row)} cells and the header {width}"
            return self._garbled(chunk, f"{problem}; a cell that holds a separator needs quotes")
        # Among spaces, there is no telling which cell is the missing one.
        if len(row) < (width if self.delimiter == ALIGNED else self._needed):
            return self._garbled(chunk, "too few cells")
        return (row + [""] * width)[:width]

    def _garbled(self, chunk: Chunk, problem: str) -> list[str]:
        chunk.faults[len(chunk.lines), None] = problem
        return [""] * len(self.header)


@contextlib.contextmanager
def open_log(source: Source, wanted: Wanted) -> Iterator[LogReader]:
    """A reader of a file or of a binary stream."""
    if isinstance(source, str | os.PathLike):
        with open(source, "rb") as stream:
            yield LogReader(stream, os.fspath(source), wanted)
    else:
        yield LogReader(source, str(getattr(source, "name", "the log")), wanted)


MAX_LINE = 2**20
_BLOCK = 2**19
_ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
_PANDAS = "pandas.read_{}(FILE).to_csv('log.csv', index=False)"
_OTHER_FORMS = {
    b"PAR1": f"a Parquet file. Convert it with {_PANDAS.format('parquet')}",
    b"PK\x03\x04": "an xlsx workbook or a zip archive. Unpack an archive; save a workbook as CSV, "
    f"or convert it with {_PANDAS.format('excel')}",
    b"\xd0\xcf\x11\xe0": "an xls workbook. Save it as CSV",
    b"\xfd7zX": "compressed with xz. Unpack it, or pipe it in: xz -dc FILE | wm-gym ... -",
    b"BZh9": "compressed with bzip2. Unpack it, or pipe it in: bzip2 -dc FILE | wm-gym ... -",
    b"\x89PNG": "a picture. Export the log as CSV",
    b"%PDF": "a PDF. Export the log as CSV",
}


def line_blocks(stream: BinaryIO, name: str) -> Iterator[list[str]]:
    """Lists of whole lines. An endless line is cut short, which garbles it."""
    pieces = _pieces(stream, name)
    data, rest = next(pieces, b""), ""
    encoding = chardet.detect(data, include_encodings=_ENCODINGS)["encoding"] or "utf-8"
    decoder = io.IncrementalNewlineDecoder(codecs.getincrementaldecoder(encoding)("replace"), True)
    while True:
        lines = io.StringIO(rest + decoder.decode(data, final=not data), newline="\n").readlines()
        rest = lines.pop()[:MAX_LINE] if data and lines and not lines[-1].endswith("\n") else ""
        if lines:
            yield lines
        if not data:
            return
        data = next(pieces, b"")


def _pieces(stream: Any, name: str) -> Iterator[bytes]:
    """The bytes, unpacked. The first piece has enough of them to show the encoding."""
    read = getattr(stream, "read1", stream.read)
    head = read(_BLOCK)
    if isinstance(head, str):
        raise ValueError("a log must be a path or a binary stream, such as sys.stdin.buffer")
    while 0 < len(head) < 4 and (more := read(_BLOCK)):
        head += more
    if form := _OTHER_FORMS.get(head[:4]):
        raise ValueError(f"{name} is not a text file, but {form}")
    if head.startswith(b"\x1f\x8b"):
        again = io.BytesIO(head)
        packed: Any = types.SimpleNamespace(read=lambda size: again.read(size) or read(size))
        try:
            yield from _pieces(gzip.GzipFile(fileobj=packed), name)
        except (EOFError, gzip.BadGzipFile, zlib.error) as error:
            raise ValueError(f"{name} is a damaged gzip file: {error}") from None
        return
    while head:
        yield head
        head = read(_BLOCK)
