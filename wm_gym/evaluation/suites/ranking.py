"""Ranking policies, each with its detector, by their score against the worst blind attacker."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from wm_gym.agents.actor import Actor
from wm_gym.agents.resolving import Agent
from wm_gym.attacks.library import CompiledAttacker
from wm_gym.envs.settings import Settings
from wm_gym.evaluation.running.exploiting import AUDITED, score, scored
from wm_gym.evaluation.running.intervals import Estimate
from wm_gym.evaluation.running.measuring import Pair, attack_rows, chain_of, computed, simulated
from wm_gym.evaluation.running.rows import Row, estimate, flattened
from wm_gym.evaluation.running.runner import Progress, part


def candidates(pair: Pair, given: Any) -> list[Pair]:
    """The pair with its policy's own detector. A plain table has two, and keeps the better."""
    policy = pair.resolved.policy
    own: list[Any] = ["watermark", "minimax"]
    if isinstance(given, Agent) and given.keywords.get("detector") is not None:
        own = [given.keywords["detector"]]
    elif isinstance(policy, Actor):
        watches = policy.own_statistic and policy.settings.observe_statistic
        own = (
            [policy.settings.statistic_record() or policy.settings.detector] if watches else own[:1]
        )
    elif policy.reactive or policy.tilts is not None:
        own = [policy.detector]
    return [
        pair._replace(
            detector=each.split(",")[0]
            if isinstance(each, str) and "+" not in each
            else _label(each),
            attacks={label: attack.but(detector=each) for label, attack in pair.attacks.items()},
        )
        for each in own
    ]


def is_blind(attack: Settings) -> bool:
    """Whether an attack is known to ignore the coin."""
    first, *others = (each.attacker for each in attack.attacks())
    return not others and isinstance(first, CompiledAttacker) and first.is_blind(attack.mdp)


def without_worst(pair: Pair) -> Pair:
    """The pair with the attackers that need no chain."""
    kept = {k: a for k, a in pair.attacks.items() if not any(t.adapts for t in a.attacks())}
    return pair._replace(attacks=kept)


def enter(pairs: Sequence[Pair], audits: float, progress: Progress | None = None) -> dict[str, Any]:
    """A policy's line of the ranking, its rows for blind attackers, and the others' with audits."""
    chains = [(pair, chained) for pair in pairs if (chained := chain_of(pair))]
    if chains:
        found = [(scored(chained, pair.quiet)[0], pair, chained) for pair, chained in chains]
        figures, pair, chained = min(found, key=lambda each: round(each[0]["score"], 6))
        baseline = computed(pair, chained)
    else:
        figures, pair = {}, without_worst(pairs[0])
        baseline = simulated(pair, part(progress, 0, 0.7))
    blind = {label: attack for label, attack in pair.attacks.items() if is_blind(attack)}
    rows = attack_rows(pair._replace(attacks=blind), baseline, part(progress, 0.7, 0.9))

    others = {k: a.but(audit_rate=audits) for k, a in pair.attacks.items() if k not in blind}
    extra = pair.quiet.but(audit_rate=audits).audit_loss - pair.quiet.audit_loss
    loss = Estimate(*(each + extra for each in baseline.figures["control_loss"]))
    audited = baseline._replace(figures=baseline.figures | {"control_loss": loss})
    sighted = attack_rows(pair._replace(attacks=others), audited) if others else []

    doubts = figures.pop("doubts", []) + [AUDITED] * bool(figures and pair.quiet.audit_rate)
    notes = "; ".join(filter(None, [rows[0]["notes"], *doubts]))
    line = {"policy": pair.name, "detector": pair.detector, "rank": None}
    return {
        "line": line | (figures or _bound(rows)) | {"notes": notes},
        "rows": rows,
        "audited": sighted,
    }


def ranked(lines: Sequence[Row]) -> list[Row]:
    """The best score first, and the lines without one last. Ranks go by three decimals."""
    scores = [round(line["score"], 3) for line in lines if "score" in line]
    ranks = (
        line | {"rank": 1 + sum(each < round(line["score"], 3) for each in scores)}
        if "score" in line
        else line
        for line in lines
    )
    return sorted(
        ranks,
        key=lambda line: (
            line["rank"] or math.inf,
            line.get("score_at_least", 0),
            line["control_loss"],
        ),
    )


def _bound(rows: Sequence[Mapping[str, Any]]) -> Row:
    """What the library's longest delay says of a score that can't be computed."""
    row: Any = max(rows, key=lambda each: each["mean_delay"])
    loss, delay = estimate(row, "control_loss"), estimate(row, "mean_delay")
    bound = Estimate(*map(score, loss, delay))
    figures = {key: estimate(row, key) for key in ("threshold", "mtbfa")} | {"control_loss": loss}
    figures |= {"late_worst_delay_at_least": delay, "score_at_least": bound}
    return flattened(figures) | {"attacker": row["attacker"], "missed": row["missed"]}


def _label(detector: Any) -> str:
    return detector if isinstance(detector, str) else type(detector).__name__
