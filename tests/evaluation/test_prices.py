"""`delay_price` and `alarm_price`, and the info's `regret`."""

import math

import gymnasium as gym
import numpy as np
import pytest
from helpers import PAPER, agrees, rollout
from stable_baselines3 import PPO

from wm_gym import SensingNode
from wm_gym.evaluation import SUITES, Agent, rank, run_suite, tabulate
from wm_gym.evaluation.reports import board
from wm_gym.evaluation.running.intervals import estimate
from wm_gym.theory import design_best_bets, design_countdown
from wm_gym.training import train

NODE = "WatermarkPowerRanked-v0"
PRICES = {"delay_price": 0.004, "alarm_price": 30}
SMALL = {"n_queue": 3, "threshold": 12}


def at_prices(found, cost="control_loss"):
    return found[cost] + 0.004 * found["delay"] + 30 / found["mtbfa"]


@pytest.mark.parametrize(
    ("prices", "overhead", "loss", "delay", "mtbfa"),
    [
        ((0.001, 100), 0.160114, 0.050382, 107.923, 55_285),
        ((0.004, 1000), 0.442055, 0.104222, 78.903, 45_006),
        ((0.0005, 20_000), 0.125947, 0.043032, 136.710, 1_373_697),
    ],
)
def test_the_reference_optima(node, tmp_path, prices, overhead, loss, delay, mtbfa):
    design = design_countdown(node, delay_price=prices[0], alarm_price=prices[1])
    design.policy.save(tmp_path / "policy.json")
    found = rank(tmp_path / "policy.json")
    assert (found["delay_price"], found["alarm_price"]) == prices
    for figure in (design.overhead, found["overhead"], found["optimum"]):
        assert figure == pytest.approx(overhead, abs=1e-5)
    assert found["control_loss"] == pytest.approx(loss, abs=1e-5)
    assert (found["delay"], found["mtbfa"]) == pytest.approx((delay, mtbfa), rel=1e-5)
    assert found["place"] is None and found["shipped_rows"] == 0


def test_the_calls_price_replaces_that_one_of_the_policys():
    policy = design_countdown(SensingNode(3), 12, **PRICES).policy
    found = rank(policy.watermarked(0.01), env=NODE, alarm_price=5, **SMALL)
    assert (found["delay_price"], found["alarm_price"]) == (0.004, 5)
    assert rank("zoo:countdown", delay_price=0.001, alarm_price=1000)["place"] == 2


def test_the_best_bets_are_the_best_at_their_own_prices():
    plant = SensingNode(3)
    own, usual = (design_best_bets(plant, threshold=20, **each) for each in (PRICES, {}))
    assert own.overhead == pytest.approx(at_prices(rank(own.policy)))
    assert own.overhead < rank(usual.policy, **PRICES)["overhead"] - 1e-3
    assert own.overhead < design_countdown(plant, 20, **PRICES).overhead


@pytest.mark.parametrize("env_id", [NODE, "WatermarkPowerVaried-v0"])
def test_a_reward_is_made_of_the_infos_regret_balance_and_alarm(env_id):
    env = gym.make(env_id, threshold=12, **PRICES)
    _, rewards, infos = rollout(env, 300, act=lambda _: 2)
    started_from = np.append(12, infos["balance"][:-1])
    assert infos["alarm"].any() and infos["regret"].max() > 0
    parts = infos["regret"] + 0.004 * started_from + 30 * infos["alarm"]
    np.testing.assert_allclose(rewards, -parts)
    assert env.reset()[1]["regret"] == 0

    envs = gym.make_vec(env_id, 2, threshold=12, **PRICES)
    envs.reset(seed=0)
    regrets = [envs.step(np.array([2, 2]))[4]["regret"] for _ in range(300)]
    np.testing.assert_array_equal(np.array(regrets)[:, 0], infos["regret"])


