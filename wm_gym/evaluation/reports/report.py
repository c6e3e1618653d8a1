"""A suite's results as JSON, CSV, and one self-contained HTML page."""

import base64
import csv
import html
import io
import math
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from wm_gym._files import PathLike, blaming, check_free, read_json, to_json, write_text
from wm_gym.evaluation.reports import verdict
from wm_gym.evaluation.running.rows import Row, coverage_of, estimate, notes_of, worst_key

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
summary { cursor: pointer; margin: .5rem 0; }
"""
_RANKING = ("rank", "score", "late_worst_delay", "score_at_least")
_DETAILS = {
    "mean_delay": ("mean delay", ",.0f"),
    "median_delay": ("median", ",.0f"),
    "p90_delay": ("90th percentile", ",.0f"),
    "late_mean_delay": ("mean, after a quiet run", ",.0f"),
    "late_p90_delay": ("90th, after a quiet run", ",.0f"),
    "missed": ("missed", ".1%"),
    "false_reports": ("false reports", ",.0f"),
    "harm": ("harm", ",.0f"),
    "attacked_scene_miss_rate": ("scene misses", ".3f"),
}


def report_paths(out: PathLike) -> list[Path]:
    """The files of a report in the folder `out`."""
    return [Path(out, name) for name in ("results.json", "results.csv", "report.html")]


def write_report(
    result: dict[str, Any] | PathLike, out: PathLike, *, overwrite: bool = False
) -> None:
    """Write the result of `run_suite`, or a stored `results.json`, to the folder `out`."""
    check_free(*report_paths(out), overwrite=overwrite)
    numbers, table, page = report_paths(out)
    content = result if isinstance(result, dict) else read_json(result, "results", (1,))
    with blaming(numbers if isinstance(result, dict) else result):
        try:
            texts = {table: _csv(_all_rows(content)), page: _page(content)}
        finally:  # the figures took long, and are kept even if the page fails
            write_text(numbers, to_json(content), overwrite=overwrite)
    for path, text in texts.items():
        write_text(path, text, overwrite=overwrite)


def _all_rows(result: dict[str, Any]) -> list[Row]:
    if "ranking" not in result:
        return result["rows"]
    lines = {(line["policy"], line["detector"]): line for line in result["ranking"]}
    rows = []
    for row in result["rows"]:
        line = lines[row["policy"], row["detector"]]
        ranking = {key: line.get(key, "") for key in _RANKING} | {"rank": line["rank"] or ""}
        rows.append(row | ranking | {"audit_rate": result["keywords"]["audit_rate"]})
    audited = dict.fromkeys(_RANKING, "") | {"audit_rate": result["options"]["audits"]}
    return rows + [row | audited for row in result["audited"]]


def _csv(rows: Sequence[Row]) -> str:
    text, flat = io.StringIO(), []
    for row in rows:
        cells: dict[str, Any] = {}
        for key, value in row.items():
            if key.endswith("_interval"):
                cells |= dict(zip((f"{key[:-9]}_low", f"{key[:-9]}_high"), value, strict=True))
            elif isinstance(value, str) and value.lstrip(" ")[:1] in tuple("=+-@\t\r"):
                cells[key] = f"'{value}"  # or a spreadsheet would run the label as a formula
            else:
                cells[key] = value
        flat.append({"format": 1} | {key: math.inf if v is None else v for key, v in cells.items()})
    writer = csv.DictWriter(text, list(flat[0]), lineterminator="\n")
    writer.writeheader()
    writer.writerows(flat)
    return text.getvalue()


def _page(result: dict[str, Any]) -> str:
    from wm_gym.evaluation.reports import (
        report_figures as figures,
    )  # matplotlib loads only for a report

    rows, first = result["rows"], result["rows"][0]
    terms = (
        f"<dt>{term}</dt><dd>{html.escape(text)}</dd>" for term, text in verdict.GLOSSARY.items()
    )
    parts = [
        f"<h1>wm-gym benchmark: {html.escape(result['suite'])}</h1>",
        f'<p class="verdict">{html.escape(verdict.verdict(result))}</p>',
        f"<dl>{''.join(terms)}</dl>",
        *map(_text, notes_of(result.get("ranking", rows))),
    ]
    method = _text(
        f"{result['plant']}, seed {result['seed']}. Each cell has {first['runs']:,} attacks, on "
        f"common random numbers. One that lasts {first['horizon']:,} steps counts as missed, and "
        f"enters the mean with its forged reports so far. {' '.join(coverage_of(rows))}"
    )
    if "ranking" in result:
        lines = (
            (rank, [f"<td>{html.escape(cell)}</td>" for cell in rest])
            for rank, *rest in verdict.ranking_cells(result)
        )
        parts += [
            "<h2>Ranking</h2>",
            _table(verdict.RANKING_HEADER, lines),
            _text(verdict.ranking_method(result)),
            _picture(figures.scores(result), "Control loss against the worst attacker's delay"),
            "<h2>Blind attackers, simulated: mean delay</h2>",
            method,
            *_attacks(_in_rank(rows, result), "mean_delay"),
        ]
    if result.get("audited"):
        rate, audited = result["options"]["audits"], _in_rank(result["audited"], result)
        parts += [
            "<h2>Attackers who see the true state, with audits: harm</h2>",
            _text(
                f"Audits at the rate {rate:g} add {rate * result['keywords']['audit_cost']:g} to "
                "each control loss, and that is part of the harm. No attacker gets more than "
                f"{1 / rate:,.0f} false reports on average, whatever the watermark."
            ),
            *_attacks(audited, "harm"),
        ]
    if "ranking" not in result:
        parts += [
            "<h2>Cost against delay</h2>",
            method,
            _text(f"Against {first['attacker']}. Lower left is better; the line is the frontier."),
            _picture(figures.cost_against_delay(result), "Control loss against mean delay"),
        ]
    for detector in () if "ranking" in result else result["detectors"]:
        own = [row for row in rows if row["detector"] == detector]
        worst = [row for row in result["worst"] if row["detector"] == detector]
        parts += [
            f"<h2>Detector: {html.escape(detector)}</h2>",
            _summary(own, worst),
            "<h3>Mean delay by policy and attacker</h3>",
            *_attacks(own, "mean_delay"),
        ]
    if (portraits := figures.watermarks(result)) is not None:
        parts += [
            "<h2>The watermark by state</h2>",
            _text("Evidence per step, in nats. A forger can hide in states that have none."),
            _picture(portraits, "Each policy's evidence by reported state"),
        ]
    if (curves := figures.learning_curves(result)) is not None:
        parts += [
            "<h2>Learning curves</h2>",
            _picture(curves, "Learning curves of the trained agents"),
        ]
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>wm-gym benchmark</title><style>{_STYLE}</style></head>\n<body>\n"
        + "\n".join(parts)
        + "\n</body></html>\n"
    )


def _summary(rows: list[Row], worst: list[Row]) -> str:
    own = {"control_loss": ".3f", "scene_miss_rate": ".3f", "threshold": ".2f", "mtbfa": ",.0f"}
    header = ["policy", "control loss", "scene misses", "threshold", "MTBFA, fresh seeds"]
    header += ["longest delay, blind attackers", "longest delay", "most harm"]
    lines = []
    for case in worst:
        row = next(each for each in rows if each["policy"] == case["policy"])
        cells = [_cell(row, key, spec) for key, spec in own.items()]
        for key in ("blind_delay", "delay", "harm"):
            key = worst_key(case, key) if key in case else ""
            cells.append(_cell(case, key, ",.0f", case[f"{key}_attacker"]) if key else "<td></td>")
        lines.append((case["policy"], cells))
    return _table(header, lines)


def _in_rank(rows: list[Row], result: dict[str, Any]) -> list[Row]:
    """The rows in the ranking's order, with the detector in each policy's label."""
    return [
        row | {"policy": f"{row['policy']} with {row['detector']}"}
        for line in result["ranking"]
        for row in rows
        if (row["policy"], row["detector"]) == (line["policy"], line["detector"])
    ]


def _attacks(rows: list[Row], key: str) -> list[str]:
    """A heat map of one figure by policy and attacker, and all figures under it."""
    from matplotlib import colormaps, colors

    lines: dict[str, dict[str, str]] = {}
    for row in rows:
        depth = math.log(max(row[key], 10) / 10) / math.log(max(row["horizon"], 20) / 10)
        depth = min(1, max(depth, row["missed"]))
        shade = colors.to_hex(colormaps["OrRd"](0.9 * depth**2))
        style = f"background:{shade};color:{'#fff' if depth > 0.85 else '#000'}"
        note = f"{row['missed']:.0%} missed" if row["missed"] >= 0.005 else ""
        lines.setdefault(row["policy"], {})[row["attacker"]] = _cell(row, key, ",.0f", note, style)
    attackers = list(
        dict.fromkeys(
            name for line in sorted(lines.values(), key=len, reverse=True) for name in line
        )
    )
    cells = ((name, [line.get(a, "<td></td>") for a in attackers]) for name, line in lines.items())
    details = f"<details><summary>All figures</summary>{_details(rows)}</details>"
    return [_table(["policy", *attackers], cells), details]


def _details(rows: list[Row]) -> str:
    columns = {key: column for key, column in _DETAILS.items() if key in rows[0]}
    lines = (
        (
            f"{row['policy']} / {row['attacker']}",
            [_cell(row, key, f) for key, (_, f) in columns.items()],
        )
        for row in rows
    )
    return _table(["policy / attacker", *(title for title, _ in columns.values())], lines)


def _cell(row: Row, key: str, spec: str, note: str = "", style: str = "") -> str:
    value, _, interval = format(estimate(row, key), spec).partition(" [")
    small = (text for text in (interval.rstrip("]").replace(", ", " to "), note) if text)
    content = html.escape(value) + "".join(f"<small>{html.escape(text)}</small>" for text in small)
    return f'<td style="{style}">{content}</td>' if style else f"<td>{content}</td>"


def _table(header: Sequence[str], lines: Iterable[tuple[str, list[str]]]) -> str:
    head = "".join(f'<th scope="col">{html.escape(title)}</th>' for title in header)
    body = "\n".join(
        f'<tr><th scope="row">{html.escape(label)}</th>{"".join(cells)}</tr>'
        for label, cells in lines
    )
    table = f"<table><thead><tr>{head}</tr></thead><tbody>\n{body}\n</tbody></table>"
    return f'<div class="scroll">{table}</div>'


def _text(text: str) -> str:
    return f"<p>{html.escape(text)}</p>"


def _picture(figure: Any, description: str) -> str:
    import matplotlib

    data = io.BytesIO()
    # The browser sets the text, in any script; the salt makes the same results give the same page.
    with (
        matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "wm-gym"}),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(data, format="svg", metadata={"Date": None, "Creator": None})
    source = base64.b64encode(data.getvalue()).decode()
    return f'<img alt="{html.escape(description)}" src="data:image/svg+xml;base64,{source}">'
