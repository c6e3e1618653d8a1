"""Training over several seeds and weights, on local cores or a cluster."""

import base64
import math
import tempfile
import threading
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Unpack

from wm_gym import _checks as check
from wm_gym._defaults import __version__
from wm_gym._files import PathLike, atomic, check_free, to_json, write_text
from wm_gym._progress import Progress, shows_progress
from wm_gym.envs.keywords import spelled_out
from wm_gym.evaluation.running.intervals import is_finite
from wm_gym.evaluation.sweep import Sweep
from wm_gym.training.recipe import TrainingKeywords
from wm_gym.training.recipes import RECIPES, algo_for
from wm_gym.training.trainer import result_paths, train

# SB3 draws from the global generators, so a worker with several threads trains one agent at a time.
_TRAINING = threading.Lock()
_FIGURES = ("overhead", "total", "score", "objective", "harm", "mean_delay")  # to rank seeds by


@spelled_out
@shows_progress
def train_seeds(
    out: PathLike,
    algo: str | None = None,
    *,
    seeds: Sequence[int] = range(5),
    weights: Sequence[float] = (),
    steps: int | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
    **keywords: Unpack[TrainingKeywords],
) -> dict[str, Any]:
    """Train once per seed, and keep the median agent, not the best.

    Each agent goes to `out/seed-N`, the median one's files to `out` too, and all grades to
    `out/sweep.json`, which is also the result. Agents are ranked by their overhead under a
    countdown, and else by their objective; one that reacts to suspicion by its delay, a robust one
    by its score, and an attacker by its harm.
    Finished agents survive an interrupt.

    Args:
        out: the folder.
        algo: as for `train`.
        seeds: which.
        weights: values of `detection_weight`. Each gets a folder `out/weight-W`, and
            `out/frontier.png` draws the agents over the exact frontier.
        steps: as for `train`.
        scheduler: the address of a Dask scheduler. Results are the same as on local cores.
        overwrite: replace earlier results.
        progress: called with the share of the agents that are done.
        **keywords: the environment's.
    """
    seeds = sorted({check.integer("seed", seed) for seed in seeds})
    weights = sorted({check.number("a weight", weight, 0) for weight in weights})
    algo = algo_for(algo, keywords)
    if not seeds:
        raise ValueError("a sweep needs at least one seed")
    problem = RECIPES[algo].problem(keywords)
    settings = problem.settings
    is_plain = settings and settings.exact and not settings.observe_statistic
    if weights and (algo == "attacker" or not is_plain):
        raise ValueError(
            "a sweep of weights needs a defender of one plant, that sees only the state; "
            "leave the weights out"
        )
    if "defender" in keywords:  # a cluster's workers may not see the file
        keywords["defender"] = problem.given["defender"]

    # A group is a folder, with the keywords that its agents share.
    groups: dict[Path, dict[str, Any]] = {Path(out): {}}
    summary = Path(out, "sweep.json")
    picture = Path(out, "frontier.png")
    reports = [summary]
    if weights:
        groups = {Path(out, f"weight-{each:g}"): {"detection_weight": each} for each in weights}
        reports.append(picture)
    runs: list[dict[str, Any]] = []
    files: list[Path] = []
    for folder, shared in groups.items():
        files += result_paths(folder, algo)
        for seed in seeds:
            runs.append(shared | {"algo": algo, "seed": seed, "steps": steps})
            files += result_paths(folder / f"seed-{seed}", algo)
    contents = [(problem, sorted(keywords), run) for run in runs]
    sweep = Sweep(_train_cell, [keywords | run for run in runs], Path(out, "cells"), contents)
    overwrite = sweep.claim(reports, overwrite)
    check_free(*files, overwrite=overwrite)
    results = iter(sweep.run(scheduler=scheduler, processes=True, progress=progress))

    agents = []
    for folder, shared in groups.items():
        by_seed = {seed: next(results) for seed in seeds}
        median = _median_seed(by_seed)
        for seed, result in by_seed.items():
            agents.append(shared | {"seed": seed, "median": seed == median} | result["grades"])
            _write_files(result, result_paths(folder / f"seed-{seed}", algo), overwrite)
        _write_files(by_seed[median], result_paths(folder, algo), overwrite)
    about = {"format": 1, "version": __version__, "keywords": problem.stored}
    content = about | {
        "algo": algo,
        "steps": steps or problem.recipe.steps,
        "agents": agents,
    }
    write_text(summary, to_json(content), overwrite=overwrite)
    if weights:
        from wm_gym.evaluation.reports import design_figures, style  # which load matplotlib

        style.save(
            design_figures.learned_frontier_figure(settings.mdp, agents),
            picture,
            overwrite=overwrite,
        )
    sweep.clear()
    return content


def _median_seed(results: dict[int, Any]) -> int:
    grades = {seed: result["grades"] for seed, result in results.items()}
    available = next(iter(grades.values()))
    key = next(key for key in _FIGURES if key in available)
    figures = {
        seed: each[key] if is_finite(each[key]) else math.inf for seed, each in grades.items()
    }
    return sorted(figures, key=figures.__getitem__)[len(figures) // 2]


def _write_files(result: dict[str, Any], paths: Sequence[Path], overwrite: bool) -> None:
    for path, data in zip(paths, result["files"], strict=True):
        with atomic(path, overwrite=overwrite) as scratch:
            scratch.write_bytes(base64.b64decode(data))


def _train_cell(algo: str, **arguments: Any) -> dict[str, Any]:
    with _TRAINING, tempfile.TemporaryDirectory() as folder:
        grades = train(folder, algo, progress=lambda share: None, **arguments).grades
        files = [
            base64.b64encode(path.read_bytes()).decode() for path in result_paths(folder, algo)
        ]
    return {"grades": grades, "files": files}
