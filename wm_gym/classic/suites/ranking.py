"""Ranking policies, each with its detector, by their score against the worst blind attacker."""

import math
from collections.abc import Sequence
from typing import Any

from wm_gym.classic.figures import baseline_of
from wm_gym.classic.grid.confirming import ContradictedError
from wm_gym.classic.grid.scoring import Scored, best_scored, detectors_to_try, score
from wm_gym.detectors.countdown import Countdown
from wm_gym.evaluation.running.intervals import Estimate
from wm_gym.evaluation.running.measuring import (
    Baseline,
    Entry,
    attack_rows,
    simulated,
    under_countdown,
)
from wm_gym.evaluation.running.rows import Row, estimate, flattened
from wm_gym.evaluation.running.runner import Progress, part
from wm_gym.evaluation.suites.attack_check import is_blind
from wm_gym.theory.chains import AssumptionError, TooLargeError


def candidates(entry: Entry) -> list[Entry]:
    """The entry with each detector to try. A plain table has two, and keeps the better."""
    stated = entry.agent.stated_detector is not None
    detectors = detectors_to_try(entry.agent)
    return [entry.with_detector(_label(each, stated), each, stated) for each in detectors]


def without_worst(entry: Entry) -> Entry:
    """The entry with the attackers that need no chain."""
    kept = {}
    for label, task in entry.attacks.items():
        if not any(attack.adapts for attack in task.attacks()):
            kept[label] = task
    return entry._replace(attacks=kept)


def enter(
    entries: Sequence[Entry], audits: float, progress: Progress | None = None
) -> dict[str, Any]:
    """A policy's line of the ranking, its rows for blind attackers, and the others' with audits."""
    entry, found = _scored_entry(entries)
    if found is None:
        entry = without_worst(entry)
    if entry.quiet.countdown():
        entry, baseline = under_countdown(entry)
    elif found is None or found.chains is None:
        baseline = simulated(entry, part(progress, 0, 0.7))
    else:
        baseline = baseline_of(entry, found.chains)
    blind = {label: attack for label, attack in entry.attacks.items() if is_blind(attack)}
    blind = blind or {"spoof": entry.quiet.but(attacker="spoof")}  # a line needs one row
    rows = attack_rows(entry._replace(attacks=blind), baseline, part(progress, 0.7, 0.9))

    notes = [rows[0]["notes"]]
    if found is None:
        figures = _lower_bound(rows)
    else:
        figures = found.figures | {"grid_error": found.grid_error}
        notes += found.caveats + found.notes
    line: Row = {"policy": entry.name, "detector": entry.detector, "rank": None}
    line |= figures | {"notes": "; ".join(filter(None, notes))}
    return {"line": line, "rows": rows, "audited": _audited_rows(entry, baseline, audits)}


def _scored_entry(entries: Sequence[Entry]) -> tuple[Entry, Scored | None]:
    """The entry with the best score that may be ranked; or else the first, and it says why not."""
    first = entries[0]
    sizes = first.sizes
    if sizes.mtbfa is None or sizes.method == "simulate":
        return first, None
    try:
        found = best_scored(first.agent.table, [entry.quiet for entry in entries], sizes.mtbfa)
    except (AssumptionError, TooLargeError) as error:
        if sizes.method == "chain" and not isinstance(error, ContradictedError):
            raise
        return first.with_notes([f"it has no rank, as {error}"]), None
    entry = next(each for each in entries if each.quiet is found.task)
    if not found.rankable:
        reasons = "; ".join(found.caveats + found.notes)
        return entry.with_notes([f"it has no rank, as {reasons}"]), None
    return entry, found


def ranked(lines: Sequence[Row]) -> list[Row]:
    """The best score first, and the lines without one last. Ranks go by three decimals."""
    scores = [round(line["score"], 3) for line in lines if "score" in line]
    with_ranks = []
    for line in lines:
        if "score" in line:
            better = sum(other < round(line["score"], 3) for other in scores)
            line = line | {"rank": 1 + better}
        with_ranks.append(line)
    return sorted(with_ranks, key=_place)


def _place(line: Row) -> tuple[float, float, float]:
    return line["rank"] or math.inf, line.get("score_at_least", 0), line["control_loss"]


def _label(detector: Any, stated: bool) -> str:
    if isinstance(detector, Countdown):
        return "countdown"
    if not isinstance(detector, str):
        return type(detector).__name__
    if stated or "+" in detector:
        return detector
    return detector.split(",")[0]


def _audited_rows(entry: Entry, baseline: Baseline, rate: float) -> list[Row]:
    """The rows of the attackers who are not blind, which meet audits at this rate."""
    sighted = {}
    for label, attack in entry.attacks.items():
        if not is_blind(attack):
            sighted[label] = attack.but(audit_rate=rate)
    if not sighted:
        return []
    audited = entry._replace(quiet=entry.quiet.but(audit_rate=rate), attacks=sighted)
    extra = audited.quiet.audit_loss - entry.quiet.audit_loss
    loss = Estimate(*(each + extra for each in baseline.figures["control_loss"]))
    return attack_rows(
        audited, baseline._replace(figures=baseline.figures | {"control_loss": loss})
    )


def _lower_bound(rows: Sequence[Row]) -> Row:
    """What the library's longest delay says of a score that can't be computed."""
    row = max(rows, key=lambda each: each["mean_delay"])
    figures = {key: estimate(row, key) for key in ("threshold", "mtbfa", "control_loss")}
    delay = estimate(row, "mean_delay")
    figures["late_worst_delay_at_least"] = delay
    figures["score_at_least"] = Estimate(*map(score, figures["control_loss"], delay))
    return flattened(figures) | {"attacker": row["attacker"], "missed": row["missed"]}
