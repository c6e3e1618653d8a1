"""Shared policies: their runs, thresholds, benchmarks and training."""

import json
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from helpers import PAPER, ROOT, agrees

from wm_gym import MixedAction, Policy, SensingNode, theory
from wm_gym.evaluation import benchmark, calibrate, exploit, film, simulate, tabulate
from wm_gym.ids import NETWORK
from wm_gym.training import train

APART = {"n_nodes": 4, "channels": 4, "overlap": 0}


def objective(policy, optimum=-13.123333, **keywords):
    runs = simulate(policy, attacker=None, threshold=np.inf, runs=20, horizon=50_000, **keywords)
    return (runs.harm.sum() - 5 * runs.evidence.sum()) / 10**6 + optimum


@pytest.mark.parametrize(
    ("most", "action", "expected"), [(2, 1, -10.438), (1, 1, -11.241), (1, 5, -11.486)]
)
def test_the_reference_objectives(most, action, expected):
    found = objective(lambda o: action * int(o[0] + o[1] <= most), env=NETWORK)
    assert found == pytest.approx(expected, abs=0.03)  # both sides are good to about 0.01


def crowded(observation):
    sensor, queue, neighbours, busy = observation
    on = 0.9 if sensor + queue + neighbours / 2 + busy / 4 < 3 else 0.2
    return MixedAction([1 - on, on])


@pytest.mark.parametrize("fusion", ["any", "sum"])
def test_a_run_is_an_episode_of_the_environment(fusion):
    keywords = {"n_nodes": 5, "channels": 2, "threshold": 2.5, "attack_start": 0, "fusion": fusion}
    runs, env = (
        simulate(crowded, env=NETWORK, runs=12, seed=3, **keywords),
        gym.make("WatermarkNetwork-v0", **keywords),
    )
    for k in range(12):
        (seen, info), harm = env.reset(seed=None if k else 3), 0.0
        while not info["alarm"]:
            mixes = [crowded(row).probabilities for row in seen.reshape(5, 4)]
            seen, *_, info = env.step(MixedAction(mixes))
            harm += info["cost"] + 13.123333
        assert (runs.delays[k], runs.harm[k]) == (
            info["detection_delay"],
            pytest.approx(harm, abs=0.01),
        )
        assert runs.right_node[k] == info["node_targeted"][info["alarm_node"]]
    assert 0 < runs.right_node.mean() < 1


def test_the_mtbfa_is_the_whole_networks():
    """Four independent nodes alarm four times as often as one, whose chain is exact."""
    found = calibrate(PAPER, 5000, runs=1500, **APART).threshold
    assert agrees(found, exploit(PAPER, 20_000, detector="watermark")["threshold"], 0.03)


def test_a_benchmark_of_independent_nodes_has_the_single_nodes_figures():
    (row,) = benchmark(PAPER, mtbfa=3000, runs=300, quiet_runs=200, fusion="sum", **APART)
    for key, exact in (
        ("control_loss", 0.3010),
        ("cost", -12.8224),
        ("objective", -13.0224),
        ("mtbfa", 3000),
    ):
        low, high = row[f"{key}_interval"]
        assert abs(row[key] - exact) < high - low, key
    assert "lone node's optimum" in row["notes"] and "fusion=sum" in row["plant"]


def test_the_commands_take_a_shared_policy_file(cli):
    tabulate(crowded, env=NETWORK, n_nodes=3, channels=2, n_queue=4).save("shared.json")
    assert Policy.load("shared.json").probabilities.shape == (2 * 5 * 3 * 4, 2)
    quick = ["--runs", 20, "--quiet-runs", 10, "--mtbfa", 200]
    text = cli("benchmark", "shared.json", "threshold:1,beta=0.1", *quick, "--out", "out")
    assert (
        "right node" in text
        and "objective" in text
        and "n_nodes=3" in Path("out/report.html").read_text("utf-8")
    )
    assert cli.json("calibrate", "shared.json", "--mtbfa", 200, "--runs", 20)["threshold"] > 0
    assert "give the n_nodes" in cli("benchmark", "shared.json", "--set", "n_nodes=4", status=2)
    for command in ("exploit", "analyze"):
        assert "for one plant" in cli(command, "shared.json", status=2)


