"""The network behind other libraries' wrappers behaves as one plant does behind them."""

import gymnasium as gym
import numpy as np
import pytest
import supersuit
import torch
from pettingzoo.utils import BaseParallelWrapper, parallel_to_aec
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecEnvWrapper, VecFrameStack, VecMonitor, VecNormalize

from wm_gym import MixedAction
from wm_gym.evaluation import Agent, simulate, tabulate
from wm_gym.network import parallel_env
from wm_gym.training import NetworkVecEnv

NETWORK = "WatermarkNetwork-v0"
OWN = {"n_nodes": 3, "channels": 1, "n_queue": 4}
QUIET = {"attacker": None, "threshold": np.inf}


def trained(venv):
    """With large random weights, so that its action depends on all that it observes."""
    torch.manual_seed(0)
    model = PPO("MlpPolicy", venv, n_steps=4, batch_size=12, n_epochs=1).learn(12)
    with torch.no_grad():
        for weights in model.policy.parameters():
            weights.normal_(0, 0.7 if weights.ndim > 1 else 0.1)
    return model


def plain_loop(model, transform=lambda rows: rows, **keywords):
    nodes, evidence = parallel_env(**OWN | QUIET | keywords), 0.0
    seen, _ = nodes.reset(seed=0)
    for _ in range(100):
        actions, _ = model.predict(transform(np.array(list(seen.values()))), deterministic=True)
        seen, *_, infos = nodes.step(dict(zip(nodes.agents, actions, strict=True)))
        evidence += infos["node_0"]["evidence"]
    return pytest.approx(evidence)


def vectorised(env):
    rows = supersuit.pettingzoo_env_to_vec_env_v1(env)
    return supersuit.concat_vec_envs_v1(rows, 1, base_class="stable_baselines3")


def graded(agent):
    return simulate(agent, runs=1, horizon=100, **QUIET).evidence[0]


class OwnSpaces(VecEnvWrapper):
    def __init__(self, venv):
        super().__init__(venv, gym.spaces.MultiDiscrete([2, 5, 3, 4]), gym.spaces.Discrete(8))

    def reset(self):
        return self.venv.reset()

    def step_wait(self):
        return self.venv.step_wait()


def test_a_model_carries_its_network_and_its_normalisation(tmp_path):
    venv = VecNormalize(VecMonitor(NetworkVecEnv(1, scale_observation=True, **OWN)))
    (model := trained(venv)).save(tmp_path / "m.zip")
    expected = plain_loop(model, venv.normalize_obs, scale_observation=True)
    assert graded(model) == graded(tmp_path / "m.zip") == expected


def test_a_wrapper_that_we_cannot_apply_is_named_and_the_network_is_kept(tmp_path):
    (model := trained(OwnSpaces(NetworkVecEnv(1, **OWN)))).save(tmp_path / "m.zip")
    for agent in (model, tmp_path / "m.zip"):
        with pytest.raises(ValueError, match="OwnSpaces.*wrap=lambda env: env"):
            graded(agent)
        assert graded(Agent(agent, lambda env: env)) == plain_loop(model)
    stacked = trained(VecFrameStack(NetworkVecEnv(1, scale_observation=True, **OWN), 2))
    with pytest.raises(ValueError, match="VecFrameStack"):
        graded(stacked)
    with pytest.raises(ValueError, match="a network takes no wrap"):
        tabulate(model, wrap=lambda env: gym.wrappers.TransformAction(env, int, None))
    with pytest.raises(ValueError, match="Give env="):
        simulate(lambda seen: model and 0, runs=1, horizon=1)


def test_sb3s_ways_to_change_reach_whole_networks():
    def targeted():
        venv.reset()
        infos = venv.step(np.ones(6, int))[3]
        return np.reshape([info["node_targeted"] for info in infos], (2, 3)).sum(axis=1).tolist()

    venv = OwnSpaces(NetworkVecEnv(2, **OWN))
    venv.attacked_nodes = 2
    assert targeted() == [2, 2]
    venv.env_method("set_wrapper_attr", "attacked_nodes", 3, indices=[4])
    assert targeted() == [2, 3]
    venv.set_options([{"attacked_nodes": [1]}] * 3 + [{}] * 3)
    assert targeted() == [1, 3] and venv.get_attr("attacked_nodes", [0, 5]) == [[1], 3]
    venv.set_options({"atacked_nodes": 1})
    with pytest.warns(UserWarning, match="is it 'attacked_nodes'"):
        venv.reset()


@pytest.mark.parametrize("wrap", [BaseParallelWrapper, parallel_to_aec])
def test_a_keyword_on_a_pettingzoo_wrapper_is_taken_up(wrap):
    env = wrap(parallel_env())
    env.threshold = 3
    env.reset(seed=0)
    assert env.unwrapped.threshold == 3


def test_the_pettingzoo_face_takes_mixed_actions_and_a_later_render_mode():
    env, nodes = gym.make(NETWORK, render_mode="ansi", **OWN), parallel_env(**OWN)
    nodes.render_mode = "ansi"
    env.reset(seed=0), nodes.reset(seed=0)
    for _ in range(20):
        expected = env.step(MixedAction([[0.3, 0.7], [0.95, 0.05], [0.3, 0.7]]))[0]
        nodes.step(dict.fromkeys(nodes.agents, MixedAction([0.3, 0.7])) | {"node_1": 2})
        np.testing.assert_array_equal(nodes.state(), expected)
    assert nodes.render() == env.render() and nodes.np_random.random() == env.np_random.random()


@pytest.mark.parametrize("form", [{}, {"scale_observation": True}, {"one_hot": True}])
def test_a_model_from_supersuits_vector_env_is_graded_on_its_own_network(form):
    model = trained(vectorised(parallel_env(**OWN | form)))
    assert graded(model) == plain_loop(model, **form)


def test_a_supersuit_wrapper_that_keeps_the_spaces_is_named():
    model = trained(vectorised(supersuit.sticky_actions_v0(parallel_env(**OWN), 0.3)))
    with pytest.raises(ValueError, match="may not be harmless"):
        graded(model)


@pytest.mark.parametrize("form", ["scale_observation", "one_hot"])
def test_supersuits_wrappers_take_either_box(form):
    env = supersuit.normalize_obs_v0(parallel_env(**{form: True}))
    env = supersuit.frame_stack_v1(supersuit.agent_indicator_v0(env), 2)
    reference = parallel_env()
    for each in (env, reference):
        each.reset(seed=0)
    for _ in range(5):
        seen, raw = (
            each.step(dict.fromkeys(each.agents, 1))[0]["node_0"] for each in (env, reference)
        )
    expected = raw / [1, 20, 2, 8]
    if form == "one_hot":
        expected = gym.spaces.flatten(reference.observation_space("node_0"), raw)
    np.testing.assert_allclose(seen.reshape(2, -1)[1, :-8], expected, rtol=1e-6)
