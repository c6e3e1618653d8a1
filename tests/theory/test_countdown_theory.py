"""The countdown's exact figures, its designs, and its guarantee."""

import itertools
import math

import numpy as np
import plain_countdown as plain
import pytest
import scipy
from helpers import random_mdp
from plain import least_average_cost
from plain_countdown import next_balances

from wm_gym import FiniteMDP, Inventory, Policy, SensingNode, Tank, threshold_policy
from wm_gym.engine.tables import sparse_kernel
from wm_gym.evaluation import GradingWarning, exploit, rank, tabulate
from wm_gym.theory import TooLargeError, design_best_bets, design_countdown
from wm_gym.theory.bets import Betting, doubted, lottery, safe_balance
from wm_gym.theory.countdown import Game

FIGURES = ("overhead", "control_loss", "delay", "mtbfa")


def assert_row(found, row):
    """The reference has six digits, and measures losses from an optimum with six decimals."""
    assert found["overhead"] == pytest.approx(row[0], abs=1e-5)
    assert [found[key] for key in FIGURES[1:]] == pytest.approx(row[1:], rel=5e-6, abs=1e-6)


def random_policy(rng, mdp, threshold, detector):
    """A table for each balance, with some mixes that leave actions out."""
    tables = rng.dirichlet(np.full(mdp.n_actions, 0.5), (threshold, mdp.n_states))
    tables *= (rng.random(tables.shape) < 0.8) | (tables == tables.max(axis=2, keepdims=True))
    tables /= tables.sum(axis=2, keepdims=True)
    levels = list(zip(np.arange(threshold - 1) + 0.5, tables[1:], strict=True))
    return Policy(tables[0], levels, detector=detector), tables[::-1].swapaxes(0, 1)


@pytest.mark.parametrize(
    ("beta", "row"),
    [
        (0, (6.42366, 0.0931576, 80.5, 160)),
        (0.05, (0.948052, 0.300959, 134.89, 1952.35)),
        (0.2, (1.37706, 1.22349, 144.971, 116_396)),
    ],
)
def test_the_reference_policies(beta, row):
    assert_row(rank(f"threshold:3,beta={beta}"), row)


@pytest.mark.parametrize(
    ("name", "arguments", "row"),
    [
        ("", (SensingNode(),), (0.166159, 0.0472251, 114.468, 223_917)),
        ("-tank", (Tank(), 60, 0.2), (0.0550972, 0.00868872, 44.5505, 538_213)),
        ("-inventory", (Inventory(), 50, 0.4), (0.0548411, 0.0203723, 33.146, 756_015)),
    ],
)
def test_the_reference_optima_are_designed_and_shipped(name, arguments, row):
    design = design_countdown(*arguments)
    assert_row(design.figures, row)
    np.testing.assert_array_equal(tabulate(f"zoo:countdown{name}").tables, design.policy.tables)


def test_the_best_bets_with_no_doubt_have_the_reference_values(node):
    assert design_best_bets(node, doubt=0).overhead == pytest.approx(0.15666, abs=1e-5)
    tank = design_best_bets(Tank(), threshold=64, doubt=0)
    assert tank.overhead == pytest.approx(0.04758, abs=1e-5)
    paper = threshold_policy(node, 3, 0.05)
    kept = design_best_bets(node, paper)
    assert kept.overhead == pytest.approx(0.474, abs=5e-4)
    np.testing.assert_array_equal(kept.policy.tables, paper.tables)


