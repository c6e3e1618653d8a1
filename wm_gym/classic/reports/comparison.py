"""A picture of a few benchmarked policies, side by side."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure

from wm_gym import _palette as palette
from wm_gym.evaluation.reports import style
from wm_gym.evaluation.running.rows import Row, estimate
from wm_gym.model.policy import Policy
from wm_gym.model.sensing import Mode, SensingNode
from wm_gym.theory.costs import occupancy


def comparison_figure(
    rows: Sequence[Row], worst: Mapping[str, Row], policies: Mapping[str, Policy], node: SensingNode
) -> Figure:
    """Control loss, both delays, and the chance of performance mode, for one row per policy."""
    figure, (loss, delay, hidden, modes) = style.panels(2, 2, (10, 5.6))
    names = [style.literal(row["policy"]) for row in rows]
    colours = [palette.GREY, palette.ORANGE, palette.BLUE, *palette.COLOURS[2:]][: len(rows)]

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
    delay.set(title=style.literal(f"Delay of {first['attacker']}, under {first['detector']}"))
    delay.set(xlabel=f"steps; {first['runs']:,} attacks, 95% interval")

    steps = [worst.get(row["policy"], {}).get("late_worst_delay", np.nan) for row in rows]
    bars = hidden.barh(names, np.nan_to_num(steps, posinf=0), color=colours)
    hidden.bar_label(bars, [_delay_label(worst.get(row["policy"])) for row in rows], padding=3)
    hidden.set(
        title="Delay of the worst blind attacker",
        xlabel="steps from a random moment (and from its best); computed",
    )
    for axis, room in ((loss, 1.15), (delay, 1.5), (hidden, 1.6)):
        axis.set(ylim=(len(rows) - 0.4, -0.6), xlim=(0, axis.get_xlim()[1] * room))
        axis.set_yticks(range(len(rows)), names)
        axis.grid(axis="y", visible=False)

    for row, name, colour in zip(rows, names, colours, strict=True):
        policy = policies[row["policy"]]
        shares = occupancy(node, policy.probabilities)
        time = np.bincount(node.queue, shares)
        busy = np.bincount(node.queue, shares * policy.probabilities[:, Mode.PERFORMANCE])
        seen = np.flatnonzero(time > 1e-3)
        modes.plot(seen, busy[seen] / time[seen], "o-", color=colour, label=name)
    modes.set(title="What each policy does", xlabel="reported queue", ylabel="P(performance mode)")
    modes.xaxis.get_major_locator().set_params(integer=True)
    figure.legend(frameon=False, ncols=len(rows), loc="outside lower right")
    return figure


def _delay_label(worst: Row | None) -> str:
    if worst is None:
        return "no chain"
    if np.isinf(worst["late_worst_delay"]):
        return "for ever"
    return f"{worst['late_worst_delay']:,.0f} ({worst['worst_delay']:,.0f}), {worst['detector']}"
