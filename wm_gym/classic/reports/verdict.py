"""A result in words and in cells, for the command line, the page and the leaderboard alike."""

from typing import Any

from wm_gym.evaluation.reports.board import TERMS
from wm_gym.evaluation.running.rows import Row, estimate, is_finite, rows_of, worst_key

RANKING_HEADER = [
    "rank",
    "policy",
    "detector",
    "score",
    "control loss",
    "worst delay",
    "at its best moment",
    "spoof delay",
]
GLOSSARY = {
    "Watermark": "Randomness in the controller's actions. The real plant answers it, and forged "
    "reports do not.",
    "Control loss": TERMS["Control loss"],
    "Delay": "The mean number of forged reports up to the alarm.",
    "MTBFA": "The mean time between false alarms. Delays compare only where it is equal.",
    "Blind attacker": "One whose reports can't answer the watermark. The worst of them knows the "
    "policy and the detector, and is computed.",
    "Score": "Control loss + the worst attacker's delay from a random moment / 1,000. "
    "Lower is better.",
    "Harm": "The cost above the optimum from the attack's start to the alarm.",
    "Audit": "A secret, paid look at the true state. It finds attackers who see that state.",
}


def verdict(result: dict[str, Any]) -> str:
    """What the result comes to, in a few sentences."""
    if "ranking" not in result:
        return _unranked(result)
    scored = [line for line in result["ranking"] if "score" in line]
    finite = [line for line in scored if is_finite(line["score"])]
    if not scored:
        return "No score can be computed here; the figures are lower bounds."
    if not finite:
        return "The worst attacker hides for ever from every policy that has a score."
    best = finite[0]
    bound = "at most " if result["keywords"]["audit_rate"] else ""  # the chain has no audits
    longest = _shown(best["worst_delay"], ",.0f", "for ever")
    sentences = [
        f"{best['policy']} with {best['detector']} has the best score, {bound}{best['score']:.3f}: "
        f"at a control loss of {best['control_loss']:.3f}, the worst blind attacker lasts "
        f"{bound}{best['late_worst_delay']:,.0f} steps on average from a random moment, and "
        f"{bound}{longest} if it picks the moment and the state."
    ]
    if evaded := len(scored) - len(finite):
        sentences.append(f"That attacker hides for ever from {evaded} of the {len(scored)} ranked.")
    sentences.append("Attackers who see the true state are another matter, and need audits.")
    return " ".join(sentences)


def ranking_cells(result: dict[str, Any]) -> list[list[str]]:
    """The ranking as text, under `RANKING_HEADER`."""
    lines = []
    for line in result["ranking"]:
        names = [str(line["rank"] or "-"), line["policy"], line["detector"]]
        if "score" in line:
            lines.append(names + _computed_cells(line))
        else:
            lines.append(names + _bound_cells(line, result["rows"]))
    return lines


def ranking_method(result: dict[str, Any]) -> str:
    """How the ranking's figures were found."""
    lines = result["ranking"]
    sentences = [
        f"Thresholds are set for {result['options']['mtbfa']:,.0f} steps between false alarms, and "
        "delays are of attacks at a random moment on a running system. 'At its best moment' is the "
        "worst attacker's delay if it picks the moment and the state."
    ]
    if any(line["rank"] for line in lines):
        sentences.append(
            "Ranked lines are computed and checked by simulation, and 'for ever' is above "
            "100,000 steps."
        )
    if errors := [line["grid_error"]["score"] for line in lines if is_finite(line.get("score"))]:
        sentences.append(f"Halving the grid moves a score by {max(errors):.1g} at most.")
    if not all(line["rank"] for line in lines):
        first = result["rows"][0]
        sentences.append(
            "A line with no rank has no computed score. It shows the library's longest delay as a "
            f"lower bound, from {first['runs']:,} attacks cut at {first['horizon']:,} steps, with "
            "95% intervals that include the threshold's error."
        )
    return " ".join(sentences)


def _computed_cells(line: Row) -> list[str]:
    return [
        _shown(line["score"], ".3f", "inf"),
        f"{line['control_loss']:.3f}",
        _shown(line["late_worst_delay"], ",.0f", "for ever"),
        _shown(line["worst_delay"], ",.0f", "for ever"),
        _shown(line["late_spoof_delay"], ",.0f", "for ever"),
    ]


def _bound_cells(line: Row, rows: list[Row]) -> list[str]:
    spoof = "-"
    for row in rows_of(line, rows):
        if row["attacker"] == "spoof":
            spoof = f"{estimate(row, 'mean_delay'):,.0f}"
    return [
        f">= {estimate(line, 'score_at_least'):.3f}",
        f"{estimate(line, 'control_loss'):.3f}",
        f">= {estimate(line, 'late_worst_delay_at_least'):,.0f} by {line['attacker']}",
        "-",
        spoof,
    ]


def _unranked(result: dict[str, Any]) -> str:
    cases = [
        (case, worst_key(case, "blind_delay")) for case in result["worst"] if "blind_delay" in case
    ]
    caveat = "These attackers do not adapt, so a worse one may exist; suite v2 computes the worst."
    if not result["options"].get("mtbfa"):
        return f"The thresholds are not calibrated, so no policy can be called the best. {caveat}"
    if not (found := [(case, key) for case, key in cases if case[f"{key}_missed"] < 0.5]):
        return f"No pair finds most attacks of every blind attacker that was tried. {caveat}"
    case, key = min(found, key=lambda each: each[0][each[1]])
    row = rows_of(case, result["rows"])[0]
    return (
        f"{case['policy']} with {case['detector']} is the quickest against the blind attackers "
        f"that were tried: {estimate(case, key):,.0f} steps for {case[f'{key}_attacker']}, at a "
        f"control loss of {row['control_loss']:.3f}. {caveat}"
    )


def _shown(value: Any, spec: str, endless: str) -> str:
    return format(value, spec) if is_finite(value) else endless
