import math

import gymnasium as gym
import numpy as np
import pytest
from helpers import CONTINUOUS, POWER, brute_glr, rollout, sensor_law

import wm_gym
from wm_gym import wrappers

TYPES = {
    **dict.fromkeys(["alarm", "false_alarm", "under_attack", "scene_miss"], bool),
    **dict.fromkeys(["cusum", "cost", "evidence"], float),
    **dict.fromkeys(["applied_action", "true_state", "alarms", "false_alarms"], int),
    "detection_delay": int,
}


def strong(observation):
    return 6 + int(observation[1] <= 3)


def index(observations):
    return observations[:, 0] * 21 + observations[:, 1]


def test_reset_and_step_give_the_same_typed_keys():
    env = gym.make(POWER)
    observation, info = env.reset(seed=0)
    assert observation.tolist() == [0, 0]
    assert (info["applied_action"], info["detection_delay"]) == (-1, -1)
    for each in (info, env.step(3)[4]):
        assert {key: type(value) for key, value in each.items()} == TYPES


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("detector", ["glr", "glr-full"])
def test_cusum_equals_brute_force_on_random_plants(seed, detector):
    rng = np.random.default_rng(seed)
    plant = dict(zip(("p0", "p1", "r_trans"), rng.uniform(0.1, 0.9, 3), strict=True), n_queue=2)
    min_samples, threshold = int(rng.integers(1, 20)), (math.inf, 9)[seed % 2]
    env = gym.make(
        POWER,
        detector=detector,
        min_samples=min_samples,
        threshold=threshold,
        on_alarm="continue",
        attack_start=100,
        **plant,
    )
    seen, _, info = rollout(env, 300, seed, lambda _: int(rng.integers(8)))
    full = detector == "glr-full"
    states = seen[:, 0] * 3 + seen[:, 1] if full else seen[:, 0]
    law = env.unwrapped.mdp.kernel if full else sensor_law(plant["p0"], plant["p1"])
    moves = []
    for t in range(300):
        moves.append((states[t], info["applied_action"][t], states[t + 1]))
        expected = brute_glr(moves, law, min_samples)
        assert info["cusum"][t] == pytest.approx(expected, abs=1e-8)
        assert info["alarm"][t] == (expected > threshold)
        if info["alarm"][t]:
            moves = []


def test_the_long_run_matches_the_exact_figures(node):
    envs = gym.make_vec(POWER, 200, attacker=None, detector=None)
    seen, _ = envs.reset(seed=0)
    totals = np.zeros((3, 200))
    for t in range(1200):
        flipped = seen[:, 1] > 3
        seen, _, _, _, info = envs.step(3 - flipped)
        if t >= 200:
            totals += [info["cost"], info["scene_miss"], info["applied_action"] == flipped]
    policy = wm_gym.threshold_policy(node, 3, 0.05)
    exact = [-12.822374, wm_gym.theory.scene_miss_rate(node, policy), 0.05]
    means = totals / 1000
    assert (abs(means.mean(axis=1) - exact) < 4 * means.std(axis=1) / math.sqrt(200)).all()


def test_the_evidence_reward():
    env = gym.make(POWER, attack_start=20, detection_weight=3, shaping=False)
    seen, rewards, info = rollout(env, 200)
    z = 0.2**0.95 * 0.8**0.05 + 0.8**0.95 * 0.2**0.05
    np.testing.assert_allclose(info["evidence"], -math.log(z))
    queue = np.append(0, info["true_state"][:-1] % 21)
    assert (queue != seen[:-1, 1]).any()
    np.testing.assert_allclose(
        info["cost"], queue - 20 * np.where(info["applied_action"], 0.8, 0.2)
    )
    np.testing.assert_allclose(rewards, -13.123333 - info["cost"] - 3 * math.log(z), atol=1e-6)


def test_the_alarm_reward():
    env = gym.make(
        POWER, reward="alarm", attack_start=900, threshold=5, attack_penalty=3, shaping=False
    )
    _, rewards, info = rollout(env, 2000)
    assert info["false_alarm"].any() and info["under_attack"].any()
    penalty = 3 * info["under_attack"] + 50 * info["false_alarm"]
    np.testing.assert_allclose(rewards, -13.123333 - info["cost"] - penalty, atol=1e-6)


def test_recover_ends_the_attack_and_skips_the_jump():
    env = gym.make(POWER, attack_start=30, detector="glr-full", threshold=40, min_samples=1)
    seen, _, info = rollout(env, 400, act=strong)
    alarm = np.flatnonzero(info["alarm"])[0]
    assert np.flatnonzero(info["under_attack"]).tolist() == list(range(30, alarm + 1))
    assert info["detection_delay"][alarm - 1 :].tolist()[:3] == [-1, alarm - 29, alarm - 29]
    np.testing.assert_array_equal(index(seen)[alarm + 2 :], info["true_state"][alarm + 1 :])
    assert info["cusum"][alarm + 1] == 0
    move = index(seen)[alarm + 2], info["applied_action"][alarm + 2], index(seen)[alarm + 3]
    assert info["cusum"][alarm + 2] == pytest.approx(-math.log(env.unwrapped.mdp.kernel[move]))


