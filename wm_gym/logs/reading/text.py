"""From a log's bytes to its lines, each as soon as it can be read."""

import codecs
import gzip
import io
import types
import zlib
from collections.abc import Iterator
from typing import Any, BinaryIO

from wm_gym._files import LEGACY, sniff_encoding

MAX_LINE = 2**20
_BLOCK = 2**19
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
    encoding = sniff_encoding(data)
    errors = LEGACY if encoding.startswith("utf-8") else "replace"
    decoder = io.IncrementalNewlineDecoder(codecs.getincrementaldecoder(encoding)(errors), True)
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
