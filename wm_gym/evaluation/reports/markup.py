"""The pieces of a self-contained HTML page. Users' text in them stays text."""

import base64
import html
import io
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1b1b1b; background: #fff; margin: 2rem auto;
       max-width: 78rem; padding: 0 1rem; }
h2 { margin-top: 2.5rem; border-bottom: 1px solid #ddd; }
p { max-width: 52rem; }
.verdict { font-size: 18px; border-left: 4px solid #0072b2; padding-left: 1rem; }
dl { display: grid; grid-template-columns: max-content 1fr; gap: .1rem 1rem; font-size: 14px; }
dt { font-weight: 600; }
dd { margin: 0; }
img { max-width: 100%; }
.scroll { overflow-x: auto; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; font-size: 14px; }
th, td { padding: .25rem .6rem; text-align: right; border-bottom: 1px solid #e4e4e4; }
th:first-child { text-align: left; }
small { display: block; opacity: .75; font-size: 11px; white-space: nowrap; }
.facts td { text-align: left; vertical-align: top; }
summary { cursor: pointer; margin: .5rem 0; }
"""


def document(title: str, parts: Iterable[str]) -> str:
    """The whole page, around parts that are HTML already."""
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{html.escape(title)}</title><style>{_STYLE}</style></head>\n<body>\n"
        + "\n".join(parts)
        + "\n</body></html>\n"
    )


def glossary(terms: Mapping[str, str]) -> str:
    """Terms with their meanings."""
    entries = "".join(
        f"<dt>{term}</dt><dd>{html.escape(text)}</dd>" for term, text in terms.items()
    )
    return f"<dl>{entries}</dl>"


def table(header: Sequence[str], lines: Iterable[tuple[str, list[str]]]) -> str:
    """Each line is a label, and its cells as HTML."""
    head = "".join(f'<th scope="col">{html.escape(title)}</th>' for title in header)
    body = "\n".join(
        f'<tr><th scope="row">{html.escape(label)}</th>{"".join(cells)}</tr>'
        for label, cells in lines
    )
    whole = f"<table><thead><tr>{head}</tr></thead><tbody>\n{body}\n</tbody></table>"
    return f'<div class="scroll">{whole}</div>'


def paragraph(text: str) -> str:
    """Plain text."""
    return f"<p>{html.escape(text)}</p>"


def picture(figure: Any, description: str) -> str:
    """A matplotlib figure, inside the page."""
    import matplotlib

    from wm_gym.evaluation.reports import style

    data = io.BytesIO()
    # The browser sets the text, in any script; the salt makes the same results give the same page.
    with (
        matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "wm-gym"}),
        style.any_script(),
    ):
        figure.savefig(data, format="svg", metadata={"Date": None, "Creator": None})
    source = base64.b64encode(data.getvalue()).decode()
    return f'<img alt="{html.escape(description)}" src="data:image/svg+xml;base64,{source}">'
