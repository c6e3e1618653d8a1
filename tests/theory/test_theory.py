"""Costs, solvers and the control-loss theorem."""

import itertools

import numpy as np
import pytest
from helpers import random_mdp, random_table
from quantecon.markov import DiscreteDP, MarkovChain
from scipy import optimize, sparse

from wm_gym import FiniteMDP, Policy, SensingNode, theory, threshold_policy
from wm_gym.theory.chains import long_run_distribution

SEEDS = range(5)


@pytest.mark.parametrize(
    ("level", "cost"),
    [
        (1, -31.003411),
        (2, -31.465407),
        (3, -31.521918),
        (4, -31.528869),
        (5, -31.529724),
        (10, -31.529844),
    ],
)
def test_reference_discounted_costs(node, level, cost):
    assert theory.discounted_cost(node, threshold_policy(node, level), 0.5) == pytest.approx(
        cost, abs=1e-6
    )


def test_at_the_papers_discount_always_performance_is_optimal(node):
    assert theory.solve(node, 0.5).policy.probabilities[:, 1].all()


def test_the_reference_slopes(node):
    slope = theory.control_loss_slope(node, threshold_policy(node, 3), 0.5)
    assert (slope.printed[0], slope.full[0]) == pytest.approx((-0.406183, 23.577560), abs=1e-6)


@pytest.mark.parametrize("seed", SEEDS)
def test_the_solvers_agree_with_quantecon(seed):
    mdp = random_mdp(seed, n=12, m=3 + seed % 2, sparse=True)
    for discount in (0.3, 0.95, 1 - 1e-7):
        theirs = DiscreteDP(-mdp.cost, mdp.kernel.copy(), discount).solve("policy_iteration")
        ours = theory.solve(mdp, discount if discount < 0.99 else None)
        np.testing.assert_array_equal(ours.policy.probabilities.argmax(axis=1), theirs.sigma)
        if discount < 0.99:
            np.testing.assert_allclose(ours.values, -theirs.v)
    assert ours.cost == pytest.approx(-theirs.v[0] * 1e-7, abs=1e-5)
    chain = mdp.chain(random_table(seed, mdp))
    for form in (chain, sparse.csr_array(chain)):
        np.testing.assert_allclose(
            theory.stationary_distribution(form), MarkovChain(chain).stationary_distributions[0]
        )


@pytest.mark.parametrize("seed", range(30))
def test_the_average_cost_solver_on_plants_with_traps_and_cycles(seed):
    rng = np.random.default_rng(seed)
    kernel = np.eye(5)[rng.integers(5, size=(2, 5, 3))]
    kernel = (kernel[0] + kernel[seed % 2]) / 2
    kernel[3:] = np.eye(5)[3:, None]
    mdp = FiniteMDP(kernel, rng.normal(size=(5, 3)), start=[0.5, 0.3, 0.2, 0, 0])

    def nearly_undiscounted(policy):
        return 1e-8 * theory.discounted_cost(mdp, policy, 1 - 1e-8)

    policies = [Policy.deterministic(each, 3) for each in itertools.product(range(3), repeat=5)]
    assert theory.solve(mdp).cost == pytest.approx(
        min(map(nearly_undiscounted, policies)), abs=1e-5
    )
    for policy in policies[::40]:
        assert theory.average_cost(mdp, policy) == pytest.approx(
            nearly_undiscounted(policy), abs=1e-5
        )


def test_a_slow_sparse_chain_has_its_closed_form():
    n, up = 400, 0.49
    chain = sparse.diags_array([[1 - up] * (n - 1), [up] * (n - 1)], offsets=[-1, 1]).tolil()
    chain[0, 0], chain[-1, -1] = 1 - up, up
    expected = (up / (1 - up)) ** np.arange(n)
    shares = theory.stationary_distribution(chain.tocsr())
    np.testing.assert_allclose(shares, expected / expected.sum(), atol=1e-9)


def test_failed_assumptions_are_named():
    split = np.array([[0, 0.25, 0.75], [0, 1, 0], [0, 0, 1.0]])
    with pytest.raises(theory.AssumptionError, match="2 recurrent classes"):
        theory.stationary_distribution(split)
    shares = long_run_distribution(sparse.csr_array(split), np.array([1.0, 0, 0]))
    np.testing.assert_allclose(shares, split[0])
    with pytest.raises(theory.AssumptionError, match="periodic, with period 3"):
        theory.doeblin(np.roll(np.eye(3), 1, axis=1))


@pytest.mark.parametrize("seed", SEEDS)
def test_the_potential_is_the_papers_series(seed):
    mdp = random_mdp(seed)
    table = random_table(seed, mdp)
    mean, cost = theory.average_cost(mdp, table), (table * mdp.cost).sum(axis=1)
    powers = (np.linalg.matrix_power(0.8 * mdp.chain(table), k) for k in range(200))
    series = sum(power @ (cost - mean) for power in powers)
    np.testing.assert_allclose(theory.potential(mdp, table, 0.8), series + mean)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("by_action", [True, False])
def test_the_lemma_and_the_slope_match_differences(seed, by_action):
    mdp = random_mdp(seed, m=4)
    if not by_action:
        mdp = FiniteMDP(mdp.kernel, mdp.cost[:, :1].repeat(4, axis=1))
    best, nu = theory.solve(mdp, 0.9), random_table(seed, mdp)

    def rise(policy):
        return theory.discounted_values(mdp, policy, 0.9) - best.values

    difference = theory.performance_difference(mdp, best.policy, nu, 0.9)
    slope = theory.control_loss_slope(mdp, best.policy, 0.9, nu)
    np.testing.assert_allclose(difference.full, rise(nu))
    np.testing.assert_allclose(
        slope.full, rise(best.policy.watermarked(1e-7, nu)) / 1e-7, rtol=1e-4
    )
    assert (slope.full > 0).all()
    assert np.allclose(*slope) == np.allclose(*difference) == (not by_action)


def least_cost_by_linear_program(mdp):
    n, m = mdp.cost.shape
    balance = np.repeat(np.eye(n), m, axis=1) - mdp.kernel.reshape(n * m, n).T
    equations = {"A_eq": np.vstack([balance, np.ones(n * m)]), "b_eq": np.eye(n + 1)[-1]}
    return optimize.linprog(
        mdp.cost.ravel(), **equations, options={"primal_feasibility_tolerance": 1e-10}
    ).fun


@pytest.mark.parametrize(("p0", "p1"), [(0, 0.8), (0.2, 0.8), (0.2, 1), (0.9, 1), (0.8, 0.2)])
@pytest.mark.parametrize("n_queue", [3, 20, 100])
def test_the_optimum_of_extreme_plants(n_queue, p0, p1):
    for r_trans, rho in itertools.product((0.05, 0.5, 0.8, 0.99), (0, 20, 200)):
        node = SensingNode(n_queue, p0, p1, r_trans=r_trans, rho=rho)
        assert theory.solve(node).cost == pytest.approx(
            least_cost_by_linear_program(node), abs=1e-4
        )
