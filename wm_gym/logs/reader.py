"""Delimited text as people save it, read in chunks by the standard library's CSV parser."""

import codecs
import contextlib
import csv
import io
import itertools
import os
import unicodedata
from collections.abc import Iterator, Sequence
from typing import Any, BinaryIO, NamedTuple

from wm_gym import _checks as check
from wm_gym._files import LEGACY, PathLike, sniff_encoding

Source = PathLike | BinaryIO

DELIMITERS = ",;\t|"
MAX_TITLE_LINES = 100
MAX_LINE = 2**20
_BLOCK = 2**19
_BLANK = " \t\xa0\x1a"
_UNUSUAL = "#" + _BLANK  # a row that starts so, or with an empty cell, gets a closer look


def folded(text: str) -> str:
    """A name or a category, without the differences that do not matter."""
    return " ".join(unicodedata.normalize("NFKC", text).replace("\ufeff", "").casefold().split())


class Cells(NamedTuple):
    """One column of a chunk."""

    source: str
    name: str
    texts: list[str]
    chunk: "Chunk"

    def error(self, k: int, problem: str) -> ValueError:
        """An error about the cell at position `k`."""
        where = f"{self.source}, line {self.chunk.lines[k]}, column {self.name!r}"
        return ValueError(f"{where}: {self.texts[k][:60]!r} {problem}")


class Chunk(NamedTuple):
    """Consecutive data rows. One that ends before a column in use is given as empty."""

    first_row: int
    cells: list[str]  # row after row; a list per row would keep the garbage collector busy
    lines: list[int]
    short: set[int]


class LogReader:
    """Finds the header that has the `wanted` columns, then gives the rows as they arrive.

    Empty rows, and comment lines that start with `#`, are no data rows.
    """

    def __init__(self, stream: BinaryIO, name: str, wanted: Sequence[str]) -> None:
        self.name = name
        self._stream, self._served, self._needed = stream, 0, 0
        self._lines = itertools.chain.from_iterable(self._blocks())
        self._find_header(wanted)
        self._folded = [folded(title) for title in self.header]
        for column in wanted:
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
        parser = csv.reader(
            self._lines, delimiter=self.delimiter, skipinitialspace=True, strict=True
        )
        offset, width, count = self._header_line, len(self.header), 0
        while True:
            chunk, begun = Chunk(count, [], [], set()), offset + parser.line_num
            cells, lines, line = chunk.cells, chunk.lines, begun
            try:
                for row in parser:
                    line = offset + parser.line_num
                    if len(row) != width or row[0][:1] in _UNUSUAL:
                        row = self._tidied(row, line, chunk)
                    if row:
                        cells += row
                        lines.append(line)
                    if line >= self._served:
                        break
            except csv.Error as error:
                raise ValueError(
                    f"{self.name}, line {line + 1}: {error}; is a quote unpaired?"
                ) from None
            if line == begun:
                return
            count += len(lines)
            if lines:
                yield chunk

    def _tidied(self, row: list[str], line: int, chunk: Chunk) -> list[str]:
        """The row at the header's width, or nothing if it is no data row."""
        width = len(self.header)
        if not "".join(row).strip(_BLANK) or _is_comment(row, width):
            return []
        if "".join(row[width:]).strip():
            raise ValueError(
                f"{self.name}, line {line}, column {width + 1}: the row has {len(row)} cells and "
                f"the header {width}. A cell that holds a {self.delimiter!r} needs quotes"
            )
        if len(row) < self._needed:
            chunk.short.add(len(chunk.lines))
            row = []
        return (row + [""] * width)[:width]

    def _find_header(self, wanted: Sequence[str]) -> None:
        best: tuple[int, int, int, list[str]] = (0, 0, 0, [])
        for number, line in enumerate(itertools.islice(self._lines, MAX_TITLE_LINES), start=1):
            for delimiter in sorted(DELIMITERS, key=line.count, reverse=True):
                try:
                    titles = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
                except csv.Error:
                    continue
                titles = [title.strip() for title in titles]
                while titles and not titles[-1]:
                    titles.pop()
                if titles and folded(titles[0]) not in map(folded, wanted):
                    titles[0] = titles[0].lstrip("# ")
                found = len({folded(name) for name in wanted} & set(map(folded, titles)))
                if found == len({folded(name) for name in wanted}):
                    self.header, self.delimiter, self._header_line = titles, delimiter, number
                    return
                best = max(best, (found, len(titles), -number, titles))
        if not best[3]:
            raise ValueError(f"{self.name} is empty")
        missing = next(name for name in wanted if folded(name) not in map(folded, best[3]))
        titles = [repr(title[:40])[1:-1] for title in best[3][:60]]
        hint = check.suggestions(missing, titles)
        raise ValueError(f"{self.name}, line {-best[2]}: no column {missing!r}{hint}")

    def _blocks(self) -> Iterator[list[str]]:
        """Lists of whole lines, each as soon as it can be read."""
        read: Any = getattr(self._stream, "read1", self._stream.read)
        data = read(_BLOCK)
        if isinstance(data, str):
            raise ValueError("a log must be a path or a binary stream, such as sys.stdin.buffer")
        while 0 < len(data) < 4 and (more := read(_BLOCK)):
            data += more
        if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"\x89PNG", b"%PDF")):
            raise ValueError(f"{self.name} is not a text file; save it as CSV")
        encoding, rest = sniff_encoding(data), ""
        decoder = io.IncrementalNewlineDecoder(codecs.getincrementaldecoder(encoding)(LEGACY), True)
        while True:
            try:
                text = rest + decoder.decode(data, final=not data)
            except UnicodeError as error:
                raise ValueError(f"{self.name}, after line {self._served}: {error}") from None
            lines = io.StringIO(text, newline="\n").readlines()
            rest = lines.pop() if data and lines and not text.endswith("\n") else ""
            self._served += len(lines)
            if len(rest) > MAX_LINE:
                raise ValueError(
                    f"{self.name}, line {self._served + 1}: over {MAX_LINE:,} characters"
                )
            yield lines
            if not data:
                return
            data = read(_BLOCK)


def _is_comment(row: list[str], width: int) -> bool:
    return row[0].startswith("#") and (len(row) != width or row[0].startswith("# "))


@contextlib.contextmanager
def open_log(source: Source, wanted: Sequence[str]) -> Iterator[LogReader]:
    """A reader of a file or of a binary stream."""
    if isinstance(source, str | os.PathLike):
        with open(source, "rb") as stream:
            yield LogReader(stream, os.fspath(source), wanted)
    else:
        yield LogReader(source, str(getattr(source, "name", "the log")), wanted)
