"""A suite's results as JSON, CSV, and one self-contained HTML page."""

import csv
import io
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from wm_gym._files import PathLike, blaming, check_free, to_json, write_text
from wm_gym._log_format import as_text
from wm_gym.evaluation.reports import board
from wm_gym.evaluation.running.rows import Row


def report_paths(out: PathLike) -> list[Path]:
    """The files of a report in the folder `out`."""
    return [Path(out, name) for name in ("results.json", "results.csv", "report.html")]


def _board_page(content: dict[str, Any]) -> str:
    from wm_gym.evaluation.reports.board_page import html_page  # matplotlib is slow to load

    return html_page(content)


def write_results(
    content: dict[str, Any],
    out: PathLike,
    overwrite: bool,
    rows_of: Callable[[dict[str, Any]], list[Row]] = board.flat_rows,
    page_of: Callable[[dict[str, Any]], str] = _board_page,
    source: PathLike | None = None,
) -> None:
    """Write them to the folder `out`. By default they are of suite v3, and from no other file."""
    check_free(*report_paths(out), overwrite=overwrite)
    numbers, table, page = report_paths(out)
    with blaming(source or numbers):
        try:
            texts = {
                table: _csv(rows_of(content), content.get("format", 1)),
                page: page_of(content),
            }
        finally:  # the figures took long, and are kept even if the page fails
            write_text(numbers, to_json(content), overwrite=overwrite)
    for path, text in texts.items():
        write_text(path, text, overwrite=overwrite)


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
        elif isinstance(value, str):
            cells[key] = as_text(value)
        else:
            cells[key] = value
    return {key: math.inf if value is None else value for key, value in cells.items()}
