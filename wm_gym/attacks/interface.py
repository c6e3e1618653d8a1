"""What an attacker is told, and what it must provide."""

from typing import NamedTuple, Protocol

import numpy as np


class Intercept(NamedTuple):
    """What an attacker knows at one step. The applied action is not part of it.

    Attributes:
        time: the number of the step, from 0.
        previous_state: the true state before the step. The paper's x.
        state: the true state after it. The paper's x'.
        last_report: what this attacker passed on or forged a step ago. The paper's y.
        mix: the announced distribution over actions.

    In a stack, the two states are what the attacker before this one passed on.
    """

    time: int
    previous_state: int
    state: int
    last_report: int
    mix: np.ndarray


class Attacker(Protocol):
    """Any object with `forge` is an attacker. Each episode works on a fresh copy of it.

    It may also have `reset(mdp, rng)`, called on that copy with a seeded generator of its own,
    and `observe(intercept)`, called at each step at which it does not forge.
    """

    def forge(self, intercept: Intercept) -> int:
        """The index of the state to report."""
