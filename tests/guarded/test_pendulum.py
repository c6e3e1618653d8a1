"""The ranked pendulum: against Gymnasium's own, its vector twin, and the reference values."""

import copy
import json
import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from helpers import ROOT, agrees, rollout
from PIL import Image
from scipy import stats

from wm_gym.evaluation import (
    SUITES,
    Agent,
    calibrate,
    film,
    leaderboard,
    rank,
    run_suite,
    standings,
)
from wm_gym.evaluation.running.intervals import estimate
from wm_gym.pendulum import load_policy, single as task

ID = "WatermarkPendulumRanked-v0"
SHIPPED = "zoo:ppo-ranked-pendulum"
SMALL = {"runs": 2, "horizon": 2}
RULE = load_policy("swing-up")


def by_rule(observation):
    return RULE.predict(observation)[0]


@pytest.mark.parametrize("strength", [0, 0.5, 1])
def test_it_is_gymnasiums_pendulum_with_noise_a_watermark_and_prices(strength):
    """Gymnasium's own must take the same step, under the torque that the speeds show."""
    env, stock = gym.make(ID, max_episode_steps=-1), gym.make("Pendulum-v1").unwrapped
    observation, info = env.reset(seed=0)
    np.testing.assert_array_equal(observation, [*stock.reset(seed=0)[0], 0])
    torques = []
    for _ in range(1500):
        angle, speed = stock.state = env.unwrapped.state.copy()
        balance = info["balance"]
        observation, reward, *_, info = env.step(np.array([0.25, 2 * strength - 1]))
        if abs(observation[2]) < 8:
            torques.append((env.unwrapped.state[1] - speed - 0.75 * np.sin(angle)) / 0.15)
            seen, own, *_ = stock.step(np.array(torques[-1:]))
            np.testing.assert_allclose(observation, [*seen, 1 - info["balance"] / 60], atol=1e-5)
            assert reward == pytest.approx(own - balance / 1000 - 1000 * info["alarm"])
    for level in (-1, 0, 1, 1.99):
        below = np.mean(stats.norm.cdf(level - 0.5 + np.array([-strength, strength])))
        count = int(np.sum(np.array(torques) < level))
        assert stats.binomtest(count, len(torques), below).pvalue > 1e-4
    assert max(torques) == pytest.approx(2)


def test_the_score_is_the_designs():
    before, after = np.array([[0.6, 0.8, 1.0]]), np.array([[0, 0, 1.9]])
    assert task.score(before, np.array([[0.25]]), after) == pytest.approx(-((2 - 0.5) ** 2) / 2)


@pytest.mark.parametrize("mode", ["NextStep", "SameStep", "Disabled"])
@pytest.mark.parametrize("keywords", [{}, {"attacker": "replay", "attack_start": 30, "delay": 9}])
def test_the_vector_environment_steps_the_same_equations(mode, keywords):
    keywords = keywords | {"max_episode_steps": 40}
    ours = gym.make_vec(ID, 3, autoreset_mode=mode, **keywords)
    theirs = gym.make_vec(ID, 3, "sync", {"autoreset_mode": mode}, **keywords)
    observations, _ = ours.reset(seed=5)
    np.testing.assert_array_equal(observations, theirs.reset(seed=5)[0])
    alarms = 0
    for _ in range(130):
        actions = by_rule(observations)
        (*found, infos), (*expected, expected_infos) = ours.step(actions), theirs.step(actions)
        for own, other in zip(found, expected, strict=True):
            np.testing.assert_allclose(own, other, atol=1e-4)
        np.testing.assert_array_equal(infos["alarm"], expected_infos["alarm"])
        alarms += infos["alarm"].sum()
        observations, *_, truncated = found
        if mode == "Disabled" and truncated.any():
            observations, _ = ours.reset(options={"reset_mask": truncated})
            theirs.reset(options={"reset_mask": truncated})
    assert alarms or not keywords.get("attacker")


def test_it_passes_the_checkers_and_can_be_copied_and_made_from_its_spec():
    env = gym.make(ID)
    assert env.action_space == gym.spaces.Box(-1, 1, (2,)) and env.spec.max_episode_steps == 500
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*different from the unwrapped")
        check_env(env)
    pytest.importorskip("stable_baselines3.common.env_checker").check_env(gym.make(ID))
    expected = rollout(env, 30, 1, by_rule)[1]
    for twin in (gym.make(env.spec), copy.deepcopy(env), pickle.loads(pickle.dumps(env))):
        np.testing.assert_array_equal(rollout(twin, 30, 1, by_rule)[1], expected)
    with pytest.raises(ValueError, match="delay_price"):
        gym.make(ID, delay_prize=1)


