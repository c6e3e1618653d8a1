"""A change to a live environment takes effect at the next reset, or raises."""

import copy
import dataclasses

import gymnasium as gym
import numpy as np
import pytest
from helpers import POWER, column, random_mdp, rollout
from plugins import Constant
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

from wm_gym import SensingNode
from wm_gym.training import WatermarkVecEnv
from wm_gym.wrappers import Attack, BiasAttack, DynamicWatermark, ShadowAttack, SpoofingAttack

BASE = {"attack_start": 30, "threshold": 5.0, "max_episode_steps": 60, "on_alarm": "continue"}
CHANGES = [
    ({}, "attack_start", 5),
    (
        {"attack_start": None, "attack_probability": 0, "max_episode_steps": 1000},
        "attack_probability",
        1,
    ),
    ({}, "attacker", "freeze"),
    ({}, "attacker", Constant(7)),
    ({}, "attacker", None),
    ({}, "threshold", 2.0),
    ({}, "threshold", None),
]


def replace_settings(env, name, value):
    env.unwrapped.settings = dataclasses.replace(env.unwrapped.settings, **{name: value})


WAYS = [
    setattr,
    lambda env, name, value: setattr(env.unwrapped, name, value),
    lambda env, name, value: env.set_wrapper_attr(name, value),
    lambda env, name, value: env.reset(options={name: value}),
    replace_settings,
]


def episode(env, action=5):
    return rollout(env, 1000, 1, lambda _: action)


@pytest.mark.parametrize("change", WAYS)
@pytest.mark.parametrize(("more", "name", "value"), CHANGES)
def test_a_change_holds_from_the_next_reset(change, more, name, value):
    env, before = gym.make(POWER, **BASE | more), gym.make(POWER, **BASE | more)
    env.reset(seed=0)
    change(env, name, value)
    if change is not WAYS[3]:
        before.reset(seed=0)
        np.testing.assert_equal(*([each.step(5) for _ in range(50)] for each in (env, before)))
    expected = episode(gym.make(POWER, **BASE | more | {name: value}))
    np.testing.assert_equal([episode(env), episode(env)], [expected] * 2)
    with pytest.raises(AssertionError):
        np.testing.assert_equal(episode(before), expected)


@pytest.mark.parametrize("change", WAYS[1:4])
@pytest.mark.parametrize(
    ("name", "value"),
    [("p0", 0.5), ("detector", "watermark"), ("strengths", [0.1]), ("attack_start", -1)],
)
def test_any_other_change_raises(change, name, value):
    env = gym.make(POWER)
    with pytest.raises(ValueError, match=name):
        change(env, name, value)
        env.reset()


@pytest.mark.parametrize(("more", "name", "value"), CHANGES)
def test_copies_of_a_vector_env_change_one_by_one_as_they_reset(more, name, value):
    """Gymnasium's own vector env, made of single ones, is the reference."""
    keywords = BASE | more | {"on_alarm": "terminate"}
    pair = gym.make_vec(POWER, 3, **keywords), gym.make_vec(POWER, 3, "sync", **keywords)
    steps = []
    for envs in pair:
        envs.reset(seed=0)
        steps.append([envs.step(np.array([7, 5, 3]))[:4] for _ in range(20)])
        envs.set_attr(name, [value, envs.get_attr(name)[1], value])
        steps[-1] += [
            envs.step(np.array([7, 5, 3]))[:4] for _ in range(2 * keywords["max_episode_steps"])
        ]
        envs.set_attr(name, value)
        steps[-1] += [envs.step(np.array([7, 5, 3]))[:4] for _ in range(130)]
    np.testing.assert_equal(*steps)


@pytest.mark.parametrize("make", [WatermarkVecEnv, lambda *a, **k: make_vec_env(*a, env_kwargs=k)])
@pytest.mark.parametrize(
    "change",
    [
        lambda envs: envs.set_attr("attack_start", 3, [1]),
        lambda envs: envs.env_method("set_wrapper_attr", "attack_start", 3, indices=[1]),
        lambda envs: envs.set_options([{}, {"attack_start": 3}]),
    ],
)
def test_sb3s_ways_to_change(make, change):
    envs = make(POWER, 2, **BASE)
    envs.reset()
    change(envs)
    envs.reset()
    attacked = [[info["under_attack"] for info in envs.step(np.ones(2, int))[3]] for _ in range(40)]
    assert np.argmax(attacked, axis=0).tolist() == envs.get_attr("attack_start") == [30, 3]


def test_vector_envs_take_attributes_and_options_and_refuse_the_rest():
    envs, vec = gym.make_vec(POWER, 2), WatermarkVecEnv(POWER, 2)
    envs.threshold = vec.threshold = 3
    envs.reset(options={"attack_start": 4})
    assert envs.get_attr("attack_start") == (4, 4) and vec.get_attr("threshold") == [3, 3]
    for change in (
        lambda: envs.set_attr("rho", 1),
        lambda: vec.set_attr("treshold", 1),
        lambda: setattr(envs, "max_episode_steps", 5),
    ):
        with pytest.raises(AttributeError):
            change()
    with pytest.raises(ValueError, match="threshold must be"):
        envs.set_attr("threshold", [1, -1])
    assert envs.get_attr("threshold") == (3, 3)


