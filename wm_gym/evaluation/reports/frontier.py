"""Pictures of what a watermark costs."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from wm_gym import _palette as palette, theory
from wm_gym.evaluation.reports import style
from wm_gym.model.mdp import FiniteMDP
from wm_gym.model.policy import Policy
from wm_gym.model.sensing import SensingNode, threshold_policy


def frontier_figure(mdp: FiniteMDP, designs: Sequence[theory.Design]) -> Figure:
    """The designs' loss against their certified rate, beside that of a uniform beta."""
    figure, axes = style.panels(1, 2, (10, 3.8))
    bases = plain_policies(mdp)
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


def plain_policies(mdp: FiniteMDP) -> dict[str, Policy]:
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
