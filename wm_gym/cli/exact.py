"""The subcommand `analyze`."""

from typing import Annotated, Any

import typer

from wm_gym import evaluation
from wm_gym.cli import common
from wm_gym.cli.common import Env, Json, Set, Wrap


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
