"""The loop under attack and the paper's bounds, against reference values and simulation."""

import functools
import math

import gymnasium as gym
import numpy as np
import pytest
from helpers import PAPER, agrees, assert_law, random_mdp, random_table

from wm_gym import FiniteMDP, MixedAction, SensingNode, theory, threshold_policy
from wm_gym.attacks import Spoof, TableAttacker
from wm_gym.evaluation import analyze, simulate
from wm_gym.evaluation.running import intervals

LANES, STEPS, WARM = 400, 300, 40


@pytest.mark.parametrize(
    ("beta", "cost", "full", "sensor", "rate"),
    [
        (0, -10.845851, 0, 0, 0),
        (0.02, -11.156060, 0.016414, 0.005302, 0.016387),
        (0.05, -11.496577, 0.040145, 0.022606, 0.040009),
        (0.1, -11.774666, 0.077065, 0.059154, 0.076687),
    ],
)
def test_reference_values_under_spoofing(node, beta, cost, full, sensor, rate):
    policy = threshold_policy(node, 3, beta)
    found = [
        theory.attacked_cost(node, policy, Spoof()),
        theory.information_rate(node, policy, Spoof()),
        theory.information_rate(node, policy, Spoof(), full=False),
        theory.evidence_rate(node, policy),
        theory.certified_rate(node, policy),
    ]
    assert found == pytest.approx([cost, full, sensor, rate, rate], abs=1e-6)


@functools.cache
def experiment(seed, axes):
    """A random plant, policy and table attacker, with simulated `[step, lane]` arrays."""
    mdp = random_mdp(seed, n=3)
    table = random_table(seed, mdp) * 0.7 + 0.1
    phi = np.random.default_rng(seed).dirichlet([2] * 3, (3,) * (axes - 1)) if axes else None
    attacker = TableAttacker(phi) if axes else None
    envs = gym.make_vec(
        "WatermarkMDP-v0", LANES, mdp=mdp, attacker=attacker, attack_start=0, detector=None
    )
    report, info = envs.reset(seed=seed * LANES)
    steps = []
    for _ in range(STEPS):
        before = info["true_state"], report
        report, _, _, _, info = envs.step(MixedAction(table[report]))
        steps.append([*before, info["applied_action"]])
    return mdp, table, phi, *np.transpose(steps, (1, 0, 2))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("axes", [0, 3])
def test_the_state_action_kernels(seed, axes):
    mdp, table, phi, x, _, a = experiment(seed, axes)
    pairs = x * 3 + a
    assert_law(theory.state_action_kernel(mdp, table, phi), pairs[:-1], pairs[1:])


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("axes", [3, 4])
def test_the_joint_chain_the_costs_and_the_limit(seed, axes):
    mdp, table, phi, x, y, a = experiment(seed, axes)
    joint = theory.joint_chain(mdp, table, phi)
    assert (joint.states * 3 + joint.reports).tolist() == list(range(9))
    assert_law(joint.matrix.toarray(), (x * 3 + y)[:-1], (x * 3 + y)[1:])

    costs = mdp.cost[x, a]
    assert agrees(intervals.mean(costs[WARM:].mean(axis=0)), theory.attacked_cost(mdp, table, phi))
    discounted = intervals.mean(0.7 ** np.arange(STEPS) @ costs)
    assert agrees(discounted, theory.attacked_cost(mdp, table, phi, discount=0.7))

    seen = theory.limit(mdp, table, phi)
    assert_law(seen.kernel.reshape(9, 3), (y * 3 + a)[WARM:-1], y[WARM + 1 :])
    moves = y[WARM:-1], a[WARM:-1], y[WARM + 1 :]
    gains = np.log(seen.kernel[moves] / mdp.kernel[moves])
    assert agrees(intervals.mean(gains.mean(axis=0)), seen.information_rate)