@pytest.mark.parametrize("attacker", ["spoof", "likely"])
def test_a_virtual_pendulum_lasts_no_longer_than_the_balance(attacker):
    env = gym.make(ID, attacker=attacker, attack_start=20, delay=15, max_episode_steps=-1)
    excess = []
    for seed in range(30):
        infos = rollout(env, 90, seed, by_rule)[2]
        excess.append(infos["detection_delay"][-1] - infos["balance"][19])
        assert infos["detection_delay"][-1] > 0
    assert np.mean(excess) < 4 * stats.sem(excess)


def test_with_no_watermark_the_figures_have_a_closed_form():
    found = rank("swing-up:0", runs=64, horizon=1200)
    assert found["false_alarms"] == 64 * 20 and found["delay"] == pytest.approx(30.5)
    assert found["cost"] == pytest.approx(0.005, abs=0.001)
    priced = 30.5 / 1000 + 1000 / 60 + 1000 / (64 * 1200)
    assert found["total"] == pytest.approx(found["cost"] + priced)
    assert found["too_weak"] and found["place"] == found["shipped_rows"] + 1


def test_the_leaderboard_has_the_reference_values():
    rows = {row["policy"]: row for row in standings.rows_on(ID)}
    assert agrees(estimate(rows["swing-up:0.53"], "total"), 0.210, 0.0015)
    assert agrees(estimate(rows["swing-up:0.53"], "cost"), 0.112, 0.0015)
    assert agrees(estimate(rows["swing-up"], "total"), 0.049, 0.0015)
    for policy, row in rows.items():
        found = rank(policy, runs=128, horizon=1500, seed=1)
        assert agrees(estimate(found, "cost"), row["cost"], 0.001)
        assert found["delay"] == pytest.approx(row["delay"], rel=0.02)


def test_runs_side_by_side_and_in_turn_give_the_same_figures():
    sizes = {"runs": 2, "horizon": 100, "seed": 3}
    batched = rank("swing-up", **sizes)
    in_turn = rank(by_rule, env=lambda: gym.make(ID), **sizes)
    for key in ("total", "cost", "delay", "episode_return"):
        assert in_turn[key] == pytest.approx(batched[key], rel=1e-4)
    assert batched["place"] and in_turn["place"] is None
    assert rank("swing-up", delay=50, **sizes)["place"] is None


def test_no_alarm_seen_is_not_no_alarm():
    found = rank("swing-up:1", delay=150, runs=4, horizon=250)
    assert found["false_alarms"] == 0 and found["mtbfa"] == 1000 and not found["too_weak"]
    assert found["total"] == pytest.approx(found["cost"] + found["delay"] / 1000 + 1)
    assert "had 0 false alarms" in found["notes"][0] and found["largest_part"] == "delay"
    assert found["total_interval"][1] > found["cost_interval"][1] + 3.68


def test_each_run_has_a_memory_of_its_own():
    class Smoothed:
        mean = 0.0

        def __call__(self, observation):
            self.mean = 0.2 * self.mean + 0.8 * observation
            return by_rule(self.mean)

    expected = rank(Agent(factory=Smoothed), env=lambda: gym.make(ID), **SMALL)["episode_return"]
    found = rank(Agent(factory=Smoothed, env=ID), **SMALL)
    assert found["episode_return"] == pytest.approx(expected, rel=1e-3)
    with pytest.raises(ValueError, match="factory="):
        rank(Smoothed(), env=ID, **SMALL)


