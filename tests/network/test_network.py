"""The network's dynamics, alarms and three faces."""

import copy
import itertools
import pickle

import gymnasium as gym
import numpy as np
import pettingzoo
import pytest
from helpers import POWER, assert_law
from plugins import Virtual

import wm_gym
from wm_gym.network import parallel_env
from wm_gym.training import NetworkVecEnv

NETWORK = "WatermarkNetwork-v0"


def play(env, steps, seed=0):
    """Each node watermarks the rule "performance up to a queue of 1"."""
    observation, info = env.reset(seed=seed)
    rows = []
    for _ in range(steps):
        observation, reward, *_, info = env.step(4 + (observation[1::4] <= 1))
        rows.append(info | {"observation": observation.reshape(-1, 4), "reward": reward})
    return {key: np.array([row[key] for row in rows]) for key in rows[0]}


@pytest.mark.parametrize("detector", ["watermark", "glr-full"])
def test_with_no_coupling_a_node_is_the_single_environment(detector):
    keywords = {"detector": detector, "threshold": np.inf, "attack_start": 150}
    network = gym.make(NETWORK, n_nodes=3, channels=3, overlap=0, attacked_nodes=[0], **keywords)
    found, env = play(network, 300, seed=4), gym.make(POWER, **keywords)
    observation, _ = env.reset(seed=4)
    for t in range(300):
        observation, *_, info = env.step(4 + int(observation[1] <= 1))
        assert observation.tolist() == found["observation"][t, 0, :2].tolist()
        for key in ("cusum", "cost", "evidence", "under_attack"):
            assert info[key] == found[f"node_{key}"][t, 0]
    assert (found["true_state"][:, 1] != found["true_state"][:, 2]).any()


def test_two_coupled_nodes_move_as_their_joint_chain():
    """The chain is built here from the definition, with queues of at most 2 and one channel."""
    states, wake = list(itertools.product(range(2), range(3), repeat=2)), [0.2, 0.8]
    law, cost = np.zeros((36, 4, 36)), np.zeros((36, 4))
    for (x, (s0, q0, s1, q1)), (a, modes) in itertools.product(
        enumerate(states), enumerate(itertools.product(wake, repeat=2))
    ):
        rate = 0.8 / max(1, (q0 > 0) + (q1 > 0))
        cost[x, a] = (q0 + q1) / 2 - 10 * sum(
            1 - (1 - p) * (1 - o / 2) for p, o in (modes, modes[::-1])
        )
        for t0, d0, t1, d1 in itertools.product(range(2), repeat=4):
            chances = zip((t0, t1, d0, d1), (*modes, rate, rate), strict=True)
            after = (t0, min(2, max(q0 - d0, 0) + s0), t1, min(2, max(q1 - d1, 0) + s1))
            law[x, a, states.index(after)] += np.prod([p if hit else 1 - p for hit, p in chances])

    envs = NetworkVecEnv(200, 0, n_nodes=2, n_queue=2, channels=1, attacker=None, step_infos=False)
    rng, before, sources, targets = np.random.default_rng(0), envs.reset(), [], []
    for _ in range(600):
        actions = rng.integers(2, size=400)
        after, rewards, *_ = envs.step(actions)
        x, y = ((3 * o[:, 0] + o[:, 1]).reshape(-1, 2) @ [6, 1] for o in (before, after))
        a, before = actions.reshape(-1, 2) @ [2, 1], after
        assert np.ptp(rewards + cost[x, a].repeat(2)) < 1e-5
        sources.append(4 * x + a), targets.append(y)
    assert_law(law.reshape(-1, 36), np.concatenate(sources), np.concatenate(targets))


def test_a_node_sees_who_is_busy_by_the_reports_and_pays_for_the_next_nodes_view():
    found = play(gym.make(NETWORK, n_nodes=5, channels=2, attack_start=0, threshold=np.inf), 200)
    seen = found["observation"]
    busy = (seen[..., 0] + seen[..., 1] > 0).astype(int)
    np.testing.assert_array_equal(seen[..., 2], np.roll(busy, 1, 1) + np.roll(busy, -1, 1))
    np.testing.assert_array_equal(seen[..., 3], busy.sum(axis=1, keepdims=True).repeat(5, 1))
    p, queues = 0.2 + 0.6 * found["applied_action"][1:], found["true_state"][:-1] % 21
    np.testing.assert_allclose(
        found["node_cost"][1:], queues - 20 * (1 - (1 - p) * (1 - np.roll(p, -1, 1) / 2))
    )
    assert (
        np.ptp(found["reward"] - (5 * found["node_evidence"] - found["node_cost"]).mean(axis=1))
        < 1e-9
    )


