"""Versioned benchmark suites. A released suite never changes; a new one gets a new name."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple, Unpack

import wm_gym
from wm_gym import _checks as check
from wm_gym._files import PathLike, check_free
from wm_gym._specs import plain
from wm_gym.agents.actor import Wrap
from wm_gym.agents.plants import task_name
from wm_gym.attacks.library import Bias, Shadow
from wm_gym.envs.keywords import RunKeywords, spelled_out
from wm_gym.envs.settings import Settings
from wm_gym.evaluation.reports.report import report_paths, write_report
from wm_gym.evaluation.running.benchmarking import labelled, make_pairs
from wm_gym.evaluation.running.measuring import Sizes, measure, try_out
from wm_gym.evaluation.running.rows import Row
from wm_gym.evaluation.running.runner import Progress
from wm_gym.evaluation.suites.ranking import candidates, enter, is_blind, ranked, without_worst
from wm_gym.evaluation.suites.sweep import Sweep
from wm_gym.model.mdp import FiniteMDP
from wm_gym.model.policy import Policy
from wm_gym.model.sensing import SensingNode
from wm_gym.theory.rates import step_evidence


class Suite(NamedTuple):
    """Attackers and detectors by label, and the other arguments of `benchmark`.

    A suite with the option `audits` is ranked. Each policy then brings its own detector, unless
    there are `detectors`, and attackers that are not blind meet audits at that rate.
    """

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
    ),
    "v2": Suite(
        "v2",
        attackers={
            "worst": "worst",
            "spoof": "spoof",
            "likely": "likely",
            "stealth": "stealth",
            "replay": "replay,length=200",
            "freeze": "freeze",
            "shadow": "shadow",
            "pausing": "spoof,pause_above=0.02,cover=true",
            "bias": "bias,shift=3,gradual=true",
        },
        detectors={},
        options={
            "mtbfa": 140_000,
            "runs": 1000,
            "quiet_runs": 300,
            "horizon": 5000,
            "attack_start": 2000,
            "audits": 0.01,
        },
    ),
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
    **keywords: Unpack[RunKeywords],
) -> dict[str, Any]:
    """Benchmark policies against every attacker and detector of a suite.

    Args:
        policies: one, a list, or a dict by label: POLICY names, `Policy`s, SB3 models, callables.
        suite: `"v2"`, which is ranked, `"v1"`, or a `Suite` of your own.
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
        A ranked suite also has its `ranking`, and the rows with audits as `audited`.
        On another plant than the node, `left_out` has the suite's attackers that need a queue.
    """
    suite = suite if isinstance(suite, Suite) else SUITES[check.one_of("suite", suite, SUITES)]
    attackers = dict(suite.attackers)
    for label, attacker in labelled(more_attackers).items():
        if label in attackers:
            raise ValueError(f"the suite has an attacker {label!r} already")
        attackers[label] = attacker
    options: dict[str, Any] = dict(suite.options) | {"seed": seed}
    audits, first = options.pop("audits", None), suite.name.split(",")[0] == "v1"
    if first:  # its thresholds are simulated, and its intervals take them as given
        options = {"method": "simulate", "threshold_error": False} | options
    sizes = Sizes(**{key: options.pop(key) for key in Sizes._fields if key in options})
    given, detectors = labelled(policies), suite.detectors or None
    pairs = make_pairs(given, attackers, detectors, sizes, options | keywords, wrap)
    unfit: list[str] = []
    if suite.name != CUSTOM and pairs and not isinstance(pairs[0].quiet.mdp, SensingNode):
        unfit = [k for k in suite.attackers if _needs_queue(pairs[0].attacks[k])]
        attackers = {k: each for k, each in attackers.items() if k not in unfit}
        pairs = [p._replace(attacks={k: p.attacks[k] for k in attackers}) for p in pairs]
    if len(suite.detectors) > 1:
        pairs = [
            pair for pair in pairs if _suits(suite.detectors[pair.detector], pair.resolved.policy)
        ]
    if not (pairs and attackers and (detectors or audits is not None or suite.name == CUSTOM)):
        raise ValueError("a suite needs a policy, an attacker and a detector")
    if audits is not None and pairs[0].quiet.size > 1:
        raise ValueError("a ranked suite needs the worst attacker, which a network does not have")
    cells: list[dict[str, Any]] = [{"pair": pair} for pair in pairs]
    if audits is not None:
        own = detectors is None and "detector" not in keywords
        entries = [candidates(pair, given[pair.name]) if own else [pair] for pair in pairs]
        cells = [{"pairs": entry, "audits": audits} for entry in entries]
        pairs = [without_worst(entry[0]) for entry in entries]
    sweep = Sweep(measure if audits is None else enter, cells, out and Path(out, "cells"))
    if out is not None:
        overwrite = overwrite or sweep.was_writing(report_paths(out))
        check_free(*report_paths(out), overwrite=overwrite)
    for pair in pairs:
        try_out(pair)
    by_cell = sweep.run(scheduler=scheduler, progress=progress)

    more = {}
    if audits is not None:
        more["ranking"] = ranked([cell["line"] for cell in by_cell])
        more["audited"] = [row for cell in by_cell for row in cell["audited"]]
        by_cell = [cell["rows"] for cell in by_cell]
    attacks = cells[0]["pairs"][0].attacks if more else pairs[0].attacks
    mdp, used = pairs[0].quiet.mdp, _shared_keywords(pairs[0].quiet)
    lone = {
        k: each.attacks()[0].attacker for k, each in attacks.items() if len(each.attacks()) == 1
    }
    blind, labels = (
        {k for k in attacks if is_blind(attacks[k])},
        [rows[0]["detector"] for rows in by_cell],
    )
    result = {
        "format": 1,
        "version": wm_gym.__version__,
        "suite": suite.name + ", modified" * _is_modified(suite, used, options),
        "seed": seed,
        "options": {key: plain(value) for key, value in suite.options.items()},
        "keywords": used,
        "plant": task_name(pairs[0].quiet),
        "state_shape": list(mdp.state_shape),
        "attackers": {k: str(plain(lone.get(k, each))) for k, each in attackers.items()},
        "detectors": {k: str(plain(suite.detectors.get(k, k))) for k in labels},
        "policies": {pair.name: _portrait(pair.resolved.policy, mdp) for pair in pairs},
        "rows": [row for rows in by_cell for row in rows],
        "worst": [_worst(rows, blind, first) for rows in by_cell],
    } | more
    result |= {"left_out": unfit} if unfit else {}
    if out is not None:
        write_report(result, out, overwrite=overwrite)
        sweep.clear()
    return result


def _suits(detector: Any, policy: Any) -> bool:
    """`minimax` is tailored to one table, and `tilted` needs tilts."""
    if detector == "minimax":
        return isinstance(policy, Policy) and not policy.reactive
    return detector != "tilted" or getattr(policy, "tilts", None) is not None


def _needs_queue(settings: Settings) -> bool:
    stack: list[Any] = [each.attacker for each in settings.attacks()]
    inner = (getattr(each, "attacker", each) for each in stack)
    return any(isinstance(a, Bias | Shadow) for a in inner) or any(
        getattr(a, "cover", False) for a in stack
    )


def _shared_keywords(settings: Settings) -> dict[str, Any]:
    """All but those that differ from row to row."""
    return {k: v for k, v in settings.keywords().items() if k not in ("attacker", "detector")}


def _is_modified(suite: Suite, used: dict[str, Any], own: dict[str, Any]) -> bool:
    """Whether the run differs from what the suite's name stands for."""
    if suite.name == CUSTOM or suite.name.endswith("modified"):
        return False
    released = SUITES.get(suite.name, suite)
    if "audits" in suite.options:  # where the detector belongs to the entry
        suite = suite._replace(detectors=released.detectors)
    return suite != released or used != _shared_keywords(Settings.from_keywords(**own))


