"""A result in words and in cells, for the command line, the page and the leaderboard alike."""

import math
from typing import Any

from wm_gym.evaluation.running.rows import Row, estimate, worst_key

RANKING_HEADER = [
    "rank",
    "policy",
    "detector",
    "score",
    "control loss",
    "worst delay",
    "spoof delay",
]
GLOSSARY = {
    "Watermark": "Randomness in the controller's actions. The real plant answers it, and forged "
    "reports do not.",
    "Control loss": "The cost per step above the optimum, with no attack: the watermark's price.",
    "Delay": "The mean number of forged reports up to the alarm.",
    "MTBFA": "The mean time between false alarms. Delays compare only where it is equal.",
    "Blind attacker": "One whose reports can't answer the watermark. The worst of them knows the "
    "policy and the detector, and is computed.",
    "Score": "Control loss + the worst attacker's delay / 1,000. Lower is better.",
    "Harm": "The cost above the optimum from the attack's start to the alarm.",
    "Audit": "A secret, paid look at the true state. It finds attackers who see that state.",
}


def verdict(result: dict[str, Any]) -> str:
    """What the result comes to, in a few sentences."""
    if "ranking" not in result:
        return _unranked(result)
    scores = [line for line in result["ranking"] if "score" in line]
    if not (held := [line for line in scores if _finite(line["score"])]):
        found = "The worst attacker hides for ever from every policy that has a score."
        return found if scores else "No score can be computed here; the figures are lower bounds."
    best, hides = held[0], len(scores) - len(held)
    bound = "at most " * bool(result["keywords"]["audit_rate"])  # the chain has no audits
    return (
        f"{best['policy']} with {best['detector']} has the best score, {bound}{best['score']:.3f}: "
        f"at a control loss of {best['control_loss']:.3f}, the worst blind attacker lasts "
        f"{bound}{best['late_worst_delay']:,.0f} steps on average."
        + f" That attacker hides for ever from {hides} of the {len(scores)} ranked." * bool(hides)
        + " Attackers who see the true state are another matter, and need audits."
    )


def ranking_cells(result: dict[str, Any]) -> list[list[str]]:
    """The ranking as text, under `RANKING_HEADER`."""
    spoofed = {(r["policy"], r["detector"]): r for r in result["rows"] if r["attacker"] == "spoof"}
    lines = []
    for line in result["ranking"]:
        names = [str(line["rank"] or "-"), line["policy"], line["detector"]]
        if "score" in line:
            delays = (
                _shown(line[key], ",.0f", "for ever")
                for key in ("late_worst_delay", "late_spoof_delay")
            )
            lines.append(
                [
                    *names,
                    _shown(line["score"], ".3f", "inf"),
                    f"{line['control_loss']:.3f}",
                    *delays,
                ]
            )
            continue
        row = spoofed.get((line["policy"], line["detector"]))
        score, loss = (
            format(estimate(line, key), ".3f") for key in ("score_at_least", "control_loss")
        )
        delay = f">= {estimate(line, 'late_worst_delay_at_least'):,.0f} by {line['attacker']}"
        spoof = "-" if row is None else format(estimate(row, "mean_delay"), ",.0f")
        lines.append([*names, f">= {score}", loss, delay, spoof])
    return lines


def ranking_method(result: dict[str, Any]) -> str:
    """How the ranking's figures were found."""
    errors = [x["grid_error"]["score"] for x in result["ranking"] if _finite(x.get("score"))]
    first, options = result["rows"][0], result["options"]
    ranks = [line["rank"] for line in result["ranking"]]
    grid = f" Halving the grid moves a score by {max(errors):.1g} at most." if errors else ""
    bounds = (
        f" A line with no rank has no computed score. It shows the library's longest delay as a "
        f"lower bound, from {first['runs']:,} attacks cut at {first['horizon']:,} steps, with 95% "
        "intervals that include the threshold's error."
    )
    return (
        f"Thresholds are set for {options['mtbfa']:,.0f} steps between false alarms, and delays "
        "are of attacks on a running system."
        + f" Ranked lines are computed, and 'for ever' is above 100,000 steps.{grid}" * any(ranks)
        + bounds * (not all(ranks))
    )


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
    row: Row = next(
        r
        for r in result["rows"]
        if (r["policy"], r["detector"]) == (case["policy"], case["detector"])
    )
    return (
        f"{case['policy']} with {case['detector']} is the quickest against the blind attackers "
        f"that were tried: {estimate(case, key):,.0f} steps for {case[f'{key}_attacker']}, at a "
        f"control loss of {row['control_loss']:.3f}. {caveat}"
    )


def _finite(value: float | None) -> bool:
    return value is not None and math.isfinite(value)  # JSON has null for infinity


def _shown(value: Any, spec: str, endless: str) -> str:
    return format(value, spec) if _finite(value) else endless
