"""A plant that is not the model."""

import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
from helpers import PAPER, POWER, ROOT, agrees, assert_law, random_mdp, random_table, rollout
from plain_countdown import least_total

from wm_gym import FiniteMDP, Policy, SensingNode, Tank, theory
from wm_gym.detectors import DetectorStream
from wm_gym.evaluation import (
    Agent,
    analyze,
    benchmark,
    calibrate,
    exploit,
    rank,
    run_suite,
    simulate,
)

WORSE = {"p0": 0.23, "p1": 0.77}


@pytest.mark.parametrize(
    ("truth", "overhead"),
    [(WORSE, 0.216056), ({"p0": 0.17, "p1": 0.83}, 0.151354), ({"r_trans": 0.7}, 0.203355)],
)
def test_the_nodes_optimum_has_the_reference_overhead_on_another_plant(truth, overhead):
    found = rank("zoo:countdown", truth=truth)
    assert found["overhead"] == pytest.approx(overhead, abs=1e-6)
    assert found["optimum"] <= found["overhead"] and found["place"] is None
    if truth is WORSE:
        assert found["delay"] == pytest.approx(107.809, abs=1e-3)
        assert found["mtbfa"] == pytest.approx(33_631, abs=1)


def test_a_threshold_is_set_on_the_model_and_met_on_the_truth(cli):
    model = exploit("zoo:robust")
    found = cli.json("exploit", "zoo:robust", "--truth", "p0=0.23", "--truth", "p1=0.77")
    assert found["threshold"] == model["threshold"]
    assert found["mtbfa"] == pytest.approx(27_000, rel=0.05)  # the reference is rounded
    assert "p0=0.23" in found["plant"] and "set on the model" in found["notes"][0]


def test_the_docs_have_the_figures_of_a_wrong_model():
    for policy in ("zoo:countdown", "zoo:robust"):
        found = rank(policy, truth={"p0": 0.3, "p1": 0.7})
        row = f"| 0.3, 0.7 | {found['mtbfa']:,.0f} | {found['delay']:.0f} |"
        assert row in (ROOT / "benchmarks/results/exact.md").read_text("utf-8")


def test_the_plant_moves_and_costs_as_the_truth_and_the_detector_keeps_the_model():
    truth = SensingNode(n_queue=2, p0=0.4, p1=0.6, rho=5)
    keywords = {"attacker": None, "detector": "watermark", "threshold": 3, "n_queue": 2}
    env = gym.make(POWER, 5000, truth=truth, **keywords)
    _, _, info = rollout(env, 5000, act=lambda seen: 4 + int(seen[1] < 1))
    states, actions = np.append(0, info["true_state"]), info["applied_action"]
    assert_law(truth.kernel.reshape(-1, 6), 2 * states[:-1] + actions, states[1:])
    np.testing.assert_array_equal(info["cost"], truth.cost[states[:-1], actions])
    assert env.unwrapped.optimal_cost == theory.solve(truth).cost

    mixes = np.where(truth.queue[states[:-1], None] < 1, [0.2, 0.8], [0.8, 0.2])
    stream = DetectorStream(SensingNode(n_queue=2), "watermark", threshold=3)
    expected = stream.scan(states[:-1], actions, states[1:], mixes)
    np.testing.assert_allclose(info["cusum"], expected.statistics, atol=1e-9)


def test_an_attacker_keeps_the_model():
    env = gym.make(POWER, 4000, truth={"p0": 0.9, "p1": 0.9}, attack_start=0, detector=None)
    seen, _, _ = rollout(env, 4000, act=lambda seen: 0)
    assert seen[:, 0].mean() == pytest.approx(0.2, abs=0.03)


@pytest.mark.parametrize("threads", [1, 2])
def test_the_vector_twin_and_copies_keep_the_truth(threads):
    keywords = {"truth": WORSE, "attacker": None}
    single = gym.make(POWER, **keywords)
    single = pickle.loads(pickle.dumps(copy.deepcopy(gym.make(single.spec))))
    _, _, info = rollout(single, 200, seed=3, act=lambda seen: 5)
    vector = gym.make_vec(POWER, 16, threads=threads, **keywords)
    vector.reset(seed=3)
    states = [vector.step(np.full(16, 5))[-1]["true_state"][0] for _ in range(200)]
    assert states == info["true_state"].tolist()


