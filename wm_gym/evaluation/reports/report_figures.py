"""The pictures in a suite's report."""

import itertools
import math
from collections.abc import Collection, Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from wm_gym import _palette as palette
from wm_gym.evaluation.reports import style
from wm_gym.evaluation.running.intervals import Estimate, Row, estimate, is_finite

_LONGEST_LABEL = 55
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


def _legend(figure: Figure, looks: Iterable[dict[str, Any]]) -> None:
    """Bare markers, since error bars and lines would change their shapes."""
    if handles := [Line2D([], [], ls="", ms=7, **look) for look in looks]:
        figure.legend(handles=handles, loc="outside right center", frameon=False)


def watermarks(result: dict[str, Any]) -> Figure:
    """A panel for each policy that has a table."""
    tables = {
        name: each["evidence"] for name, each in result["policies"].items() if "evidence" in each
    }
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


def learning_curves(result: dict[str, Any]) -> Figure:
    """The curves that `train` left in the policy files."""
    curves = {name: each["curve"] for name, each in result["policies"].items() if "curve" in each}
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


def standings(section: Row, headlines: Sequence[Estimate], marked: Collection[int]) -> Figure:
    """Each row's figure with its interval, and a tick for each of its seeds."""
    rows = section["rows"]
    figure, (axis,) = style.panels(1, 1, (9, 0.9 + 0.3 * len(rows)))
    across = axis.get_yaxis_transform()  # from 0 at the left edge to 1 at the right
    drawn = []
    for place, row in enumerate(rows):
        value, low, high = headlines[place]
        if is_finite(value):
            colour = palette.ORANGE if place in marked else palette.BLUE
            seeds = [each for each in row.get("by_seed", ()) if is_finite(each)]
            axis.hlines(place, low, high, color=colour, alpha=0.35, linewidth=5)
            axis.plot(seeds, [place] * len(seeds), "|", color=colour, markersize=11)
            axis.plot(value, place, "o", color=colour)
            drawn += [value, *seeds]
        else:
            axis.text(0.99, place, "infinite", ha="right", va="center", transform=across)
    if section["optimum"] is not None:
        axis.axvline(section["optimum"], color=palette.GREY, linestyle="--", linewidth=1)
    if drawn and max(drawn) > 5 * min(drawn) > 0:
        axis.set_xscale("log")
        style.plain_log_ticks(axis.xaxis)
    labels = [row["policy"] for row in rows]
    labels = [f"...{x[-_LONGEST_LABEL:]}" if len(x) > _LONGEST_LABEL else x for x in labels]
    axis.set_yticks(np.arange(len(rows)), map(style.literal, labels))
    axis.set_ylim(len(rows) - 0.5, -0.5)
    axis.set_xlabel(f"{'total' if 'total' in rows[0] else 'overhead'} (lower is better)")
    return figure
