"""Options and output that the subcommands share."""

import importlib
import json
import runpy
import sys
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from wm_gym import _checks as check
from wm_gym._blocks import Table
from wm_gym._files import to_json
from wm_gym._specs import parse_pairs

POLICY_HELP = "optimal, threshold:3, threshold:3,beta=0.05, zoo:ppo, a policy file or an SB3 .zip."
ANY_POLICY_HELP = (
    f"{POLICY_HELP} A function is FILE.py:FUNCTION. On the pendulum: swing-up or swing-up:0.53."
)
OF_A_GUARD = ("delay", "sensors", "checks")  # keywords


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
    typer.Option(
        metavar="ID",
        help="The task: an id, such as WatermarkTank-v0; or FILE.py:FUNCTION, which makes a "
        "guarded environment.",
    ),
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
    typer.Option(metavar="FILE.py:FUNCTION", help="Wraps an environment as in training; or none."),
]
Normalizer = Annotated[
    str | None,
    typer.Option(metavar="FILE", help="A model's VecNormalize, if not on record; or none."),
]
AnyPolicy = Annotated[str, typer.Argument(metavar="POLICY", help=ANY_POLICY_HELP)]
Policy = Annotated[str, typer.Argument(metavar="POLICY", help=POLICY_HELP)]


def keywords(
    pairs: list[str] | None,
    env: Any,
    *more: str,
    truth: list[str] | None = None,
    **flags: Any,
) -> dict[str, Any]:
    """The keywords of `--set` and of other flags. Their names are a task's, or among `more`."""
    from wm_gym.ids import TASK_KEYWORDS, is_guarded
    from wm_gym.model.plants import PLANTS

    given, env = parse_pairs(pairs or []), env and _or_function(env)
    # A named plant's own may be for the plant of `mdp`, of the id, or that a policy remembers.
    of_plants = [key for kind in PLANTS.values() for key in kind.parameters() if key in given]
    if not is_guarded(env):
        check.keywords("the environment", given, (*TASK_KEYWORDS, *of_plants, *more))
    if truth and "truth" in given:
        warnings.warn("--truth replaces the truth of --set", stacklevel=1)
    flags |= {"env": env, "truth": parse_pairs(truth) if truth else None}
    return given | {name: value for name, value in flags.items() if value is not None}


def agent(spec: str, normalizer: str | None, **stated: Any) -> Any:
    """A POLICY, with what other options say of it."""
    from wm_gym.agents.agent import Agent

    return Agent(
        _or_function(spec), normalizer=False if normalizer == "none" else normalizer, **stated
    )


def attacker(spec: str) -> Any:
    """A name as it is; or what the function or the class of `FILE.py:NAME` makes."""
    found = _or_function(spec)
    return found() if callable(found) else found


def _or_function(spec: str) -> Any:
    return wrap_function(spec) if spec.rpartition(":")[0].endswith(".py") else spec


def wrap_function(spec: str | None) -> Any:
    """The function that `FILE.py:FUNCTION` or `MODULE:FUNCTION` names."""
    if spec is None:
        return None
    if spec == "none":
        return lambda env: env
    home, _, name = spec.rpartition(":")
    if not (home and name.isidentifier()):
        raise ValueError(
            f"a function, as for --wrap, is FILE.py:FUNCTION or MODULE:FUNCTION; got {spec!r}"
        )
    is_file = home.endswith(".py")
    sys.path.append(str(Path(home).resolve().parent if is_file else Path.cwd()))
    names = runpy.run_path(home) if is_file else vars(importlib.import_module(home))
    if not callable(names.get(name)):
        raise ValueError(f"{home} has no function {name!r}")
    return names[name]


def print_json(value: Any) -> None:
    """Strict JSON on standard output."""
    sys.stdout.write(to_json(value))


def print_json_line(value: Any) -> None:
    """The same on one line, and at once."""
    print(json.dumps(json.loads(to_json(value))), flush=True)


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]], labels: int = 1) -> None:
    """A table whose first `labels` columns are names."""
    print(Table(header, list(rows), labels).text())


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


def print_report(result: dict[str, Any], out: Path | None, as_json: bool) -> None:
    """A suite's."""
    from wm_gym.evaluation.reports.files import report_text

    if as_json:
        print_json(result.get("sections") or result["rows"])
        return
    print(report_text(result))
    if out is not None:
        print(f"\nThe report is {out / 'report.html'}, and all figures are beside it.")