def test_a_networks_nodes_and_costs_are_the_truths():
    def run(**keywords):
        env = gym.make("WatermarkNetwork-v0", attacker=None, threshold=np.inf, **keywords)
        return rollout(env, 100, act=lambda seen: np.full(8, 5))

    changes = {"p1": 0.6, "r_trans": 0.5, "rho": 3}
    (seen, _, info), (expected, _, same) = run(truth=changes), run(**changes)
    np.testing.assert_array_equal(seen, expected)
    np.testing.assert_array_equal(info["cost"], same["cost"])
    assert (info["cusum"] != same["cusum"]).any()


def acting(policy, env):
    actions = [policy.act(state) for state in range(len(policy.probabilities))]
    return lambda _: actions[env.unwrapped.reported_state]


def plants(seed):
    """A model, a truth with moves that the model lacks, and a policy."""
    model, other = random_mdp(seed, 6, 2, sparse=True), random_mdp(seed + 50, 6, 2)
    truth = FiniteMDP(0.98 * model.kernel + 0.02 * other.kernel, other.cost, start=2)
    assert (truth.kernel[model.kernel == 0] > 0).any()
    return Policy(random_table(seed, model)), {"mdp": model, "truth": truth}


@pytest.mark.parametrize("seed", range(3))
def test_a_countdowns_exact_figures_are_those_of_its_runs(seed):
    policy, keywords = plants(seed)
    keywords["detector"] = "countdown,threshold=12,boldness=1"
    exact = rank(policy, **keywords)
    loss = theory.control_loss(keywords["truth"], policy)
    assert exact["control_loss"] == pytest.approx(loss)

    env = gym.make("WatermarkMDP-v0", 30_000, attacker=None, reward="overhead", **keywords)
    _, rewards, info = rollout(env, 30_000, act=acting(policy, env))
    assert -rewards.mean() == pytest.approx(exact["overhead"], rel=0.1)
    assert info["balance"].mean() == pytest.approx(exact["delay"], rel=0.03)

    found = exploit(policy, **keywords)
    runs = simulate(policy, attacker="spoof", runs=4000, **keywords)
    assert agrees(runs.mean_delay, found["spoof_delay"])
    assert found["late_worst_delay"] <= exact["delay"] + 1e-9


def test_an_agent_with_a_memory_is_simulated_on_the_truth():
    keywords = {"n_queue": 3, "truth": {"p0": 0.4, "r_trans": 0.6}, "threshold": 20}
    keywords["env"] = "WatermarkPower-v0"
    exact = rank(lambda seen: 4 + int(seen[1] < 2), **keywords)
    agent = Agent(factory=lambda: lambda seen: 4 + int(seen[1] < 2))
    found = rank(agent, runs=64, horizon=1000, **keywords)
    for key in ("overhead", "control_loss", "delay"):
        low, high = found[f"{key}_interval"]
        assert abs(found[key] - exact[key]) <= high - low


@pytest.mark.parametrize("seed", range(3))
def test_a_grids_figures_are_those_of_its_runs(seed):
    policy, keywords = plants(seed)
    keywords |= {"detector": "watermark", "threshold": 3}
    found = exploit(policy, cells=120, **keywords)
    assert found["control_loss"] == pytest.approx(theory.control_loss(keywords["truth"], policy))
    runs = simulate(policy, attacker="spoof", runs=4000, **keywords)
    assert agrees(runs.mean_delay, found["spoof_delay"], 0.005 * found["spoof_delay"])
    env = gym.make("WatermarkMDP-v0", 40_000, attacker=None, **keywords)
    _, _, info = rollout(env, 40_000, act=acting(policy, env))
    expected = 40_000 / found["mtbfa"]
    assert abs(info["alarm"].sum() - expected) < 4.5 * np.sqrt(expected)