def _worst(rows: list[Row], blind: set[str], apart: bool) -> Row:
    """A pair's longest delay, the same among blind attackers, and the most harm.

    They are over early and late attacks. With `apart`, as in suite v1, the late ones are `late_*`.
    """
    worst = {key: rows[0][key] for key in ("policy", "detector")}
    starts = ["", "late_"] if "late_harm" in rows[0] else [""]
    for prefix, included in ({s: [s] for s in starts} if apart else {"": starts}).items():
        for name, key, among in (
            (f"{prefix}delay", "mean_delay", rows),
            (f"{prefix}blind_delay", "mean_delay", [r for r in rows if r["attacker"] in blind]),
            (f"{prefix}harm", "harm", rows),
        ):
            if cases := [(row[start + key], row, start) for row in among for start in included]:
                value, row, start = max(cases, key=lambda case: case[0])
                worst |= {name: value, f"{name}_interval": row[f"{start}{key}_interval"]}
                worst |= {
                    f"{name}_attacker": row["attacker"],
                    f"{name}_missed": row[f"{start}missed"],
                }
    return worst


def _portrait(policy: Any, mdp: FiniteMDP) -> dict[str, Any]:
    """For the report: evidence by state at the first and last level, and the learning curve."""
    if not isinstance(policy, Policy):
        return {}
    tables = policy.tables[[0, -1]] if policy.reactive else policy.tables
    portrait: dict[str, Any] = {}
    if len(policy.probabilities) == mdp.n_states:  # and not a row for each of a node's observations
        portrait["evidence"] = [step_evidence(mdp, t).round(5).tolist() for t in tables]
    if isinstance(policy.notes.get("curve"), dict):
        portrait["curve"] = policy.notes["curve"]
    return portrait
