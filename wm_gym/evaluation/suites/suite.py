"""Versioned benchmark suites. A released suite never changes; a new one gets a new name."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple, Unpack

import wm_gym
from wm_gym import _checks as check
from wm_gym._files import PathLike, check_free
from wm_gym._specs import plain
from wm_gym.agents.actor import Wrap
from wm_gym.agents.plants import plant_name
from wm_gym.attacks.library import CompiledAttacker
from wm_gym.envs.keywords import Keywords, spelled_out
from wm_gym.envs.settings import Settings
from wm_gym.evaluation.reports.report import report_paths, write_report
from wm_gym.evaluation.running.benchmarking import (
    Row,
    Sizes,
    labelled,
    make_pairs,
    measure,
    try_out,
)
from wm_gym.evaluation.running.runner import Progress
from wm_gym.evaluation.suites.sweep import Sweep
from wm_gym.model.mdp import FiniteMDP
from wm_gym.model.policy import Policy
from wm_gym.theory.rates import step_evidence


class Suite(NamedTuple):
    """Attackers and detectors by label, and the other arguments of `benchmark`."""

    name: str
    attackers: Mapping[str, Any]
    detectors: Mapping[str, Any]
    options: Mapping[str, Any]


CUSTOM = "custom"  # the name of a suite that promises nothing
SUITES = {
    "v1": Suite(
        "v1",
        attackers={
            "spoof": "spoof",
            "likely": "likely",
            "stealth": "stealth",
            "replay": "replay,length=200",
            "freeze": "freeze",
            "bias": "bias,shift=3,gradual=true",
            "bursts": "spoof,on=50,off=50",
            "pausing": "spoof,pause_above=0.02,cover=true",
            "shadow": "shadow",
        },
        detectors={
            "glr": "glr,min_samples=10",
            "watermark": "watermark",
            "minimax": "minimax",
            # Calibration keeps this proportion, at which the two share the false alarms.
            "combined": "watermark,threshold=8.7+glr-full,threshold=55,min_samples=10,window=200",
        },
        options={
            "mtbfa": 140_000,
            "runs": 1000,
            "quiet_runs": 300,
            "horizon": 5000,
            "late_start": 2000,
        },
    )
}


@spelled_out
def run_suite(
    policies: Any,
    suite: str | Suite = "v1",
    *,
    more_attackers: Any = (),
    out: PathLike | None = None,
    seed: int = 0,
    scheduler: str | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
    wrap: Wrap | None = None,
    **keywords: Unpack[Keywords],
) -> dict[str, Any]:
    """Benchmark policies against every attacker and detector of a suite.

    Args:
        policies: one, a list, or a dict by label: POLICY names, `Policy`s, SB3 models, callables.
        suite: its name, or a `Suite` of your own.
        more_attackers: to run beside the suite's, such as trained ones.
        out: a folder for `results.json`, `results.csv` and `report.html`. Finished cells wait there
            too, so the same call resumes after an interrupt. Cells with code of yours are redone.
        seed: of all the draws.
        scheduler: the address of a Dask scheduler. Results are the same as on local cores.
        overwrite: replace earlier results.
        progress: called with the share of the work that is done.
        wrap: as for `simulate`, for each model and function.
        **keywords: the environment's. Any but the defaults mark the suite as modified.

    Returns:
        The content of `results.json`: `rows` as from `benchmark`, and each pair's `worst` cases.
    """
    suite = suite if isinstance(suite, Suite) else SUITES[check.one_of("suite", suite, SUITES)]
    attackers = dict(suite.attackers)
    for label, attacker in labelled(more_attackers).items():
        if label in attackers:
            raise ValueError(f"the suite has an attacker {label!r} already")
        attackers[label] = attacker
    sizes = Sizes(**{k: v for k, v in suite.options.items() if k in Sizes._fields} | {"seed": seed})
    own = {key: value for key, value in suite.options.items() if key not in Sizes._fields}
    pairs = [
        pair
        for pair in make_pairs(policies, attackers, suite.detectors, sizes, own | keywords, wrap)
        if _is_stationary(pair.resolved.policy)  # minimax is tailored to one table
        or suite.detectors[pair.detector] != "minimax"
        or len(suite.detectors) == 1
    ]
    if not (pairs and attackers):
        raise ValueError("a suite needs a policy, an attacker and a detector")
    sweep = Sweep(measure, [{"pair": pair} for pair in pairs], out and Path(out, "cells"))
    if out is not None:
        overwrite = overwrite or sweep.was_writing(report_paths(out))
        check_free(*report_paths(out), overwrite=overwrite)
    for pair in pairs:
        try_out(pair)
    by_cell = sweep.run(scheduler=scheduler, progress=progress)

    settings = next(iter(pairs[0].attacks.values()))
    mdp, stacks = settings.mdp, {k: each.attacks() for k, each in pairs[0].attacks.items()}
    lone = {label: stack[0].attacker for label, stack in stacks.items() if len(stack) == 1}
    blind = {
        k for k, each in lone.items() if isinstance(each, CompiledAttacker) and each.is_blind(mdp)
    }
    used = _shared_keywords(settings)
    result = {
        "format": 1,
        "version": wm_gym.__version__,
        "suite": suite.name + ", modified" * _is_modified(suite, used, own),
        "seed": seed,
        "options": {key: plain(value) for key, value in suite.options.items()},
        "keywords": used,
        "plant": plant_name(mdp),
        "state_shape": list(mdp.state_shape),
        "attackers": {k: str(plain(lone.get(k, each))) for k, each in attackers.items()},
        "detectors": {pair.detector: str(plain(suite.detectors[pair.detector])) for pair in pairs},
        "policies": {pair.name: _portrait(pair.resolved.policy, mdp) for pair in pairs},
        "rows": [row for rows in by_cell for row in rows],
        "worst": [_worst(rows, blind) for rows in by_cell],
    }
    if out is not None:
        write_report(result, out, overwrite=overwrite)
        sweep.clear()
    return result


def _is_stationary(policy: Any) -> bool:
    return isinstance(policy, Policy) and not policy.reactive


def _shared_keywords(settings: Settings) -> dict[str, Any]:
    """All but those that differ from row to row."""
    return {k: v for k, v in settings.keywords().items() if k not in ("attacker", "detector")}


def _is_modified(suite: Suite, used: dict[str, Any], own: dict[str, Any]) -> bool:
    """Whether the run differs from what the suite's name stands for."""
    if suite.name == CUSTOM or suite.name.endswith("modified"):
        return False
    released = SUITES.get(suite.name, suite)
    return suite != released or used != _shared_keywords(Settings.from_keywords(**own))


def _worst(rows: list[Row], blind: set[str]) -> Row:
    """A pair's longest delay, the same among blind attackers, and the most harm."""
    worst = {key: rows[0][key] for key in ("policy", "detector")}
    for name, key, among in (
        ("delay", "mean_delay", rows),
        ("blind_delay", "mean_delay", [row for row in rows if row["attacker"] in blind]),
        ("harm", "harm", rows),
    ):
        if among:
            row = max(among, key=lambda each: each[key])
            worst |= {name: row[key], f"{name}_interval": row[f"{key}_interval"]}
            worst |= {f"{name}_attacker": row["attacker"], f"{name}_missed": row["missed"]}
    return worst


def _portrait(policy: Any, mdp: FiniteMDP) -> dict[str, Any]:
    """For the report: evidence by state at the first and last level, and the learning curve."""
    if not isinstance(policy, Policy):
        return {}
    tables = policy.tables[[0, -1]] if policy.reactive else policy.tables
    portrait: dict[str, Any] = {
        "evidence": [step_evidence(mdp, t).round(5).tolist() for t in tables]
    }
    if isinstance(policy.notes.get("curve"), dict):
        portrait["curve"] = policy.notes["curve"]
    return portrait
