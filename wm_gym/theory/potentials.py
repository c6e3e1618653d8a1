"""What a low balance is worth in future alarms, for shaping the overhead's reward.

It is worked out for one simple rule, and knows nothing of the optimal watermark.
"""

import dataclasses

import numpy as np

from wm_gym._content import remembered
from wm_gym.engine.tables import sparse_kernel
from wm_gym.model.mdp import FiniteMDP
from wm_gym.model.policy import Policy
from wm_gym.theory.bets import Betting
from wm_gym.theory.countdown import Game
from wm_gym.theory.solvers import relative_values

_FLIPS = 0.2
# Any potential keeps the mean reward, so a balance past these limits counts as full.
_MOST_SOLVED = 500
_MOST_MOVES = 1_000_000


@remembered(last=16)
def alarm_potentials(mdp: FiniteMDP, control: Policy, betting: Betting) -> np.ndarray:
    """`[balance]`: how many more alarms follow it than a full one, in the mean over the states.

    The rule is `control` with 20% of flips. The balance 0 is an alarm and then a full one: so 1.
    """
    top = min(betting.threshold, _MOST_SOLVED, _MOST_MOVES // sparse_kernel(mdp).cdf.size)
    potentials = np.zeros(betting.threshold + 1)
    potentials[0] = 1.0
    if top > 1:
        game = Game.of(mdp, dataclasses.replace(betting, threshold=top))
        moves, alarm_chances = game.chain(game.mixes_of(control.watermarked(_FLIPS))).moves()
        values = np.zeros(len(alarm_chances))
        for _ in range(3):  # each round is a thousand times as exact
            values = relative_values(moves, alarm_chances, values)
        by_balance = values.reshape(-1, top).mean(axis=0)
        potentials[1 : top + 1] = by_balance - by_balance[-1]
    return potentials
