"""`rank` on a guarded environment of the user's."""

import gymnasium as gym
import numpy as np
import pytest

from wm_gym.evaluation import Agent, GradingWarning, rank
from wm_gym.evaluation.running.intervals import differs_from_zero
from wm_gym.wrappers import Guarded, GuardedVector, ReplayAttack

SIZES = {"runs": 2, "horizon": 60}
PRICES = {"delay_price": 0.01, "alarm_price": 7}


class Clock(gym.Env):
    """Shows the last action. Step `t` of an episode costs `cost(t)`."""

    observation_space = gym.spaces.Box(-9, 9, (1,))
    action_space = gym.spaces.Box(-1, 1, (1,))

    def __init__(self, ends_at=None, cost=lambda time: 3.0 if time <= 10 else 1.0):
        self.ends_at, self.cost = ends_at, cost

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.time = 0
        return np.zeros(1, np.float32), {}

    def step(self, action):
        self.time += 1
        seen = np.float32(action + self.np_random.normal(0, 0.1))
        return seen, -self.cost(self.time), self.time == self.ends_at, False, {}


def score(before, actions, after):
    return -50 * (after - actions)[:, 0] ** 2


def guarded(env=None, **keywords):
    """Armed from the start. With a strength of 0, its balance goes 10, 9, ... 1, 10."""
    env = gym.wrappers.TimeLimit(Clock(), 20) if env is None else env
    own = {"model": score, "leverage": 2, "delay": 10, "learn": False, "choose_strength": True}
    return Guarded(env, 0.5, **own | PRICES | keywords)


def silent(observation):
    return np.array([0, -1], np.float32)


def test_a_time_limit_has_whole_episodes_graded():
    found = rank(silent, env=guarded(), **SIZES)
    assert found["horizon"] == 80 and (found["cost"], found["delay"]) == pytest.approx((2, 5.5))
    assert found["mtbfa"] == pytest.approx(160 / 17)
    assert found["total"] == pytest.approx(2 + 0.055 + 7 * 17 / 160)
    assert found["episode_return"] == pytest.approx(-(40 + 20 * 0.055 + 2 * 7))
    assert found["place"] is None and "time limit, 20" in found["notes"][0]


def test_an_early_end_is_no_gain_and_leaves_the_delay_and_the_alarms_by_the_step():
    env = guarded(gym.wrappers.TimeLimit(Clock(ends_at=10, cost=lambda time: -2.0), 40))
    found = rank(silent, env=env, **SIZES)
    assert found["episode_return"] == pytest.approx(20 - 0.55 - 7)
    assert found["total"] == pytest.approx(-found["episode_return"] / 40 + 7 / 160)
    assert (found["cost"], found["delay"], found["mtbfa"]) == pytest.approx((-0.5, 5.5, 40 / 5))


def test_episodes_that_terminate_are_reset_with_a_warning():
    with pytest.warns(GradingWarning, match="can be gamed"):
        found = rank(silent, env=lambda: guarded(Clock(ends_at=15)), **SIZES)
    assert found["cost"] == pytest.approx(35 / 15) and found["delay"] == pytest.approx(5.5)
    # Its episodes start with a balance of 10 and of 5 in turn, and have one alarm and two.
    assert found["episode_return"] == pytest.approx(-(35 + 15 * (0.055 + 0.7)), abs=0.1)


def test_an_episode_that_is_cut_off_gives_no_return_and_a_drift_is_warned_of():
    with pytest.warns(GradingWarning, match="not settled"):
        found = rank(silent, env=guarded(Clock(cost=float)), **SIZES)
    assert found["episode_return"] is None and "no return" in " ".join(found["notes"])


