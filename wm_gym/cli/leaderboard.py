"""The subcommand `leaderboard`, and the text of suite v3."""

import textwrap
from pathlib import Path
from typing import Annotated, Any

import typer

from wm_gym import evaluation
from wm_gym.cli import common
from wm_gym.cli.common import Env, Json, Overwrite, OwnDetector, Scheduler, Set, Wrap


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
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Add your agents to a copy of the leaderboard."""
    keywords = common.keywords(pairs, env, detector=detector)
    option = "" if detector is None else f" --detector {detector}"
    agents: dict[str, Any] = {}
    for spec in policies or ():
        agents[spec + option] = evaluation.Agent(spec, origin=origin)
    if name is not None:
        agents = {name: list(agents.values())}
    with common.progress_bar("leaderboard") as progress:
        result = evaluation.leaderboard(
            agents,
            out=out,
            overwrite=overwrite,
            scheduler=scheduler,
            progress=progress,
            wrap=common.wrap_function(wrap),
            **keywords,
        )
    if not agents and not as_json:
        _print_overview(result)
    if agents and not as_json:
        result["sections"] = [each for each in result["sections"] if _has_own_rows(each)]
    print_board(result, out, as_json)


def _print_overview(result: dict[str, Any]) -> None:
    from wm_gym.evaluation.reports import overview

    common.print_table(overview.HEADER, overview.lines(result), overview.N_LABELS)
    print()


def print_board(result: dict[str, Any], out: Path | None, as_json: bool) -> None:
    """A table for each section, the notes on rows that are not shipped, and the method."""
    from wm_gym.evaluation.reports import board

    if as_json:
        common.print_json(result["sections"])
        return
    paragraphs = board.method(result)
    for section in board.tables(result):
        print(f"{section['title']}. {board.optimum_sentence(section)}")
        lines = [board.cells(row, section) for row in section["rows"]]
        common.print_table(board.header(section), lines, board.N_LABELS)
        print()
        own = [row for row in section["rows"] if not row.get("shipped")]
        paragraphs += board.notes(section | {"rows": own})
    if out is not None:
        paragraphs.append(f"The page is {out / 'report.html'}, and all figures are beside it.")
    for paragraph in paragraphs:
        print(textwrap.fill(paragraph, 100))


def _has_own_rows(section: dict[str, Any]) -> bool:
    return not all(row.get("shipped") for row in section["rows"])
