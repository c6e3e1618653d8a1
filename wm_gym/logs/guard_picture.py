"""A picture of a guard's log."""

import csv
import math
from typing import Any

import numpy as np

from wm_gym import _palette as palette
from wm_gym._files import PathLike

_MOST_PANELS = 6  # of readings


def draw_guard_log(
    log: PathLike, path: PathLike | None = None, *, last: int | None = None, overwrite: bool = False
) -> Any:
    """The readings, the watermark, the balances and the alarms in the `log` of a `Guard`.

    Args:
        log: the CSV file.
        path: where to save the picture, if anywhere.
        last: draw only so many steps, from the end.
        overwrite: replace that picture.

    Returns:
        A Matplotlib figure.
    """
    from wm_gym.evaluation.reports import style  # matplotlib loads only for a picture

    style.check_picture(path, overwrite=overwrite)
    with open(log, newline="", encoding="utf-8-sig") as file:
        rows = [row for row in csv.DictReader(file) if None not in row.values()]
    columns = {
        kind: [title for title in (rows or [{}])[0] if str(title).partition("_")[0] == kind]
        for kind in ("reading", "wanted", "action", "balance")
    }
    if not all(columns.values()):
        raise ValueError(f"{log} is not the log of a Guard, or has no step")
    rows = [row for row in rows if row[columns["action"][0]]][-(last or 0) :]
    steps = [_number(row["step"]) for row in rows]
    count = min(len(columns["reading"]), _MOST_PANELS)
    figure, axes = style.panels(count + 2, 1, (9, 1.8 * count + 4), sharex=True)
    *_, marks, balances = axes
    for k, titles in enumerate(zip(columns["reading"], columns["balance"], strict=True)):
        for axis, title in zip((axes[k % count], balances), titles, strict=True):
            values = [_number(row[title]) for row in rows]
            axis.plot(steps, values, f"C{k}", lw=1, label=_label(title))
    for wanted, action in zip(columns["wanted"], columns["action"], strict=True):
        values = [_watermark(row[wanted], row[action]) for row in rows]
        marks.plot(steps, values, lw=0.8, drawstyle="steps-post", label=_label(action))
    alarms = [step for step, row in zip(steps, rows, strict=True) if "ALARM:" in row["event"]]
    unguarded = [not all(row[title] for title in columns["balance"]) for row in rows]
    for axis, name in zip(axes, [*["reading"] * count, "watermark", "balance"], strict=True):
        if axis.lines[0].get_label().strip():
            axis.legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
        axis.set_ylabel(name)
        upright = {"transform": axis.get_xaxis_transform()}
        axis.vlines(alarms, 0, 1, palette.RED, "--", **upright)
        axis.fill_between(steps, 0, 1, unguarded, color=palette.GREY, alpha=0.15, lw=0, **upright)
    balances.set(xlabel="step (dashed: an alarm; grey: not guarded)", ylim=0)
    if path is not None:
        style.save(figure, path, overwrite=overwrite)
    return figure


def _label(title: str) -> str:
    return " " + title.partition("_")[2].replace("$", r"\$")


def _number(cell: str) -> float:
    try:
        return float(cell)
    except ValueError:
        return math.nan


def _watermark(wanted: str, action: str) -> float:
    """Of named choices, 1 where another one was applied."""
    difference = _number(action) - _number(wanted)
    return float(action != wanted) if np.isnan(difference) else difference
