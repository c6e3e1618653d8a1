import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from helpers import agrees, random_mdp, rollout

from wm_gym import FiniteMDP, theory, wrappers
from wm_gym.evaluation.running import intervals

ANY = "WatermarkMDP-v0"


def test_a_toy_text_mdp_earns_what_the_restarted_env_earns():
    lake = gym.make("FrozenLake-v1", max_episode_steps=-1)
    best = theory.solve(FiniteMDP.from_toy_text(lake))
    actions = best.policy.probabilities.argmax(axis=1)
    rewards, lengths = np.zeros((2, 600))
    for episode in range(600):
        state, done = lake.reset(seed=episode)[0], False
        while not done:
            state, rewards[episode], done, _, _ = lake.step(actions[state])
            lengths[episode] += 1
    assert agrees(intervals.ratio(rewards, lengths), -best.cost)


@pytest.mark.parametrize("detector", ["watermark", "glr-full"])
def test_a_watermarked_frozen_lake_catches_spoofing(detector):
    def run(beta, seed):
        env = wrappers.SpoofingAttack(gym.make(ANY, mdp="FrozenLake-v1", detector=detector), 300)
        actions = theory.solve(env.unwrapped.mdp).policy.probabilities.argmax(axis=1)
        _, rewards, info = rollout(wrappers.DynamicWatermark(env, beta), 1000, seed, actions.take)
        assert np.isfinite(rewards).all() and info["false_alarms"][-1] == 0
        return info["detection_delay"][-1]

    assert all(run(0.1, seed) > 0 and run(0, seed) == -1 for seed in range(3))


def test_actions_of_a_plant_with_three_modes():
    mdp = random_mdp(0)
    cases = [(False, 1 + 3 * 2, [0.1, 0.8, 0.1]), (True, [-1, 0, 1], [0, 1 / 3, 2 / 3])]
    for continuous, action, mix in cases:
        env = gym.make(ANY, mdp=mdp, continuous=continuous)
        env.reset(seed=0)
        env.step(action)
        np.testing.assert_allclose(env.unwrapped.announced_mix, mix)


def test_the_table_wrapper_reports_by_its_table_and_round_trips():
    phi = np.eye(5)[(np.arange(5)[:, None] + 2 * np.arange(5)) % 5]
    env = wrappers.TableAttack(gym.make(ANY, mdp=random_mdp(1), detector=None), phi, start=0)
    reports, _, info = rollout(env, 50, act=lambda _: 0)
    states = np.append(0, info["true_state"])
    np.testing.assert_array_equal(reports[1:], (states[:-1] + 2 * states[1:]) % 5)
    lake = wrappers.TableAttack(gym.make(ANY), np.eye(16)[None], start=3)
    assert gym.make(EnvSpec.from_json(lake.spec.to_json())).spec == lake.spec
    with pytest.raises(ValueError, match="phi has 5 states, but the plant has 16"):
        wrappers.TableAttack(gym.make(ANY), phi)


def test_other_environments_are_refused():
    with pytest.raises(ValueError, match="not a toy-text"):
        gym.make(ANY, mdp="CartPole-v1")
