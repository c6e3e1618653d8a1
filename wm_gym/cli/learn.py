"""The subcommands that train."""

from pathlib import Path
from typing import Annotated

import typer

from wm_gym.cli import common
from wm_gym.cli.common import Json, Overwrite, Seed, Set

Steps = Annotated[int | None, typer.Option(help="Training steps; default the recipe's.")]


def demo(
    out: Annotated[Path | None, typer.Option(help="Folder; default a new runs/demo-N.")] = None,
    seed: Seed = 0,
    steps: Steps = None,
    quiet_runs: Annotated[int, typer.Option(min=1, help="Runs for the false alarms.")] = 400,
    pairs: Set = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Train PPO, benchmark it against the optimal and the paper's policy, and draw the result."""
    from wm_gym import training

    with common.progress_bar("train, then benchmark") as progress:
        result = training.demo(
            out,
            seed=seed,
            steps=steps,
            quiet_runs=quiet_runs,
            overwrite=overwrite,
            progress=progress,
            **common.keywords(pairs),
        )
    if as_json:
        common.print_json(result)
        return
    common.print_benchmark(result["rows"])
    if "objective" in result:
        print(f"\nThe agent's exact objective is {result['objective']:.4f} (lower is better).")
    print(f"The picture is {result['picture']}, and the agent is beside it.")


def train(
    out: Annotated[Path, typer.Option(help="Folder for the results.")] = Path("runs", "agent"),
    algo: Annotated[str, typer.Option(help="ppo.")] = "ppo",
    seed: Seed = 0,
    steps: Steps = None,
    pairs: Set = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Train an agent, and save its SB3 model and its policy file."""
    from wm_gym import training

    with common.progress_bar(algo) as progress:
        trained = training.train(
            out,
            algo,
            seed=seed,
            steps=steps,
            overwrite=overwrite,
            progress=progress,
            **common.keywords(pairs),
        )
    result = {"model": str(out / "model.zip"), "policy": str(out / "policy.json")} | trained.grades
    common.print_json(result) if as_json else common.print_values(result)
