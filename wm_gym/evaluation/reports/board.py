"""A result of suite v3 as cells and sentences, for the command line, a page and a CSV file."""

import html
import math
from typing import Any

from wm_gym._defaults import FALSE_ALARM_COST, STEPS_BETWEEN_ATTACKS
from wm_gym.evaluation.reports import markup
from wm_gym.evaluation.running.intervals import Estimate
from wm_gym.evaluation.running.rows import Row, estimate, is_finite
from wm_gym.evaluation.suites.standings import is_classic

Section = dict[str, Any]
N_LABELS = 4  # the first columns are names, and the others are figures

TERMS = {
    "Overhead": "The cost per step of being protected: the sum of the next three columns. Lower is "
    "better. A network and the pendulum have the total, with a mean cost for the control loss.",
    "Control loss": "The cost per step above the optimum, with no attack: the watermark's price.",
    "Delay": "The mean steps that the best blind attacker lasts, over 1,000.",
    "False alarms": "1,000 over the mean steps between false alarms.",
    "Ratio": "The overhead over the task's optimum. A better detector can get under 1.",
    "Blind attacker": "One whose reports can't answer the watermark.",
}


def tables(result: dict[str, Any]) -> list[Section]:
    """The sections as they are shown, each with a `title`. The classic route's rows come last."""
    found = []
    for classic, suffix in ((False, ""), (True, ", by the classic route")):
        for section in result["sections"]:
            rows = [row for row in section["rows"] if is_classic(row["detector"]) == classic]
            if rows:
                found.append(section | {"title": section["task"] + suffix, "rows": rows})
    return found


def header(section: Section) -> list[str]:
    """The titles of `cells`."""
    whole, cost = _keys(section["rows"][0])
    names = ["place", "policy", "origin", "detector"]
    return [*names, whole, cost.replace("_", " "), "delay", "false alarms", "ratio"]


def cells(row: Row, section: Section) -> list[str]:
    """A row as text. Its three parts are at their prices, so they add up to its figure."""
    whole, cost = _keys(row)
    bound = ">= " if row["at_least"] else ""
    delay = Estimate(*(each / STEPS_BETWEEN_ATTACKS for each in _figure(row, "delay")))
    alarms = Estimate(*(each * FALSE_ALARM_COST for each in _figure(row, "mtbfa").inverse()))
    ratio = "-"
    if is_finite(row["ratio"]):
        ratio = f"{bound}{row['ratio']:.2f}"
    return [
        str(row["place"] or "-"),
        row["policy"],
        row["origin"] or "not stated",
        _detector_label(row["detector"], section),
        f"{bound}{_figure(row, whole):.4f}",
        f"{_figure(row, cost):.4f}",
        f"{bound}{delay:.4f}",
        f"{alarms:.4f}",
        ratio,
    ]


def optimum_sentence(section: Section) -> str:
    """What the ratios refer to."""
    if section["optimum"] is None:
        return "No optimum is known."
    return f"The optimum under the task's countdown is {section['optimum']:.4f}."


def method(result: dict[str, Any]) -> list[str]:
    """How the figures were found and checked, in a few paragraphs."""
    rows = [row for section in result["sections"] for row in section["rows"]]
    paragraphs = ["A figure with no range is computed. A range is a 95% interval."]
    sizes = [
        f" {row['policy']} is from {row['runs']:,} runs of {row['horizon']:,} steps."
        for row in rows
        if not row["exact"]
    ]
    paragraphs[0] += "".join(dict.fromkeys(sizes))
    attacks = [attack for row in rows for attack in row["attacks"]]
    failed = [row["policy"] for row in rows if any(each["outlasts"] for each in row["attacks"])]
    outcome = "No blind attacker outlasts a row's delay beyond noise."
    if failed:
        outcome = f"THE SUITE FAILS: a blind attacker outlasts the delay of {', '.join(failed)}."
    if attacks:
        paragraphs.append(
            f"Each row met the attackers {', '.join(result['attackers'])}, where they can run: "
            f"{attacks[0]['runs']:,} attacks each, at random moments on a running system, cut at "
            f"{result['options']['horizon']:,} steps. {outcome}"
        )
    return paragraphs