def test_simulated_and_classic_ranks_take_the_prices():
    exact = rank(PAPER, env=NODE, **SMALL, **PRICES)
    assert exact["overhead"] == pytest.approx(at_prices(exact))
    agent = Agent(factory=lambda: lambda seen: 2 + int(seen[1] <= 1), **PRICES)
    found = rank(agent, env=NODE, runs=16, horizon=1000, **SMALL)
    assert not found["exact"] and agrees(estimate(found, "overhead"), exact["overhead"])
    ring = rank(PAPER, n_nodes=2, detector="countdown", runs=4, horizon=500, **SMALL, **PRICES)
    assert ring["total"] == pytest.approx(at_prices(ring, "cost"))


@pytest.mark.usefixtures("quick_grades")
def test_an_attack_that_never_ends_is_dear_at_any_price():
    classic = {"detector": "watermark", "n_queue": 3}
    found = rank(PAPER, **classic, **PRICES)
    assert found["overhead"] == pytest.approx(at_prices(found))
    assert rank("optimal", delay_price=0, **classic)["overhead"] == math.inf


def test_a_model_and_its_table_keep_their_prices(tmp_path):
    model = PPO("MlpPolicy", gym.make(NODE, **SMALL, **PRICES), seed=0)
    model.save(tmp_path / "model.zip")
    tabulate(model).save(tmp_path / "table.json")
    trained = train(tmp_path / "run", "ppo-ranked", steps=1, **SMALL, **PRICES)
    files = ("model.zip", "table.json", "run/model.zip", "run/policy.json")
    for agent in (model, *(tmp_path / name for name in files)):
        found = rank(agent)
        assert found["overhead"] == pytest.approx(at_prices(found))
    assert trained.grades["overhead"] == pytest.approx(found["overhead"])
    last = {name: values[-1] for name, values in trained.policy.notes["curve"].items()}
    parts = last["control_loss"] + last["delay_cost"] + last["false_alarm_cost"]
    assert parts == pytest.approx(found["overhead"], abs=3e-5)


@pytest.mark.parametrize("kind", ["--countdown", "--best-bets"])
def test_the_commands_keep_and_show_the_prices(cli, kind):
    pairs = [f"--set={key}={value}" for key, value in (SMALL | PRICES).items()]
    designed = cli.json("design", kind, "--env", NODE, *pairs, "--out", "mine.json")
    assert designed["overhead"] == pytest.approx(at_prices(designed))
    text = " ".join(cli("rank", "mine.json").split())
    assert f"overhead {designed['overhead']:.4f}" in text
    assert f"delay {0.004 * designed['delay']:.4f}" in text
    assert f"false alarms {30 / designed['mtbfa']:.4f}" in text
    assert "at delay_price=0.004 and alarm_price=30" in text


def test_other_prices_have_a_section_of_their_own():
    priced = "zoo:countdown-tank"
    suite = SUITES["v3"]._replace(attackers={"spoof": "spoof"})
    suite = suite._replace(options=suite.options | {"runs": 1})
    usual, other = run_suite({"a": priced, "b": Agent(priced, **PRICES)}, suite)["sections"]
    assert usual["task"] == "WatermarkTankRanked-v1" and "alarm_price=30" in other["task"]
    total, *parts = map(float, board.cells(other["rows"][0], other)[4:8])
    assert total == pytest.approx(sum(parts), abs=2e-4) and other["optimum"] > usual["optimum"]


@pytest.mark.parametrize("name", PRICES)
@pytest.mark.parametrize("price", [-1, math.nan, math.inf, "dear", None])
def test_a_bad_price_is_named(node, name, price):
    for call in (
        lambda **price: gym.make(NODE, **price),
        lambda **price: rank(PAPER, **price),
        lambda **price: design_countdown(node, **price),
        lambda **price: design_best_bets(node, **price),
    ):
        with pytest.raises(ValueError, match=f"{name} must be"):
            call(**{name: price})
