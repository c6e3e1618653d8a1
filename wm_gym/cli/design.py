"""The subcommand `design`."""

import math
import warnings
from pathlib import Path
from typing import Annotated, Any

import typer

from wm_gym._defaults import MTBFA, __version__
from wm_gym._files import check_free
from wm_gym.cli import common
from wm_gym.cli.common import Env, Json, Overwrite, Set


def design(
    context: typer.Context,
    countdown: Annotated[
        bool, typer.Option("--countdown", help="The least overhead under the task's countdown.")
    ] = False,
    best_bets: Annotated[
        bool,
        typer.Option(
            "--best-bets", help="Choose its stakes too; the default if the task has no countdown."
        ),
    ] = False,
    policy: Annotated[
        str | None,
        typer.Option("--policy", metavar="POLICY", help="With --best-bets: keep this one's mixes."),
    ] = None,
    weight: Annotated[float | None, typer.Option(help="Price of a nat of evidence.")] = None,
    certified_rate: Annotated[float | None, typer.Option(help="Cheapest policy for it.")] = None,
    loss: Annotated[float | None, typer.Option(help="Best policy for this control loss.")] = None,
    robust: Annotated[
        bool, typer.Option("--robust", help="With --loss: least delay of the worst attacker.")
    ] = False,
    mtbfa: Annotated[float, typer.Option(help="For --robust.")] = MTBFA,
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
    from wm_gym.agents.tables import table_of
    from wm_gym.evaluation.tasks.choosing import on_finite_task
    from wm_gym.ids import checked_keywords, make_settings
    from wm_gym.theory.rates import delay_allowance

    goals = {"weight": weight, "certified_rate": certified_rate, "loss": loss}
    goal: dict[str, Any] = {name: value for name, value in goals.items() if value is not None}
    misplaced = robust and loss is None and not frontier
    countdown = countdown or best_bets
    if len(goal) + frontier + countdown != 1 or misplaced:
        raise ValueError(
            "give exactly one of --countdown (alone or --best-bets), --weight, --certified-rate, "
            "--loss (alone or --robust) and --frontier (alone or --robust)"
        )
    if policy is not None and not best_bets:
        raise ValueError("--policy goes with --best-bets, which finds the best stakes for it")
    if countdown and getattr(context.get_parameter_source("mtbfa"), "name", "") != "DEFAULT":
        raise ValueError(
            "a countdown's design prices its false alarms, so it takes no --mtbfa; wm-gym "
            "calibrate then finds the least threshold for one"
        )
    keywords = checked_keywords(common.keywords(pairs, env))
    settings, kept = make_settings(keywords), None
    if policy is not None:
        agent, settings = on_finite_task(policy, keywords)
        kept = table_of(agent)
    settings.check_exact("design")
    settings.check_no_truth("design")
    mdp = settings.mdp
    check_free(out, overwrite=overwrite)
    if frontier:
        for note in mdp._fit.caveats if mdp._fit else ():
            warnings.warn(note, stacklevel=1)
        _frontier(mdp, (mtbfa, steps) if robust else None, out, overwrite, as_json)
        return

    found: Any
    if countdown:
        best_bets = best_bets or not settings.countdown()
        found = _countdown_design(settings, keywords, best_bets, kept)
        goal["countdown"] = "best bets" if best_bets else found.policy.detector
        figures = found.figures | {"detector": found.policy.detector}
    elif weight is not None:
        found = theory.design_for_weight(mdp, weight)
        figures = {"objective": theory.objective(mdp, found.policy, weight)} | found.figures
    elif certified_rate is not None:
        found = theory.design_for_rate(mdp, certified_rate)
        figures = found.figures
    elif robust and loss is not None:
        found = theory.design_robust(mdp, loss, mtbfa, steps=steps)
        goal["mtbfa"] = mtbfa
        figures = found.figures
    else:
        found = theory.design_for_loss(mdp, goal["loss"])
        figures = found.figures
    if "certified_rate" in figures and math.isinf(delay_allowance(mdp, found.policy)):
        figures["certified_rate"] = None  # it would bound no delay
    if settings.audit_rate:
        figures["further_loss_to_audits"] = settings.audit_loss
    if mdp._fit is not None:
        figures = _as_the_log_supports(figures, theory.trust(mdp, found.policy))
    if out is not None:
        found.policy.notes = {"designed_for": goal, "keywords": keywords, "version": __version__}
        found.policy.notes |= settings.table_notes
        found.policy.notes |= {key: figures[key] for key in figures if key != "detector"}
        found.policy.plant = mdp
        found.policy.save(out, overwrite=overwrite)
    if best_bets:  # its stakes are in the file
        figures["detector"] = f"countdown,policy={out or 'FILE'}"
    if as_json:
        common.print_json(figures)
    else:
        figures.pop("warnings", None)  # they have been printed
        common.print_values(figures | {"policy_file": out or "not saved; give --out FILE"})


def _as_the_log_supports(figures: dict[str, Any], trust: Any) -> dict[str, Any]:
    """A fitted plant's own MTBFA says nothing of the real one, so it is never shown."""
    for warning in trust.warnings:
        warnings.warn(warning, stacklevel=1)
    figures = {"average_cost": trust.average_cost} | figures
    if trust.held_out_cost is not None:
        figures["held_out_cost"] = trust.held_out_cost
    note = "the figures are those of a plant that was fitted to a log"
    if "mtbfa" in figures:
        figures["mtbfa"] = trust.mtbfa
        if trust.mtbfa is None:
            note += ", which supports no MTBFA for this design"
        else:
            note += (
                ", except the MTBFA. That is all that the log can vouch for, so it may be far "
                "under the overhead's; a longer probe raises it"
            )
    return figures | {"note": note, "warnings": list(trust.warnings)}


def _countdown_design(settings: Any, keywords: dict[str, Any], best_bets: bool, kept: Any) -> Any:
    """The best bets keep a threshold that the user gave, and not that of the id."""
    from wm_gym import theory
    from wm_gym.detectors import Countdown
    from wm_gym.theory.countdown_design import best_policy

    detector = settings.made_detector()
    if "detector" in keywords and not isinstance(detector, Countdown):
        raise ValueError(
            f"--countdown designs for a countdown alone; got detector={settings.detector}"
        )
    if not best_bets:
        return best_policy(settings.mdp, detector.betting(), settings.strengths, settings.prices)
    options = {"threshold": settings.threshold} | settings.prices.keywords()
    if "detector" in keywords:
        options["doubt"] = detector.doubt
        if settings.states_threshold:
            options["threshold"] = detector.threshold
    return theory.design_best_bets(settings.mdp, kept, strengths=settings.strengths, **options)


def _frontier(
    mdp: Any, robust: tuple[float, int] | None, out: Path | None, overwrite: bool, as_json: bool
) -> None:
    from wm_gym import theory
    from wm_gym.evaluation.reports import design_figures, style

    style.check_picture(out, overwrite=overwrite)
    designs: Any
    if robust:
        designs = theory.robust_frontier(mdp, robust[0], steps=robust[1])
    else:
        designs = theory.frontier(mdp)
    if out is not None:
        if robust:
            drawn = design_figures.robust_figure(mdp, designs, robust[0])
        else:
            drawn = design_figures.frontier_figure(mdp, designs)
        style.save(drawn, out, overwrite=overwrite)
    if as_json:
        common.print_json([each.figures for each in designs])
        return
    keys = ("late_worst_delay" if robust else "certified_rate", "control_loss")
    common.print_table(
        ["optimum", *(key.replace("_", " ") for key in keys)],
        ([each.figures["optimum"], *(f"{each.figures[k]:.4f}" for k in keys)] for each in designs),
    )
