"""The look of the project's pictures."""

import io
import warnings
from pathlib import Path
from typing import Any

from matplotlib import rc_context, ticker
from matplotlib.figure import Figure

from wm_gym import _checks as check
from wm_gym._files import PathLike, atomic, check_free


def panels(
    rows: int, columns: int, size: tuple[float, float], **options: Any
) -> tuple[Figure, Any]:
    """A figure that needs no window, and its axes as a flat array."""
    figure = Figure(figsize=size, layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **options).ravel()
    for axis in axes:
        axis.spines[["top", "right"]].set_visible(False)
        axis.grid(alpha=0.2)
        axis.set_axisbelow(True)
    return figure, axes


def plain_log_ticks(axis: Any) -> None:
    """Ticks at 1, 2 and 5 of each decade, as plain numbers."""
    axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    axis.set_major_formatter("{x:,g}")
    axis.set_minor_formatter(ticker.NullFormatter())


def literal(text: str) -> str:
    """A user's text, which matplotlib must not read as mathematics or as a hidden label."""
    text = text.encode(errors="backslashreplace").decode()  # a file's name need not be Unicode
    return text.replace("$", r"\$").replace("_", "\N{ZERO WIDTH SPACE}_", text.startswith("_"))


def as_svg(figure: Figure) -> bytes:
    """A browser sets its text, in any script. With the salt, equal figures give equal bytes."""
    data = io.BytesIO()
    settings: Any = {"svg.fonttype": "none", "svg.hashsalt": "wm-gym"}
    with rc_context(settings), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(data, format="svg", metadata={"Date": None, "Creator": None})
    return data.getvalue()


def check_picture(path: PathLike | None, *, overwrite: bool) -> None:
    """Fail now, before long work, if the picture could not be saved."""
    check_free(path, overwrite=overwrite)
    if path is not None:
        check.one_of(
            "picture format", Path(path).suffix[1:].lower() or "png", ("png", "svg", "pdf", "jpg")
        )


def save(figure: Figure, path: PathLike, *, overwrite: bool = False) -> None:
    """Write a picture atomically, in the format of its suffix."""
    with atomic(path, overwrite=overwrite) as scratch:
        figure.savefig(scratch, dpi=120, format=scratch.suffix[1:] or "png")
