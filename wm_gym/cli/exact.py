"""The subcommands that compute exactly."""

from typing import Annotated

import typer

from wm_gym.cli import common
from wm_gym.cli.common import Json, Set


def analyze(
    policy: Annotated[str, typer.Argument(metavar="POLICY", help=common.POLICY_HELP)],
    attacker: Annotated[str | None, typer.Option(help="Default spoof.")] = None,
    discount: Annotated[float, typer.Option(help="For the discounted figures.")] = 0.5,
    pairs: Set = None,
    as_json: Json = False,
) -> None:
    """Exact costs, evidence rates and the paper's bounds for a policy."""
    from wm_gym import evaluation

    keywords = common.keywords(pairs) | ({} if attacker is None else {"attacker": attacker})
    result = evaluation.analyze(common.open_policy(policy), discount, **keywords)
    if as_json:
        common.print_json(result)
        return
    notes = result.pop("notes")
    common.print_values(result)
    for note in notes:
        print(f"note on {note}")
