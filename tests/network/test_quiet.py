"""The quiet reward of `WatermarkNetworkRanked-v1`."""

import itertools
import runpy

import gymnasium as gym
import numpy as np
import pytest
from helpers import ROOT, agrees, rollout

from wm_gym import FiniteMDP, SensingNode, theory
from wm_gym.evaluation import rank
from wm_gym.evaluation.running import intervals
from wm_gym.evaluation.running.intervals import estimate
from wm_gym.ids import make_settings
from wm_gym.network import parallel_env
from wm_gym.network.quiet import fitted_weights
from wm_gym.network.settings import NetworkSettings
from wm_gym.training import NetworkVecEnv

NOISY, QUIET = "WatermarkNetworkRanked-v0", "WatermarkNetworkRanked-v1"
PERFORMANCE = np.array([0, 1, 0.05, 0.95, 0.2, 0.8, 0.4, 0.6])


def outcomes(task, states, modes):
    """Each next state of a network with its chance, and the step's cost, from the docs' rules."""
    node, n = task.mdp, task.n_nodes
    sensor, queue = np.divmod(states, node.n_queue + 1)
    wake = np.where(modes, node.p1, node.p0)
    rate = node.r_trans * min(1, task.channels / max(1, (queue > 0).sum()))
    cost = np.mean(queue - node.rho * (1 - (1 - wake) * (1 - task.overlap * np.roll(wake, -1))))
    awake, left = np.split(np.array(list(itertools.product((0, 1), repeat=2 * n))), 2, axis=1)
    chances = (np.where(awake, wake, 1 - wake) * np.where(left, rate, 1 - rate)).prod(axis=1)
    queues = np.minimum(np.maximum(queue - left, 0) + sensor, node.n_queue)
    return awake * (node.n_queue + 1) + queues, chances, cost


def test_the_cost_is_the_formulas_by_brute_force_also_under_attack():
    keywords = {"n_nodes": 3, "channels": 1, "n_queue": 3, "threshold": 30, "alarm_price": 7}
    env = gym.make(QUIET, attacker="spoof", attack_start=20, **keywords).unwrapped
    weights = env._simulation._quiet.weights

    def potential(states):
        loads = np.sum(np.divmod(states, 4), axis=0)
        return weights @ [loads.mean(-1), (loads**2).mean(-1), loads.mean(-1) ** 2]

    env.action_space.seed(0)
    _, info = env.reset(seed=0)
    for _ in range(60):
        actions, states = env.action_space.sample(), info["true_state"]
        expected = -potential(states)
        for modes in itertools.product((0, 1), repeat=3):
            reached, chances, cost = outcomes(env.settings, states, np.array(modes))
            coins = np.where(modes, PERFORMANCE[actions], 1 - PERFORMANCE[actions]).prod()
            expected += coins * (cost + chances @ potential(reached))
        balance = info["balance"].mean()
        _, reward, _, _, info = env.step(actions)
        assert info["regret"] == pytest.approx(expected - env.par_cost)
        assert info["alarm"] or reward == pytest.approx(-info["regret"] - balance / 1000)


def test_only_the_reward_differs_from_v0_on_all_three_faces():
    def act(seen):
        return 4 + (seen.reshape(8, 5)[:, 1] < 0.03)

    with pytest.warns(DeprecationWarning, match="out of date"):
        old = rollout(gym.make(NOISY), 50, 0, act)
    new = rollout(gym.make(QUIET), 50, 0, act)
    assert (old[2].pop("regret") != new[2].pop("regret")).all()
    np.testing.assert_equal(old[::2], new[::2])
    np.testing.assert_array_equal(
        gym.make(QUIET).unwrapped._simulation._quiet.weights, (3.5, 0.92, 4.4)
    )

    rows, nodes = NetworkVecEnv(2, 0, env_id=QUIET), parallel_env(**gym.spec(QUIET).kwargs)
    rows.reset(), nodes.reset(seed=0)
    for seen, reward in zip(*new[:2], strict=False):
        np.testing.assert_allclose(rows.step(np.tile(act(seen), 2))[1][:8], reward, rtol=1e-6)
        assert set(nodes.step(dict(zip(nodes.agents, act(seen), strict=True)))[1].values()) == {
            reward
        }


@pytest.mark.parametrize(
    "keywords", [{}, {"n_nodes": 4, "channels": 2}, {"channels": 1}, {"n_queue": 3, "rho": 5}]
)
def test_its_mean_is_the_ranks_and_its_noise_is_far_less(keywords):
    keywords = keywords | {"alarm_price": 10, "threshold": 40}
    rewards = {}
    for env_id in (NOISY, QUIET):
        rows = NetworkVecEnv(32, 0, max_episode_steps=None, env_id=env_id, **keywords).env
        seen, _ = rows.reset(seed=0)
        steps = []
        for _ in range(1500):
            seen, reward, *_ = rows.step(4 + (seen[:, 1] * rows.n_queue < 1.5))
            steps.append(reward[:: rows.settings.size])
        rewards[env_id] = np.array(steps[500:])
    noisy, quiet = (each.reshape(-1, 50, 32).mean(axis=1).std() for each in rewards.values())
    assert quiet < noisy / 2.5
    found = rank("threshold:1,beta=0.2", env=QUIET, runs=64, horizon=4000, **keywords)
    par_cost = gym.make(QUIET, **keywords).unwrapped.par_cost
    own = intervals.mean(par_cost - rewards[QUIET].mean(axis=0))
    assert agrees(estimate(found, "total"), own.value, (own.high - own.low) / 3.92)


def test_the_fit_is_seeded_and_near_the_defaults_weights():
    task = NetworkSettings(SensingNode(), detector=None, attacker=None)
    weights = fitted_weights(task)
    fitted_weights.cache_clear()
    assert fitted_weights(task) == weights == pytest.approx((3.5, 0.92, 4.4), rel=0.2)
    assert fitted_weights(task.but(mdp=SensingNode(p0=0, p1=0))) == (0, 0, 0)


def test_one_plant_has_no_such_reward():
    with pytest.raises(ValueError, match="is for a network"):
        gym.make("WatermarkPowerRanked-v0", reward="quiet-overhead")


@pytest.mark.parametrize(("channels", "overlap", "slack"), [(1, 0.5, 2.5), (2, 0, 1e-6)])
def test_the_bound_is_under_a_small_networks_exact_optimum(channels, overlap, slack):
    task = make_settings({"n_nodes": 2, "n_queue": 3, "channels": channels, "overlap": overlap})
    kernel, costs = np.zeros((64, 4, 64)), np.zeros((64, 4))
    for state, action in np.ndindex(64, 4):
        pair = np.array(divmod(state, 8)), np.array(divmod(action, 2))
        reached, chances, costs[state, action] = outcomes(task, *pair)
        np.add.at(kernel[state, action], reached @ [8, 1], chances)
    bound = runpy.run_path(str(ROOT / "benchmarks/network_bound.py"))["least_cost"](task)
    assert -1e-6 < theory.solve(FiniteMDP(kernel, costs)).cost - bound < slack
