"""A picture of what the robust designs cost."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from wm_gym import _palette as palette
from wm_gym._defaults import CELLS
from wm_gym.classic.grid.exploitation import calibrated, delays
from wm_gym.classic.grid.statistic import Loop
from wm_gym.classic.robust import RobustDesign
from wm_gym.evaluation.reports import style
from wm_gym.evaluation.reports.frontier import plain_policies
from wm_gym.model.mdp import FiniteMDP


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