def test_a_suite_attacks_it_and_a_row_joins_its_section(monkeypatch):
    monkeypatch.setattr("wm_gym.evaluation.suites.ranked._MOMENTS", 5)
    v3 = SUITES["v3"]
    options = v3.options | {"runs": 20, "attack_start": 60, "quiet_runs": 2}
    attackers = {name: v3.attackers[name] for name in ("worst", "freeze")}
    monkeypatch.setattr("wm_gym.evaluation.tasks.guarded._MODEL_RUNS", 2)
    monkeypatch.setattr("wm_gym.evaluation.tasks.guarded._HORIZON", 400)
    result = run_suite(["swing-up"], v3._replace(options=options, attackers=attackers))
    ((row,),) = (section["rows"] for section in result["sections"])
    (attack,) = row["attacks"]
    assert result["sections"][0]["task"] == ID and row["origin"] == "designed"
    assert attack["blind"] and agrees(estimate(attack, "mean_delay"), row["delay"], 3)
    assert "worst is left out" in row["notes"][-1]
    with pytest.raises(ValueError, match="as it is"):
        leaderboard("swing-up", delay=30)


def test_a_film_ends_after_its_alarm(tmp_path):
    delay = film(SHIPPED, tmp_path / "a.gif", attack_start=5, delay=10)
    with Image.open(tmp_path / "a.gif") as gif:
        assert delay > 0 and gif.n_frames == 1 + 5 + delay + 20


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: calibrate("swing-up", 1000), "finite task"),
        (lambda: gym.make(ID).set_wrapper_attr("attacker", "freeze"), "can't change"),
        (lambda: gym.make(ID).reset(options={"attacker": "freeze"}), "options of reset"),
        (lambda: gym.make_vec(ID, 2, render_mode="rgb_array"), "sync"),
        (lambda: rank("swing-up:2"), "strength"),
        (lambda: rank("swing-up", mtbfa=1000), "own threshold"),
        (lambda: rank("swing-up", attacker="freeze", **SMALL), "no attack"),
        (lambda: rank("swing-up", detector="watermark"), "detector"),
        (lambda: rank("zoo:ppo", env=ID), "a table"),
        (lambda: rank("optimal", env=ID), "a table"),
        (lambda: rank(lambda seen: [0.0], env=ID, **SMALL), "2 finite numbers"),
    ],
)
def test_a_misfit_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_stored_network_opens_and_a_damaged_one_is_refused(tmp_path):
    layers = [{"weights": [[1, 0, 0, 0], [0, -1, 0, 0]], "biases": [0, 0.25]}]
    layers.append({"weights": [[2, 1], [0, 1]], "biases": [0, -0.5]})
    path = tmp_path / "policy.json"
    path.write_text(json.dumps({"format": 1, "notes": {}, "perceptron": layers}))
    actions, _ = load_policy(path).predict([[0.25, 1, 0, 0], [1, -0.5, 0, 0]])
    assert actions.tolist() == [[0.5, -0.5], [1, 0.25]]
    path.write_text(json.dumps({"format": 1, "notes": {}, "perceptron": layers[::-1]}))
    with pytest.raises(ValueError, match=r"policy\.json.*weights"):
        rank(path)


def test_the_recipe_saves_a_model_that_knows_its_task_and_the_same_network(cli, monkeypatch):
    training = pytest.importorskip("wm_gym.training")
    monkeypatch.setattr("wm_gym.evaluation.tasks.guarded._MODEL_RUNS", 2)
    monkeypatch.setattr("wm_gym.evaluation.tasks.guarded._HORIZON", 2)
    arguments = ["train", "--env", ID, "--steps", "1", "--out", "run"]
    assert "no keywords" in cli(*arguments, "--set", "delay=9", status=2)
    assert "ppo-ranked" in cli("train", "--algo", "ppo", "--env", ID, status=2)
    found = cli.json(*arguments)
    assert found["rank"]["plant"] == ID and found["rank"]["place"]
    model, network = training.load_model("run/model.zip"), load_policy("run/policy.json")
    seen = np.random.default_rng(0).uniform(-1, 1, (50, 4)).astype(np.float32)
    expected, _ = model.predict(seen, deterministic=True)
    np.testing.assert_allclose(network.predict(seen)[0], expected, atol=1e-5)
    assert network.notes["curve"]["steps"] == [0, 16_384]
    assert "return" in cli("rank", "run/policy.json", "--set", "delay=50")


def test_the_shipped_agent_is_the_median_of_five_seeds():
    sweep = json.loads((ROOT / "benchmarks/results/training/ppo-ranked-pendulum.json").read_text())
    agents = sorted(sweep["agents"], key=lambda agent: agent["total"])
    assert sorted(agent["seed"] for agent in agents) == [0, 1, 2, 3, 4]
    assert load_policy(SHIPPED).notes["seed"] == agents[2]["seed"]
