import itertools
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import scipy
from helpers import POWER, ROOT, agrees, random_mdp, random_table, rollout

from wm_gym import FiniteMDP, Policy, SensingNode, theory
from wm_gym.evaluation import benchmark, simulate


def test_the_reference_optimum_at_weight_5(node):
    found = theory.design_for_weight(node, 5)
    assert theory.objective(node, found.policy, 5) == pytest.approx(-13.30976, abs=1e-5)
    assert found.average_cost == pytest.approx(-12.9871, abs=1e-4)
    assert (found.evidence_rate, found.certified_rate) == pytest.approx(
        (0.06454, 0.04410), abs=1e-5
    )
    assert found.optimum == "global"


@pytest.mark.parametrize("seed", range(3))
def test_a_general_optimiser_finds_the_same_weight_optimum(seed):
    mdp = random_mdp(seed, n=3)
    ours = theory.objective(mdp, theory.design_for_weight(mdp, 8).policy, 8)

    def value(logits):
        return theory.objective(mdp, scipy.special.softmax(logits.reshape(3, 3), axis=1), 8)

    assert -1e-9 < scipy.optimize.minimize(value, np.zeros(9)).fun - ours < 1e-3


@pytest.mark.parametrize(("rate", "loss"), [(0.04, 0.0987), (0.0767, 0.3885)])
def test_the_reference_losses_for_a_certified_rate(node, rate, loss):
    found = theory.design_for_rate(node, rate)
    assert found.certified_rate >= rate and found.optimum == "local"
    assert found.control_loss == pytest.approx(loss, abs=1e-4)
    back = theory.design_for_loss(node, found.control_loss)
    assert back.control_loss <= found.control_loss
    assert back.certified_rate == pytest.approx(rate, abs=1e-4)


@pytest.mark.parametrize("seed", range(4))
def test_a_design_beats_random_policies_on_their_own_terms(seed):
    mdp = random_mdp(seed, sparse=seed % 2)
    table = random_table(seed, mdp)
    rate, loss = theory.certified_rate(mdp, table), theory.control_loss(mdp, table)
    assert theory.design_for_rate(mdp, rate).control_loss < loss
    assert theory.design_for_loss(mdp, loss).certified_rate > rate


def test_the_frontier_rises():
    for first, second in itertools.pairwise(theory.frontier(random_mdp(0), 5)):
        assert (
            first.certified_rate < second.certified_rate
            and first.control_loss < second.control_loss
        )


def test_designs_where_actions_reach_different_states():
    lake = FiniteMDP.from_toy_text("FrozenLake-v1")
    assert theory.design_for_weight(lake, 0.01).optimum == "local"
    with pytest.warns(UserWarning, match="bounds no delay"):
        assert theory.design_for_rate(lake, 0.05).certified_rate >= 0.05


def test_goals_out_of_reach_are_explained():
    with pytest.raises(ValueError, match="the most on this plant is 0.22314"):  # -log 0.8
        theory.design_for_rate(SensingNode(n_queue=3), 0.3)


def test_the_reference_two_level_policy_in_the_runner_and_the_env(node):
    gentle, strong = (theory.design_for_weight(node, w).policy.probabilities for w in (2, 20))
    policy = Policy(gentle, [(0.5, strong)], plant=node)
    options = {"detector": "watermark", "threshold": 7.92, "attack_start": 0}
    runs = simulate(policy, runs=10_000, **options)
    assert agrees(runs.mean_delay, 97, 2)
    env = gym.make(POWER, observe_statistic=True, **options)
    info = rollout(env, 900, 0, lambda o: policy.act(int(o[0] * 21 + o[1]), float(o[2])))[2]
    assert info["detection_delay"][-1] == runs.delays[0]
    # Under another detector the policy still follows its own statistic.
    beside = simulate(policy, runs=50, horizon=60, detector="glr", threshold=np.inf)
    alone = simulate(policy, runs=50, horizon=60, detector="watermark", threshold=np.inf)
    np.testing.assert_array_equal(beside.harm, alone.harm)
    with pytest.raises(ValueError, match="needs a stationary policy"):
        theory.average_cost(node, policy)


def test_the_shipped_reactive_policy_meets_its_targets():
    path = ROOT / "agents/designed/reactive.json"
    (row,) = benchmark(path, "spoof", "watermark", mtbfa=140_000, quiet_runs=300, runs=10_000)
    assert row["control_loss_interval"][1] <= 0.10 and row["mean_delay_interval"][1] <= 95


def test_the_design_and_calibrate_commands(cli):
    small = ("--set", "n_queue=5")
    designed = cli.json("design", "--certified-rate", 0.04, "--out", "p.json", *small)
    assert (
        cli.json("analyze", "p.json", *small)["certified_rate"]
        == designed["certified_rate"]
        >= 0.04
    )
    assert "exists" in cli("design", "--weight", 5, "--out", "p.json", status=2)
    assert "exactly one" in cli("design", "--weight", 5, "--loss", 1, status=2)
    assert "global" in cli("design", "--weight", 5)
    cli("design", "--frontier", "--out", "f.png", "--set", "n_queue=2")
    assert Path("f.png").exists()
    found = cli.json("calibrate", "p.json", "--mtbfa", 500, "--detector", "watermark", *small)
    assert found["threshold_interval"][0] < found["threshold"] < np.log(500)


def test_a_state_that_nothing_reaches_does_not_void_the_certificate():
    kernel = np.array([[[0.8, 0.2, 0], [0.2, 0.8, 0]]] * 2 + [[[0, 0, 1]] * 2])
    mdp = FiniteMDP(kernel, [[0, 1]] * 3)
    assert theory.certified_rate(mdp, np.full((3, 2), 0.5)) == pytest.approx(-np.log(0.8))
    assert theory.design_for_rate(mdp, 0.01).certified_rate == pytest.approx(0.01, abs=1e-5)
