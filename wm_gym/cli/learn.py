"""The subcommand `train`."""

import textwrap
from pathlib import Path
from typing import Annotated, Any

import typer

from wm_gym.cli import common
from wm_gym.cli.common import Env, Json, Overwrite, Scheduler, Seed, Set, Steps


def train(
    out: Annotated[Path | None, typer.Option(help="Folder; default runs/ALGO.")] = None,
    algo: Annotated[
        str | None,
        typer.Option(
            help="By default the one that suits --env. ppo-ranked, for any task's overhead; ppo, "
            "a2c, dqn, sac, attacker, or ppo-adaptive, -alarm, -robust or -network."
        ),
    ] = None,
    seed: Seed = 0,
    seeds: Annotated[int, typer.Option(min=1, help="Train this many; keep the median.")] = 1,
    weight: Annotated[
        list[float] | None,
        typer.Option(metavar="NUMBER", help="Sweep detection_weight; repeatable."),
    ] = None,
    steps: Steps = None,
    scheduler: Scheduler = None,
    env: Env = None,
    pairs: Set = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Train an agent, save its model and policy, and rank it.

    After an interrupt, the same command resumes.
    """
    from wm_gym import training
    from wm_gym.training.recipes import RECIPES, algo_for
    from wm_gym.training.review import review_of
    from wm_gym.training.trainer import result_paths

    keywords = common.keywords(pairs, env, "defender", "observe_state")
    algo = algo_for(algo, keywords)
    out = Path("runs", algo) if out is None else out
    model, table = result_paths(out, algo)
    result: dict[str, Any]
    options: dict[str, Any] = keywords | {"steps": steps, "overwrite": overwrite}
    if seeds == 1 and not weight and scheduler is None:
        grades = training.train(out, algo, seed=seed, **options).grades
        result = {"model": str(model), table.stem: str(table)} | grades
    else:
        options |= {"seeds": range(seed, seed + seeds), "weights": weight or ()}
        result = training.train_seeds(out, algo, scheduler=scheduler, **options)
    review = None
    if table.stem == "policy" and not weight:
        review = review_of(model, RECIPES[algo].problem(keywords), steps)
    if as_json:
        common.print_json(result if review is None else result | review)
        return
    if "agents" in result:
        agents = result["agents"]
        columns = [key for key in agents[0] if not key.endswith(("interval", "runs", "strengths"))]
        rows = ([common.shown(agent[key]) for key in columns] for agent in agents)
        common.print_table([key.replace("_", " ") for key in columns], rows, labels=0)
        print(f"The agents are in {out}; sweep.json there has any intervals.")
    elif review is not None and result.keys() & {"overhead", "total"}:  # its rank says it all
        common.print_values({"model": str(model), "policy": str(table)})
    else:
        common.print_values(result)
    if review is not None:
        _print_review(review, "the median agent" if "agents" in result else "the agent")


def _print_review(review: dict[str, Any], whose: str) -> None:
    from wm_gym.evaluation.reports.rank_text import rank_text

    if review["rank"] is not None:
        print(f"\nThe rank of {whose}:", rank_text(review["rank"]), sep="\n")
    if review["advice"]:
        print()
        print(textwrap.fill(review["advice"], 100))
