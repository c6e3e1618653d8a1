"""Suites v1 and v2, and `run_suite`, which hands v3 to the core."""

from pathlib import Path
from typing import Any, Unpack

from wm_gym import _checks as check
from wm_gym._defaults import MTBFA, __version__
from wm_gym._files import PathLike
from wm_gym._progress import shows_progress
from wm_gym._specs import plain
from wm_gym.agents.record import Wrap
from wm_gym.classic.reports.page import write_report
from wm_gym.classic.suites.ranking import candidates, enter, ranked, without_worst
from wm_gym.classic.suites.summary import portrait, worst_cases
from wm_gym.envs.keywords import TaskKeywords, spelled_out
from wm_gym.envs.task import Task
from wm_gym.evaluation.reports.results import report_paths
from wm_gym.evaluation.running.benchmarking import labelled, make_entries
from wm_gym.evaluation.running.measuring import Entry, Sizes, measure, try_out
from wm_gym.evaluation.running.runner import Progress
from wm_gym.evaluation.suites.attack_check import is_blind
from wm_gym.evaluation.suites.overheads import CUSTOM, V3, RunOptions, Suite, run_by_overhead
from wm_gym.evaluation.suites.sweep import Sweep
from wm_gym.model.policy import Policy
from wm_gym.model.sensing import SensingNode
from wm_gym.tasks import make_task

# A released suite never changes; a new one gets a new name.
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
            "mtbfa": MTBFA,
            "runs": 1000,
            "quiet_runs": 300,
            "horizon": 5000,
            "late_start": 2000,
        },
    ),
    "v2": Suite(
        "v2",
        attackers={
            **V3.attackers,
            "shadow": "shadow",
            "pausing": "spoof,pause_above=0.02,cover=true",
            "bias": "bias,shift=3,gradual=true",
        },
        detectors={},
        options={
            "mtbfa": MTBFA,
            "runs": 1000,
            "quiet_runs": 300,
            "horizon": 5000,
            "attack_start": 2000,
            "audits": 0.01,
        },
    ),
    "v3": V3,
}


@spelled_out
@shows_progress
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
    **keywords: Unpack[TaskKeywords],
) -> dict[str, Any]:
    """Benchmark policies against every attacker and detector of a suite.

    Args:
        policies: one, a list, or a dict by label: POLICY names, tables, SB3 models, callables.
        suite: `"v3"`, which ranks by overhead, `"v2"`, which ranks by score, `"v1"`, or a `Suite`
            of your own.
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
        Suite v3 has `sections` instead: one for each task, with a row for each policy.

    Raises:
        SuiteFailedError: in v3, if a blind attacker outlasts a row's delay. `out` is written first.
    """
    if not isinstance(suite, Suite):
        suite = SUITES[check.one_of("suite", suite, SUITES)]
    attackers = dict(suite.attackers)
    for label, attacker in labelled(more_attackers).items():
        if label in attackers:
            raise ValueError(f"the suite has an attacker {label!r} already")
        attackers[label] = attacker
    if suite.options.get("ranked_by") == "overhead":
        job = RunOptions(out, overwrite, seed, scheduler, progress)
        return run_by_overhead(policies, suite, attackers, keywords, wrap, job)
    sizes, own_keywords = _split_options(suite, seed)
    audits = suite.options.get("audits")
    entries = make_entries(
        policies, attackers, suite.detectors or None, sizes, own_keywords | keywords, wrap
    )
    entries, left_out = _that_can_run(suite, entries)
    has_detector = suite.detectors or audits is not None or suite.name == CUSTOM
    if not (entries and entries[0].attacks and has_detector):
        unfit = f"; {', '.join(left_out)} can't run on this plant" if left_out else ""
        raise ValueError(f"a suite needs a policy, an attacker and a detector{unfit}")
    attacks = entries[0].attacks

    folder = None if out is None else Path(out, "cells")
    if audits is None:
        sweep = Sweep(measure, [{"entry": entry} for entry in entries], folder)
    else:
        entries[0].quiet.check_exact("a ranked suite")
        entries[0].quiet.check_no_truth("a ranked suite")
        brings_detector = not suite.detectors and "detector" not in keywords
        groups = [candidates(entry) if brings_detector else [entry] for entry in entries]
        sweep = Sweep(enter, [{"entries": group, "audits": audits} for group in groups], folder)
        entries = [without_worst(group[0]) for group in groups]
    if out is not None:
        overwrite = sweep.claim(report_paths(out), overwrite)
    for entry in entries:
        try_out(entry)
    cells = sweep.run(scheduler=scheduler, progress=progress)

    task = entries[0].quiet
    rows_by_entry = cells if audits is None else [cell["rows"] for cell in cells]
    detectors = [rows[0]["detector"] for rows in rows_by_entry]
    blind = [label for label, attack in attacks.items() if is_blind(attack)]
    result = {
        "format": 1,
        "version": __version__,
        "suite": _name_of_run(suite, task, own_keywords),
        "seed": seed,
        "options": {key: plain(value) for key, value in suite.options.items()},
        "keywords": _shared_keywords(task),
        "plant": task.name,
        "state_shape": list(task.mdp.state_shape),
        "attackers": {label: _attacker_in_words(attack) for label, attack in attacks.items()},
        "detectors": {label: str(plain(suite.detectors.get(label, label))) for label in detectors},
        "policies": {entry.name: portrait(entry.agent) for entry in entries},
        "rows": [row for rows in rows_by_entry for row in rows],
        "worst": [worst_cases(rows, blind, _is_v1(suite)) for rows in rows_by_entry],
    }
    if audits is not None:
        result["ranking"] = ranked([cell["line"] for cell in cells])
        result["audited"] = [row for cell in cells for row in cell["audited"]]
    if left_out:
        result["left_out"] = left_out
    if out is not None:
        write_report(result, out, overwrite=overwrite)
        sweep.clear()
    return result