def notes(section: Section) -> list[str]:
    """What the rows say of their policies."""
    rows = [row for row in section["rows"] if row["notes"]]
    return list(
        dict.fromkeys(f"Note on {row['policy']}: {'; '.join(row['notes'])}." for row in rows)
    )


def flat_rows(result: dict[str, Any]) -> list[Row]:
    """One for each policy and attacker, with no list but the intervals."""
    flat = []
    for section in result["sections"]:
        for row in section["rows"]:
            own = {"task": section["task"]} | row | {"notes": "; ".join(row["notes"])}
            for key in ("place", "origin"):
                own[key] = own[key] or ""
            if section["optimum"] is None:
                own["ratio"] = ""
            for attack in own.pop("attacks") or [{}]:
                flat.append(own | {f"attack_{key}": value for key, value in attack.items()})
    return flat


def html_page(result: dict[str, Any]) -> str:
    """The leaderboard. Where it has shipped rows, the others are marked."""
    title = f"wm-gym leaderboard: suite {result['suite']}"
    parts = [f"<h1>{html.escape(title)}</h1>", markup.glossary(TERMS)]
    parts += map(markup.paragraph, method(result))
    rows = [row for section in result["sections"] for row in section["rows"]]
    has_shipped = any(row.get("shipped") for row in rows)
    for section in tables(result):
        lines = [
            _line(cells(row, section), has_shipped and not row.get("shipped"))
            for row in section["rows"]
        ]
        parts += [
            f"<h2>{html.escape(section['title'])}</h2>",
            markup.paragraph(optimum_sentence(section)),
            markup.table(header(section), lines),
            "<details><summary>Detectors, simulated attacks and notes</summary>",
            _attack_table(section, list(result["attackers"])),
            *map(markup.paragraph, notes(section)),
            "</details>",
        ]
    return markup.document(title, parts)


def _line(texts: list[str], marked: bool) -> tuple[str, list[str]]:
    place, *others = texts
    style = ' style="background:#fff3cd"' if marked else ""
    return place, [f"<td{style}>{html.escape(text)}</td>" for text in others]


def _attack_table(section: Section, attackers: list[str]) -> str:
    lines = []
    for row in section["rows"]:
        by_label = {attack["attacker"]: _attack_cell(attack) for attack in row["attacks"]}
        texts = [row["detector"], f"{_figure(row, 'delay'):,.1f}"]
        texts += [by_label.get(label, "-") for label in attackers]
        lines.append((row["policy"], [f"<td>{html.escape(text)}</td>" for text in texts]))
    return markup.table(["policy", "detector", "stated delay, in steps", *attackers], lines)


def _attack_cell(attack: Row) -> str:
    text = f"{estimate(attack, 'mean_delay'):,.1f}"
    if attack["missed"]:
        text += f", {attack['missed']:.1%} cut off"
    if attack["outlasts"]:
        text += ": TOO LONG"
    return text


def _keys(row: Row) -> tuple[str, str]:
    if "total" in row:
        return "total", "cost"
    return "overhead", "control_loss"


def _figure(row: Row, key: str) -> Estimate:
    if row["exact"]:
        return Estimate.exact(math.inf if row[key] is None else row[key])
    return estimate(row, key)


def _detector_label(name: str, section: Section) -> str:
    """Its kind; but a countdown's whole name, where the section has several."""
    countdowns = {
        row["detector"] for row in section["rows"] if _detector_kind(row["detector"]) == "countdown"
    }
    if name in countdowns and len(countdowns) > 1:
        return name
    return _detector_kind(name)


def _detector_kind(name: str) -> str:
    """A detector's name without its options."""
    if "policy=" in name and name.startswith("countdown"):
        return "countdown, best bets"
    return "+".join(part.split(",")[0] for part in name.split("+"))
