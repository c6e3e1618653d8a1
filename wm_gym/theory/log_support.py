"""How far a design for a fitted plant can be trusted on the real one."""

from typing import NamedTuple

import numpy as np

from wm_gym._files import PathLike
from wm_gym._specs import parse_spec
from wm_gym.model.fitted import FEW_MOVES, Fit
from wm_gym.model.mdp import FiniteMDP
from wm_gym.model.plants import make_plant
from wm_gym.model.policy import Policy, as_policy
from wm_gym.theory.bets import Betting
from wm_gym.theory.costs import occupancy
from wm_gym.theory.countdown import Game

_RELIED_ON = 0.02  # a share of the steps


class Trust(NamedTuple):
    """What a log supports of a design.

    Attributes:
        average_cost: per step, on the fitted plant.
        held_out_cost: the same, if the plant makes the errors that the fit made on held-out rows.
        mtbfa: the steps between false alarms on that plant, and at most a third of the log's moves.
        warnings: each reason to expect worse.

    The second and the third are None unless the plant has `edges`, the log's actions were
    randomised, and the policy has a countdown. The third is also None if there is any warning.
    """

    average_cost: float
    held_out_cost: float | None
    mtbfa: float | None
    warnings: tuple[str, ...]


def trust(mdp: FiniteMDP | PathLike, policy: Policy | PathLike) -> Trust:
    """What the log behind a plant from `to_mdp` supports of a policy's figures.

    Each may be a file. A policy that reacts to another detector than a countdown is judged by its
    first table.
    """
    mdp = make_plant(mdp)
    policy = as_policy(policy)
    fit = mdp._fit
    if fit is None:
        raise ValueError("this plant has no record of a log; make it with to_mdp")
    policy.check_fits(mdp)
    name, options = parse_spec(policy.detector)
    betting = None
    if name == "countdown" and "+" not in policy.detector:
        betting = Betting(**options, worth=policy.worth)

    if betting is None:
        shares = occupancy(mdp, policy.probabilities)[:, None] * policy.probabilities
    else:
        shares, _ = _long_run(mdp, policy, betting, mdp)
    warnings = (*fit.warnings, *_reliance(fit, shares))
    found = Trust(float((shares * mdp.cost).sum()), None, None, warnings)
    if betting is None or fit.held_out_kernel is None or not fit.randomised:
        return found

    held_out = FiniteMDP(fit.held_out_kernel, mdp.cost, mdp.start)
    shares, mtbfa = _long_run(mdp, policy, betting, held_out)
    found = found._replace(held_out_cost=float((shares * mdp.cost).sum()))
    if warnings:
        return found
    return found._replace(mtbfa=float(min(mtbfa, fit.longest_mtbfa)))


def _long_run(
    mdp: FiniteMDP, policy: Policy, betting: Betting, truth: FiniteMDP
) -> tuple[np.ndarray, float]:
    """The share of the steps at each `[state, action]`, and the MTBFA."""
    game = Game.of(mdp, betting, truth)
    mixes = game.mixes_of(policy)
    found = game.chain(mixes).long_run(np.zeros_like(mdp.cost))
    shares = np.einsum("xb,xba->xa", found.law.reshape(mixes.shape[:2]), mixes)
    return shares, found.figures.mtbfa


def _reliance(fit: Fit, shares: np.ndarray) -> list[str]:
    """Where the design spends its time on what the log does not show."""
    warnings = []
    guessed = shares * fit.guessed
    if guessed.sum() > _RELIED_ON:
        warnings.append(
            f"the design spends {guessed.sum():.0%} of its steps on moves that the log has seldom "
            f"or never (fewer than {FEW_MOVES} times), such as {fit.examples(guessed)}. Its "
            "figures rest on a guess; probe for longer, and in those states"
        )
    outer = shares[[0, -1]].sum()
    if fit.units.edges is not None and outer > _RELIED_ON:
        warnings.append(
            f"the design spends {outer:.0%} of its steps in the two outer bins. The model stops at "
            "its edges, but the real plant can run on beyond them at any cost; give wider edges"
        )
    return warnings