@pytest.mark.parametrize("seed", range(4))
def test_the_figures_are_those_of_the_definition(seed):
    rng, mdp = np.random.default_rng(seed), random_mdp(seed, 4, 3, sparse=seed % 2)
    options = 12, rng.uniform(0.2, 2), [0.0, 0.01][seed // 2]
    name = "countdown,threshold={},boldness={},doubt={}".format(*options)
    policy, mixes = random_policy(rng, mdp, 12, name)
    cost, delay, rate = plain.long_run_figures(mdp.kernel, mdp.cost, mixes, *options)
    best = least_average_cost(mdp.kernel, mdp.cost, mdp.start)
    found = rank(policy, mdp=mdp, strengths=[0, 0.3])
    expected = [cost - best + delay / 1000 + 1000 * rate, cost - best, delay, 1 / rate]
    assert [found[key] for key in FIGURES] == pytest.approx(expected, rel=1e-8)
    choices = [*np.eye(3), *(0.15 + 0.55 * np.eye(3))]
    least = plain.least_total(mdp.kernel, mdp.cost, choices, *options)
    assert found["optimum"] == pytest.approx(least - best, rel=1e-6)


@pytest.mark.parametrize("seed", range(6))
def test_the_best_stakes_solve_their_linear_programme(seed):
    rng, mdp = np.random.default_rng(seed), random_mdp(seed, 3, 3)
    worth = rng.normal(size=(3, 10)) + 30 / np.arange(1, 11)
    plant = sparse_kernel(mdp)
    bets = Betting(9, doubt=0.01, worth=worth).bets(plant)
    mix = rng.dirichlet(np.ones(3))
    for report, balance in itertools.product(range(3), (1, 2, 5, 9)):
        prices = (mix * doubted(plant, 0.01)[0, :, report])[:, None] * worth[report]
        best = scipy.optimize.linprog(
            prices.ravel(),
            A_ub=[np.outer(mix, np.arange(10)).ravel()],
            b_ub=[balance - 1],
            A_eq=np.kron(np.eye(3), np.ones(10)),
            b_eq=np.ones(3),
        )
        total = 0
        for action in range(3):
            low, high, chance = lottery(bets, mix, 0, report, action, balance, np.zeros(3, int))
            total += prices[action, [int(low), int(high)]] @ [1 - chance, chance]
        assert total == pytest.approx(best.fun)


def laws_of(betting, model, mixes):
    """`[state, balance - 1, report, next balance]` for a blind report, from the detector's rule."""
    n, threshold, m = mixes.shape
    bets = betting.bets(sparse_kernel(model))
    laws = np.zeros((n, threshold, n, threshold + 1))
    for state, k, report, action in np.ndindex(n, threshold, n, m):
        mix = mixes[state, k]
        low, high, chance = lottery(bets, mix, state, report, action, k + 1.0, np.zeros(m, int))
        assert 0 <= chance <= 1
        for balance, share in ((low, 1 - chance), (high, chance)):
            laws[state, k, report, int(min(balance, threshold))] += mix[action] * share
    return laws


@pytest.mark.parametrize("seed", range(16))
def test_no_blind_attacker_outlasts_the_balance(seed):
    """The real plant plays no part under attack, so any model is a wrong one."""
    rng, model = np.random.default_rng(seed), random_mdp(seed, 4, 2 + seed % 2, sparse=seed % 4 > 1)
    if seed % 8 > 5:  # some reports suit only some actions
        kernel = model.kernel * (
            (rng.random(model.kernel.shape) < 0.6) | np.eye(4)[:, None].astype(bool)
        )
        model = FiniteMDP(kernel / kernel.sum(axis=2, keepdims=True), model.cost)
    betting = Betting(8, rng.choice([0, 0.3, 5, 700, 1e9]), rng.choice([0, 1e-300, 0.001, 1]))
    if seed >= 8:
        worth = rng.normal(size=(4, 9)) * rng.choice([1e-9, 1, 1e90]) - rng.random() * np.arange(9)
        betting = Betting(8, doubt=betting.doubt, worth=worth)
    _, mixes = random_policy(rng, model, 8, "countdown")
    laws = laws_of(betting, model, mixes)
    np.testing.assert_allclose(laws.sum(axis=3), 1)
    assert (laws @ np.arange(9) <= np.arange(8)[:, None] + 1e-12).all()
    times = plain.longest_times(laws)
    assert (times <= np.arange(9) + 1e-9).all()
    ours = Game.of(model, betting).chain(mixes).best_response().times
    np.testing.assert_allclose(ours, times[:, 1:].ravel(), atol=1e-6)


@pytest.mark.parametrize("worth", [None, 50 / np.arange(1, 10)[None].repeat(3, axis=0)])
@pytest.mark.parametrize(
    "mix",
    [[0.3, 0.3], [0.1, 0.1], [3, 3], [1.5, -0.5], [np.nan, 0.5], [1e-320, 1], [0.3, 0.3, 0.1]],
)
def test_a_mix_that_is_no_distribution_raises_no_stake(mix, worth):
    mix, m = np.array(mix, float), len(mix)
    bets = Betting(8, 3.0, worth=worth).bets(sparse_kernel(random_mdp(0, 3, m)))
    coin = np.nan_to_num(mix).clip(0) / np.nan_to_num(mix).clip(0).sum()
    for report in range(3):
        draws = [lottery(bets, mix, 0, report, a, 5.0, np.zeros(m, int)) for a in range(m)]
        assert coin @ [low + chance * (high - low) for low, high, chance in draws] <= 4 + 1e-12


def test_the_bound_is_tight_on_the_node():
    found = exploit("zoo:countdown")
    assert found["worst_delay"] == pytest.approx(160)
    assert found["late_worst_delay"] == pytest.approx(114.468, rel=1e-5)
    assert 100 < found["late_spoof_delay"] < found["late_worst_delay"] - 0.1
    assert exploit("zoo:countdown", threshold=100)["worst_delay"] == pytest.approx(100)


def test_a_plant_that_never_answers_the_coin_only_counts_down():
    """Its chain is periodic. The overhead is `(threshold + 1) / 2000 + 1000 / threshold`."""
    mdp = FiniteMDP(np.roll(np.eye(3), 1, axis=1)[:, None].repeat(2, axis=1), [[0, 1]] * 3)
    assert design_countdown(mdp, 50).overhead == pytest.approx(51 / 2000 + 20)


def test_a_plant_with_two_fates_has_their_mean_and_a_warning():
    kernel = np.zeros((4, 2, 4))
    kernel[0, :, [1, 3]] = 0.5
    kernel[1:3, :, 1:3] = [[0.8, 0.2], [0.2, 0.8]]
    kernel[3, :, 3] = 1
    mdp, options = FiniteMDP(kernel, np.zeros((4, 2))), (20, 0.3, 0.001)
    with pytest.warns(GradingWarning, match="one of 2 sets"):
        found = rank(np.full((4, 2), 0.5), mdp=mdp, threshold=20, strengths=[0.5])
    mixes = np.full((2, 20, 2), 0.5)
    _, delay, rate = plain.long_run_figures(kernel[1:3, :, 1:3], mdp.cost[:2], mixes, *options)
    expected = (delay / 1000 + 1000 * rate + 10.5 / 1000 + 50) / 2
    assert found["overhead"] == pytest.approx(expected, rel=1e-6)
    assert found["optimum"] == pytest.approx(expected, rel=1e-6)


def test_with_doubt_a_move_that_only_other_actions_explain_is_seldom_an_alarm():
    mdp, shares = Inventory(capacity=12), []
    for doubt in (0, 0.001):
        policy = design_best_bets(mdp, threshold=40, doubt=doubt).policy
        game = Game.of(mdp, Betting(40, doubt=doubt, worth=policy.worth))
        chain = game.chain(game.mixes_of(policy))
        law = chain.long_run(mdp.cost).law.reshape(-1, 40, 1, 1)
        explained = np.einsum("xba,xas->xbs", chain.mixes, game.kernel) > 0.001
        errors = law * explained[..., None] * (game.kernel == 0).swapaxes(1, 2)[:, None]
        chances = errors[..., None] * chain.chances
        shares.append(chances[chain.balances == 0].sum() / chances.sum())
    assert shares[1] < 0.05 and shares[0] > 0.1


@pytest.mark.parametrize("design", [design_countdown, design_best_bets])
def test_a_chain_past_the_limit_is_refused(node, design):
    with pytest.raises(TooLargeError, match="4,000,000"):
        design(node, threshold=20_000)


@pytest.mark.parametrize("seed", range(5))
def test_no_one_step_ends_in_an_alarm_from_the_safe_balance(seed):
    mdp = random_mdp(seed, n=4, m=2)
    safe = math.ceil(safe_balance(Betting(100, 1.0, 0.001).bets(sparse_kernel(mdp))))

    def can_alarm(balance):
        mixes = np.array([[0.001, 0.999], [0.999, 0.001]])
        return any(
            next_balances(mdp.kernel, mix, state, report, balance, 100, 1.0, 0.001)[:, 0].any()
            for mix, state, report in itertools.product(mixes, range(4), range(4))
        )

    assert not can_alarm(safe) and can_alarm(safe - 3)
