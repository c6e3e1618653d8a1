"""The report on results of format 2, such as the leaderboard."""

import math
from collections.abc import Iterable
from typing import Any

from wm_gym._blocks import Block, Details, Heading, Paragraph, Table
from wm_gym.evaluation.reports.picture import Picture
from wm_gym.evaluation.running.intervals import Estimate, Row, estimate, is_finite
from wm_gym.evaluation.standings import figure_of, is_classic, prices_of

Section = dict[str, Any]

TERMS = {
    "Overhead": "The cost per step of being protected: the sum of the next three columns. Lower is "
    "better. A network and the pendulum have the total, with a mean cost for the control loss.",
    "Control loss": "The cost per step above the optimum, with no attack: the watermark's price.",
    "Delay": "The mean steps that the best blind attacker lasts, times the delay's price: "
    "0.001, unless a title says otherwise.",
    "False alarms": "An alarm's price, likewise 1,000, over the mean steps between false alarms.",
    "Ratio": "The overhead over the task's optimum. A better detector can get under 1.",
    "Seeds": "Agents of one algorithm that were trained from different seeds. Their row is the "
    "median seed's, or the worse of the middle two's. Its steps are those of one seed's training.",
    "Blind attacker": "One whose reports can't answer the watermark.",
}


def blocks(result: dict[str, Any]) -> list[Block]:
    """A table for each task. Where some rows are shipped, the others are marked."""
    rows = [row for section in result["sections"] for row in section["rows"]]
    has_shipped = any(row.get("shipped") for row in rows)
    found: list[Block] = [Details("Terms", [Table(["term", "meaning"], list(TERMS.items()), 2)])]
    for section in tables(result):
        found += _section_blocks(section, list(result["attackers"]), has_shipped)
    return found + [Paragraph(each) for each in method(result)]


def overview(result: dict[str, Any]) -> tuple[Table, Paragraph]:
    """Where each task stands, if it has a row with a place."""
    lines = []
    for section in result["sections"]:
        rows = [row for row in section["rows"] if row["rankable"]]
        if not rows:
            continue
        best = min(rows, key=figure_of)
        learned = [figure_of(row) for row in rows if row["origin"] == "learned"]
        status, floor = "open", "-"
        if section.get("bound") is not None:
            floor = f"at least {section['bound']:.4f}"
        elif section["optimum"] is not None:
            status, floor = "solved", f"{section['optimum']:.4f}"
        figures = f"{figure_of(best):.4f}", f"{min(learned):.4f}" if learned else "-"
        lines.append([section["task"], status, best["policy"], *figures, floor])
    header = ("task", "status", "best policy", "best known", "best learned", "optimum or bound")
    return Table(header, lines, labels=3), Paragraph(
        "A task is solved if its optimum can be computed, and else open. An optimum or a bound is "
        "for the task's own detector, so a policy that brings a better one can get under it."
    )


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
    figures = [whole, cost.replace("_", " "), "delay", "false alarms", "ratio"]
    return [*names, *figures, *(key.replace("_", " ") for key in _training_keys(section))]


def cells(row: Row, section: Section) -> list[str]:
    """A row as text. Its three parts are at their prices, so they add up to its figure."""
    _, cost = _keys(row)
    bound = ">= " if row["at_least"] else ""
    prices = prices_of(row)
    delay = Estimate(*map(prices.of_delay, row_figure(row, "delay")))
    alarms = Estimate(*(each * prices.alarm_price for each in row_figure(row, "mtbfa").inverse()))
    ratio = "-"
    if is_finite(row["ratio"]):
        ratio = f"{bound}{row['ratio']:.2f}"
    return [
        str(row["place"] or "-"),
        row["policy"],
        row["origin"] or "not stated",
        _detector_label(row["detector"], section),
        f"{bound}{headline(row):.4f}",
        f"{row_figure(row, cost):.4f}",
        f"{bound}{delay:.4f}",
        f"{alarms:.4f}",
        ratio,
        *(_training_cell(row, key) for key in _training_keys(section)),
    ]


