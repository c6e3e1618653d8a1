"""The subcommands that simulate."""

from typing import Annotated

import typer

from wm_gym.cli import common
from wm_gym.cli.common import Json, Seed, Set

Mtbfa = typer.Option(help="Calibrate thresholds to this mean time between false alarms.")


def benchmark(
    policies: Annotated[list[str], typer.Argument(metavar="POLICY...", help=common.POLICY_HELP)],
    attacker: Annotated[list[str] | None, typer.Option(help="Repeatable; default spoof.")] = None,
    detector: Annotated[list[str] | None, typer.Option(help="Repeatable; default glr.")] = None,
    mtbfa: Annotated[float | None, Mtbfa] = None,
    runs: Annotated[int, typer.Option(help="Attacks per row.")] = 2000,
    quiet_runs: Annotated[int | None, typer.Option(help="Runs for the false alarms.")] = None,
    horizon: Annotated[int, typer.Option(help="Steps after which an attack is missed.")] = 10_000,
    seed: Seed = 0,
    pairs: Set = None,
    as_json: Json = False,
) -> None:
    """Control loss, delay, false alarms and scene misses of policies, with intervals."""
    from wm_gym import evaluation

    with common.progress_bar("benchmark") as progress:
        rows = evaluation.benchmark(
            {spec: common.open_policy(spec) for spec in policies},
            attacker,
            detector,
            mtbfa=mtbfa,
            runs=runs,
            quiet_runs=quiet_runs,
            horizon=horizon,
            seed=seed,
            progress=progress,
            **common.keywords(pairs),
        )
    if as_json:
        common.print_json(rows)
        return
    common.print_benchmark(rows)
    if mtbfa is None and len(rows) > 1:
        print("Delays compare only at equal MTBFA; --mtbfa N calibrates each threshold.")
