"""A copy of the leaderboard, with a user's agents on it."""

from typing import Any, Unpack

from wm_gym._files import PathLike
from wm_gym._progress import shows_progress
from wm_gym.agents.record import Wrap
from wm_gym.envs.keywords import TaskKeywords, spelled_out
from wm_gym.evaluation.reports.results import write_results
from wm_gym.evaluation.running.benchmarking import labelled
from wm_gym.evaluation.running.runner import Progress
from wm_gym.evaluation.suites.overheads import V3, RunOptions, run_by_overhead
from wm_gym.evaluation.suites.standings import shipped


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
    if not labelled(policies):
        if keywords or wrap is not None:
            raise ValueError("the environment's keywords and wrap are for an agent; give one")
        if out is not None:
            write_results(board, out, overwrite)
        return board
    job = RunOptions(out, overwrite, board["seed"], scheduler, progress)
    return run_by_overhead(policies, V3, V3.attackers, keywords, wrap, job, board["sections"])
