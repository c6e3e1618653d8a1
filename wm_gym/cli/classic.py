"""The subcommands of the classic route, and its part of `benchmark` and `design`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from wm_gym import evaluation
from wm_gym._defaults import CELLS
from wm_gym.cli import common
from wm_gym.cli.common import Env, Json, Overwrite, Seed, Set, Steps, Truth, Wrap


def exploit(
    policy: Annotated[str, typer.Argument(metavar="POLICY", help=common.POLICY_HELP)],
    detector: Annotated[
        str | None, typer.Option(help="watermark, minimax, tilted or countdown; default its own.")
    ] = None,
    mtbfa: Annotated[
        float | None, typer.Option(help="Between false alarms; default 140,000.")
    ] = None,
    cells: Annotated[int, typer.Option(help="Of the grid over the statistic.")] = CELLS,
    out: Annotated[Path | None, typer.Option(help="Draw where the attacker hides.")] = None,
    env: Env = None,
    pairs: Set = None,
    truth: Truth = None,
    wrap: Wrap = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Compute the worst attacker, and the policy's score."""
    options = common.keywords(pairs, env, truth=truth, detector=detector)
    options |= {"cells": cells, "picture": out, "overwrite": overwrite}
    result = evaluation.exploit(policy, mtbfa, wrap=common.wrap_function(wrap), **options)
    if as_json:
        common.print_json(result)
        return
    errors = result["grid_error"]
    common.print_table(
        ["", "value", "grid error"],
        ([key.replace("_", " "), f"{result[key]:,.6g}", f"{errors[key]:,.2g}"] for key in errors),
    )
    method = "The figures are exact."
    if result["cells"] is not None:
        method = (
            f"The figures are computed on {cells} cells, and checked by simulation.\n"
            "The error is the change from half as many cells."
        )
    print(
        f"\nDetector {result['detector']}, on {result['plant']}.\n"
        "The worst attacker's delay is 'late' at a random moment, 'waiting' if it waits for a\n"
        "statistic of 0, and else at its best moment and state. inf is above 100,000 steps.",
        method,
        *(f"note: {note}" for note in result["notes"]),
        sep="\n",
    )


def demo(
    out: Annotated[Path | None, typer.Option(help="Folder; default a new runs/demo-N.")] = None,
    seed: Seed = 0,
    steps: Steps = None,
    quiet_runs: Annotated[int, typer.Option(min=1, help="Runs for the false alarms.")] = 400,
    env: Env = None,
    pairs: Set = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Train PPO and compare it with the paper's policy."""
    from wm_gym import training

    with common.progress_bar("train, then benchmark") as progress:
        result = training.demo(
            out,
            seed=seed,
            steps=steps,
            quiet_runs=quiet_runs,
            overwrite=overwrite,
            progress=progress,
            **common.keywords(pairs, env),
        )
    if as_json:
        common.print_json(result)
        return
    common.print_benchmark(result["rows"])
    print("\nthe worst blind attacker's delay; computed")
    lines = []
    for name, worst in result["worst"].items():
        delays = (f"{worst[key]:,.0f}" for key in ("late_worst_delay", "worst_delay"))
        lines.append([name, worst["detector"], *delays, f"{worst['score']:.3f}"])
    header = ["policy", "detector", "at a random moment", "at its best", "score"]
    common.print_table(header, lines, labels=2)
    if "objective" in result:
        print(f"\nThe agent's exact objective is {result['objective']:.4f} (lower is better).")
    print(f"The picture is {result['picture']}, and the agent is beside it.")


def print_ranking(result: dict[str, Any]) -> None:
    """A ranked suite's verdict, its ranking, and the most harm that audits leave."""
    from wm_gym.classic.reports import verdict
    from wm_gym.evaluation.running.rows import coverage_of, estimate, notes_of

    common.print_paragraphs(verdict.verdict(result), "")
    common.print_table(verdict.RANKING_HEADER, verdict.ranking_cells(result), labels=3)
    common.print_paragraphs(verdict.ranking_method(result), *notes_of(result["ranking"]))
    if audited := result["audited"]:
        rate = result["options"]["audits"]
        print(f"\nattackers who see the true state, with audits at the rate {rate:g}")
        keys = ("mean_delay", "false_reports", "harm")
        names = ["policy", "detector", "attacker"]
        lines = [[r[n] for n in names] + [f"{estimate(r, k):,.0f}" for k in keys] for r in audited]
        common.print_table([*names, *(key.replace("_", " ") for key in keys)], lines, labels=3)
        sizes = f"Each is from {audited[0]['runs']:,} attacks. The plant is {result['plant']}."
        common.print_paragraphs(" ".join([sizes, *coverage_of(audited)]))


def robust_figure(*arguments: Any) -> Any:
    """The picture of `design --frontier --robust`."""
    from wm_gym.classic.reports import pictures

    return pictures.robust_figure(*arguments)
