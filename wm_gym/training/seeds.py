"""Training over several seeds and weights, on local cores or a cluster."""

import base64
import itertools
import tempfile
import threading
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Unpack

import wm_gym
from wm_gym import _checks as check
from wm_gym._files import PathLike, atomic, check_free, to_json, write_text
from wm_gym.envs.keywords import spelled_out
from wm_gym.evaluation.reports import style
from wm_gym.evaluation.reports.frontier import learned_frontier_figure
from wm_gym.evaluation.running.runner import Progress
from wm_gym.evaluation.suites.sweep import Sweep
from wm_gym.training.recipes import POWER, RECIPES, TrainingKeywords
from wm_gym.training.trainer import problem_of, result_paths, train

# SB3 draws from the global generators, so a worker with several threads trains one agent at a time.
_TRAINING = threading.Lock()


@spelled_out
def train_seeds(
    out: PathLike,
    algo: str = "ppo",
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
    `out/sweep.json`, which is also the result. Agents are ranked by their objective; one that
    reacts to suspicion by its delay, a robust one by its score, and an attacker by its harm.
    Finished agents survive an interrupt. Local runs use processes, so a script needs
    `if __name__ == "__main__":`.

    Args:
        out: the folder.
        algo: the name of a recipe.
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
    recipe = RECIPES[check.one_of("algo", algo, RECIPES)]
    if not seeds:
        raise ValueError("a sweep needs at least one seed")
    if weights and (
        recipe.env_id != POWER or (recipe.keywords | keywords).get("observe_statistic")
    ):
        raise ValueError(
            "a sweep of weights needs a defender of one plant, that sees only the state"
        )
    groups: dict[Path, dict[str, Any]] = {
        Path(out, f"weight-{weight:g}"): {"detection_weight": weight} for weight in weights
    }
    groups = groups or {Path(out): {}}
    summary, picture = Path(out, "sweep.json"), Path(out, "frontier.png") if weights else None
    folders = [folder / name for folder in groups for name in ("", *(f"seed-{s}" for s in seeds))]
    files = [path for folder in folders for path in result_paths(folder, algo)]
    problem = problem_of(algo, keywords)
    if "defender" in keywords:  # a cluster's workers may not see the file
        keywords["defender"] = problem.attacker_side["defender"]

    runs: list[dict[str, Any]] = [
        extra | {"algo": algo, "seed": seed, "steps": steps}
        for extra, seed in itertools.product(groups.values(), seeds)
    ]
    contents = [(problem, sorted(keywords), run) for run in runs]
    sweep = Sweep(_train_cell, [keywords | run for run in runs], Path(out, "cells"), contents)
    overwrite = overwrite or sweep.was_writing(filter(None, (summary, picture)))
    check_free(summary, picture, *files, overwrite=overwrite)
    results = iter(sweep.run(scheduler=scheduler, processes=True, progress=progress))

    agents = []
    for folder, extra in groups.items():
        own = {seed: next(results) for seed in seeds}
        rank = next(
            key
            for key in ("score", "objective", "harm", "mean_delay")
            if key in own[seeds[0]]["grades"]
        )
        median = sorted(seeds, key=lambda seed: own[seed]["grades"][rank])[len(seeds) // 2]
        for seed, result in own.items():
            agents.append(extra | {"seed": seed, "median": seed == median} | result["grades"])
            for place in [folder / f"seed-{seed}", *([folder] * (seed == median))]:
                for path, data in zip(result_paths(place, algo), result["files"], strict=True):
                    with atomic(path, overwrite=overwrite) as scratch:
                        scratch.write_bytes(base64.b64decode(data))
    about = {"format": 1, "version": wm_gym.__version__, "keywords": problem.settings.keywords()}
    content = about | {"algo": algo, "steps": steps or recipe.steps, "agents": agents}
    write_text(summary, to_json(content), overwrite=overwrite)
    if picture is not None:
        figure = learned_frontier_figure(problem.settings.mdp, agents)
        style.save(figure, picture, overwrite=overwrite)
    sweep.clear()
    return content


def _train_cell(algo: str, **arguments: Any) -> dict[str, Any]:
    with _TRAINING, tempfile.TemporaryDirectory() as folder:
        grades = train(folder, algo, **arguments).grades
        files = [
            base64.b64encode(path.read_bytes()).decode() for path in result_paths(folder, algo)
        ]
    return {"grades": grades, "files": files}