@pytest.mark.parametrize("seed", range(3))
def test_the_doeblin_constants_hold_and_are_the_largest(seed):
    mdp, table, phi, *_ = experiment(seed, 3)
    chain = theory.state_action_kernel(mdp, table, phi)
    for found in (theory.doeblin(chain), theory.doeblin(chain, 3)):
        slack = np.linalg.matrix_power(chain, found.steps) - found.mass * found.measure
        np.testing.assert_allclose(slack.min(axis=0), 0, atol=1e-12)
    constants = theory.attack_constants(mdp, table, phi)
    triples = np.einsum("xau,xuv,vb,y->xyauvb", mdp.kernel, phi, table, np.ones(3)).reshape(27, 27)
    extended = theory.doeblin(triples, constants.steps + 1).mass
    assert 0 < constants.pair_mass < constants.extended_mass <= extended
    assert constants.pair_mass == pytest.approx(
        constants.mass * mdp.kernel.min() * table.min() ** 2 * phi.min() ** 2
    )


@pytest.mark.parametrize("seed", range(3))
def test_hoeffdings_bound_holds_where_it_bites(seed):
    mdp, table, phi, x, *_ = experiment(seed, 3)
    constants = theory.attack_constants(mdp, table, phi)
    assert theory.hoeffding_bound(STEPS, 0.1, 1.0, constants) == 1
    # The paper's lambda_1 says nothing at this length, so try the formula with the true mass.
    sharp = constants._replace(pair_mass=constants.mass)
    mu = 2 * (sharp.steps + 2) * 0.5 / sharp.mass
    epsilon = mu * (1 + math.sqrt(STEPS)) / STEPS
    bound = theory.hoeffding_bound(STEPS, epsilon, 0.5, sharp)
    assert bound == pytest.approx(2 * math.exp(-2))
    means = ((x == 0) - 0.5).mean(axis=0)
    assert (abs(means - means.mean()) >= epsilon).mean() <= bound


@pytest.mark.usefixtures("no_delay_bound")
def test_the_false_alarm_bound_is_the_reference_one():
    expected = 9 + 2 * math.sqrt(2) / (3 * math.sqrt(1 + 15 / 2)) * math.exp(15 / 4)
    assert theory.false_alarm_bound(15, 10, 4) == pytest.approx(expected)
    assert round(analyze(PAPER)["mtbfa_bound"]) == 23


@pytest.mark.parametrize("seed", range(3))
def test_simulation_respects_both_bounds_and_the_first_order_delay(seed):
    mdp, table, phi, *_ = experiment(seed, 3)
    options = {"mdp": mdp, "attacker": TableAttacker(phi), "runs": 100}
    delay = simulate(table, threshold=300, **options).mean_delay.value
    assert delay == pytest.approx(300 / theory.information_rate(mdp, table, phi), rel=0.1)
    assert delay < theory.delay_bound(mdp, table, phi, 300) < math.inf
    quiet = simulate(table, **options | {"attacker": None})
    assert quiet.mtbfa.low > theory.false_alarm_bound(15, 10, 9)


def test_failed_assumptions_are_named(node):
    policy = threshold_policy(node, 3, 0.05)
    with pytest.raises(theory.AssumptionError, match="remembers its last report"):
        theory.state_action_kernel(node, policy, Spoof())
    with pytest.raises(theory.AssumptionError, match="supports of Q and R differ"):
        theory.delay_bound(node, policy, np.full((1, 1, 42), 1 / 42))
    with pytest.raises(theory.AssumptionError, match="leaves no trace"):
        theory.delay_bound(node, threshold_policy(node, 3), Spoof())
    cycle = FiniteMDP(np.roll(np.eye(2), 1, axis=1)[:, None], [[0], [1]])
    found = analyze("optimal", mdp=cycle)
    assert (found["average_cost"], found["doeblin_mass"]) == (0.5, None)
    assert "periodic" in found["notes"][0]


def test_a_joint_chain_past_the_limit_is_refused():
    for mdp, what in ((SensingNode(n_queue=300), "states"), (random_mdp(0, n=100), "entries")):
        with pytest.raises(theory.TooLargeError, match=f"{what}, and the limit"):
            theory.attacked_cost(mdp, random_table(0, mdp), Spoof())
