"""A suite's results as JSON, CSV, and one self-contained HTML page."""

import csv
import io
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from wm_gym._files import PathLike, blaming, check_free, read_json, to_json, write_text
from wm_gym.evaluation.reports import board
from wm_gym.evaluation.reports.page import html_page
from wm_gym.evaluation.running.rows import Row

_RANKING = ("rank", "score", "late_worst_delay", "score_at_least")
_FORMULA_STARTS = tuple("=+-@\t\r")


def report_paths(out: PathLike) -> list[Path]:
    """The files of a report in the folder `out`."""
    return [Path(out, name) for name in ("results.json", "results.csv", "report.html")]


def write_report(
    result: dict[str, Any] | PathLike, out: PathLike, *, overwrite: bool = False
) -> None:
    """Write the result of `run_suite`, or a stored `results.json`, to the folder `out`."""
    check_free(*report_paths(out), overwrite=overwrite)
    numbers, table, page = report_paths(out)
    content = result if isinstance(result, dict) else read_json(result, "results", (1, 2))
    with blaming(numbers if isinstance(result, dict) else result):
        try:
            if content.get("format") == 2:
                texts = {table: _csv(board.flat_rows(content), 2), page: board.html_page(content)}
            else:
                texts = {table: _csv(_all_rows(content), 1), page: html_page(content)}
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


def _csv(rows: Sequence[Row], version: int) -> str:
    lines = [{"format": version} | _csv_cells(row) for row in rows]
    columns = dict.fromkeys(key for line in lines for key in line)
    text = io.StringIO()
    writer = csv.DictWriter(text, list(columns), lineterminator="\n")
    writer.writeheader()
    writer.writerows(lines)
    return text.getvalue()


def _csv_cells(row: Row) -> dict[str, Any]:
    cells: dict[str, Any] = {}
    for key, value in row.items():
        if key.endswith("_interval"):
            name = key.removesuffix("_interval")
            cells[f"{name}_low"], cells[f"{name}_high"] = value
        elif isinstance(value, str) and value.lstrip(" ").startswith(_FORMULA_STARTS):
            cells[key] = f"'{value}"  # or a spreadsheet would run the label as a formula
        else:
            cells[key] = value
    return {key: math.inf if value is None else value for key, value in cells.items()}