def test_the_guard_is_frozen_for_the_rank_alone():
    def rest(observation):
        return np.zeros(1, np.float32)

    env = Guarded(gym.wrappers.TimeLimit(Clock(), 20), 0.5)
    env.warm_up(rest, seed=0)
    before = env.report().partition("Its last")[2]
    found = rank(rest, env=env, **SIZES)
    assert (
        env.learn
        and before
        and env.report().endswith(before)
        and found == rank(rest, env=env, **SIZES)
    )
    assert found["total"] == found["cost"] == 2 and found["largest_part"] is None


def test_a_registered_id_is_ranked_on_the_command_line(cli, monkeypatch):
    spec = gym.envs.registration.EnvSpec("Clock-v0", guarded)
    monkeypatch.setitem(gym.registry, "Clock-v0", spec)
    sb3 = pytest.importorskip("stable_baselines3")
    sb3.PPO("MlpPolicy", guarded(), seed=0).save("mine.zip")
    arguments = ["mine.zip", "--runs", "2", "--horizon", "60"]
    text = cli("rank", *arguments, "--env", "Clock-v0", "--set", "delay=12")
    assert "12 from its best moment" in text and "Clock-v0" in text
    assert "env" in cli("rank", *arguments, status=2)


def test_a_model_acts_behind_its_normalizer(tmp_path):
    sb3 = pytest.importorskip("stable_baselines3")
    from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

    venv = VecNormalize(DummyVecEnv([guarded]))
    model = sb3.PPO("MlpPolicy", venv, n_steps=64, learning_rate=0.01, seed=0).learn(128)
    model.save(tmp_path / "model.zip")

    def by_hand(observation):
        return model.predict(venv.normalize_obs(observation), deterministic=True)[0]

    def delay(agent):
        return rank(agent, env=guarded, **SIZES)["delay"]

    without = delay(Agent(tmp_path / "model.zip", normalizer=False))
    expected = pytest.approx(delay(by_hand), rel=1e-6)
    assert delay(model) == expected == delay(tmp_path / "model.zip") and without != expected
    with pytest.raises(ValueError, match="the model observes"):
        rank(model, env=guarded(choose_strength=False))


def test_a_normalizer_is_frozen_and_a_wrapper_that_is_missing_is_named():
    sb3 = pytest.importorskip("stable_baselines3")
    env = gym.wrappers.NormalizeObservation(guarded())
    model = sb3.PPO("MlpPolicy", env, n_steps=64, seed=0).learn(64)
    count = env.obs_rms.count
    rank(model, env=env, **SIZES)
    assert env.obs_rms.count == count and env.update_running_mean
    halved = gym.wrappers.TransformObservation(guarded(), lambda seen: seen / 2, None)
    with pytest.raises(ValueError, match="behind TransformObservation"):
        rank(sb3.PPO("MlpPolicy", halved, seed=0), env=guarded, **SIZES)


@pytest.mark.parametrize(
    ("env", "keywords", "message"),
    [
        ("CartPole-v1", {}, "Guarded among its wrappers"),
        (lambda: GuardedVector(gym.make_vec("CartPole-v1", 2), 0.1), {}, "one environment"),
        (lambda: Guarded(Clock(), 0.5), {}, "not armed"),
        (lambda: ReplayAttack(guarded(), start=10**6), {}, "no attack"),
        (lambda: gym.wrappers.TransformReward(guarded(), abs), {}, "changes its rewards"),
        (lambda: gym.wrappers.NormalizeObservation(guarded()), {}, "statistics of training"),
        (lambda: guarded(delay=10**5), {}, "limit"),
        (guarded, {"delay": 5}, "only an id"),
    ],
)
def test_a_misfit_is_refused(env, keywords, message):
    with pytest.raises(ValueError, match=message):
        rank(silent, env=env, **SIZES, **keywords)


@pytest.mark.parametrize("runs", [2, 4, 64])
def test_noise_alone_is_seldom_taken_for_a_drift(runs):
    changes = np.random.default_rng(0).normal(size=(5000, runs))
    assert sum(map(differs_from_zero, changes)) <= 4
    assert differs_from_zero(changes[0] + 10**5)
