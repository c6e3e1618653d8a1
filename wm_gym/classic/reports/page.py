"""The report on results of format 1: the rows of its table, and one self-contained page."""

import html
import math
from typing import Any

from wm_gym._files import PathLike, read_json
from wm_gym.agents.record import Fact
from wm_gym.classic.reports import verdict
from wm_gym.evaluation.reports import markup
from wm_gym.evaluation.reports.results import write_results
from wm_gym.evaluation.running.rows import Row, coverage_of, estimate, notes_of, rows_of, worst_key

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


def html_page(result: dict[str, Any]) -> str:
    """The page."""
    from wm_gym.classic.reports import report_figures as figures

    parts = _opening(result)
    if "ranking" in result:
        parts += _ranking(result, figures.scores(result))
        parts += _audited(result)
    else:
        parts += _by_detector(result, figures.cost_against_delay(result))
    parts += _agents(result)
    if (portraits := figures.watermarks(result)) is not None:
        parts += [
            "<h2>The watermark by state</h2>",
            markup.paragraph(
                "Evidence per step, in nats. A forger can hide in states that have none."
            ),
            markup.picture(portraits, "Each policy's evidence by reported state"),
        ]
    if (curves := figures.learning_curves(result)) is not None:
        parts += [
            "<h2>Learning curves</h2>",
            markup.picture(curves, "Learning curves of the trained agents"),
        ]
    return markup.document("wm-gym benchmark", parts)


def _opening(result: dict[str, Any]) -> list[str]:
    return [
        f"<h1>wm-gym benchmark: {html.escape(result['suite'])}</h1>",
        f'<p class="verdict">{html.escape(verdict.verdict(result))}</p>',
        markup.glossary(verdict.GLOSSARY),
        *map(markup.paragraph, notes_of(result.get("ranking", result["rows"]))),
    ]


def _method(result: dict[str, Any]) -> str:
    first = result["rows"][0]
    return markup.paragraph(
        f"{result['plant']}, seed {result['seed']}. Each cell has {first['runs']:,} attacks, on "
        f"common random numbers. One that lasts {first['horizon']:,} steps counts as missed, and "
        "enters the mean with its forged reports so far. " + " ".join(coverage_of(result["rows"]))
    )


def _ranking(result: dict[str, Any], figure: Any) -> list[str]:
    lines = []
    for rank, *cells in verdict.ranking_cells(result):
        lines.append((rank, [f"<td>{html.escape(cell)}</td>" for cell in cells]))
    return [
        "<h2>Ranking</h2>",
        markup.table(verdict.RANKING_HEADER, lines),
        markup.paragraph(verdict.ranking_method(result)),
        markup.picture(figure, "Control loss against the worst attacker's delay"),
        "<h2>Blind attackers, simulated: mean delay</h2>",
        _method(result),
        *_attacks(_in_rank(result["rows"], result), "mean_delay"),
    ]


def _audited(result: dict[str, Any]) -> list[str]:
    if not result.get("audited"):
        return []
    rate = result["options"]["audits"]
    return [
        "<h2>Attackers who see the true state, with audits: harm</h2>",
        markup.paragraph(
            f"Audits at the rate {rate:g} add {rate * result['keywords']['audit_cost']:g} to "
            "each control loss, and that is part of the harm. No attacker gets more than "
            f"{1 / rate:,.0f} false reports on average, whatever the watermark."
        ),
        *_attacks(_in_rank(result["audited"], result), "harm"),
    ]


def _by_detector(result: dict[str, Any], figure: Any) -> list[str]:
    attacker = result["rows"][0]["attacker"]
    parts = [
        "<h2>Cost against delay</h2>",
        _method(result),
        markup.paragraph(f"Against {attacker}. Lower left is better; the line is the frontier."),
        markup.picture(figure, "Control loss against mean delay"),
    ]
    for detector in result["detectors"]:
        rows = [row for row in result["rows"] if row["detector"] == detector]
        worst = [row for row in result["worst"] if row["detector"] == detector]
        parts += [
            f"<h2>Detector: {html.escape(detector)}</h2>",
            _summary(rows, worst),
            "<h3>Mean delay by policy and attacker</h3>",
            *_attacks(rows, "mean_delay"),
        ]
    return parts


def _agents(result: dict[str, Any]) -> list[str]:
    """What `describe` says of each policy. The results of versions up to 0.3 lack it."""
    parts = []
    for name, portrait in result["policies"].items():
        lines = []
        for label, fields in portrait.get("facts", {}).items():
            fact = Fact(**fields)
            lines.append(
                (label, [f"<td>{html.escape(text)}</td>" for text in (fact.value, fact.basis)])
            )
        if lines:
            table = markup.table([], lines)
            summary = f"<summary>{html.escape(name)}</summary>"
            parts.append(f'<details class="facts">{summary}{table}</details>')
    if not parts:
        return []
    introduction = markup.paragraph("Each fact was stated by the user, or else inferred.")
    return ["<h2>The agents, as they were graded</h2>", introduction, *parts]


def _summary(rows: list[Row], worst: list[Row]) -> str:
    own = {"control_loss": ".3f", "scene_miss_rate": ".3f", "threshold": ".2f", "mtbfa": ",.0f"}
    header = ["policy", "control loss", "scene misses", "threshold", "MTBFA, fresh seeds"]
    header += ["longest delay, blind attackers", "longest delay", "most harm"]
    lines = []
    for case in worst:
        row = rows_of(case, rows)[0]
        cells = [_cell(row, key, spec) for key, spec in own.items()]
        for name in ("blind_delay", "delay", "harm"):
            if name in case:
                key = worst_key(case, name)
                cells.append(_cell(case, key, ",.0f", case[f"{key}_attacker"]))
            else:
                cells.append("<td></td>")
        lines.append((case["policy"], cells))
    return markup.table(header, lines)


def _in_rank(rows: list[Row], result: dict[str, Any]) -> list[Row]:
    """The rows in the ranking's order, with the detector in each policy's label."""
    return [
        row | {"policy": f"{row['policy']} with {row['detector']}"}
        for line in result["ranking"]
        for row in rows_of(line, rows)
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
    attackers: dict[str, None] = {}
    for line in sorted(lines.values(), key=len, reverse=True):  # the fullest line sets the order
        attackers |= dict.fromkeys(line)
    cells = []
    for name, line in lines.items():
        cells.append((name, [line.get(attacker, "<td></td>") for attacker in attackers]))
    details = f"<details><summary>All figures</summary>{_details(rows)}</details>"
    return [markup.table(["policy", *attackers], cells), details]


def _details(rows: list[Row]) -> str:
    columns = {key: column for key, column in _DETAILS.items() if key in rows[0]}
    lines = []
    for row in rows:
        cells = [_cell(row, key, spec) for key, (_, spec) in columns.items()]
        lines.append((f"{row['policy']} / {row['attacker']}", cells))
    titles = [title for title, _ in columns.values()]
    return markup.table(["policy / attacker", *titles], lines)


def _cell(row: Row, key: str, spec: str, note: str = "", style: str = "") -> str:
    value, _, interval = format(estimate(row, key), spec).partition(" [")
    content = html.escape(value)
    for text in filter(None, [interval.rstrip("]").replace(", ", " to "), note]):
        content += f"<small>{html.escape(text)}</small>"
    if style:
        return f'<td style="{style}">{content}</td>'
    return f"<td>{content}</td>"