def headline(row: Row) -> Estimate:
    """Its overhead or total. For several seeds, the interval is that of their median."""
    if "seeds" in row:
        ends = (math.inf if end is None else end for end in row["median_interval"])
        return Estimate(figure_of(row), *ends)
    return row_figure(row, _keys(row)[0])


def optimum_sentence(section: Section) -> str:
    """What the ratios refer to."""
    if section["optimum"] is None:
        return "No optimum is known."
    if "bound" in section:
        return f"An agent that was told its plant could reach {section['optimum']:.4f}."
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
    if any("seeds" in row for row in rows):
        paragraphs.append(
            "A row of several seeds is that of the median one. The range of its overhead or total "
            "is the bootstrap interval of that median, with any error of simulation. For 5 seeds, "
            "it runs from the best to the worst. Its other ranges are those of the one agent."
        )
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


def _section_blocks(section: Section, attackers: list[str], has_shipped: bool) -> list[Block]:
    rows = section["rows"]
    marked = [k for k, row in enumerate(rows) if has_shipped and not row.get("shipped")]
    headlines = [headline(row) for row in rows]
    delays = []
    for row in rows:
        by_label = {attack["attacker"]: _attack_cell(attack) for attack in row["attacks"]}
        own = row["policy"], row["detector"], f"{row_figure(row, 'delay'):,.1f}"
        delays.append([*own, *(by_label.get(label, "-") for label in attackers)])
    attacks = Table(["policy", "detector", "stated delay, in steps", *attackers], delays, labels=2)
    return [
        Heading(section["title"]),
        Paragraph(optimum_sentence(section)),
        Table(header(section), [cells(row, section) for row in rows], 4, marked),
        *_notes(row for row in rows if not row.get("shipped")),
        Picture(
            "Each row's figure and interval. A tick is a seed, and a dashed line any optimum.",
            lambda figures: figures.standings(section, headlines, marked),
        ),
        Details(
            "Detectors, simulated attacks and notes",
            [attacks, *_notes(row for row in rows if row.get("shipped"))],
        ),
    ]


def _notes(rows: Iterable[Row]) -> list[Paragraph]:
    notes = (f"Note on {row['policy']}: {'; '.join(row['notes'])}." for row in rows if row["notes"])
    return [Paragraph(each) for each in dict.fromkeys(notes)]


def _attack_cell(attack: Row) -> str:
    text = f"{estimate(attack, 'mean_delay'):,.1f}"
    if attack["missed"]:
        text += f", {attack['missed']:.1%} cut off"
    return f"{text}: TOO LONG" if attack["outlasts"] else text


def flat_rows(result: dict[str, Any]) -> list[Row]:
    """One for each policy and attacker, with no list but the intervals."""
    flat = []
    for section in result["sections"]:
        for row in section["rows"]:
            own = {"task": section["task"]} | row | {"notes": "; ".join(row["notes"])}
            if "by_seed" in row:
                figures = (each if is_finite(each) else math.inf for each in row["by_seed"])
                own["by_seed"] = "; ".join(map(str, figures))
            for key in ("place", "origin"):
                own[key] = own[key] or ""
            if section["optimum"] is None:
                own["ratio"] = ""
            for attack in own.pop("attacks") or [{}]:
                flat.append(own | {f"attack_{key}": value for key, value in attack.items()})
    return flat


def _training_keys(section: Section) -> list[str]:
    """Those that some row has."""
    keys = ("seeds", "worst_seed", "steps")
    return [key for key in keys if any(key in row for row in section["rows"])]


def _training_cell(row: Row, key: str) -> str:
    if key not in row:
        return "-"
    if key == "worst_seed":
        return f"{row[key]:.4f}" if is_finite(row[key]) else "inf"
    return f"{row[key]:,}"


def _keys(row: Row) -> tuple[str, str]:
    if "total" in row:
        return "total", "cost"
    return "overhead", "control_loss"


def row_figure(row: Row, key: str) -> Estimate:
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
