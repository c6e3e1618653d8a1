"""Options and output that the subcommands share."""

import contextlib
import importlib
import json
import runpy
import sys
import textwrap
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Annotated, Any

import typer
from rich import box
from rich.console import Console
from rich.progress import Progress, TimeElapsedColumn
from rich.table import Table
from rich.text import Text

from wm_gym import _checks as check
from wm_gym._files import to_json
from wm_gym._specs import parse_pairs

POLICY_HELP = "optimal, threshold:3, threshold:3,beta=0.05, zoo:ppo, a policy file or an SB3 .zip."
ANY_POLICY_HELP = f"{POLICY_HELP} On the pendulum, also swing-up or swing-up:0.53."
OF_A_GUARD = ("delay", "sensors")  # keywords

_QUIET = {
    "threshold": ("threshold", ".2f"),
    "MTBFA": ("mtbfa", ",.0f"),
    "scene misses": ("scene_miss_rate", ".3f"),
    "cost": ("cost", ".3f"),
    "objective": ("objective", ".3f"),
}
_ATTACKED = {
    "control loss": ("control_loss", ".3f"),
    "mean delay": ("mean_delay", ".0f"),
    "missed": ("missed", ".1%"),
    "harm": ("harm", ".0f"),
    "right node": ("right_node", ".1%"),
    "after a\nquiet run": ("late_mean_delay", ".0f"),
}

Seed = Annotated[int, typer.Option(min=0, max=2**32 - 1, help="Seed of all random draws.")]
Json = Annotated[bool, typer.Option("--json", help="Put only JSON on standard output.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace existing results.")]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="A Dask cluster; default the local cores.")
]
Steps = Annotated[int | None, typer.Option(help="Training steps; default the recipe's.")]
Set = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="An environment keyword; repeatable."),
]
Env = Annotated[
    str | None,
    typer.Option(metavar="ID", help="The task, as an environment's id, such as WatermarkTank-v0."),
]
Truth = Annotated[
    list[str] | None,
    typer.Option(
        metavar="KEY=VALUE",
        help="A keyword in which the real plant is not the model, or mdp=FILE; repeatable.",
    ),
]
OwnDetector = Annotated[
    str | None, typer.Option(help="By default the policy's own, or else the task's countdown.")
]
Wrap = Annotated[
    str | None,
    typer.Option(metavar="FILE.py:FUNCTION", help="Wraps an environment as in training."),
]


def keywords(
    pairs: list[str] | None,
    env: str | None,
    *more: str,
    truth: list[str] | None = None,
    **flags: Any,
) -> dict[str, Any]:
    """The keywords of `--set` and of other flags. Their names are a task's, or among `more`."""
    from wm_gym.model.plants import PLANTS
    from wm_gym.tasks import TASK_KEYWORDS, is_guarded

    given = parse_pairs(pairs or [])
    # A named plant's own may be for the plant of `mdp`, of the id, or that a policy remembers.
    of_plants = [key for kind in PLANTS.values() for key in kind.parameters() if key in given]
    if not is_guarded(env):
        check.keywords("the environment", given, (*TASK_KEYWORDS, *of_plants, *more))
    if truth and "truth" in given:
        warnings.warn("--truth replaces the truth of --set", stacklevel=1)
    flags |= {"env": env, "truth": parse_pairs(truth) if truth else None}
    return given | {name: value for name, value in flags.items() if value is not None}


def wrap_function(spec: str | None) -> Any:
    """The function that `FILE.py:FUNCTION` or `MODULE:FUNCTION` names."""
    if spec is None:
        return None
    home, _, name = spec.rpartition(":")
    if not (home and name.isidentifier()):
        raise ValueError(f"--wrap takes FILE.py:FUNCTION or MODULE:FUNCTION; got {spec!r}")
    is_file = home.endswith(".py")
    sys.path.append(str(Path(home).resolve().parent if is_file else Path.cwd()))
    names = runpy.run_path(home) if is_file else vars(importlib.import_module(home))
    if not callable(names.get(name)):
        raise ValueError(f"{home} has no function {name!r}")
    return names[name]


@contextlib.contextmanager
def progress_bar(title: str) -> Iterator[Callable[[float], None]]:
    """A bar on standard error, and the function that moves it to a share from 0 to 1."""
    columns = (*Progress.get_default_columns(), TimeElapsedColumn())
    bar = Progress(*columns, console=Console(stderr=True), redirect_stdout=False)
    task = bar.add_task(title, total=1.0)

    def move(share: float) -> None:
        bar.start()  # only now, so that bad input shows no empty bar
        bar.update(task, completed=share)

    try:
        yield move
        if bar.live.is_started:
            move(1.0)
    finally:
        if bar.live.is_started:
            bar.stop()


