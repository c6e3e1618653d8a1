"""The countdown in the environments, and the reward that is the overhead."""

import copy
import pickle

import gymnasium as gym
import numpy as np
import pettingzoo
import pytest
from helpers import CONTINUOUS, POWER, agrees, rollout
from PIL import ImageColor

from wm_gym import MixedAction, _palette, theory
from wm_gym.evaluation import film, rank, simulate, tabulate
from wm_gym.evaluation.running import intervals
from wm_gym.ids import RANKED
from wm_gym.training import NetworkVecEnv

NODE, TANK, INVENTORY = (each.replace("v1", "v0") for each in RANKED[:3])  # test_shaping.py has v1
NETWORK = "WatermarkNetworkRanked-v0"  # tests/network/test_quiet.py has v1
BEST_BETS = "countdown,policy=zoo:best-bets"


@pytest.mark.parametrize(
    ("env_id", "detector"),
    [
        (NODE, "countdown"),
        (TANK, "countdown,threshold=60,boldness=0.2"),
        (INVENTORY, "countdown,threshold=50,boldness=0.4"),
        (NETWORK, "countdown"),
    ],
)
def test_a_ranked_id_is_its_plain_id_with_keywords(env_id, detector):
    keywords = {"reward": "overhead", "observe_statistic": True, "scale_observation": True}
    keywords |= {"detector": detector, "attacker": None, "shaping": False}
    plain = gym.make(env_id.replace("Ranked", ""), **keywords)
    action = [5] * 8 if env_id == NETWORK else 5
    np.testing.assert_equal(
        *(rollout(env, 30, act=lambda _: action) for env in (gym.make(env_id), plain))
    )
    assert "balance" not in gym.make(env_id.replace("Ranked", "")).reset()[1]


def test_a_steps_reward_info_and_observation(node):
    env = gym.make(NODE, threshold=12, audit_rate=0.1)
    values = theory.solve(node).values
    regret = node.cost + node.kernel @ values - values[:, None] - theory.solve(node).cost
    _, last = env.reset(seed=0)
    assert last["balance"] == 12
    for _ in range(300):
        mix = np.array([0.3, 0.7])
        observation, reward, _, _, info = env.step(MixedAction(mix))
        charged = mix @ regret[last["true_state"]] + last["balance"] / 1000 + 1000 * info["alarm"]
        assert reward == pytest.approx(-charged - 50 * info["audited"])
        assert type(info["balance"]) is int and 1 <= info["balance"] <= 12
        assert info["cusum"] == (12 if info["alarm"] else 12 - info["balance"])
        assert observation[2] == pytest.approx(1 - info["balance"] / 12)
        last = info
    assert last["alarms"] > 3


def test_the_jump_of_a_recovery_pays_one_and_makes_no_bet():
    keywords = {"detector": "countdown,threshold=9", "attacker": "freeze", "attack_start": 0}
    envs = gym.make_vec(CONTINUOUS, 50, **keywords)
    _, last = envs.reset(seed=0)
    jumps = 0
    for _ in range(60):
        info = envs.step(np.zeros((50, 1)))[4]
        recovered = last["alarm"] & ~last["false_alarm"]
        assert (last["balance"][recovered] == 9).all() and (info["balance"][recovered] == 8).all()
        jumps += recovered.sum()
        last = info
    assert jumps > 45


@pytest.mark.parametrize(
    ("env_id", "policy", "keywords"),
    [
        (NODE, "zoo:countdown", {}),
        (NODE, "zoo:best-bets", {"detector": BEST_BETS}),
        (NODE, "threshold:3,beta=0.05", {}),
        (TANK, "optimal,beta=0.05", {}),
        (INVENTORY, "zoo:countdown-inventory", {"threshold": 20}),
    ],
)
def test_the_rewards_long_run_mean_is_minus_the_overhead(env_id, policy, keywords):
    table = tabulate(policy, env=env_id)
    envs = gym.make_vec(env_id, 1024, max_episode_steps=-1, **keywords)
    threshold, mixes = envs.threshold, envs.interface.choices[:, 0]
    actions = abs(table.tables[..., None, :] - mixes).sum(axis=3).argmin(axis=2)
    _, info = envs.reset(seed=0)
    returns = np.zeros(1024)
    for step in range(3500):
        levels = table.cuts.searchsorted(threshold - info["balance"])
        _, rewards, _, _, info = envs.step(actions[levels, info["true_state"]])
        returns += rewards * (step >= 500) / 3000
    assert agrees(intervals.mean(-returns), rank(policy, env=env_id, **keywords)["overhead"])


def test_each_node_has_its_own_balance_and_restarts_alone():
    env = gym.make(NETWORK, threshold=15, n_nodes=4, channels=2)
    _, last = env.reset(seed=0)
    centres, alone = [], 0
    for _ in range(400):
        observation, reward, _, _, info = env.step([4, 5, 4, 6])
        ran_out = info["node_cusum"] == 15
        assert info["alarm"] == ran_out.any() and ran_out[info["alarm_node"]] == info["alarm"]
        np.testing.assert_array_equal(
            info["balance"], np.where(ran_out, 15, 15 - info["node_cusum"])
        )
        np.testing.assert_allclose(observation[4::5], 1 - info["balance"] / 15, atol=1e-6)
        centres.append(
            reward + info["cost"] + last["balance"].mean() / 1000 + 1000 * ran_out.mean()
        )
        alone += ran_out.sum() == 1 and (info["balance"] < 14).any()
        last = info
    assert np.ptp(centres) < 1e-9 and alone > 10


