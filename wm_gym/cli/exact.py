"""The subcommands that compute exactly."""

import math
from pathlib import Path
from typing import Annotated, Any

import typer

from wm_gym import __version__
from wm_gym._defaults import MTBFA
from wm_gym._files import check_free
from wm_gym.cli import common
from wm_gym.cli.common import Env, Json, Overwrite, Set, Wrap


def analyze(
    policy: Annotated[str, typer.Argument(metavar="POLICY", help=common.POLICY_HELP)],
    attacker: Annotated[str | None, typer.Option(help="Default spoof.")] = None,
    discount: Annotated[float, typer.Option(help="For the discounted figures.")] = 0.5,
    env: Env = None,
    pairs: Set = None,
    wrap: Wrap = None,
    as_json: Json = False,
) -> None:
    """A policy's exact costs, rates and bounds."""
    from wm_gym import evaluation

    keywords: Any = common.keywords(pairs, env) | (
        {} if attacker is None else {"attacker": attacker}
    )
    result = evaluation.analyze(policy, discount, wrap=common.wrap_function(wrap), **keywords)
    if as_json:
        common.print_json(result)
        return
    notes = result.pop("notes")
    common.print_values(result)
    print("The last two are the paper's bounds, which are very loose; benchmark measures both.")
    for note in notes:
        print(f"note on {note}")


def exploit(
    policy: Annotated[str, typer.Argument(metavar="POLICY", help=common.POLICY_HELP)],
    detector: Annotated[
        str | None, typer.Option(help="watermark, minimax or tilted; default the policy's own.")
    ] = None,
    mtbfa: Annotated[
        float | None, typer.Option(help="Between false alarms; default 140,000.")
    ] = None,
    cells: Annotated[int, typer.Option(help="Of the grid over the statistic.")] = 480,
    out: Annotated[Path | None, typer.Option(help="Draw where the attacker hides.")] = None,
    env: Env = None,
    pairs: Set = None,
    wrap: Wrap = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Compute the worst attacker, and the policy's score."""
    from wm_gym import evaluation

    options: Any = common.keywords(pairs, env) | (
        {} if detector is None else {"detector": detector}
    )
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
    print(
        f"\nDetector {result['detector']}, on {result['plant']}.\n"
        "The worst attacker's delay is 'late' at a random moment, 'waiting' if it waits for a\n"
        "statistic of 0, and else at its best moment and state. inf is above 100,000 steps.\n"
        f"The figures are computed on {cells} cells, and checked by simulation.\n"
        "The error is the change from half as many cells.",
        *(f"note: {note}" for note in result["notes"]),
        sep="\n",
    )


def design(
    weight: Annotated[float | None, typer.Option(help="Price of a nat of evidence.")] = None,
    certified_rate: Annotated[float | None, typer.Option(help="Cheapest policy for it.")] = None,
    loss: Annotated[float | None, typer.Option(help="Best policy for this control loss.")] = None,
    reactive: Annotated[
        bool, typer.Option("--reactive", help="With --loss: react to suspicion, for least delay.")
    ] = False,
    robust: Annotated[
        bool, typer.Option("--robust", help="With --loss: least delay of the worst attacker.")
    ] = False,
    mtbfa: Annotated[float, typer.Option(help="For --reactive and --robust.")] = MTBFA,
    steps: Annotated[int, typer.Option(help="Of the descent of --robust.")] = 2000,
    frontier: Annotated[
        bool, typer.Option("--frontier", help="All rates, or with --robust all losses.")
    ] = False,
    out: Annotated[Path | None, typer.Option(help="The policy file, or the picture.")] = None,
    env: Env = None,
    pairs: Set = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Design an optimal watermark, or draw the frontier."""
    from wm_gym import theory
    from wm_gym.tasks import checked_keywords, make_task
    from wm_gym.theory.rates import delay_allowance

    goals = {"weight": weight, "certified_rate": certified_rate, "loss": loss}
    goal = {name: value for name, value in goals.items() if value is not None}
    misplaced = (reactive and (robust or loss is None)) or (
        robust and loss is None and not frontier
    )
    if len(goal) + frontier != 1 or misplaced:
        raise ValueError(
            "give exactly one of --weight, --certified-rate, --loss (alone, --reactive or "
            "--robust) and --frontier (alone or --robust)"
        )
    keywords = checked_keywords(common.keywords(pairs, env))
    task = make_task(keywords)
    task.check_exact("design")
    mdp = task.mdp
    check_free(out, overwrite=overwrite)
    if frontier:
        _frontier(mdp, (mtbfa, steps) if robust else None, out, overwrite, as_json)
        return

    found: Any
    if weight is not None:
        found = theory.design_for_weight(mdp, weight)
        figures = {"objective": theory.objective(mdp, found.policy, weight)} | found.figures
    elif certified_rate is not None:
        found = theory.design_for_rate(mdp, certified_rate)
        figures = found.figures
    elif (reactive or robust) and loss is not None:
        with common.progress_bar("design") as progress:
            if robust:
                found = theory.design_robust(mdp, loss, mtbfa, progress, steps=steps)
            else:
                found = theory.design_reactive(mdp, loss, mtbfa, progress)
        goal["mtbfa"] = mtbfa
        figures = found.figures
    else:
        found = theory.design_for_loss(mdp, goal["loss"])
        figures = found.figures
    if "certified_rate" in figures and math.isinf(delay_allowance(mdp, found.policy)):
        figures["certified_rate"] = None  # it would bound no delay
    if task.audit_rate:
        figures["further_loss_to_audits"] = task.audit_loss
    if out is not None:
        found.policy.notes = {"designed_for": goal, "keywords": keywords, "version": __version__}
        found.policy.notes |= figures
        found.policy.plant = mdp
        found.policy.save(out, overwrite=overwrite)
    if as_json:
        common.print_json(figures)
    else:
        common.print_values(figures | {"policy_file": out or "not saved; give --out FILE"})


def _frontier(
    mdp: Any, robust: tuple[float, int] | None, out: Path | None, overwrite: bool, as_json: bool
) -> None:
    from wm_gym import theory
    from wm_gym.evaluation.reports import frontier, style

    style.check_picture(out, overwrite=overwrite)
    designs: Any
    with common.progress_bar("frontier") as progress:
        if robust:
            designs = theory.robust_frontier(mdp, robust[0], progress, steps=robust[1])
        else:
            designs = theory.frontier(mdp, progress=progress)
    if out is not None:
        drawn = (
            frontier.robust_figure(mdp, designs, robust[0])
            if robust
            else frontier.frontier_figure(mdp, designs)
        )
        style.save(drawn, out, overwrite=overwrite)
    if as_json:
        common.print_json([each.figures for each in designs])
        return
    keys = ("late_worst_delay" if robust else "certified_rate", "control_loss")
    common.print_table(
        ["optimum", *(key.replace("_", " ") for key in keys)],
        ([each.figures["optimum"], *(f"{each.figures[k]:.4f}" for k in keys)] for each in designs),
    )
