"""A frame's pixels say what the info says."""

import gymnasium as gym
import numpy as np
import pytest
from helpers import CONTINUOUS, PAPER, POWER, random_mdp, rollout
from PIL import Image, ImageColor

from wm_gym import Policy, _palette as palette
from wm_gym.evaluation import film, simulate


def painted(pixels, colour):
    return (pixels == ImageColor.getrgb(colour)).all(axis=-1)


@pytest.mark.parametrize("env_id", [POWER, CONTINUOUS])
def test_a_frame_shows_queues_sensor_flips_attacker_and_statistic(env_id):
    keywords = {"attack_start": 30, "detector": "watermark", "threshold": 6.0}
    env = gym.make(env_id, render_mode="rgb_array", **keywords)
    env.reset(seed=1)
    assert len(np.unique(env.render().reshape(-1, 3), axis=0)) > 100
    seen = set()
    for t in range(1, 120):
        (_, reported), *_, info = env.step(5 if env_id == POWER else np.float32([0.6]))
        frame, column = env.render(), 60 + 3 * t
        sensor, queue = divmod(info["true_state"], 21)
        assert painted(frame[76:196, 150], palette.BLUE).sum() == 5 * queue
        assert painted(frame[76:196, 570], palette.ORANGE).sum() == 5 * reported
        assert painted(frame[100:172, 36:108], palette.GREEN).any() == sensor
        assert painted(frame[50:140, 292:348], palette.RED).any() == info["under_attack"]
        assert painted(frame[350, column], palette.PURPLE) == (info["applied_action"] == 0)
        assert painted(frame[396, column], palette.RED) == info["alarm"]
        if not info["alarm"]:
            height = painted(frame[394:468, column], palette.GREY).sum()
            assert height == pytest.approx(64 * info["cusum"] / 6, abs=1)
        seen |= {key for key in ("alarm", "under_attack") if info[key]}
    assert len(seen) == 2


@pytest.mark.parametrize(
    "keywords",
    [
        {"mdp": random_mdp(0, 1, 1)},
        {"mdp": random_mdp(0, 7, 3), "continuous": True, "detector": None},
        {"mdp": "Taxi-v4" if "Taxi-v4" in gym.registry else "Taxi-v3", "detector": "watermark"},
        {"n_queue": 1, "threshold": 0},
        {"n_queue": 150, "threshold": np.inf, "attacker": "bias", "detector": "glr-full"},
    ],
)
def test_any_plant_has_a_frame_and_a_copy_has_the_single_ones(keywords):
    keywords = {"render_mode": "rgb_array", "attack_start": 5, "max_episode_steps": 200} | keywords
    env, envs = gym.make(POWER, **keywords), gym.make_vec(POWER, 2, **keywords)
    env.reset(seed=1), envs.reset(seed=0)
    first = env.render()
    for _ in range(200):
        actions = envs.action_space.sample()
        env.step(actions[1]), envs.step(actions)
    assert env.render().shape == (480, 640, 3) and (env.render() != first).any()
    np.testing.assert_array_equal(envs.render()[1], env.render())
    envs.step(actions)  # which starts an episode, so the charts are empty again
    assert (envs.render()[1][410:468, 70:600] == 255).all()


def test_a_film_shows_the_runners_first_attack(tmp_path, cli):
    keywords = {"detector": "watermark", "threshold": 3, "attack_start": 5}
    delay = film(PAPER, path := tmp_path / "attack.gif", seed=2, **keywords)
    assert delay == simulate(PAPER, runs=1, seed=2, **keywords).delays[0]
    with Image.open(path) as gif:
        assert gif.n_frames == 1 + 5 + delay + 20
    with pytest.raises(FileExistsError):
        film(PAPER, path)
    with pytest.raises(ValueError, match="suffix"):
        film(PAPER, tmp_path / "attack.mp4")


def test_a_film_follows_a_policys_levels(tmp_path):
    policy = Policy([[0.05, 0.95]] * 42, [(0.1, [[0.4, 0.6]] * 42)])
    keywords = {"env": POWER, "detector": "watermark", "threshold": 6, "attack_start": 0}
    delays = [simulate(p, runs=1, **keywords).delays[0] for p in (policy, policy.probabilities)]
    assert film(policy, tmp_path / "attack.gif", **keywords) == delays[0] != delays[1]


@pytest.mark.parametrize(
    ("keywords", "text"),
    [
        ({"attacker": "bias", "audit_rate": 1}, ", by an audit"),
        ({"attacker": "spoof,on=2,off=50"}, "the attack pauses"),
        ({"attacker": None, "threshold": 0}, "FALSE ALARM at step 20"),
        ({"report_statistic": False}, "hidden, by report_statistic"),
        ({"detector": None}, "there is no detector"),
    ],
)
def test_a_frame_says_what_its_picture_would_leave_open(keywords, text, monkeypatch):
    env = gym.make(POWER, render_mode="rgb_array", attack_start=0, **keywords)
    rollout(env, 20, act=lambda _: 7)
    env.render()
    written = []
    monkeypatch.setattr("wm_gym.envs.frame.write", lambda *args, **_: written.append(args[3]))
    env.render()
    assert text in " ".join(written)