def test_a_networks_reward_is_a_constant_less_its_total():
    keywords = {"threshold": 40, "n_nodes": 4, "channels": 2, "detector": "countdown"}
    raw = {"observe_statistic": False, "scale_observation": False}
    envs = NetworkVecEnv(128, 0, max_episode_steps=None, env_id=NETWORK, **raw, **keywords).env
    observations, last = envs.reset(seed=0)
    returns = np.zeros(512)
    for step in range(3000):
        observations, rewards, _, _, info = envs.step(4 + (observations[:, 1] <= 1))
        returns += rewards * (step >= 500) / 2500
        if step == 0:
            centre = rewards[0] + info["cost"][0] + last["balance"][0] / 1000
    found = rank("threshold:1,beta=0.2", runs=64, horizon=10_000, **keywords)
    error = np.ptp(found["total_interval"]) / 4
    assert agrees(intervals.mean(centre - returns[::4]), found["total"], error)


def test_a_watermark_alarm_restarts_the_countdown_of_its_node_alone():
    keywords = {"attacker": "freeze", "attacked_nodes": [1], "attack_start": 0, "n_nodes": 3}
    env = gym.make(NETWORK, detector="countdown+watermark,threshold=1", **keywords)
    env.reset(seed=0)
    while not (info := env.step([1, 6, 1])[4])["alarm"]:
        pass
    left = 160 - info["detection_delay"]
    assert info["balance"].tolist() == [left, 160, left]


def test_pettingzoo_has_the_ranked_network():
    if not hasattr(pettingzoo, "make"):
        pytest.skip("this PettingZoo has no registry")
    nodes = pettingzoo.make("parallel", NETWORK)
    assert nodes.reset(seed=0)[1]["node_3"]["balance"] == 160


@pytest.mark.parametrize("detector", [BEST_BETS, "countdown+watermark"])
def test_threads_copies_and_the_runner_give_the_single_environments_run(detector):
    keywords = {"detector": detector, "threshold": 25, "attacker": "spoof", "attack_start": 0}
    keywords["on_alarm"] = "continue"
    env, envs = gym.make(NODE, **keywords), gym.make_vec(NODE, 9, threads=2, **keywords)
    env.reset(seed=3), envs.reset(seed=0)
    for step in range(200):
        if step == 30:
            env, envs = pickle.loads(pickle.dumps(env)), copy.deepcopy(envs)
        (_, reward, _, _, info), (_, rewards, _, _, infos) = env.step(5), envs.step(np.full(9, 5))
        assert (reward, info["balance"]) == (rewards[3], infos["balance"][3])
    runs = simulate("threshold:20,beta=0.2", runs=1, seed=3, **keywords)
    assert runs.delays[0] == info["detection_delay"] > 0


def test_a_changed_mixed_action_can_not_raise_the_balance():
    mix = MixedAction([0.5, 0.5])
    envs = gym.make_vec(
        NODE, 2000, attacker="spoof", attack_start=0, threshold=10, on_alarm="terminate"
    )
    mix.probabilities[:] = 0.3
    envs.reset(seed=0)
    delays = np.zeros(2000)
    for _ in range(200):
        found = envs.step(mix)[4]["detection_delay"]
        delays = np.where((delays == 0) & (found > 0), found, delays)
    assert delays.min() > 0 and intervals.mean(delays).low < 10


@pytest.mark.parametrize(
    ("env_id", "keywords", "message"),
    [
        (POWER, {"reward": "overhead"}, "needs detector='countdown'"),
        (NODE, {"detector": "watermark"}, "needs detector='countdown'"),
        (NETWORK, {"detector": "watermark"}, "needs detector='countdown'"),
        (NODE, {"threshold": 8.35}, "whole number from 1"),
        (NODE, {"detector": "countdown+glr", "threshold": 8.35}, "whole number from 1"),
        (NETWORK, {"fusion": "sum"}, "needs fusion='any'"),
    ],
)
def test_bad_keywords(env_id, keywords, message):
    with pytest.raises(ValueError, match=message):
        gym.make(env_id, **keywords)


def test_the_threshold_changes_from_the_next_episode_and_stays_whole():
    env = gym.make(NODE)
    env.reset(seed=0)
    env.set_wrapper_attr("threshold", 30)
    assert env.step(0)[4]["balance"] == 159 and env.reset()[1]["balance"] == 30
    with pytest.raises(ValueError, match="whole number"):
        env.set_wrapper_attr("threshold", np.inf)


def test_the_pictures_show_the_balance(tmp_path):
    env = gym.make(NODE, render_mode="rgb_array", threshold=20)
    env.reset(seed=0)
    for step in range(1, 20):
        info = env.step(0)[4]
        column = env.render()[394:468, 60 + 3 * step]
        height = (column == ImageColor.getrgb(_palette.GREY)).all(axis=1).sum()
        assert height == pytest.approx(70 * info["balance"] / 20, abs=1)
    env.unwrapped.render_mode = "ansi"
    env.step(0)
    assert env.render().endswith("balance   0 / 20 | ALARM")
    assert film("threshold:1", tmp_path / "a.gif", env=NETWORK, threshold=6, attack_start=0) == 6
