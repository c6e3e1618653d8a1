"""What a suite's result says beside its rows: worst cases, and each agent's portrait."""

from collections.abc import Collection, Sequence
from typing import Any

from wm_gym.agents.record import AgentRecord
from wm_gym.evaluation.running.rows import Row
from wm_gym.theory.rates import step_evidence


def worst_cases(rows: Sequence[Row], blind: Collection[str], late_apart: bool) -> Row:
    """An entry's longest delay, the same among blind attackers, and the most harm.

    They are over early and late attacks. With `late_apart` the late ones have keys of their own.
    """
    starts = [""]
    if "late_harm" in rows[0]:
        starts.append("late_")
    groups = {"": starts}
    if late_apart:
        groups = {start: [start] for start in starts}
    blind_rows = [row for row in rows if row["attacker"] in blind]
    worst = {"policy": rows[0]["policy"], "detector": rows[0]["detector"]}
    for prefix, included in groups.items():
        worst |= _largest(f"{prefix}delay", "mean_delay", rows, included)
        worst |= _largest(f"{prefix}blind_delay", "mean_delay", blind_rows, included)
        worst |= _largest(f"{prefix}harm", "harm", rows, included)
    return worst


def portrait(agent: AgentRecord) -> dict[str, Any]:
    """For the report: its facts, its evidence at the first and last level, its learning curve."""
    found: dict[str, Any] = {"facts": {name: fact._asdict() for name, fact in agent.facts.items()}}
    table, mdp = agent.table, agent.task.mdp
    if table is None:
        return found
    if len(table.probabilities) == mdp.n_states:  # evidence is shown by state
        levels = table.tables[[0, -1]] if table.reactive else table.tables
        found["evidence"] = [step_evidence(mdp, level).round(5).tolist() for level in levels]
    if isinstance(table.notes.get("curve"), dict):
        found["curve"] = table.notes["curve"]
    return found


def _largest(name: str, key: str, rows: Sequence[Row], starts: Sequence[str]) -> Row:
    cases = [(row, start) for row in rows for start in starts]
    if not cases:
        return {}
    row, start = max(cases, key=lambda case: case[0][case[1] + key])
    return {
        name: row[f"{start}{key}"],
        f"{name}_interval": row[f"{start}{key}_interval"],
        f"{name}_attacker": row["attacker"],
        f"{name}_missed": row[f"{start}missed"],
    }
