"""A suite's results as JSON, CSV, and one self-contained HTML page."""

import csv
import io
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from wm_gym._blocks import as_page, as_text
from wm_gym._files import PathLike, blaming, check_free, read_json, to_json, write_text
from wm_gym._log_format import never_a_formula
from wm_gym.evaluation.reports import benchmark, board
from wm_gym.evaluation.running.intervals import Row

_REPORTS: dict[int, Any] = {1: benchmark, 2: board}  # by format


def report_paths(out: PathLike) -> list[Path]:
    """The files of a report in the folder `out`."""
    return [Path(out, name) for name in ("results.json", "results.csv", "report.html")]


def write_report(
    result: dict[str, Any] | PathLike, out: PathLike, *, overwrite: bool = False
) -> None:
    """Write the result of `run_suite`, or a stored `results.json`, to the folder `out`."""
    numbers, table, page = report_paths(out)
    source: PathLike = numbers
    if not isinstance(result, dict):
        source, result = result, read_json(result, "results", _REPORTS)
    check_free(numbers, table, page, overwrite=overwrite)
    with blaming(source):
        try:
            version = result.get("format", 1)
            report = _REPORTS[version]
            first = board.overview(result) if report is board else ()
            title = f"wm-gym: suite {result['suite']}"
            texts = {
                table: _csv(report.flat_rows(result), version),
                page: as_page(title, [*first, *report.blocks(result)]),
            }
        finally:  # the figures took long, and are kept even if the page fails
            write_text(numbers, to_json(result), overwrite=overwrite)
    for path, text in texts.items():
        write_text(path, text, overwrite=overwrite)


def report_text(result: dict[str, Any]) -> str:
    """The report, for a terminal."""
    return as_text(_REPORTS[result["format"]].blocks(result))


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
            cells[key] = never_a_formula(value)
        else:
            cells[key] = value
    return {key: math.inf if value is None else value for key, value in cells.items()}
