"""The report on a benchmark's rows, and on results of format 1, which hold those."""

import math
from collections.abc import Sequence
from typing import Any

from wm_gym._blocks import Block, Details, Heading, Paragraph, Table, as_text
from wm_gym.agents.record import Fact
from wm_gym.evaluation.reports.picture import Picture
from wm_gym.evaluation.running.intervals import Estimate, Row, estimate
from wm_gym.evaluation.running.measuring import GIVEN

Columns = dict[str, tuple[str, str]]  # by key, its title and its format

_TERMS = {
    "Control loss": "The cost per step above the optimum, with no attack: the watermark's price.",
    "Delay": "The number of forged reports up to the alarm.",
    "Missed": "The share of attacks that were cut off. They stay in the means as they stood.",
    "Harm": "The cost above the optimum from the attack's start to the alarm.",
    "Blind attacker": "One whose reports can't answer the watermark.",
}
_MAIN = {
    "control_loss": ("control loss", ".3f"),
    "mean_delay": ("mean delay", ",.0f"),
    "mtbfa": ("steps per false alarm", ",.0f"),
}
_GUARDED_TERMS = {
    "Control loss": "The return that the watermark costs in an episode, with no attack.",
    "Harm": "The return that an attack takes off its episode, beside the same one with no attack.",
    "Ended first": "The share of attacks that made an episode terminate before the alarm.",
}
_GUARDED = {  # these follow the main columns, or replace them
    "control_loss": ("control loss", ",.2f"),
    "harm": ("harm", ",.2f"),
    "ended_first": ("ended first", ".0%"),
}
_MORE = {
    "threshold": ("threshold", ".2f"),
    "longest_delay": ("delay promised", ",.0f"),
    "harm": ("harm", ",.0f"),
    "late_mean_delay": ("delay after a quiet run", ",.0f"),
    "cost": ("cost", ".3f"),
    "objective": ("objective", ".3f"),
    "right_node": ("right node", ".1%"),
}
_DETAILS = {
    "median_delay": ("median delay", ",.0f"),
    "p90_delay": ("90th percentile", ",.0f"),
    "late_p90_delay": ("90th, after a quiet run", ",.0f"),
    "false_reports": ("false reports", ",.0f"),
    "scene_miss_rate": ("scene misses", ".3f"),
    "attacked_scene_miss_rate": ("scene misses under attack", ".3f"),
}
_WORST = {"blind_delay": "longest delay, blind", "delay": "longest delay", "harm": "most harm"}
# Of the `ranking` in stored results of suite v2.
_SCORES = {
    "rank": ("rank", ".0f"),
    "score": ("score", ".3f"),
    "late_worst_delay": ("worst delay", ",.0f"),
    "score_at_least": ("score, at least", ".3f"),
}


class Rows(list[Row]):
    """A list of dicts. `print` shows their main figures."""

    def __str__(self) -> str:
        return as_text(_main_blocks(self)) if self else "no rows"


def blocks(result: dict[str, Any]) -> list[Block]:
    """The verdict, the tables, the pictures, and what each agent was taken to be."""
    rows = result["rows"]
    is_guarded = "ended_first" in rows[0]
    terms = _TERMS | _GUARDED_TERMS if is_guarded else _TERMS
    found: list[Block] = [
        Paragraph(_most_harm(rows) if is_guarded else _verdict(result)),
        Details("Terms", [Table(["term", "meaning"], list(terms.items()), labels=2)]),
        *_main_blocks(rows),
        _table(rows, {k: v for k, v in _MORE.items() if not (is_guarded and k in _GUARDED)}),
        Details("All figures", [_table(rows, _DETAILS)]),
        Paragraph(
            f"{_coverage(rows)} The plant is {result['plant']}, and the seed {result['seed']}."
        ),
    ]
    if len(rows) > len(result["worst"]) and not is_guarded:
        found += [Heading("The worst cases over the attackers"), _worst_table(result["worst"])]
    if "left_out" in result:
        names = ", ".join(result["left_out"])
        found.append(Paragraph(f"These attackers need a queue, and are left out: {names}."))
    if "ranking" in result:
        found += [Heading("Scores"), _table(result["ranking"], _SCORES), *_notes(result["ranking"])]
    if result.get("audited"):
        title = f"With audits at the rate {result['options']['audits']:g}"
        found += [Heading(title), _table(result["audited"], _MAIN | _MORE | _DETAILS)]
    return found + _pictures(result) + _facts(result)


def flat_rows(result: dict[str, Any]) -> list[Row]:
    """For the CSV file."""
    if "ranking" not in result:
        return result["rows"]
    lines = {(line["policy"], line["detector"]): line for line in result["ranking"]}
    rows = []
    for row in result["rows"]:
        line = lines[row["policy"], row["detector"]]
        scores = {key: line.get(key, "") for key in _SCORES} | {"rank": line["rank"] or ""}
        rows.append(row | scores | {"audit_rate": result["keywords"]["audit_rate"]})
    return rows + [row | {"audit_rate": result["options"]["audits"]} for row in result["audited"]]


