"""The pictures in a suite's report."""

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.text import Text
from matplotlib.transforms import Bbox

from wm_gym import _palette as palette
from wm_gym.evaluation.reports import style
from wm_gym.evaluation.running.rows import estimate, is_finite

_MARKER_PIXELS = 7
_LINE = {"arrowstyle": "-", "color": palette.GREY, "lw": 0.5, "shrinkA": 0, "shrinkB": 4}
_OFFSETS = [(side * 9, up) for up in (0, 12, -12, 24, -24, 36, -36) for side in (1, -1)]  # points
_CURVES = {
    "gap": "gap to the exact optimum",
    "control_loss": "control loss",
    "delay": "mean delay, 64 attacks",
    "score": "score, where it is finite",
}


def cost_against_delay(result: dict[str, Any]) -> Figure:
    """A panel for each detector, against the first attacker."""
    detectors = list(result["detectors"])
    looks = _looks(result)
    figure, axes = style.panels(1, len(detectors), (3.5 + 2.4 * len(detectors), 4), sharey=True)
    attacker = result["rows"][0]["attacker"]
    for axis, detector in zip(axes, detectors, strict=True):
        rows = [r for r in result["rows"] if (r["detector"], r["attacker"]) == (detector, attacker)]
        front: list[tuple[float, float]] = []
        for row in sorted(rows, key=lambda each: each["control_loss"]):
            if row["missed"] < 0.5 and (not front or row["mean_delay"] < front[-1][1]):
                front.append((row["control_loss"], row["mean_delay"]))
        axis.plot(*np.reshape(front, (-1, 2)).T, color=palette.GREY, lw=1, alpha=0.6)
        for row in rows:
            loss, delay = estimate(row, "control_loss"), estimate(row, "mean_delay")
            across, up = (
                abs(np.nan_to_num(each.high - each.value, posinf=0)) for each in (loss, delay)
            )
            axis.errorbar(loss.value, delay.value, up, across, ls="", ms=7, **looks[row["policy"]])
            if row["missed"] >= 0.5 and row is max(rows, key=lambda each: each["missed"]):
                text = f"{row['missed']:.0%} missed"
                axis.annotate(
                    text, (loss.value, delay.value), (8, -3), textcoords="offset points", fontsize=9
                )
        axis.set(title=style.literal(detector), xlabel="control loss", yscale="log")
        style.plain_log_ticks(axis.yaxis)
    axes[0].set(ylabel="mean delay")
    _legend(figure, looks.values())
    return figure


def scores(result: dict[str, Any]) -> Figure:
    """Each ranked line's loss against the worst attacker's delay, over lines of equal score."""
    figure, (axis,) = style.panels(1, 1, (9, 4.4))
    lines = [line for line in result["ranking"] if is_finite(line.get("score"))]
    looks = _looks(result)
    points = [(line["control_loss"], line["late_worst_delay"]) for line in lines]
    for line, point in zip(lines, points, strict=True):
        axis.plot(*point, ls="", ms=8, **looks[line["policy"]])
    axis.set(xlabel="control loss", ylabel="delay of the worst attacker", xlim=0, ylim=0)
    axis.set(title="Lower left is better. Along a dashed line the score is equal")
    axis.set(xlim=(0, 1.1 * axis.get_xlim()[1]), ylim=(0, 1.1 * axis.get_ylim()[1]))
    for score in np.linspace(0, 1.3 * max((x["score"] for x in lines), default=1), 8)[1:]:
        axis.plot([0, score], [1000 * score, 0], "--", color=palette.GREY, lw=0.6, alpha=0.5)
    names = [style.literal(f"{line['policy']} with {line['detector']}") for line in lines]
    _label_points(figure, axis, points, names)
    return figure


def _legend(figure: Figure, looks: Iterable[dict[str, Any]]) -> None:
    """Bare markers, since error bars and lines would change their shapes."""
    if handles := [Line2D([], [], ls="", ms=7, **look) for look in looks]:
        figure.legend(handles=handles, loc="outside right center", frameon=False)


