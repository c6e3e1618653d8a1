"""The one contract of both countdowns' bettors."""

import numpy as np
import pytest
from helpers import random_mdp

from wm_gym._balance import refilled, runs_out
from wm_gym.engine.tables import sparse_kernel
from wm_gym.guard import rule
from wm_gym.theory.bets import Betting, lottery, winnings


def by_table(rng, mix, balance, threshold):
    """The chance and the next balance of each way in which a step can end."""
    worth = rng.normal(size=(3, threshold + 1)) - np.arange(threshold + 1)
    betting = Betting(threshold, rng.uniform(0, 9), worth=worth if rng.random() < 0.5 else None)
    bets = betting.bets(sparse_kernel(random_mdp(rng.integers(99), 3, len(mix))))
    for action, chance in enumerate(mix):
        ticket = lottery(bets, mix, 0, 1, action, balance, np.zeros(len(mix), int))
        yield chance * ticket[2], winnings(ticket, 0.0, threshold)
        yield chance * (1 - ticket[2]), winnings(ticket, 1.0, threshold)


def by_scores(rng, mix, balance, threshold):
    gains = rule.gains_of(rng.normal(size=(1, 1, len(mix))), mix[None, None])
    stakes = rule.Stakes(threshold, 10 ** rng.uniform(-1, 3), rng.uniform(0, 9), boldness=4)
    for chance, fell in zip(mix, np.eye(len(mix)), strict=True):
        outcome = rule.outcome_of(gains, fell[None, None])
        yield chance, rule.next_balances(np.array([balance]), *outcome, stakes).item()


@pytest.mark.parametrize("bettor", [by_table, by_scores])
def test_a_report_that_ignores_the_coin_costs_at_least_1_on_average(bettor):
    rng, fair, alarms = np.random.default_rng(0), 0, 0
    for _ in range(200):
        threshold = int(rng.integers(2, 30))
        balance = float(rng.integers(1, threshold + 1))
        mix = rng.dirichlet(np.ones(rng.integers(2, 5)))
        chances, after = np.transpose(list(bettor(rng, mix, balance, threshold)))
        assert after.min() >= -1e-9 and after.max() <= threshold
        assert chances @ after <= balance - 1 + 1e-9
        assert (runs_out(after) == (after < 1)).all()
        assert (refilled(after, threshold) == np.where(after < 1, threshold, after)).all()
        fair += chances @ after > balance - 1 - 1e-9
        alarms += runs_out(after).any()
    assert fair > 20 and alarms > 20