@pytest.mark.usefixtures("quick_grades")
def test_the_recipe_writes_a_shared_policy_that_acts_as_its_model(tmp_path):
    trained = train(tmp_path, "ppo-network", steps=1, n_nodes=2, channels=1, n_queue=3)
    stored = Policy.load(tmp_path / "policy.json")
    assert stored.notes["network"] == {"n_nodes": 2, "channels": 1, "overlap": 0.5}
    np.testing.assert_array_equal(tabulate(tmp_path / "model.zip").tables, stored.tables)
    action = trained.model.predict(np.array([1, 2, 2, 1]), deterministic=True)[0]
    flip = (0, 0.05, 0.2, 0.4)[action // 2]
    assert stored.probabilities[((1 * 4 + 2) * 3 + 2) * 3 + 1, action % 2] == pytest.approx(
        1 - flip
    )
    again = objective(stored, theory.solve(SensingNode(3)).cost, seed=1)
    assert trained.grades["objective"] == pytest.approx(again, abs=0.05)


def test_the_shipped_policy_is_the_median_seed_and_beats_the_search():
    agents = json.loads((ROOT / "benchmarks/results/training/ppo-network.json").read_text())[
        "agents"
    ]
    found = objective("zoo:ppo-network", seed=1)
    assert len(agents) == 5 and found < -11.78
    assert found == pytest.approx(np.median([each["objective"] for each in agents]), abs=0.02)


def wary(observation):
    return 7 if observation[4] > 0.5 else 4 + int(observation[1] + observation[2] <= 1)


def test_an_agent_sees_its_own_nodes_statistic_as_a_function_and_as_a_table():
    keywords = {"n_nodes": 2, "n_queue": 2, "observe_statistic": True, "attack_start": 0}
    env = gym.make("WatermarkNetwork-v0", **keywords)
    (seen, info), evidence = env.reset(seed=0), 0.0
    while not info["alarm"]:
        seen, *_, info = env.step([wary(row) for row in seen.reshape(2, 5)])
        evidence += info["evidence"]
    for agent in (wary, tabulate(wary, env=NETWORK, **keywords)):
        runs = simulate(agent, env=NETWORK, runs=1, **keywords)
        assert (runs.delays[0], runs.evidence[0]) == (
            info["detection_delay"],
            pytest.approx(evidence),
        )


def test_a_sum_has_each_glrs_value_though_the_runner_asks_only_for_alarms():
    keywords = {
        "n_nodes": 3,
        "detector": "glr",
        "threshold": 9.0,
        "fusion": "sum",
        "attack_start": 0,
    }
    env = gym.make("WatermarkNetwork-v0", **keywords)
    _, info = env.reset(seed=0)
    while not info["alarm"]:
        *_, info = env.step([7] * 3)
    assert info["node_cusum"].max() < 9
    assert (
        simulate(lambda o: 7, env=NETWORK, runs=1, **keywords).delays[0] == info["detection_delay"]
    )


def test_a_missed_attack_names_no_node():
    runs = simulate(PAPER, runs=200, horizon=40, threshold=3.0, n_nodes=2, attacked_nodes=2)
    assert 0 < runs.alarmed.mean() < 0.9
    np.testing.assert_array_equal(runs.right_node, runs.alarmed)


def test_a_film_shows_the_runners_first_attack(tmp_path):
    keywords = {"n_nodes": 3, "threshold": 3.0, "attack_start": 5, "seed": 1}
    delay = film(crowded, tmp_path / "attack.gif", env=NETWORK, **keywords)
    assert delay == simulate(crowded, env=NETWORK, runs=1, **keywords).delays[0]


def test_a_keyword_on_which_policies_disagree_is_named():
    own = {"env": NETWORK, "n_nodes": 2, "channels": 1}
    policies = [tabulate(crowded, overlap=each, **own) for each in (0.1, 0.9)]
    with pytest.raises(ValueError, match="overlap=0.1 and overlap=0.9; give overlap="):
        benchmark(policies)
    with pytest.warns(UserWarning, match="made for the network"):
        rows = benchmark(policies, threshold=2, runs=3, quiet_runs=2, overlap=0.5)
    assert "n_nodes=2, channels=1, overlap=0.5" in rows[0]["plant"]


def test_a_bare_table_of_the_default_networks_size_is_not_taken_for_its():
    table = np.full((2 * 21 * 3 * 9, 2), 0.5)
    with pytest.raises(ValueError, match="Give env="):
        simulate(table)
    assert len(simulate(table, runs=2, horizon=5, env=NETWORK).right_node) == 2