@pytest.mark.parametrize(
    ("detector", "method"),
    [("watermark", "chain"), ("watermark", "simulate"), ("countdown", "auto")],
)
@pytest.mark.usefixtures("quick_grades")
def test_a_benchmark_calibrates_on_the_model(detector, method):
    options = {"mtbfa": 500, "runs": 20, "quiet_runs": 200, "method": method}
    policy, truth = "threshold:3,beta=0.2", {"p0": 0.35, "p1": 0.65}
    (model,) = benchmark(policy, detectors=detector, **options)
    (row,) = benchmark(policy, detectors=detector, truth=truth, **options)
    assert row["threshold"] == model["threshold"] and row["mtbfa"] < model["mtbfa"] / 1.5
    (same,) = benchmark(policy, detectors=detector, **options, **truth)
    assert row["control_loss"] == pytest.approx(same["control_loss"], rel=1e-6)
    assert row["scene_miss_rate"] == pytest.approx(same["scene_miss_rate"], rel=1e-6)
    assert "set on the model" in row["notes"]


def test_a_truth_may_be_a_file_or_a_named_plants_keywords(cli):
    Tank(target=4).save("real.json")
    by_file = cli.json("rank", "zoo:countdown-tank", "--truth", "mdp=real.json")
    by_keyword = rank("zoo:countdown-tank", truth={"target": 4})
    assert by_file["overhead"] == pytest.approx(by_keyword["overhead"])
    assert by_file["control_loss"] > 0.5


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"truth": {"p2": 0.1}}, "unknown keyword 'p2'"),
        ({"truth": {"p0": 1.2}}, "p0"),
        ({"truth": {"n_queue": 5}}, "the model's 42 states"),
        ({"mdp": random_mdp(0), "truth": WORSE}, "no keywords that truth could change"),
    ],
)
def test_a_bad_truth_is_named(keywords, message):
    with pytest.raises(ValueError, match=message):
        simulate("optimal", runs=1, **keywords)


def test_what_works_on_the_model_alone_refuses_a_truth(cli):
    for call in (analyze, lambda policy, truth: calibrate(policy, 1000, truth=truth)):
        with pytest.raises(ValueError, match="takes no truth"):
            call(PAPER, truth=WORSE)
    with pytest.raises(ValueError, match="takes no truth"):
        run_suite(PAPER, "v3", truth=WORSE)
    SensingNode(**WORSE).save("real.json")
    for command in (["design", "--countdown"], ["train"], ["reproduce"]):
        assert "takes no truth" in cli(*command, "--set", "truth=real.json", status=2)


@pytest.mark.parametrize("seed", range(3))
def test_the_optimum_is_that_of_the_truths_moves_and_costs_under_the_models_bets(seed):
    model, truth = random_mdp(seed, n=3, m=2), random_mdp(seed + 10, n=3, m=2)
    found = rank("optimal,beta=0.2", mdp=model, truth=truth, threshold=12, strengths=[0, 0.3])
    mixes = np.array([[1, 0], [0, 1], [0.7, 0.3], [0.3, 0.7]])
    total = least_total(truth.kernel, truth.cost, mixes, 12, 0.3, 0.001, model=model.kernel)
    assert found["optimum"] == pytest.approx(total - theory.solve(truth).cost, abs=1e-6)


@pytest.mark.parametrize("detector", ["countdown,threshold=30,boldness=1", "watermark,threshold=3"])
def test_spoof_moves_by_the_model_so_the_truth_does_not_change_its_delay(detector):
    policy = Policy(random_table(0, random_mdp(0)))
    keywords = {"mdp": random_mdp(0, sparse=True), "detector": detector}
    # Only moves that the model has, so that neither plant alarms at once.
    kernel = random_mdp(1).kernel * (keywords["mdp"].kernel > 0)
    truth = FiniteMDP(kernel / kernel.sum(axis=2, keepdims=True), keywords["mdp"].cost)
    own, other = (exploit(policy, truth=each, **keywords) for each in (None, truth))
    assert other["spoof_delay"] == pytest.approx(own["spoof_delay"], rel=1e-4)
    assert other["mtbfa"] != pytest.approx(own["mtbfa"], rel=0.05)
    runs = [simulate(policy, truth=each, runs=400, **keywords) for each in (None, truth)]
    assert runs[0].delays.tolist() == runs[1].delays.tolist()
    assert agrees(runs[1].mean_delay, other["spoof_delay"])
