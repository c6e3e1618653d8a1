"""A picture of a few benchmarked policies, side by side."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure

from wm_gym.evaluation.reports import style
from wm_gym.evaluation.running.rows import Row, estimate
from wm_gym.model.policy import Policy
from wm_gym.model.sensing import Mode, SensingNode
from wm_gym.theory.costs import occupancy


def comparison_figure(
    rows: Sequence[Row], policies: Mapping[str, Policy], node: SensingNode
) -> Figure:
    """Control loss, delay, and the chance of performance mode by queue, for one row per policy."""
    figure, (loss, delay, modes) = style.panels(1, 3, (11, 3.3), width_ratios=[1, 1, 1.25])
    names = [style.literal(row["policy"]) for row in rows]
    colours = [style.GREY, style.ORANGE, style.BLUE, *style.COLOURS[2:]][: len(rows)]

    bars = loss.barh(names, [row["control_loss"] for row in rows], color=colours)
    loss.bar_label(bars, fmt="%.3f", padding=3)
    loss.set(title="Control loss", xlabel="cost per step above the optimum")

    found = [row for row in rows if row["missed"] < 0.5]
    longest = max((row["mean_delay_interval"][1] for row in found), default=1.0)
    for k, row in enumerate(rows):
        mean = estimate(row, "mean_delay")
        if row in found:
            delay.barh(k, mean.value, xerr=mean.high - mean.value, color=colours[k])
            delay.text(mean.high + 0.02 * longest, k, f"{mean:.0f}", va="center")
        else:
            text = f"{row['missed']:.0%} not found in {row['horizon']:,} steps"
            delay.text(0.02 * longest, k, text, va="center")
    first = rows[0]
    delay.set(
        title=style.literal(f"Delay of {first['attacker']} under the {first['detector']} detector"),
        yticks=[],
    )
    delay.set(xlabel=f"forged reports until the alarm ({first['runs']:,} attacks)")
    for axis in (loss, delay):
        axis.set(
            ylim=(len(rows) - 0.4, -0.6),
            xlim=(0, axis.get_xlim()[1] * (1.15 if axis is loss else 1.55)),
        )
        axis.grid(axis="y", visible=False)

    for row, name, colour in zip(rows, names, colours, strict=True):
        policy = policies[row["policy"]]
        shares = occupancy(node, policy.probabilities)
        time = np.bincount(node.queue, shares)
        busy = np.bincount(node.queue, shares * policy.probabilities[:, Mode.PERFORMANCE])
        seen = np.flatnonzero(time > 1e-3)
        modes.plot(seen, busy[seen] / time[seen], "o-", color=colour, label=name)
    modes.set(title="What the policy does", xlabel="reported queue", ylabel="P(performance mode)")
    modes.xaxis.get_major_locator().set_params(integer=True)
    modes.legend(frameon=False, fontsize=9, loc="lower left")
    return figure
