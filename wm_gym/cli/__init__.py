"""The `wm-gym` command. Each subcommand is a thin call of a public function."""

import sys
from collections.abc import Sequence
from typing import Annotated

import typer

from wm_gym import __version__
from wm_gym.cli import evaluate, exact, learn, logs

app = typer.Typer(
    help="Dynamic watermarking for finite MDPs: train, analyse and benchmark policies.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (
    learn.demo,
    learn.train,
    evaluate.benchmark,
    exact.analyze,
    evaluate.reproduce,
    exact.design,
    evaluate.calibrate,
    logs.fit,
    logs.monitor,
):
    app.command()(command)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(__version__)
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Print it.")
    ] = False,
) -> None:
    pass


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command. Bad input ends it with one line on standard error, and the status 2."""
    try:
        app(arguments, prog_name="wm-gym")
    except (ValueError, OSError, ImportError) as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)
