"""The `wm-gym` command. Each subcommand is a thin call of a public function."""

import io
import re
import sys
import warnings
from collections.abc import Sequence
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from wm_gym._defaults import __version__
from wm_gym.cli import common, design, evaluate, learn, logs, rank

_BAD_INPUT = (ValueError, OSError, ImportError)


class _Command(TyperCommand):
    """Errors as JSON too; and help without the braces and the Python types of newer Typer."""

    def invoke(self, ctx: Any) -> Any:
        try:
            return super().invoke(ctx)
        except (*_BAD_INPUT, KeyboardInterrupt) as error:
            message = {"error": str(error) or type(error).__name__}
            if ctx.params.get("json_lines"):
                common.print_json_line({"event": "error"} | message)
            elif ctx.params.get("as_json"):
                common.print_json(vars(error).get("result", {}) | message)
            raise

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        return [re.sub("[{}]", "", piece) for piece in super().collect_usage_pieces(ctx)]

    def get_help(self, ctx: Any) -> str:
        typed = r"(?m)(?<=^  )([A-Z]+) <\S+>"
        return re.sub(typed, lambda found: found[1].ljust(len(found[0])), super().get_help(ctx))


app = typer.Typer(
    help="Dynamic watermarking for finite MDPs: train, analyse and benchmark policies.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (
    learn.train,
    rank.rank,
    rank.leaderboard,
    evaluate.benchmark,
    evaluate.exploit,
    evaluate.analyze,
    evaluate.reproduce,
    design.design,
    evaluate.calibrate,
    evaluate.film,
    logs.fit,
    logs.monitor,
):
    app.command(cls=_Command)(command)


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
    for stream in (sys.stdout, sys.stderr):  # a name that the console lacks must not lose a result
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            warnings.filterwarnings("default", category=UserWarning, module="wm_gym")
            app(arguments, prog_name="wm-gym")
    except _BAD_INPUT as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)


def _show_warning(message: Warning | str, *where: Any, **more: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)
