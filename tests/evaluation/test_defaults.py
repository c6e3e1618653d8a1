"""With no detector or recipe named, each call takes the one that suits, and says which."""

import json

import gymnasium as gym
import pytest
from helpers import PAPER, POWER
from stable_baselines3 import PPO

from wm_gym.evaluation import Agent, benchmark, rank
from wm_gym.evaluation.running.intervals import estimate
from wm_gym.training.recipes import RECIPES, algo_for

QUICK = {"runs": 50, "quiet_runs": 2, "horizon": 2000}
RANKED = "WatermarkPowerRanked-v1"


def stock_model(env_id=POWER, **keywords):
    return PPO("MlpPolicy", gym.make(env_id, **keywords), n_steps=64, seed=0).learn(64)


def detectors(*arguments, **keywords):
    rows = benchmark(*arguments, **QUICK | keywords)
    return [(row["detector"], row["threshold"]) for row in rows]


def test_each_policy_of_a_benchmark_runs_under_its_own_detector():
    policies = ["zoo:countdown", "zoo:best-bets", "zoo:ppo-adaptive", PAPER]
    policies.append(Agent(PAPER, detector="watermark,threshold=5"))
    rows = benchmark(policies, **QUICK)
    assert [row["detector"] for row in rows] == [
        *["countdown"] * 2,
        "watermark",
        "glr",
        "watermark",
    ]
    assert [row["threshold"] for row in rows[2:]] == [12, 15, 5]
    for policy, row in zip(policies[:2], rows, strict=False):
        promised = rank(policy)
        assert row["mtbfa"] == pytest.approx(promised["mtbfa"])
        assert row["mean_delay_interval"][0] < promised["longest_delay"] and not row["notes"]


def test_a_named_detector_replaces_each_policys_own():
    both = ["zoo:countdown", PAPER]
    assert detectors(both, detector="glr") == detectors(both, "spoof", "glr") == [("glr", 15)] * 2
    assert detectors(both, window=50) == [("glr", 15)] * 2
    assert detectors(both, threshold=30) == [("countdown", 30), ("glr", 30)]


def test_a_model_keeps_the_detector_that_it_trained_under(tmp_path):
    model = stock_model(detector="watermark", threshold=6)
    model.save(path := tmp_path / "model.zip")
    assert detectors([model, path]) == [("watermark", 6)] * 2
    stock_model(detector="watermark", threshold=6, observe_statistic=True).save(path)
    assert detectors(path) == [("watermark", 6)]
    model.save(path)
    assert detectors(path, env=RANKED) == [("countdown", 160)]
    assert detectors(stock_model(RANKED, threshold=40)) == [("countdown", 40)]


def test_the_command_says_which_detector_each_policy_had(cli, tmp_path):
    sizes = ("--runs", 20, "--quiet-runs", 2, "--horizon", 500)
    text = cli("benchmark", "zoo:countdown", PAPER, *sizes, "--out", "report")
    pairs = {
        tuple(line.replace("|", " ").split()[:2]) for line in text.splitlines() if "| spoof" in line
    }
    assert pairs == {("zoo:countdown", "countdown"), (PAPER, "glr")}
    assert ">countdown</td>" in (tmp_path / "report/report.html").read_text()


def test_a_plain_benchmark_takes_few_quiet_runs_and_a_calibrated_one_many():
    sizes = {"runs": 5, "horizon": 50, "threshold": 3}
    assert benchmark(PAPER, **sizes)[0]["quiet_runs"] == 100
    assert benchmark(PAPER, runs=5, horizon=50, mtbfa=20)[0]["quiet_runs"] == 1000


def test_a_benchmark_prints_as_a_table_and_is_still_a_list():
    policies = {"[red]mine": "zoo:countdown", "paper": PAPER, "none": "optimal"}
    rows = benchmark(policies, threshold=6, **QUICK)
    header, _, *lines = ([x.strip() for x in line.split("|")] for line in str(rows).splitlines())
    for row, line in zip(rows, lines, strict=False):
        cells = dict(zip(header, line, strict=True))
        assert (cells["policy"], cells["detector"]) == (row["policy"], row["detector"])
        assert cells["control loss"] == f"{row['control_loss']:.3f}"
        assert cells["mean delay"] == f"{estimate(row, 'mean_delay'):,.0f}"
        assert cells["steps per false alarm"] == f"{estimate(row, 'mtbfa'):,.0f}"
    assert "from 50 attacks" in str(rows) and "delays don't compare" in str(rows)
    assert json.loads(json.dumps(rows)) == rows
    equal = benchmark(["zoo:ppo", PAPER], mtbfa=100, runs=50)
    assert "compare" not in str(equal) and "missed" not in str(equal)
    assert "missed" in str(benchmark("optimal", runs=5, quiet_runs=1, horizon=20))


def test_rank_says_when_its_detector_is_not_that_of_training(cli):
    plain, ranked = stock_model(), stock_model(RANKED, threshold=20)
    said = "it trained under glr, and is ranked under countdown"
    assert rank(plain)["notes"] == [said] and said in rank("zoo:ppo")["notes"]
    assert not any("trained under" in x for each in (ranked, PAPER) for x in rank(each)["notes"])
    plain.save("model.zip")
    assert f"Note: {said}." in cli("rank", "model.zip")


@pytest.mark.parametrize(
    ("arguments", "part", "advice"),
    [
        (["threshold:9,beta=0.05"], "control loss", "Bring its actions nearer"),
        ([PAPER], "false alarms", "The watermark is too weak for this threshold"),
        (["zoo:countdown"], "delay", "A lower threshold"),
    ],
)
def test_the_advice_is_about_the_largest_part(cli, arguments, part, advice):
    text = " ".join(cli("rank", *arguments).split())
    assert f"The largest part is the {part}. {advice}" in text
    assert ("too weak" in text) == (part == "false alarms")


@pytest.mark.parametrize(
    ("keywords", "algo"),
    [
        ({}, "ppo"),
        ({"env": "WatermarkTank-v0", "target": 4}, "ppo"),
        ({"env": "WatermarkPowerContinuous-v0"}, "ppo"),
        ({"env": "WatermarkNetwork-v0"}, "ppo-network"),
        ({"env": "WatermarkPowerAttack-v0"}, "attacker"),
        ({"reward": "overhead", "detector": "countdown"}, "ppo-ranked"),
        *(({"env": name}, "ppo-ranked") for name in gym.registry if "Ranked" in name),
        ({"env": "WatermarkPowerVaried-v1"}, "ppo-ranked"),
    ],
    ids=str,
)
def test_the_default_recipe_suits_the_task(keywords, algo):
    assert algo_for(None, keywords) == algo and algo_for("a2c", keywords) == "a2c"
    RECIPES[algo].problem(keywords)


def test_train_takes_that_recipe_and_names_its_folder_for_it(cli):
    found = cli.json("train", "--env", RANKED, "--set", "threshold=10", "--steps", 1)
    assert found["model"] == "runs/ppo-ranked/model.zip" and not found["rank"]["notes"]
