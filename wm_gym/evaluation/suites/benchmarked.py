"""Suites like v1: the rows of `benchmark`, with each pair's worst cases and each agent's facts."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

from wm_gym._defaults import __version__
from wm_gym._progress import Progress
from wm_gym._specs import plain
from wm_gym.agents.agent import Wrap
from wm_gym.agents.record import AgentRecord
from wm_gym.evaluation.benchmarking import make_entries
from wm_gym.evaluation.running.intervals import Row
from wm_gym.evaluation.running.measuring import Entry, Sizes, shared_keywords
from wm_gym.evaluation.suites.suite import CUSTOM, SUITES, Plan, Suite
from wm_gym.ids import make_settings
from wm_gym.model.policy import Policy
from wm_gym.theory.rates import step_evidence


def plan(
    policies: Any,
    suite: Suite,
    attackers: Mapping[str, Any],
    keywords: Mapping[str, Any],
    wrap: Wrap | None,
    seed: int,
) -> Plan:
    """Its result has format 1. Options that are not sizes are keywords of the task."""
    options: dict[str, Any] = dict(suite.options) | {"seed": seed}
    is_v1 = suite.name.split(",")[0] == "v1"
    if is_v1:  # its thresholds are simulated, and its intervals take them as given
        options = {"method": "simulate", "threshold_error": False} | options
    sizes = Sizes(runs=None, horizon=None)._replace(
        **{key: options.pop(key) for key in Sizes._fields if key in options}
    )
    detectors = suite.detectors or None
    entries = make_entries(policies, attackers, detectors, sizes, options | dict(keywords), wrap)
    entries, left_out = _that_can_run(suite, entries)
    if not (entries and entries[0].attacks):
        unfit = f"; {', '.join(left_out)} can't run on this plant" if left_out else ""
        raise ValueError(
            f"a suite needs a policy, and an attacker and a detector that fit it{unfit}"
        )
    for entry in entries:
        entry.try_out()
    about = entries[0].about()
    blind = [label for label in entries[0].attacks if entries[0].is_blind(label)]
    is_as_released = suite == SUITES.get(suite.name, suite)
    is_as_released &= about["keywords"] == shared_keywords(make_settings(options))
    says_so = suite.name == CUSTOM or suite.name.endswith("modified")

    def result(rows_by_entry: list[list[Row]]) -> dict[str, Any]:
        labels = (entry.detector for entry in entries)
        return {
            "format": 1,
            "version": __version__,
            "suite": suite.name if is_as_released or says_so else f"{suite.name}, modified",
            "seed": seed,
            "options": {key: plain(value) for key, value in suite.options.items()},
            **about,
            "detectors": {label: str(plain(suite.detectors.get(label, label))) for label in labels},
            "policies": {entry.name: _portrait(entry.agent) for entry in entries},
            "rows": [row for rows in rows_by_entry for row in rows],
            "worst": [_worst_cases(rows, blind, is_v1) for rows in rows_by_entry],
        } | ({"left_out": left_out} if left_out else {})

    return Plan(_measure, [{"entry": entry} for entry in entries], result)


def _measure(entry: Entry, progress: Progress | None = None) -> list[Row]:
    return entry.measure(progress)


def _that_can_run(suite: Suite, entries: list[Entry]) -> tuple[list[Entry], list[str]]:
    """The entries and attacks that fit the policies and the plant, and the attackers left out."""
    if len(suite.detectors) > 1:
        entries = [e for e in entries if _suits(suite.detectors[e.detector], e.agent.table)]
    if not entries or suite.name == CUSTOM:
        return entries, []
    left_out = [label for label in suite.attackers if not entries[0].can_run(label)]
    kept = []
    for entry in entries:
        attacks = {
            label: settings for label, settings in entry.attacks.items() if label not in left_out
        }
        kept.append(entry._replace(attacks=attacks))
    return kept, left_out


def _suits(detector: Any, table: Policy | None) -> bool:
    """`minimax` is tailored to one table, and `tilted` needs tilts."""
    if detector == "minimax":
        return table is not None and not table.reactive
    if detector == "tilted":
        return table is not None and table.tilts is not None
    return True


def _worst_cases(rows: Sequence[Row], blind: Collection[str], late_apart: bool) -> Row:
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


def _portrait(agent: AgentRecord) -> dict[str, Any]:
    """For the report: its facts, its evidence at the first and last level, its learning curve."""
    found: dict[str, Any] = {"facts": {name: fact._asdict() for name, fact in agent.facts.items()}}
    if (table := agent.table) is None:
        return found
    mdp = agent.settings.mdp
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