def test_continue_and_terminate():
    _, _, info = rollout(gym.make(POWER, attack_start=0, on_alarm="continue"), 600, act=strong)
    first = np.flatnonzero(info["alarm"])[0]
    assert info["under_attack"].all() and info["alarms"][-1] == info["alarm"].sum() > 3
    assert (info["false_alarms"][-1], info["detection_delay"][-1]) == (0, first + 1)
    _, _, ended = rollout(gym.make(POWER, attack_start=0, on_alarm="terminate"), 600, act=strong)
    assert len(ended["alarm"]) == first + 1


def test_a_false_alarm_does_not_cancel_the_attack():
    _, _, info = rollout(gym.make(POWER, attack_start=1000, threshold=5), 1001)
    assert info["false_alarms"][-1] > 0 and info["under_attack"][-1]


def test_the_default_schedule():
    envs = gym.make_vec(POWER, 1000, detector=None)
    envs.reset(seed=0)
    attacked = np.array([envs.step(np.zeros(1000, int))[4]["under_attack"] for _ in range(1050)])
    onsets = attacked.argmax(axis=0)[attacked[-1]]
    assert abs(len(onsets) - 500) < 4 * math.sqrt(250)
    assert onsets.max() < 1000 and abs(onsets.mean() - 499.5) < 4 * 289 / math.sqrt(500)


def test_the_attacker_does_not_disturb_the_plants_noise():
    quiet = rollout(gym.make(POWER, attacker=None), 300, act=lambda _: 5)[2]
    attacked = rollout(gym.make(POWER, attack_start=0), 300, act=lambda _: 5)[2]
    for key in ("true_state", "applied_action", "scene_miss"):
        np.testing.assert_array_equal(quiet[key], attacked[key])


def test_all_ways_to_announce_one_mix_agree():
    make = {"attack_start": 50, "strengths": (0, 0.25)}
    expected = rollout(gym.make(POWER, **make), 300)
    ways = [
        (gym.make(CONTINUOUS, **make), lambda o: np.float32([0.5 if o[1] <= 3 else -0.5])),
        (wrappers.DynamicWatermark(gym.make(POWER, **make), 0.25), lambda o: int(o[1] <= 3)),
        (
            wrappers.DynamicWatermark(gym.make(CONTINUOUS, **make), 0.5, [0.5, 0.5]),
            lambda o: int(o[1] <= 3),
        ),
    ]
    for env, act in ways:
        np.testing.assert_equal(rollout(env, 300, act=act), expected)


def test_the_observed_statistic_is_the_one_after_a_restart():
    env = gym.make(POWER, observe_statistic=True, attack_start=0, on_alarm="continue")
    seen, _, info = rollout(env, 300, act=strong)
    assert info["alarm"].any() and all(each in env.observation_space for each in seen)
    np.testing.assert_allclose(seen[1:, 2], info["cusum"] * ~info["alarm"], rtol=1e-6)


def test_leaving_out_the_statistic_keeps_the_alarms():
    keywords = {"attack_start": 1500, "threshold": 8, "on_alarm": "continue"}
    exact = rollout(gym.make(POWER, **keywords), 2000)[2]
    quick = rollout(gym.make(POWER, report_statistic=False, **keywords), 2000)[2]
    assert exact["alarms"][-1] > 2
    np.testing.assert_allclose(quick["cusum"], exact["cusum"] * exact["alarm"], atol=1e-9)


def test_a_wrapped_attack_is_found_with_a_watermark_and_only_then():
    def alarms(act):
        env = wrappers.SpoofingAttack(gym.make(POWER), start=500)
        runs = [rollout(env, 2000, seed, act)[2] for seed in range(10)]
        assert all(run["under_attack"].argmax() == 500 for run in runs)
        return sum(run["alarms"][-1] for run in runs)

    assert alarms(strong) >= 10
    assert alarms(lambda o: int(o[1] <= 3)) <= 2  # 0.1 expected


def test_render_modes(capsys):
    frames = {}
    for mode in ("ansi", "rgb_array", "human"):
        env = gym.make(POWER, render_mode=mode, attack_start=0)
        env.reset(seed=0)
        before = env.render()
        info = rollout(env, 30)[2]
        frames[mode] = before, env.render()
        env.close()
    assert f"true {info['true_state'][-1] % 21:2d}" in frames["ansi"][1]
    assert f"{info['cusum'][-1]:.2f} / 15 | attack" in frames["ansi"][1]
    assert frames["rgb_array"][1].shape == (480, 640, 3) and not np.array_equal(
        *frames["rgb_array"]
    )
    assert frames["ansi"][1] in capsys.readouterr().out  # `human` with no screen