@pytest.mark.parametrize(("fusion", "fuse"), [("any", np.max), ("sum", np.sum)])
@pytest.mark.parametrize(
    "parts", [{}, {"detector": "glr", "report_statistic": False}, {"attacker": Virtual()}]
)
def test_an_alarm_names_the_loudest_node_and_ends_the_attack(fusion, fuse, parts):
    threshold = {"any": 14, "sum": 35}[fusion]
    keywords = {"attacked_nodes": [2, 5], "attack_start": 20, "threshold": threshold} | parts
    found = play(gym.make(NETWORK, fusion=fusion, n_nodes=6, **keywords), 700)
    np.testing.assert_allclose(found["cusum"], fuse(found["node_cusum"], axis=1))
    np.testing.assert_array_equal(found["alarm"], found["cusum"] > threshold)
    at = found["alarm"].argmax()
    assert found["alarm_node"][at] == found["node_cusum"][at].argmax() in (2, 5)
    assert found["detection_delay"][-1] == at - 19 and (found["alarm_node"][:at] == -1).all()
    expected = np.outer((np.arange(700) >= 20) & (np.arange(700) <= at), np.isin(range(6), [2, 5]))
    np.testing.assert_array_equal(found["node_under_attack"], expected)
    assert not found["node_cusum"][at + 1].any()


def test_the_attacked_nodes_are_drawn_evenly_and_can_change():
    env = gym.make(NETWORK, n_nodes=4, attacked_nodes=2)
    env.reset(seed=0)
    drawn = np.array([env.reset()[1]["node_targeted"] @ [1, 2, 4, 8] for _ in range(1200)])
    assert_law(np.isin(range(16), [3, 5, 6, 9, 10, 12])[None] / 6, np.zeros(1200, int), drawn)
    assert env.reset(options={"attacked_nodes": [3]})[1]["node_targeted"].tolist() == [0, 0, 0, 1]
    env.unwrapped.attacker = "freeze"
    assert env.reset()[1]["node_targeted"].sum() == 1
    with pytest.raises(ValueError, match="fusion can't change"):
        env.unwrapped.fusion = "sum"


def test_the_attacks_on_several_nodes_start_together():
    keywords = {"n_nodes": 4, "attacked_nodes": 3, "attack_probability": 1, "threshold": np.inf}
    attacked = play(gym.make(NETWORK, **keywords), 1000)["node_under_attack"].sum(axis=1)
    assert set(attacked) == {0, 3}


def test_a_held_packet_is_no_alarm_even_if_the_node_alone_never_holds_one():
    assert not play(gym.make(NETWORK, r_trans=1, channels=1, attacker=None), 300)["alarm"].any()


def test_the_three_faces_agree():
    keywords = {"n_nodes": 3, "channels": 1, "attack_start": 5, "threshold": 3.0}
    env, nodes = gym.make(NETWORK, 40, **keywords), parallel_env(40, **keywords)
    rows = NetworkVecEnv(2, 6, max_episode_steps=40, **keywords)
    env.reset(seed=7), nodes.reset(seed=7), rows.reset()
    for actions in np.random.default_rng(0).integers(8, size=(100, 3)):
        seen, reward, _, cut, info = env.step(actions)
        by_node, rewards, _, cuts, infos = nodes.step(dict(zip(nodes.agents, actions, strict=True)))
        in_rows, paid, done, dicts = rows.step(np.tile(actions, 2))
        assert {reward} == set(rewards.values()) and {cut} == set(cuts.values()) == set(done)
        assert paid[3:] == pytest.approx([reward] * 3, abs=1e-5)
        last = [d["terminal_observation"] for d in dicts[3:]] if cut else in_rows[3:]
        np.testing.assert_array_equal(
            [seen] * 2, [np.ravel(last), np.ravel(list(by_node.values()))]
        )
        own = {key: value[2] if np.ndim(value) else value for key, value in info.items()}
        assert own == infos["node_2"] == {key: dicts[5][key] for key in own}
        if cut:
            assert not nodes.agents
            env.reset(), nodes.reset()


@pytest.mark.filterwarnings("ignore:.*:DeprecationWarning:pettingzoo")  # of the tests' own imports
def test_pettingzoos_tests_pass():
    from pettingzoo.test import parallel_api_test, parallel_seed_test

    parallel_api_test(parallel_env(), num_cycles=100)
    parallel_seed_test(parallel_env)
    if hasattr(pettingzoo, "make"):
        assert pettingzoo.make("parallel", NETWORK, n_nodes=3).possible_agents[-1] == "node_2"


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_continues_identically_and_has_the_same_frame(clone):
    env = gym.make(NETWORK, attack_start=5, attacker="replay", render_mode="rgb_array", n_nodes=30)
    play(env, 30)
    twin, action = clone(env), wm_gym.MixedAction([0.3, 0.7])
    with pytest.raises(ValueError, match="action"):
        env.step([8] * 30)
    np.testing.assert_equal(*([each.step(action) for _ in range(50)] for each in (env, twin)))
    np.testing.assert_array_equal(env.render(), twin.render())


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"n_nodes": 10**9}, "n_nodes must be an integer from 2 to 4,096"),
        ({"attacked_nodes": 9}, "attacked_nodes must be an integer from 0 to 8"),
        ({"attacked_nodes": [8]}, "each of attacked_nodes"),
        ({"fusion": "all"}, "valid: any, sum"),
        ({"detector": "watermark+glr-full"}, "would raise false alarms"),
        ({"audit_rate": 0.1}, "only audit_rate=0"),
        ({"mdp": "tank"}, "needs the sensing node"),
        ({"chanels": 2}, "did you mean 'channels'"),
    ],
)
def test_a_bad_keyword_is_named(keywords, message):
    with pytest.raises(ValueError, match=message):
        gym.make(NETWORK, **keywords)
