"""The paper's six panels."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from wm_gym import _palette as palette
from wm_gym.evaluation.reports import style


def draw(result: dict[str, Any], traces: dict[str, tuple[np.ndarray, int | None]]) -> Figure:
    """The figure for the result of `reproduce`, and its traces with their attacks' starts."""
    figure, (costs, losses, delays, *scores) = style.panels(2, 3, (12.5, 7))
    levels, rows = result["levels"], result["betas"]
    best = levels[result["best_level"] - 1]

    x = [row["level"] for row in levels]
    costs.plot(x, [row["average_cost"] for row in levels], "o-", color=palette.BLUE)
    costs.plot(best["level"], best["average_cost"], "o", ms=13, mfc="none", color=palette.BLUE)
    costs.set(title="(a) Cost by threshold", xlabel="threshold l", xticks=x)
    costs.set_ylabel("average cost", color=palette.BLUE)
    twin = costs.twinx()
    twin.plot(x, [row["discounted_cost"] for row in levels], "s--", color=palette.ORANGE)
    twin.set_ylabel("discounted cost, α = 0.5", color=palette.ORANGE)  # noqa: RUF001
    twin.spines["top"].set_visible(False)

    betas = np.array([row["beta"] for row in rows])
    for key, marker, colour in (
        ("discounted_cost", "s", palette.ORANGE),
        ("average_cost", "o", palette.BLUE),
    ):
        rise = [row[key] - best[key] for row in rows]
        losses.plot(betas, rise, marker, color=colour, label=key.replace("_", " "), zorder=3)
    line = np.array([0, betas.max(initial=0)])
    losses.plot(line, line * result["full_slope"], color=palette.GREY, label="tangent, in full")
    losses.plot(
        line, line * result["printed_slope"], ":", color=palette.RED, label="tangent, as printed"
    )
    losses.set(title="(b) Control loss", xlabel="β", ylabel="cost above β = 0")
    losses.legend(frameon=False)

    keys = ("whislo", "q1", "med", "q3", "whishi")
    boxes = [
        dict(zip(keys, row["delay_percentiles_5_25_50_75_95"], strict=True))
        | {"mean": row["mean_delay"], "label": f"{row['beta']:g}"}
        for row in rows
    ]
    mean = {"marker": "o", "mfc": palette.BLUE, "mec": "none"}
    delays.bxp(boxes, showfliers=False, showmeans=True, meanprops=mean)
    for k, row in enumerate(rows, start=1):
        if row["missed"] >= 0.005:
            text = f"{row['missed']:.0%}\ncut off"
            delays.annotate(
                text, (k, row["mean_delay"]), (0, -48), textcoords="offset points", ha="center"
            )
    delays.set(title=f"(c) Delay, {result['runs']:,} runs each", yscale="log")
    delays.set(xlabel="β", ylabel="steps (whiskers 5-95%, dot: mean)")

    for axis, letter, (title, (trace, onset)) in zip(scores, "def", traces.items(), strict=True):
        axis.plot(trace, color=palette.BLUE, lw=0.7)
        axis.axhline(result["threshold"], color=palette.RED, ls="--", label="threshold")
        if onset is not None:
            axis.axvspan(onset, len(trace), color=palette.RED, alpha=0.08, label="attack")
        axis.set(title=f"({letter}) CUSUM: {title}", xlabel="step", ylabel="statistic")
        axis.set(xlim=(0, len(trace)), ylim=(0, 1.25 * axis.get_ylim()[1]))
        axis.legend(frameon=False, loc="upper left", ncols=2)
    return figure
