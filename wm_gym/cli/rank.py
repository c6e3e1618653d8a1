"""The subcommands `rank` and `leaderboard`."""

from pathlib import Path
from typing import Annotated, Any

import typer

import wm_gym
from wm_gym.cli import common
from wm_gym.cli.common import (
    AnyPolicy,
    Env,
    Json,
    Normalizer,
    Overwrite,
    OwnDetector,
    Scheduler,
    Seed,
    Set,
    Truth,
    Wrap,
)


def rank(
    policy: AnyPolicy,
    detector: OwnDetector = None,
    mtbfa: Annotated[
        float | None, typer.Option(help="Set the threshold for so many steps between false alarms.")
    ] = None,
    runs: Annotated[int | None, typer.Option(help="If it has to be simulated.")] = None,
    horizon: Annotated[int | None, typer.Option(help="Steps that count in each run.")] = None,
    seed: Seed = 0,
    env: Env = None,
    pairs: Set = None,
    truth: Truth = None,
    wrap: Wrap = None,
    normalizer: Normalizer = None,
    as_json: Json = False,
) -> None:
    """Give any policy its overhead, and its place."""
    from wm_gym.evaluation.reports.rank_text import rank_text

    options = common.keywords(pairs, env, *common.OF_A_GUARD, truth=truth, detector=detector)
    options |= {"mtbfa": mtbfa, "runs": runs, "horizon": horizon, "seed": seed}
    result = wm_gym.evaluation.rank(
        common.agent(policy, normalizer), wrap=common.wrap_function(wrap), **options
    )
    if as_json:
        common.print_json(result)
    else:
        print(rank_text(result))


def leaderboard(
    policies: Annotated[
        list[str] | None, typer.Argument(metavar="POLICY", help=common.ANY_POLICY_HELP)
    ] = None,
    origin: Annotated[
        str | None, typer.Option(help="designed or learned, where the file does not say.")
    ] = None,
    name: Annotated[
        str | None, typer.Option(help="The policies are one algorithm's seeds: one row, so named.")
    ] = None,
    detector: OwnDetector = None,
    out: Annotated[Path | None, typer.Option(help="Folder for HTML, JSON and CSV.")] = None,
    scheduler: Scheduler = None,
    env: Env = None,
    pairs: Set = None,
    wrap: Wrap = None,
    normalizer: Normalizer = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Add your agents to a copy of the leaderboard."""
    from wm_gym.evaluation.reports.board import overview

    keywords = common.keywords(pairs, env, detector=detector)
    option = "" if detector is None else f" --detector {detector}"
    agents: dict[str, Any] = {}
    for spec in policies or ():
        agents[spec + option] = common.agent(spec, normalizer, origin=origin)
    if name is not None:
        agents = {name: list(agents.values())}
    result = wm_gym.evaluation.leaderboard(
        agents,
        out=out,
        overwrite=overwrite,
        scheduler=scheduler,
        wrap=common.wrap_function(wrap),
        **keywords,
    )
    if not as_json and agents:  # only the sections that they have joined
        joined = (s for s in result["sections"] if not all(r.get("shipped") for r in s["rows"]))
        result["sections"] = list(joined)
    elif not as_json:
        print(overview(result)[0].text(), end="\n\n")
    common.print_report(result, out, as_json)