def print_json(value: Any) -> None:
    """Strict JSON on standard output."""
    sys.stdout.write(to_json(value))


def print_json_line(value: Any) -> None:
    """The same on one line, and at once."""
    print(json.dumps(json.loads(to_json(value))), flush=True)


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]], labels: int = 1) -> None:
    """A table whose first `labels` columns are names. No cell is read as markup or cut short."""
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True)
    for k, title in enumerate(header):
        table.add_column(title, justify="left" if k < labels else "right", overflow="fold")
    for row in rows:
        table.add_row(*map(Text, row))
    Console(width=None if sys.stdout.isatty() else 1000).print(table)


def print_values(values: dict[str, Any]) -> None:
    """Named results, one to a line."""
    width = max(map(len, values))
    for key, value in values.items():
        print(f"{key.replace('_', ' '):{width}}  {shown(value)}")


def shown(value: Any) -> str:
    """A result as text."""
    if isinstance(value, list):
        return " to ".join(map(shown, value))
    if value is None:
        return "-"
    if not isinstance(value, float):
        return str(value)
    if abs(value) < 100:
        return f"{value:.6f}"
    if abs(value) < 1e7:
        return f"{value:,.1f}"
    return f"{value:.3g}"


def print_benchmark(rows: list[dict[str, Any]], worst: Sequence[dict[str, Any]] = ()) -> None:
    """For each detector, a table of the figures with no attack, then one for each attacker."""
    from wm_gym.evaluation.running.rows import coverage_of, estimate, notes_of

    def table(
        title: str, columns: dict[str, tuple[str, str]], detector: str, attacker: str
    ) -> None:
        print(f"\n{title}")
        columns = {name: column for name, column in columns.items() if column[0] in rows[0]}
        print_table(
            ["policy", *columns],
            (
                [row["policy"], *(stacked(estimate(row, key), f) for key, f in columns.values())]
                for row in rows
                if (row["detector"], row["attacker"]) == (detector, attacker)
            ),
        )

    attackers = list(dict.fromkeys(row["attacker"] for row in rows))
    for detector in dict.fromkeys(row["detector"] for row in rows):
        table(f"detector {detector}, no attack", _QUIET, detector, attackers[0])
        for attacker in attackers:
            table(f"detector {detector}, attacker {attacker}", _ATTACKED, detector, attacker)
    if len(rows) > len(worst) > 0:
        cases = {
            "blind_delay": "longest delay, blind",
            "delay": "longest delay",
            "harm": "most harm",
        }
        print("\nworst cases over the attackers")
        print_table(
            ["policy", "detector", *cases.values()],
            (
                [row["policy"], row["detector"], *(_worst_case(row, key) for key in cases)]
                for row in worst
            ),
            labels=2,
        )
    quiet_runs = " or ".join(f"{n:,}" for n in sorted({row["quiet_runs"] for row in rows} - {0}))
    sampled = f"; if simulated, from {quiet_runs} quiet runs" * bool(quiet_runs)
    footer = (
        f"Each delay is from {rows[0]['runs']:,} attacks, cut at {rows[0]['horizon']:,} steps "
        f"(these count as missed, and in the mean). {' '.join(coverage_of(rows))} The MTBFA is the "
        f"mean time between false alarms{sampled}. Harm is the cost above the optimum until the "
        f"alarm. The plant is {rows[0]['plant']}."
    )
    print_paragraphs(footer, *notes_of(rows))


def print_paragraphs(*texts: str) -> None:
    print("", *(textwrap.fill(text, 80) for text in texts), sep="\n")


def stacked(estimate: Any, spec: str) -> str:
    """An estimate, with its interval on a second line."""
    between = " to " if estimate.high < 0 else "-"
    return format(estimate, spec).replace(" [", "\n").replace(", ", between).rstrip("]")


def _worst_case(row: dict[str, Any], key: str) -> str:
    from wm_gym.evaluation.running.rows import estimate, worst_key

    if key not in row:
        return "-"
    key = worst_key(row, key)
    return f"{row[f'{key}_attacker']}: {stacked(estimate(row, key), '.0f')}"