def test_a_plant_never_changes():
    with pytest.raises(AttributeError, match="make a new plant"):
        SensingNode().p1 = 0.0
    env = gym.make("WatermarkMDP-v0", mdp=(mdp := random_mdp(0)))
    for plant in (mdp, env.unwrapped.mdp):
        with pytest.raises(AttributeError, match="make a new plant"):
            plant.cost = -plant.cost
    copy.copy(mdp).cost = -mdp.cost


@pytest.mark.parametrize("change", [WAYS[0], WAYS[2], WAYS[3]])
def test_a_wrappers_parameters_change_or_raise(change):
    def make(**options):
        env = BiasAttack(gym.make(POWER, **BASE), **options)
        return gym.wrappers.RecordEpisodeStatistics(DynamicWatermark(env, 0.1), stats_key="cost2")

    env = make(start=20)
    change(env, "start", 3)
    change(env, "shift", 7)
    np.testing.assert_equal(
        *(rollout(e, 50, act=lambda _: 1) for e in (env, make(start=3, shift=7)))
    )
    for name, value in (("beta", 0.4), ("attack_start", 9), ("attacker", "freeze")):
        with pytest.raises(ValueError, match="can't"):
            change(env, name, value)
            env.reset()


def test_the_environments_own_copy_of_an_attacker_is_live():
    for env in (
        gym.make(POWER, attacker=Constant(7), **BASE),
        Attack(gym.make(POWER, **BASE), Constant(7)),
    ):
        env.get_wrapper_attr("attacker").report = 9
        assert episode(env)[0][-1].tolist() == [0, 9]


def test_a_wrappers_own_attribute_is_left_alone_and_a_mistyped_option_is_not():
    class Mine(gym.Wrapper):
        def __init__(self, env):
            super().__init__(env)
            self.threshold = 1

    env = Mine(gym.make(POWER))
    env.reset(options={"meant for a wrapper": 1})
    assert (env.threshold, env.unwrapped.threshold) == (1, 15)
    with pytest.warns(UserWarning, match="is it 'attack_start'"):
        env.reset(options={"atack_start": 1})


def test_two_wrappers_of_one_base_do_not_meet():
    base = gym.make(POWER, **BASE)
    first, second = SpoofingAttack(base, start=3), ShadowAttack(base, start=9)
    for env, wrap in (
        (first, lambda e: SpoofingAttack(e, 3)),
        (second, lambda e: ShadowAttack(e, 9)),
        (base, lambda e: e),
    ):
        np.testing.assert_equal(episode(env), episode(wrap(gym.make(POWER, **BASE))))
    with pytest.raises(gym.error.ResetNeeded, match="through SpoofingAttack"):
        first.step(0)


def test_an_attacker_outlives_a_reset_inside_its_wrapper():
    env = SpoofingAttack(gym.wrappers.Autoreset(gym.make(POWER, 5, attacker=None)), start=0)
    env.reset(seed=0)
    assert sum(env.step(1)[4]["under_attack"] for _ in range(12)) == 10


def test_the_attack_env_changes_its_threshold_only():
    env = gym.make("WatermarkPowerAttack-v0")
    env.threshold = 3.0
    np.testing.assert_equal(
        episode(env, 1), episode(gym.make("WatermarkPowerAttack-v0", threshold=3.0), 1)
    )
    for name, value in (("defender", "optimal"), ("attacker", "spoof"), ("observe_state", True)):
        with pytest.raises(AttributeError):
            env.set_wrapper_attr(name, value)


def test_an_action_wrapper_inside_the_watermark_is_named():
    env = DynamicWatermark(gym.wrappers.ClipAction(gym.make("WatermarkPowerContinuous-v0")), 0.1)
    with pytest.raises(ValueError, match="action wrapper ClipAction"):
        episode(env, 1)


@pytest.mark.parametrize(
    "make",
    [
        lambda: VecNormalize(WatermarkVecEnv(POWER, 2), norm_obs=False),
        lambda: make_vec_env(POWER, 2),
        lambda: gym.make_vec(POWER, 2, "sync"),
        lambda: gym.wrappers.vector.NormalizeReward(gym.make_vec(POWER, 2)),
    ],
)
def test_an_attribute_on_any_vector_wrapper_is_taken_up(make):
    envs = make()
    envs.attack_start = 0
    envs.reset()
    infos = envs.step(np.ones(2, int))[-1]
    assert all(infos["under_attack"] if isinstance(infos, dict) else column(infos, "under_attack"))


def test_changes_that_contradict_each_other_are_reported():
    env = gym.make(POWER)
    env.attack_start, env.unwrapped.attack_start = 5, 9
    with pytest.raises(ValueError, match="attack_start was set on"):
        env.reset()
    with pytest.warns(UserWarning, match="only once attack_start is None"):
        env.unwrapped.attack_probability = 0


def test_a_note_on_a_wrapper_is_no_keyword_unless_that_can_change():
    env = gym.make(POWER)
    env.reward, env.p0, env.threshold = 0.5, "mine", 3
    env.reset()
    assert (env.reward, env.p0, env.unwrapped.p0, env.unwrapped.threshold) == (0.5, "mine", 0.2, 3)