def _main_blocks(rows: Sequence[Row]) -> list[Block]:
    missed = {"missed": ("missed", ".1%")} if any(row["missed"] for row in rows) else {}
    first = rows[0]
    method = f"95% intervals, from {first['runs']:,} attacks cut at {first['horizon']:,} steps"
    if quiet_runs := {row["quiet_runs"] for row in rows} - {0}:
        method += f", and {' or '.join(map('{:,}'.format, sorted(quiet_runs)))} runs with none"
    between = [estimate(row, "mtbfa") for row in rows]
    if max(each.low for each in between) > 1.25 * min(each.high for each in between):
        method += ". The false alarms differ, so the delays don't compare"
        method += "" if "ended_first" in first else "; mtbfa evens them"
    if any(each.low < each.value == math.inf for each in between):
        method += ". '> N' means that no false alarm was seen"
    columns = _MAIN | missed | (_GUARDED if "ended_first" in first else {})
    return [_table(rows, columns), Paragraph(f"{method}."), *_notes(rows)]


def _table(rows: Sequence[Row], columns: Columns) -> Table:
    """With the columns that some row has."""
    names = [name for name in ("policy", "detector", "attacker") if all(name in r for r in rows)]
    columns = {key: each for key, each in columns.items() if any(key in row for row in rows)}
    lines = [
        [*(row[name] for name in names), *(_cell(row, k, f) for k, (_, f) in columns.items())]
        for row in rows
    ]
    return Table([*names, *(title for title, _ in columns.values())], lines, len(names))


def _cell(row: Row, key: str, spec: str) -> str:
    if f"{key}_interval" in row:
        return format(estimate(row, key), spec)
    if key not in row or (key == "rank" and row[key] is None):
        return "-"
    return format(Estimate.exact(math.inf if row[key] is None else row[key]), spec)


def _notes(rows: Sequence[Row]) -> list[Paragraph]:
    notes = (f"Note on {row['policy']}: {row['notes']}." for row in rows if row.get("notes"))
    return [Paragraph(each) for each in dict.fromkeys(notes)]


def _coverage(rows: Sequence[Row]) -> str:
    """What the rows' intervals cover."""
    pairs_by_kind: dict[str, dict[str, None]] = {}
    for row in rows:
        pairs = pairs_by_kind.setdefault(row.get("intervals", GIVEN), {})
        pairs[f"{row['policy']} with {row['detector']}"] = None
    sentences = []
    for kind, pairs in pairs_by_kind.items():
        whose = f" of {' and '.join(pairs)}" if len(pairs_by_kind) > 1 else ""
        sentences.append(f"Intervals{whose} are {kind}.")
    return " ".join(
        [*sentences, "A figure with no range is computed, or was the same in every run."]
    )


def _worst_key(case: Row, key: str) -> str:
    """`key` of a pair's worst cases, or its `late_*` twin if that is worse."""
    return max((each for each in (key, f"late_{key}") if each in case), key=case.__getitem__)


def _worst_table(cases: Sequence[Row]) -> Table:
    lines = []
    for case in cases:
        keys = (_worst_key(case, key) if key in case else None for key in _WORST)
        cells = (f"{case[f'{k}_attacker']}: {estimate(case, k):,.0f}" if k else "-" for k in keys)
        lines.append([case["policy"], case["detector"], *cells])
    return Table(["policy", "detector", *_WORST.values()], lines, labels=2)


def _most_harm(rows: Sequence[Row]) -> str:
    row = max(rows, key=lambda each: each["harm"])
    return (
        f"The most harm is that of {row['attacker']} against {row['policy']}: it takes "
        f"{estimate(row, 'harm'):,.2f} off an episode's return."
    )


def _verdict(result: dict[str, Any]) -> str:
    suite = f"The suite is {result['suite']}."
    if not result["options"].get("mtbfa"):
        return f"{suite} The thresholds are not calibrated, so no policy can be called the best."
    cases = [(c, _worst_key(c, "blind_delay")) for c in result["worst"] if "blind_delay" in c]
    if not (found := [(case, key) for case, key in cases if case[f"{key}_missed"] < 0.5]):
        return f"{suite} No pair finds most attacks of every blind attacker that was tried."
    case, key = min(found, key=lambda each: each[0][each[1]])
    return (
        f"{suite} {case['policy']} with {case['detector']} is the quickest against the blind "
        f"attackers that were tried: {estimate(case, key):,.0f} steps for "
        f"{case[f'{key}_attacker']}. A worse one may exist; rank allows for the worst."
    )


def _pictures(result: dict[str, Any]) -> list[Block]:
    attacker = result["rows"][0]["attacker"]
    words = f"Control loss against the mean delay of {attacker}. Lower left is better."
    found: list[Block] = [Picture(words, lambda figures: figures.cost_against_delay(result))]
    if any("evidence" in each for each in result["policies"].values()):
        words = "Each policy's evidence by state, in nats. A forger can hide where there is none."
        found.append(Picture(words, lambda figures: figures.watermarks(result)))
    if any("curve" in each for each in result["policies"].values()):
        words = "Learning curves of the trained agents."
        found.append(Picture(words, lambda figures: figures.learning_curves(result)))
    return found


def _facts(result: dict[str, Any]) -> list[Block]:
    """What `describe` says of each policy. Stored results may lack it."""
    lines = []
    for name, portrait in result["policies"].items():
        for label, fields in portrait.get("facts", {}).items():
            lines.append([name, label, fields["value"], Fact(**fields).basis])
    table = Table(["policy", "fact", "value", "source"], lines, labels=4)
    return [Details("The agents, as they were graded", [table])] if lines else []
