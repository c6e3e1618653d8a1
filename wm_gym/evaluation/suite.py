"""Versioned benchmark suites. A released suite never changes; a new one gets a new name."""

import itertools
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from wm_gym import _checks as check
from wm_gym._files import PathLike, check_free
from wm_gym.attacks.library import BuiltIn
from wm_gym.attacks.names import make_attacker
from wm_gym.envs.settings import Settings
from wm_gym.evaluation.agents import as_policy
from wm_gym.evaluation.benchmarking import Row, benchmark, check_attacks, labelled
from wm_gym.evaluation.report import report_paths, write_report
from wm_gym.evaluation.runner import Progress
from wm_gym.evaluation.sweep import Sweep
from wm_gym.model.mdp import FiniteMDP
from wm_gym.model.policy import Policy
from wm_gym.theory.rates import step_evidence


class Suite(NamedTuple):
    """Attackers and detectors by label, and the other arguments of `benchmark`."""

    name: str
    attackers: Mapping[str, Any]
    detectors: Mapping[str, Any]
    options: Mapping[str, Any]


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
    **keywords: Any,
) -> dict[str, Any]:
    """Benchmark policies against every attacker and detector of a suite.

    Args:
        policies: one, a list, or a dict by label: POLICY names, `Policy`s, SB3 models, callables.
        suite: its name, or a `Suite` of your own.
        more_attackers: to run beside the suite's, such as trained ones.
        out: a folder for `results.json`, `results.csv` and `report.html`. Finished cells wait there
            too, so the same call resumes after an interrupt.
        seed: of all the draws.
        scheduler: the address of a Dask scheduler. Results are the same as on local cores.
        overwrite: replace earlier results.
        progress: called with the share of the work that is done.
        **keywords: the environment's.

    Returns:
        The content of `results.json`: `rows` as from `benchmark`, and each pair's `worst` cases.
    """
    suite = suite if isinstance(suite, Suite) else SUITES[check.one_of("suite", suite, SUITES)]
    attackers = dict(suite.attackers)
    for label, attacker in labelled(more_attackers).items():
        if label in attackers:
            raise ValueError(f"the suite has an attacker {label!r} already")
        attackers[label] = attacker
    if out is not None:
        check_free(*report_paths(out), overwrite=overwrite)
    settings = Settings.from_keywords(**keywords)
    # Files are read here, since a cluster's workers may not see them.
    ready = {name: as_policy(policy, settings) for name, policy in labelled(policies).items()}
    attackers = {
        label: attacker if isinstance(attacker, list | tuple) else make_attacker(attacker)
        for label, attacker in attackers.items()
    }
    if not (ready and attackers and suite.detectors):
        raise ValueError("a suite needs a policy, an attacker and a detector")

    cells = []
    for (name, policy), (label, detector) in itertools.product(
        ready.items(), suite.detectors.items()
    ):
        stationary = isinstance(policy, Policy) and not policy.reactive
        if detector == "minimax" and not stationary and len(suite.detectors) > 1:
            continue  # it is tailored to one table
        check_attacks(policy, attackers, keywords | {"detector": detector})
        pair = {"policies": {name: policy}, "attackers": attackers, "detectors": {label: detector}}
        cells.append(pair | dict(suite.options) | {"seed": seed} | keywords)
    sweep = Sweep(benchmark, cells, None if out is None else Path(out, "cells"))
    by_cell = sweep.run(scheduler=scheduler, progress=progress)

    mdp = settings.mdp
    blind = {
        label
        for label, each in attackers.items()
        if isinstance(each, BuiltIn) and each.is_blind(mdp)
    }
    result = {
        "format": 1,
        "suite": suite.name,
        "seed": seed,
        "options": dict(suite.options),
        "plant": repr(mdp),
        "state_shape": list(mdp.state_shape),
        "attackers": {label: repr(each) for label, each in attackers.items()},
        "detectors": {
            rows[0]["detector"]: str(suite.detectors[rows[0]["detector"]]) for rows in by_cell
        },
        "policies": {name: _portrait(policy, mdp) for name, policy in ready.items()},
        "rows": [row for rows in by_cell for row in rows],
        "worst": [_worst(rows, blind) for rows in by_cell],
    }
    if out is not None:
        write_report(result, out, overwrite=overwrite)
        sweep.clear()
    return result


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
