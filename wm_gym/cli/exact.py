"""The subcommands that compute exactly."""

from pathlib import Path
from typing import Annotated, Any

import typer

from wm_gym import __version__
from wm_gym._files import check_free
from wm_gym.cli import common
from wm_gym.cli.common import Json, Overwrite, Set, Wrap


def analyze(
    policy: Annotated[str, typer.Argument(metavar="POLICY", help=common.POLICY_HELP)],
    attacker: Annotated[str | None, typer.Option(help="Default spoof.")] = None,
    discount: Annotated[float, typer.Option(help="For the discounted figures.")] = 0.5,
    pairs: Set = None,
    wrap: Wrap = None,
    as_json: Json = False,
) -> None:
    """A policy's exact costs, rates and bounds."""
    from wm_gym import evaluation

    keywords: Any = common.keywords(pairs) | ({} if attacker is None else {"attacker": attacker})
    result = evaluation.analyze(policy, discount, wrap=common.wrap_function(wrap), **keywords)
    if as_json:
        common.print_json(result)
        return
    notes = result.pop("notes")
    common.print_values(result)
    print("The last two are the paper's bounds, which are very loose; benchmark measures both.")
    for note in notes:
        print(f"note on {note}")


def design(
    weight: Annotated[float | None, typer.Option(help="Price of a nat of evidence.")] = None,
    certified_rate: Annotated[float | None, typer.Option(help="Cheapest policy for it.")] = None,
    loss: Annotated[float | None, typer.Option(help="Best policy for this control loss.")] = None,
    reactive: Annotated[
        bool, typer.Option("--reactive", help="With --loss: react to suspicion, for least delay.")
    ] = False,
    mtbfa: Annotated[float, typer.Option(help="With --reactive: the false alarms.")] = 140_000,
    frontier: Annotated[bool, typer.Option("--frontier", help="All rates, as a picture.")] = False,
    out: Annotated[Path | None, typer.Option(help="The policy file, or the picture.")] = None,
    pairs: Set = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Design an optimal watermark, or draw the frontier."""
    from wm_gym import theory
    from wm_gym.envs.settings import Settings

    goals = {"weight": weight, "certified_rate": certified_rate, "loss": loss}
    goal = {name: value for name, value in goals.items() if value is not None}
    if len(goal) + frontier != 1 or (reactive and loss is None):
        raise ValueError(
            "give exactly one of --weight, --certified-rate, --loss (with or without --reactive) "
            "and --frontier"
        )
    keywords = common.keywords(pairs)
    mdp = Settings.from_keywords(**keywords).mdp
    check_free(out, overwrite=overwrite)
    if frontier:
        _frontier(mdp, out, overwrite, as_json)
        return

    found: Any
    if weight is not None:
        found = theory.design_for_weight(mdp, weight)
        figures = {"objective": theory.objective(mdp, found.policy, weight)} | found.figures
    elif certified_rate is not None:
        found = theory.design_for_rate(mdp, certified_rate)
        figures = found.figures
    elif reactive and loss is not None:
        with common.progress_bar("design") as progress:
            found = theory.design_reactive(mdp, loss, mtbfa, progress)
        goal["mtbfa"] = mtbfa
        figures = found.figures
    else:
        found = theory.design_for_loss(mdp, goal["loss"])
        figures = found.figures
    if out is not None:
        found.policy.notes = {"designed_for": goal, "keywords": keywords, "version": __version__}
        found.policy.notes |= figures
        found.policy.save(out, overwrite=overwrite)
    if as_json:
        common.print_json(figures)
    else:
        common.print_values(figures | {"policy_file": out or "not saved; give --out FILE"})


def _frontier(mdp: Any, out: Path | None, overwrite: bool, as_json: bool) -> None:
    from wm_gym import theory
    from wm_gym.evaluation.reports import frontier, style

    style.check_picture(out, overwrite=overwrite)
    with common.progress_bar("frontier") as progress:
        designs = theory.frontier(mdp, progress=progress)
    if out is not None:
        style.save(frontier.frontier_figure(mdp, designs), out, overwrite=overwrite)
    if as_json:
        common.print_json([each.figures for each in designs])
        return
    common.print_table(
        ["optimum", "certified rate", "control loss"],
        (
            [each.optimum, f"{each.certified_rate:.4f}", f"{each.control_loss:.4f}"]
            for each in designs
        ),
    )
