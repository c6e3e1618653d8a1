"""The library of attackers."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from helpers import PAPER, POWER, agrees, assert_law, paper_action, rollout
from plugins import Constant
from scipy import stats

from wm_gym import theory, threshold_policy, wrappers
from wm_gym.attacks import Intermittent, Shadow, Stealth, make_attacker
from wm_gym.evaluation import simulate

WRAPPERS = {
    "spoof": wrappers.SpoofingAttack,
    "likely": wrappers.LikelyAttack,
    "stealth": wrappers.StealthAttack,
    "replay": wrappers.ReplayAttack,
    "bias": wrappers.BiasAttack,
    "freeze": wrappers.FreezeAttack,
    "shadow": wrappers.ShadowAttack,
}


def attacked(attacker, steps=400, start=100, act=paper_action, seed=0):
    env = gym.make(POWER, attacker=attacker, attack_start=start, detector=None)
    seen, _, info = rollout(env, steps, seed, act)
    return seen[1:, 0] * 21 + seen[1:, 1], info


@pytest.mark.parametrize("name", WRAPPERS)
@pytest.mark.parametrize("pauses", [{}, {"on": 30, "off": 10}])
def test_name_wrapper_vector_env_and_runner_agree(name, pauses):
    spec = ",".join([name, *(f"{key}={value}" for key, value in pauses.items())])
    make = {"detector": "watermark", "threshold": 4, "on_alarm": "continue"}
    expected = rollout(gym.make(POWER, attacker=spec, attack_start=60, **make), 600, 3)
    assert expected[2]["under_attack"].argmax() == 60
    wrapped = WRAPPERS[name](gym.make(POWER, **make), start=60, **pauses)
    np.testing.assert_equal(
        rollout(gym.make(EnvSpec.from_json(wrapped.spec.to_json())), 600, 3), expected
    )

    envs = gym.make_vec(POWER, 2, attacker=spec, attack_start=60, **make)
    seen = [envs.reset(seed=2)[0]]
    for _ in range(600):
        seen.append(envs.step([paper_action(each) for each in seen[-1]])[0])
    np.testing.assert_array_equal(np.array(seen)[:, 1], expected[0])
    runs = simulate(PAPER, runs=2, horizon=540, seed=3, attacker=spec, attack_start=60, **make)
    assert (runs.delays[0] if runs.alarmed[0] else -1) == expected[2]["detection_delay"][-1]


@pytest.mark.parametrize("name", ["spoof", "likely", "stealth", "shadow", "bias,gradual=true"])
def test_simulated_reports_follow_the_exact_law(node, name):
    policy = theory.design_for_weight(node, 5).policy
    attacker = Stealth(policy) if name == "stealth" else make_attacker(name)
    envs = gym.make_vec(
        "WatermarkPowerContinuous-v0", 300, attacker=attacker, attack_start=0, detector=None
    )
    y, pairs = np.zeros(300, int), []
    envs.reset(seed=0)
    for _ in range(200):
        seen, _, _, _, info = envs.step(2 * policy.probabilities[y, 1:] - 1)
        y = seen[:, 0] * 21 + seen[:, 1]
        pairs.append(info["true_state"] * 42 + y)
    joint = theory.joint_chain(node, policy, attacker)
    codes = joint.states * 42 + joint.reports
    assert np.isin(pairs, codes).all()
    path = np.searchsorted(codes, pairs)
    law = joint.matrix.toarray()
    counts = np.zeros(law.shape)
    np.add.at(counts, (path[:-1], path[1:]), 1)
    assert not counts[law == 0].any()
    common = counts.sum(axis=1)[path[:-1]] > 500
    assert common.mean() > 0.5
    assert_law(law, path[:-1][common], path[1:][common])


def test_freeze_and_bias(node):
    reports, info = attacked("freeze")
    assert (reports[100:] == info["true_state"][99]).all()
    reports, info = attacked("bias,shift=-2")
    np.testing.assert_array_equal(reports[100:] // 21, info["true_state"][100:] // 21)
    np.testing.assert_array_equal(
        reports[100:] % 21, np.maximum(info["true_state"][100:] % 21 - 2, 0)
    )
    reports, info = attacked("bias,gradual=true")
    assert node.kernel[reports[:-1], 0, reports[1:]].all()
    np.testing.assert_array_equal(reports[200:], info["true_state"][200:] + 3)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("start", [0, 300])
def test_replay_loops_its_tape_with_no_impossible_splice(node, start, seed):
    reports, info = attacked("replay,length=80", 900, start, seed=seed)
    assert node.kernel[reports[:-1], 0, reports[1:]].all()
    period = next(p for p in range(1, 81) if (reports[500 + p :] == reports[500:-p]).all())
    assert period >= 20
    if start and (info["true_state"][220:280] == reports[299]).any():
        np.testing.assert_array_equal(
            reports[300 : 300 + period], info["true_state"][300 - period : 300]
        )


def test_pauses_follow_the_schedule_or_the_announced_watermark():
    reports, info = attacked(Intermittent(Constant(9), on=2, off=3), steps=110)
    assert info["under_attack"][100:].tolist() == [True, True, False, False, False] * 2
    np.testing.assert_array_equal(reports, np.where(info["under_attack"], 9, info["true_state"]))

    def act(observation):
        return 7 if observation[0] else 3

    _, info = attacked("spoof,pause_above=0.1", start=0, act=act)
    np.testing.assert_array_equal(info["under_attack"], info["evidence"] < 0.1)
    reports, info = attacked("spoof,pause_above=0.1,cover=true", start=0, act=act)
    honest_bit = reports // 21 == info["true_state"] // 21
    assert (
        info["under_attack"].all()
        and honest_bit[info["evidence"] > 0.1].all()
        and not honest_bit.all()
    )


@pytest.mark.parametrize(("beta", "cost"), [(0, -11.605279), (0.05, -11.966217)])
def test_the_reference_harm_of_shadow(node, beta, cost):
    policy = threshold_policy(node, 3, beta)
    assert theory.attacked_cost(node, policy, Shadow()) == pytest.approx(cost, abs=1e-6)
    assert theory.information_rate(node, policy, Shadow()) == 0


@pytest.mark.parametrize(
    ("detector", "threshold"), [("glr", 9), ("glr-full", 28), ("watermark", 4), ("minimax", 4)]
)
def test_shadow_raises_alarms_at_the_false_alarm_rate_and_no_faster(detector, threshold):
    shadow, quiet, spoof = (
        simulate(
            PAPER, attacker=attacker, detector=detector, threshold=threshold, runs=2000, seed=seed
        )
        for seed, attacker in enumerate(["shadow", None, "spoof"])
    )
    assert quiet.alarmed.mean() > 0.9
    assert stats.ks_2samp(shadow.steps, quiet.steps).pvalue > 1e-3
    assert agrees(shadow.cut_mean, quiet.cut_mean.value, quiet.steps.std() / np.sqrt(2000))
    assert spoof.cut_mean.high < quiet.cut_mean.low


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("bias,shfit=1", "did you mean 'shift'"),
        ("spoof,on=3", "off must be"),
        ("replay,length=1", "length"),
    ],
)
def test_bad_options_are_named(spec, message):
    with pytest.raises(ValueError, match=message):
        make_attacker(spec)
    with pytest.raises(ValueError, match="needs the sensing node"):
        gym.make("WatermarkMDP-v0", attacker="shadow")


@pytest.mark.parametrize("r_trans", [0, 1])
def test_a_gradual_bias_never_jumps_when_service_is_certain(r_trans):
    options = {"attacker": "bias,gradual=true", "detector": "watermark", "runs": 20, "horizon": 200}
    assert not simulate("threshold:3", r_trans=r_trans, **options).alarmed.any()