def watermarks(result: dict[str, Any]) -> Figure | None:
    """A panel for each policy that has a table."""
    tables = {
        name: each["evidence"] for name, each in result["policies"].items() if "evidence" in each
    }
    if not tables:
        return None
    shape = result["state_shape"]
    columns = min(4, len(tables))
    lines = math.ceil(len(tables) / columns)
    figure, axes = style.panels(
        lines, columns, (max(7, 3.1 * columns), 0.6 + 2.1 * lines), sharey=True
    )
    parts = ["asleep", "active"] if len(shape) == 2 else ["evidence"]
    legend = {}
    for axis, (name, levels) in zip(axes, tables.items(), strict=False):
        for level, line, suffix in zip(levels, ("-", ":"), ("", ", most suspicious"), strict=False):
            values = np.array(level, dtype=float).reshape(-1, shape[-1])
            for row, part, colour in zip(values, parts, palette.COLOURS, strict=False):
                (legend[part + suffix],) = axis.plot(row, line, color=colour, marker=".", ms=4)
        axis.set(title=style.literal(name), xlabel="reported queue" if len(shape) == 2 else "state")
        axis.xaxis.get_major_locator().set_params(integer=True)
    for axis in axes[len(tables) :]:
        axis.remove()
    figure.supylabel("evidence", fontsize=10)
    figure.legend(
        legend.values(), legend.keys(), loc="outside upper center", ncols=4, frameon=False
    )
    return figure


def learning_curves(result: dict[str, Any]) -> Figure | None:
    """The curves that `train` left in the policy files."""
    curves = {name: each["curve"] for name, each in result["policies"].items() if "curve" in each}
    if not curves:
        return None
    figure, axes = style.panels(1, len(_CURVES), (12.5, 3.4))
    looks = _looks(result)
    legend: dict[str, Any] = {}
    for axis, (key, title) in zip(axes, _CURVES.items(), strict=True):
        for name, curve in curves.items():
            steps, values = curve.get("steps", []), curve.get(key, [])
            if len(values) == len(steps) > 0:
                points = np.array(steps) / 1e6, np.maximum(np.array(values, dtype=float), 1e-3)
                axis.plot(*points, ms=4, lw=1.2, **legend.setdefault(name, looks[name]))
        axis.set(title=title, xlabel="million steps", yscale="log")
        axis.yaxis.set_major_formatter("{x:g}")
    _legend(figure, legend.values())
    return figure


def _looks(result: dict[str, Any]) -> dict[str, dict[str, str]]:
    """Each policy's colour, marker and label, the same in every picture."""
    pairs = zip(itertools.cycle(palette.COLOURS), itertools.cycle("osD^vP*Xh<>"))
    return {
        name: {"color": colour, "marker": marker, "label": style.literal(name)}
        for name, (colour, marker) in zip(result["policies"], pairs, strict=False)
    }


@style.any_script()
def _label_points(
    figure: Figure, axis: Axes, points: Sequence[tuple[float, float]], names: Sequence[str]
) -> None:
    """Put each name at the nearest free place, with a line to its point. Set the limits first."""
    renderer = FigureCanvasAgg(figure).get_renderer()
    figure.draw(renderer)  # which settles the layout
    pixels = [axis.transData.transform(point) for point in points]
    taken = [Bbox([pixel, pixel]).padded(_MARKER_PIXELS) for pixel in pixels]
    for point, name in zip(points, names, strict=True):
        label = axis.annotate(
            name, point, (0, 0), textcoords="offset points", va="center", size=9, arrowprops=_LINE
        )
        label.set_in_layout(False)
        for across, up in [*_OFFSETS, _OFFSETS[0]]:  # back to the nearest, if none is free
            label.set_position((across, up))
            label.set_horizontalalignment("left" if across > 0 else "right")
            label.update_positions(renderer)
            box = Text.get_window_extent(label, renderer)  # without its line
            inside = axis.bbox.contains(*box.min) and axis.bbox.contains(*box.max)
            if inside and not box.count_overlaps(taken):
                break
        taken.append(box)
