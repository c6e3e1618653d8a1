"""Pictures of the worst attacker: where it hides, and what it costs to find it soon."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib import colors
from matplotlib.figure import Figure

from wm_gym import _palette as palette
from wm_gym._defaults import CELLS
from wm_gym.classic.grid.exploitation import Delays, QuietChain, best_reports, calibrated, delays
from wm_gym.classic.grid.statistic import Loop
from wm_gym.classic.robust import RobustDesign
from wm_gym.engine.tables import make_menu
from wm_gym.evaluation.reports import style
from wm_gym.evaluation.reports.frontier import plain_policies
from wm_gym.model.mdp import FiniteMDP

_STEPS, _BANDS = 2000, 32


def hiding_figure(quiet: QuietChain, found: Delays) -> Figure:
    """The share of time at each report and statistic, with no attack and under the worst one."""
    grid, loop = quiet.grid, quiet.grid.loop
    chain = grid.matrix(grid.mixes * best_reports(grid, found.values), restart=False).T
    visits = now = quiet.shares
    for _ in range(_STEPS - 1):
        visits = visits + (now := chain @ now)
    delay = "for ever"
    if math.isfinite(found.late_worst):
        delay = (
            f"{found.late_worst:,.0f} steps from a random moment, {found.worst:,.0f} from its best"
        )
    titles = {"With no attack": quiet.shares, f"The worst attacker, who lasts {delay}": visits}

    whole, (*maps, marks) = style.panels(3, 1, (9.5, 7), sharex=True, height_ratios=[3, 3, 2])
    n, bands = loop.mdp.n_states, np.minimum(grid.points / grid.threshold * _BANDS, _BANDS - 1)
    in_band, scale = bands.astype(int)[:, None] == np.arange(_BANDS), colors.LogNorm(1e-4, 1)
    for axis, (title, time) in zip(maps, titles.items(), strict=True):
        shares = (time.reshape(n, -1) @ in_band / time.sum()).clip(1e-5)
        extent = (-0.5, n - 0.5, 0, grid.threshold)
        image = axis.imshow(shares.T, "Blues", scale, aspect="auto", origin="lower", extent=extent)
        axis.set(title=title, ylabel="statistic, up to the alarm")
        axis.grid(visible=False)
    whole.colorbar(image, ax=maps, label=f"share of time (an attack's first {_STEPS:,} steps)")

    evidence = make_menu(loop.plant, loop.mixes).evidence.reshape(-1, n).clip(max=20)
    marks.bar(np.arange(n), evidence[0], color=palette.ORANGE, label="with the statistic at 0")
    if len(evidence) > 1:
        marks.plot(evidence[grid.levels[-1]], "_", ms=9, color=palette.GREY, label="near the alarm")
    ticks, shape = np.arange(0, n, math.ceil(n / 14)), loop.mdp.state_shape
    names = [",".join(map(str, np.unravel_index(state, shape))) for state in ticks]
    marks.set(title="The watermark", ylabel="evidence, nats", xlabel="reported state")
    marks.set_xticks(ticks, names)
    marks.margins(y=0.6)
    marks.legend(frameon=False, ncols=2, loc="upper center")
    return whole


def robust_figure(mdp: FiniteMDP, designs: Sequence[RobustDesign], mtbfa: float) -> Figure:
    """The designs' loss against the worst attacker's late delay, beside that of a uniform beta."""
    figure, (axis,) = style.panels(1, 1, (7, 4.4))
    for (label, base), colour in zip(
        plain_policies(mdp).items(), (palette.GREY, palette.ORANGE), strict=False
    ):
        loops = (
            Loop.of(mdp, base.watermarked(beta))
            for beta in (0.01, 0.02, 0.035, 0.05, 0.075, 0.1, 0.15)
        )
        found = filter(None, (calibrated(loop, mtbfa, CELLS) for loop in loops))
        points = np.reshape([(q.control_loss, delays(q).late_worst) for q in found], (-1, 2))
        axis.plot(*points.T, ".-", color=colour, label=label)
    points = np.array([(each.control_loss, each.late_worst_delay) for each in designs])
    axis.plot(*points.T, "o-", color=palette.BLUE, label="robust designs (local optima)")
    axis.set(xlabel="control loss", ylabel="late delay of the worst attacker", yscale="log")
    axis.set(title=f"At {mtbfa:,.0f} steps between false alarms; lower left is better", xlim=0)
    style.plain_log_ticks(axis.yaxis)
    axis.legend(frameon=False)
    return figure
