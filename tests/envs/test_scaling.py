"""`scale_observation` shows the same episode, with each number over its largest value."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.utils.env_checker import check_env
from helpers import POWER
from stable_baselines3 import PPO
from stable_baselines3.common import env_checker

from wm_gym.evaluation import Agent, simulate, tabulate
from wm_gym.ids import RANKED
from wm_gym.network import parallel_env
from wm_gym.training import NetworkVecEnv, StepFeatures

HIGHS = {
    "WatermarkPower-v0": [1, 20],
    "WatermarkPowerContinuous-v0": [1, 20],
    "WatermarkMDP-v0": [15],
    "WatermarkTank-v0": [65],
    "WatermarkInventory-v0": [35],
    "WatermarkPowerAttack-v0": [1, 20, 1],
    "WatermarkNetwork-v0": [1, 20, 2, 8],
}
WATCHING = {"observe_statistic": True, "detector": "watermark"}


def observations(env):
    env.action_space.seed(0)
    seen = [env.reset(seed=0)[0]]
    for _ in range(80):
        observation, _, terminated, *_ = env.step(env.action_space.sample())
        seen.append(env.reset()[0] if np.ndim(terminated) == 0 and terminated else observation)
    return np.array(seen)


def test_every_id_is_listed():
    guarded = "WatermarkPendulumRanked-v0"  # it has no scale_observation
    assert {*HIGHS, *RANKED, guarded, *(each.replace("v1", "v0") for each in RANKED)} == {
        name for name in gym.registry if name.startswith("Watermark")
    }


@pytest.mark.parametrize("env_id", HIGHS)
@pytest.mark.parametrize("threshold", [None, 2.0, np.inf])
def test_each_number_is_over_its_largest_value(env_id, threshold):
    keywords, highs = {}, HIGHS[env_id]
    if threshold is not None:
        keywords, highs = WATCHING | {"threshold": threshold}, [*highs, min(threshold, 1000)]
    env = gym.make(env_id, scale_observation=True, **keywords)
    scaled, raw = observations(env), observations(gym.make(env_id, **keywords))
    assert env.observation_space == gym.spaces.Box(0, 1, scaled.shape[1:], np.float32)
    assert scaled.dtype == np.float32
    expected = (raw.reshape(-1, len(highs)) / highs).clip(max=1)
    np.testing.assert_allclose(scaled.reshape(-1, len(highs)), expected, rtol=1e-6)
    assert expected[:, -1].any()
    if threshold == 2:
        check_env(env.unwrapped, skip_render_check=True)
        env_checker.check_env(env)


def test_each_copy_follows_its_own_threshold():
    keywords = WATCHING | {"scale_observation": True, "attack_start": 0}
    pair = gym.make_vec(POWER, 2, **keywords), gym.make_vec(POWER, 2, "sync", **keywords)
    for envs in pair:
        envs.set_attr("threshold", [3.0, 0.0])
    native, reference = map(observations, pair)
    np.testing.assert_array_equal(native, reference)
    np.testing.assert_array_equal(
        native[:, 0], observations(gym.make_vec(POWER, 2, threshold=3.0, **keywords))[:, 0]
    )


def test_the_networks_faces_scale_alike():
    keywords = WATCHING | {"scale_observation": True, "n_nodes": 3, "threshold": 2.0}
    env, nodes = gym.make("WatermarkNetwork-v0", **keywords), parallel_env(**keywords)
    rows = NetworkVecEnv(1, 0, **keywords)
    env.reset(seed=0), nodes.reset(seed=0), rows.reset()
    for _ in range(30):
        expected = env.step([7] * 3)[0].reshape(3, 5)
        by_node = nodes.step(dict.fromkeys(nodes.agents, 7))[0]
        np.testing.assert_array_equal(list(by_node.values()), expected)
        np.testing.assert_array_equal(rows.step(np.full(3, 7))[0], expected)
    assert rows.observation_space == nodes.observation_space("node_0") == gym.spaces.Box(0, 1, (5,))


def wary(observation):
    return 7 if observation[2] > 0.25 else 2 + int(observation[1] < 0.17)


def unscaled(observation):
    return wary(observation / [1, 20, 4])


@pytest.mark.parametrize("wrap", [None, lambda env: gym.wrappers.TransformAction(env, int, None)])
def test_an_agent_keeps_its_scale_under_another_threshold(wrap):
    agent = Agent(wary, wrap, scale_observation=True, threshold=4.0, **WATCHING)
    run = {"env": "WatermarkPower-v0", "detector": "watermark", "threshold": 9.0, "runs": 5}
    np.testing.assert_equal(
        vars(simulate(agent, **run)), vars(simulate(Agent(unscaled, **WATCHING), **run))
    )


def test_a_model_is_graded_with_the_scale_that_it_last_learned_with(tmp_path):
    env = gym.make(POWER, scale_observation=True, **WATCHING)
    env.unwrapped.threshold = 4.0
    model = PPO("MlpPolicy", env, n_steps=64, n_epochs=1, seed=0).learn(64)
    with torch.no_grad():
        for weights in model.policy.parameters():
            weights.normal_(0, 1)
    model.save(tmp_path / "m.zip")
    seen = np.array([[*divmod(state, 21), 3.0625] for state in range(42)]) / [1, 20, 4]
    actions = model.predict(seen, deterministic=True)[0]
    expected = abs(actions % 2 - np.array([0, 0.05, 0.2, 0.4])[actions // 2])
    for agent in (model, tmp_path / "m.zip"):
        table = tabulate(agent, threshold=9.0)
        np.testing.assert_allclose(table.tables[table.cuts.searchsorted(3.0625), :, 1], expected)


@pytest.mark.parametrize("env_id", [POWER, "WatermarkPowerAttack-v0"])
def test_step_features_are_the_same_with_and_without_scaling(env_id):
    features = []
    for scaled in (False, True):
        env = gym.make(env_id, scale_observation=scaled, threshold=8.0, **WATCHING)
        features.append(StepFeatures(env.observation_space)(torch.tensor(observations(env))))
    assert torch.equal(*features)
