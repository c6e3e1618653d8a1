"""Suites like v1: the rows of `benchmark`, with each pair's worst cases and each agent's facts."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

from wm_gym._defaults import __version__
from wm_gym._specs import plain
from wm_gym.agents.agent import Wrap
from wm_gym.agents.record import AgentRecord
from wm_gym.envs.settings import Settings
from wm_gym.evaluation.benchmarking import make_entries
from wm_gym.evaluation.running.intervals import Row
from wm_gym.evaluation.running.measuring import Entry, Sizes, measure, try_out
from wm_gym.evaluation.suites.suite import CUSTOM, SUITES, Plan, Suite
from wm_gym.evaluation.tasks.finite import finite_task
from wm_gym.ids import make_settings
from wm_gym.model.policy import Policy
from wm_gym.model.sensing import SensingNode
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
    sizes = Sizes(**{key: options.pop(key) for key in Sizes._fields if key in options})
    detectors = suite.detectors or None
    entries = make_entries(policies, attackers, detectors, sizes, options | dict(keywords), wrap)
    entries, left_out = _that_can_run(suite, entries)
    if not (entries and entries[0].attacks and (suite.detectors or suite.name == CUSTOM)):
        unfit = f"; {', '.join(left_out)} can't run on this plant" if left_out else ""
        raise ValueError(f"a suite needs a policy, an attacker and a detector{unfit}")
    for entry in entries:
        try_out(entry)
    settings, attacks = entries[0].quiet, entries[0].attacks
    blind = [label for label in attacks if finite_task(settings).is_blind(attackers[label])]
    is_as_released = suite == SUITES.get(suite.name, suite)
    is_as_released &= _shared_keywords(settings) == _shared_keywords(make_settings(options))
    says_so = suite.name == CUSTOM or suite.name.endswith("modified")

    def result(rows_by_entry: list[list[Row]]) -> dict[str, Any]:
        labels = (entry.detector for entry in entries)
        return {
            "format": 1,
            "version": __version__,
            "suite": suite.name if is_as_released or says_so else f"{suite.name}, modified",
            "seed": seed,
            "options": {key: plain(value) for key, value in suite.options.items()},
            "keywords": _shared_keywords(settings),
            "plant": settings.name,
            "state_shape": list(settings.mdp.state_shape),
            "attackers": {label: _attacker_in_words(attack) for label, attack in attacks.items()},
            "detectors": {label: str(plain(suite.detectors.get(label, label))) for label in labels},
            "policies": {entry.name: _portrait(entry.agent) for entry in entries},
            "rows": [row for rows in rows_by_entry for row in rows],
            "worst": [_worst_cases(rows, blind, is_v1) for rows in rows_by_entry],
        } | ({"left_out": left_out} if left_out else {})

    return Plan(measure, [{"entry": entry} for entry in entries], result)


def _that_can_run(suite: Suite, entries: list[Entry]) -> tuple[list[Entry], list[str]]:
    """The entries and attacks that fit the policies and the plant, and the attackers left out."""
    if len(suite.detectors) > 1:
        entries = [e for e in entries if _suits(suite.detectors[e.detector], e.agent.table)]
    if not entries or suite.name == CUSTOM:
        return entries, []
    if isinstance(entries[0].quiet.mdp, SensingNode):
        return entries, []
    left_out = [label for label in suite.attackers if _needs_queue(entries[0].attacks[label])]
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


def _needs_queue(settings: Settings) -> bool:
    return any(getattr(attack.attacker, "_needs_queue", False) for attack in settings.attacks())


def _attacker_in_words(settings: Settings) -> str:
    if len(settings.attacks()) == 1:
        return str(plain(settings.attacks()[0].attacker))
    return str(plain(settings.attacker))


def _shared_keywords(settings: Settings) -> dict[str, Any]:
    """All but those that differ from row to row."""
    keywords = settings.keywords()
    del keywords["attacker"], keywords["detector"]
    return keywords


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
    table, mdp = agent.table, agent.settings.mdp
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
