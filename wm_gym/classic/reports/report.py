"""Writing results of either format."""

from typing import Any

from wm_gym._files import PathLike, read_json
from wm_gym.classic.reports.page import html_page
from wm_gym.evaluation.reports.report import write_results
from wm_gym.evaluation.running.rows import Row

_RANKING = ("rank", "score", "late_worst_delay", "score_at_least")


def write_report(
    result: dict[str, Any] | PathLike, out: PathLike, *, overwrite: bool = False
) -> None:
    """Write the result of `run_suite`, or a stored `results.json`, to the folder `out`."""
    source = None
    if not isinstance(result, dict):
        source, result = result, read_json(result, "results", (1, 2))
    if result.get("format") == 2:
        write_results(result, out, overwrite, source=source)
    else:
        write_results(result, out, overwrite, _all_rows, html_page, source)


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
