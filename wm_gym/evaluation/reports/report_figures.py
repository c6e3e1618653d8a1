"""The pictures in a suite's report."""

import itertools
import math
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from wm_gym.evaluation.reports import style
from wm_gym.evaluation.running.benchmarking import estimate

_CURVES = {
    "gap": "gap to the exact optimum",
    "control_loss": "control loss",
    "delay": "mean delay, 64 attacks",
}


def cost_against_delay(result: dict[str, Any]) -> Figure:
    """A panel for each detector, against the first attacker."""
    detectors, looks = list(result["detectors"]), _looks(result)
    figure, axes = style.panels(1, len(detectors), (3.5 + 2.4 * len(detectors), 4), sharey=True)
    attacker = result["rows"][0]["attacker"]
    for axis, detector in zip(axes, detectors, strict=True):
        rows = [r for r in result["rows"] if (r["detector"], r["attacker"]) == (detector, attacker)]
        front: list[tuple[float, float]] = []
        for row in sorted(rows, key=lambda each: each["control_loss"]):
            if row["missed"] < 0.5 and (not front or row["mean_delay"] < front[-1][1]):
                front.append((row["control_loss"], row["mean_delay"]))
        axis.plot(*np.reshape(front, (-1, 2)).T, color=style.GREY, lw=1, alpha=0.6)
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
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    return figure


def watermarks(result: dict[str, Any]) -> Figure | None:
    """A panel for each policy that has a table."""
    tables = {
        name: each["evidence"] for name, each in result["policies"].items() if "evidence" in each
    }
    if not tables:
        return None
    columns, shape = min(4, len(tables)), result["state_shape"]
    lines = math.ceil(len(tables) / columns)
    figure, axes = style.panels(
        lines, columns, (max(7, 3.1 * columns), 0.6 + 2.1 * lines), sharey=True
    )
    parts = ["asleep", "active"] if len(shape) == 2 else ["evidence"]
    legend = {}
    for axis, (name, levels) in zip(axes, tables.items(), strict=False):
        for level, line, suffix in zip(levels, ("-", ":"), ("", ", most suspicious"), strict=False):
            values = np.array(level, dtype=float).reshape(-1, shape[-1])
            for row, part, colour in zip(values, parts, style.COLOURS, strict=False):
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
    looks, legend = _looks(result), {}
    for axis, (key, title) in zip(axes, _CURVES.items(), strict=True):
        for name, curve in curves.items():
            steps, values = curve.get("steps", []), curve.get(key, [])
            if len(values) == len(steps) > 0:
                points = np.array(steps) / 1e6, np.maximum(np.array(values, dtype=float), 1e-3)
                (legend[name],) = axis.plot(*points, ms=3, lw=1.2, **looks[name])
        axis.set(title=title, xlabel="million steps", yscale="log")
        axis.yaxis.set_major_formatter("{x:g}")
    figure.legend(handles=list(legend.values()), loc="outside right center", frameon=False)
    return figure


def _looks(result: dict[str, Any]) -> dict[str, dict[str, str]]:
    """Each policy's colour, marker and label, the same in every picture."""
    pairs = zip(itertools.cycle(style.COLOURS), itertools.cycle("osD^vP*Xh<>"))
    return {
        name: {"color": colour, "marker": marker, "label": style.literal(name)}
        for name, (colour, marker) in zip(result["policies"], pairs, strict=False)
    }
