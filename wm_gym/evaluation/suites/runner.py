"""Running any suite, with nothing done twice, and writing its report."""

from pathlib import Path
from typing import Any, Unpack

from wm_gym import _checks as check
from wm_gym._files import PathLike
from wm_gym._progress import Progress, shows_progress
from wm_gym.agents.agent import Wrap
from wm_gym.envs.keywords import TaskKeywords, spelled_out
from wm_gym.evaluation.labels import labelled
from wm_gym.evaluation.reports.files import report_paths, write_report
from wm_gym.evaluation.running.intervals import estimate
from wm_gym.evaluation.standings import shipped
from wm_gym.evaluation.suites import benchmarked, ranked
from wm_gym.evaluation.suites.suite import SUITES, Plan, Suite
from wm_gym.evaluation.sweep import Sweep


class SuiteFailedError(ValueError):
    """A blind attacker outlasted a row's stated delay, by more than chance explains."""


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
        suite: `"v3"`, which ranks by overhead, `"v1"`, or a `Suite` of your own.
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
    kind = ranked if suite.options.get("ranked_by") == "overhead" else benchmarked
    plan = kind.plan(policies, suite, attackers, keywords, wrap, seed)
    return _run(plan, out, overwrite, scheduler, progress)


@spelled_out
@shows_progress
def leaderboard(
    policies: Any = (),
    *,
    out: PathLike | None = None,
    overwrite: bool = False,
    scheduler: str | None = None,
    progress: Progress | None = None,
    wrap: Wrap | None = None,
    **keywords: Unpack[TaskKeywords],
) -> dict[str, Any]:
    """Run suite v3 on your agents, and put their rows among the shipped ones.

    Args:
        policies: none, one, a list, or a dict by label. Each joins the section of its own task.
            In a dict, a list of agents is one algorithm's seeds, and makes one row: the median
            seed's, with `seeds`, `median_interval`, `worst_seed` and `by_seed`.
        out: a folder for `report.html`, `results.json` and `results.csv`.
        overwrite, scheduler, progress, wrap: as for `run_suite`.
        **keywords: the environment's, for your agents.

    Returns:
        The content of `results.json`. The shipped rows have a true `shipped`.
    """
    board = shipped()
    for section in board["sections"]:
        section["rows"] = [row | {"shipped": True} for row in section["rows"]]
    if labelled(policies):
        v3 = SUITES["v3"]
        plan = ranked.plan(policies, v3, v3.attackers, keywords, wrap, board["seed"], board)
        return _run(plan, out, overwrite, scheduler, progress)
    if keywords or wrap is not None:
        raise ValueError("the environment's keywords and wrap are for an agent; give one")
    if out is not None:
        write_report(board, out, overwrite=overwrite)
    return board


def _run(
    plan: Plan,
    out: PathLike | None,
    overwrite: bool,
    scheduler: str | None,
    progress: Progress | None,
) -> dict[str, Any]:
    sweep = Sweep(plan.function, plan.cells, None if out is None else Path(out, "cells"))
    if out is not None:
        overwrite = sweep.claim(report_paths(out), overwrite)
    result = plan.result_of(sweep.run(scheduler=scheduler, progress=progress))
    if out is not None:
        write_report(result, out, overwrite=overwrite)
        sweep.clear()
    failures = [
        f"{row['policy']} states a delay of {row['delay']:,.1f} steps, but {attack['attacker']} "
        f"lasts {estimate(attack, 'mean_delay'):,.1f}"
        for section in result.get("sections", ())
        for row in section["rows"]
        for attack in row["attacks"]
        if attack["outlasts"]
    ]
    if failures:
        raise SuiteFailedError(f"the suite fails: {'; '.join(failures)}")
    return result
