"""The blocks of a report. Each can be shown as text and as HTML, and users' text stays text."""

import html
import io
import textwrap
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple, Protocol

from rich import box, console, table, text

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1b1b1b; background: #fff; margin: 2rem auto;
       max-width: 78rem; padding: 0 1rem; }
h2 { margin-top: 2.5rem; border-bottom: 1px solid #ddd; }
p { max-width: 52rem; }
img { max-width: 100%; }
.scroll { overflow-x: auto; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; font-size: 14px; }
th, td { padding: .25rem .6rem; text-align: right; border-bottom: 1px solid #e4e4e4; }
.label { text-align: left; }
.marked { background: #fff3cd; }
summary { cursor: pointer; margin: .5rem 0; }
"""


class Block(Protocol):
    """A part of a report."""

    def text(self) -> str:
        """For a terminal; empty if only a page has room for it."""

    def html(self) -> str:
        """For a page."""


class Heading(NamedTuple):
    """A section's title."""

    title: str

    def text(self) -> str:
        return self.title

    def html(self) -> str:
        return f"<h2>{html.escape(self.title)}</h2>"


class Paragraph(NamedTuple):
    """Some sentences."""

    words: str

    def text(self) -> str:
        return textwrap.fill(self.words, 100, break_long_words=False, break_on_hyphens=False)

    def html(self) -> str:
        return f"<p>{html.escape(self.words)}</p>"


class Table(NamedTuple):
    """Its first `labels` columns are names. A page highlights the rows at the places `marked`."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    labels: int = 1
    marked: Collection[int] = ()

    def text(self) -> str:
        drawn = table.Table(box=box.MARKDOWN, show_edge=False, pad_edge=False)
        for k, title in enumerate(self.header):
            drawn.add_column(text.Text(title), justify="left" if k < self.labels else "right")
        for row in self.rows:
            drawn.add_row(*map(text.Text, row))
        file = io.StringIO()
        console.Console(file=file, width=1000, color_system=None, force_jupyter=False).print(drawn)
        return file.getvalue().rstrip()

    def html(self) -> str:
        lines = [f"<tr>{self._cells(self.header, 'th')}</tr>"]
        for k, row in enumerate(self.rows):
            kind = ' class="marked"' if k in self.marked else ""
            lines.append(f"<tr{kind}>{self._cells(row, 'td')}</tr>")
        return '<div class="scroll"><table>\n' + "\n".join(lines) + "\n</table></div>"

    def _cells(self, row: Sequence[str], tag: str) -> str:
        kinds = (' class="label"' if k < self.labels else "" for k in range(len(row)))
        pairs = zip(kinds, map(html.escape, row), strict=True)
        return "".join(f"<{tag}{kind}>{cell}</{tag}>" for kind, cell in pairs)


class Details(NamedTuple):
    """Blocks that a page shows at a click."""

    summary: str
    blocks: Sequence[Block]

    def text(self) -> str:
        return ""

    def html(self) -> str:
        inner = "\n".join(block.html() for block in self.blocks)
        return f"<details><summary>{html.escape(self.summary)}</summary>{inner}</details>"


def as_text(blocks: Iterable[Block]) -> str:
    """For a terminal."""
    return "\n\n".join(filter(None, (block.text() for block in blocks)))


def as_page(title: str, blocks: Iterable[Block]) -> str:
    """One self-contained page."""
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{html.escape(title)}</title><style>{_STYLE}</style></head>\n<body>\n"
        f"<h1>{html.escape(title)}</h1>\n"
        + "\n".join(block.html() for block in blocks)
        + "\n</body></html>\n"
    )
