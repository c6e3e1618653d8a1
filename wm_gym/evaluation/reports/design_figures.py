"""Pictures of what a watermark costs, and of where the worst attacker hides."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colors
from matplotlib.figure import Figure

from wm_gym import _palette as palette, theory
from wm_gym._defaults import CELLS
from wm_gym.engine.tables import make_menu
from wm_gym.evaluation.reports import style
from wm_gym.model.mdp import FiniteMDP
from wm_gym.model.policy import Policy
from wm_gym.model.sensing import SensingNode, threshold_policy
from wm_gym.theory.grid import Loop
from wm_gym.theory.robust import RobustDesign
from wm_gym.theory.worst_attacker import Delays, QuietChain, best_reports, calibrated, delays

_STEPS, _BANDS = 2000, 32


def frontier_figure(mdp: FiniteMDP, designs: Sequence[theory.Design]) -> Figure:
    """The designs' loss against their certified rate, beside that of a uniform beta."""
    figure, axes = style.panels(1, 2, (10, 3.8))
    bases = _plain_policies(mdp)
    betas = np.linspace(0, 1, 26) ** 2 * (1 - 1 / mdp.n_actions)
    for (label, base), colour in zip(bases.items(), (palette.GREY, palette.ORANGE), strict=False):
        marked = [base.watermarked(beta) for beta in betas]
        rates = [theory.certificate(mdp, policy).rate for policy in marked]
        losses = [theory.control_loss(mdp, policy) for policy in marked]
        for axis in axes:
            axis.plot(rates, losses, color=colour, label=label)
    rates, losses = [d.certified_rate for d in designs], [d.control_loss for d in designs]
    for axis in axes:
        axis.plot(rates, losses, "o-", color=palette.BLUE, label="designed (local optima)")
        axis.set(xlabel="certified rate, nats per step", ylabel="control loss")
    axes[0].set(title="The whole frontier")
    axes[0].legend(frameon=False)
    middle = len(designs) // 2
    axes[1].set(title="Its cheap end")
    if 0 < rates[middle] < np.inf and losses[middle] > 0:
        axes[1].set(xlim=(0, 1.05 * rates[middle]), ylim=(0, 1.4 * losses[middle]))
    return figure


def _plain_policies(mdp: FiniteMDP) -> dict[str, Policy]:
    """The plain policies that a uniform beta is put on."""
    bases = {"uniform β on the optimal policy": theory.solve(mdp).policy}
    if isinstance(mdp, SensingNode):
        plain = (threshold_policy(mdp, level) for level in range(min(mdp.n_queue, 30) + 1))
        best = min(plain, key=lambda policy: theory.average_cost(mdp, policy))
        bases["uniform β on the best threshold (the paper)"] = best
    return bases


def learned_frontier_figure(mdp: FiniteMDP, agents: Sequence[dict[str, Any]]) -> Figure:
    """Agents trained at several weights, over the exact optimum of every weight."""
    figure, (axis,) = style.panels(1, 1, (7, 4.4))
    weights = sorted({agent["detection_weight"] for agent in agents})
    sweep = np.linspace(0, 1, 30) ** 2 * 1.2 * max(weights)
    exact = [theory.design_for_weight(mdp, weight) for weight in sweep]
    rates, losses = [d.evidence_rate for d in exact], [d.control_loss for d in exact]
    axis.plot(rates, losses, color=palette.GREY, label="exact optima")
    for weight, colour in zip(weights, itertools.cycle(palette.COLOURS)):
        best = theory.design_for_weight(mdp, weight)
        axis.plot(best.evidence_rate, best.control_loss, "+", ms=14, color=colour)
        own = [agent for agent in agents if agent["detection_weight"] == weight]
        points = ([agent[key] for agent in own] for key in ("evidence_rate", "control_loss"))
        axis.plot(*points, "o", color=colour, alpha=0.7, label=f"weight {weight:g}")
    axis.set(xlabel="evidence rate, nats per step", ylabel="control loss")
    axis.set(title="Trained agents (dots) and the exact optimum of their weight (+)")
    axis.legend(frameon=False)
    return figure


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
        _plain_policies(mdp).items(), (palette.GREY, palette.ORANGE), strict=False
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