def _is_v1(suite: Suite) -> bool:
    return suite.name.split(",")[0] == "v1"


def _split_options(suite: Suite, seed: int) -> tuple[Sizes, dict[str, Any]]:
    """How the suite measures, and its keywords for the task."""
    options: dict[str, Any] = dict(suite.options) | {"seed": seed}
    options.pop("audits", None)
    if _is_v1(suite):  # its thresholds are simulated, and its intervals take them as given
        options = {"method": "simulate", "threshold_error": False} | options
    sizes = {key: options.pop(key) for key in Sizes._fields if key in options}
    return Sizes(**sizes), options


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
        attacks = {label: task for label, task in entry.attacks.items() if label not in left_out}
        kept.append(entry._replace(attacks=attacks))
    return kept, left_out


def _suits(detector: Any, table: Policy | None) -> bool:
    """`minimax` is tailored to one table, and `tilted` needs tilts."""
    if detector == "minimax":
        return table is not None and not table.reactive
    if detector == "tilted":
        return table is not None and table.tilts is not None
    return True


def _needs_queue(task: Task) -> bool:
    return any(getattr(attack.attacker, "_needs_queue", False) for attack in task.attacks())


def _attacker_in_words(task: Task) -> str:
    if len(task.attacks()) == 1:
        return str(plain(task.attacks()[0].attacker))
    return str(plain(task.attacker))


def _shared_keywords(task: Task) -> dict[str, Any]:
    """All but those that differ from row to row."""
    keywords = task.keywords()
    del keywords["attacker"], keywords["detector"]
    return keywords


def _name_of_run(suite: Suite, task: Task, own_keywords: dict[str, Any]) -> str:
    """The suite's name, marked if the run differs from what that stands for."""
    if suite.name == CUSTOM or suite.name.endswith("modified"):
        return suite.name
    released = SUITES.get(suite.name, suite)
    if "audits" in suite.options:  # where the detector belongs to the entry
        suite = suite._replace(detectors=released.detectors)
    if suite == released and _shared_keywords(task) == _shared_keywords(make_task(own_keywords)):
        return suite.name
    return f"{suite.name}, modified"
