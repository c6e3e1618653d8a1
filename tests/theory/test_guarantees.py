"""The `watermark` and `minimax` detectors, their two guarantees, and calibration."""

import math

import gymnasium as gym
import numpy as np
import pytest
from helpers import PAPER, POWER, agrees, random_mdp, random_table, rollout

from wm_gym import MixedAction, SensingNode, theory, threshold_policy
from wm_gym.attacks import Stealth, TableAttacker
from wm_gym.detectors import GLR, DetectorStream, Minimax, Watermark
from wm_gym.evaluation import calibrate, simulate
from wm_gym.evaluation.running import intervals

ANY = "WatermarkMDP-v0"


def geometric_mean(mdp, table):
    return np.prod(mdp.kernel ** table[..., None], axis=1)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("steered", [False, True])
def test_the_statistics_follow_their_recursions(seed, steered):
    mdp = random_mdp(seed, sparse=True)
    table = random_table(seed, mdp)
    g = geometric_mean(mdp, table)
    if steered:
        values, vectors = np.linalg.eig(g)
        g = g * abs(vectors[:, values.real.argmax()])
    g /= g.sum(axis=1, keepdims=True)
    detector = Minimax(3, table) if steered else Watermark(3)
    env = gym.make(ANY, mdp=mdp, detector=detector, attack_start=100, on_alarm="continue")
    y, _, info = rollout(env, 400, seed, lambda state: MixedAction(table[state]))
    w, expected = 0.0, []
    for move in zip(y[:-1], info["applied_action"], y[1:], strict=True):
        expected.append(max(0, w + math.log(g[move[0], move[2]] / mdp.kernel[move])))
        w = expected[-1] * (expected[-1] <= 3)
    np.testing.assert_allclose(info["cusum"], expected, atol=1e-9)
    assert info["alarm"].any()
    alone = DetectorStream(mdp, detector).scan(y[:-1], info["applied_action"], y[1:], table[y[:-1]])
    np.testing.assert_array_equal(alone.statistics, info["cusum"])


@pytest.mark.parametrize("seed", range(10))
def test_no_blind_attacker_leaves_less_than_the_certified_rate_and_stealth_attains_it(seed):
    mdp = random_mdp(seed, n=4 + seed % 3, m=2 + seed % 3, sparse=seed % 2)
    table, rng = random_table(seed, mdp), np.random.default_rng(seed)
    rate, _, best = theory.certificate(mdp, table)
    assert rate == pytest.approx(
        -math.log(abs(np.linalg.eigvals(geometric_mean(mdp, table))).max())
    )
    assert theory.information_rate(mdp, table, Stealth()) == pytest.approx(rate)
    for spread in np.geomspace(0.01, 3, 12):
        rows = best * np.exp(spread * rng.normal(size=best.shape))
        phi = (rows / rows.sum(axis=1, keepdims=True))[None, None]
        assert theory.information_rate(mdp, table, phi) > rate


@pytest.mark.parametrize("seed", range(3))
def test_minimax_drifts_at_the_certified_rate_against_any_blind_attacker(seed):
    mdp = random_mdp(seed)
    table = random_table(seed, mdp)
    rate = theory.certified_rate(mdp, table)
    rows = np.random.default_rng(seed).dirichlet(np.ones(5), (1, 1, 5))
    for attacker in ("spoof", "stealth", "replay", "freeze", TableAttacker(rows)):
        runs = simulate(
            table,
            mdp=mdp,
            attacker=attacker,
            detector="minimax",
            threshold=400,
            runs=64,
            horizon=10**5,
        )
        assert runs.mean_delay.value == pytest.approx(400 / rate, rel=0.05)


def test_the_certificate_of_a_long_queue():
    node = SensingNode(n_queue=200)
    assert theory.certified_rate(node, threshold_policy(node, 3, 0.05)) == pytest.approx(
        0.040009, abs=1e-6
    )
    # The forger stays near the queue's start, where a general eigensolver is still accurate.
    found, near = theory.design_for_weight(node, 5), node.queue <= 45
    block = geometric_mean(node, found.policy.probabilities)[near][:, near]
    assert found.certified_rate == pytest.approx(
        -math.log(abs(np.linalg.eigvals(block)).max()), abs=1e-6
    )


@pytest.mark.parametrize("seed", range(4))
def test_the_false_alarm_bound_holds_for_a_policy_that_changes_as_it_runs(seed):
    mdp, rng = random_mdp(seed, sparse=True), np.random.default_rng(seed)
    envs = gym.make_vec(ANY, 200, mdp=mdp, attacker=None, threshold=2.0, max_episode_steps=None)
    _, info = envs.reset(seed=seed * 200)
    liking = np.ones((200, 3))
    for _ in range(600):
        # It learns from its own actions, and mixes hardest when an alarm is near.
        mixes = rng.dirichlet(np.ones(3), 200) * liking + 5 * info["cusum"][:, None]
        info = envs.step(MixedAction(mixes / mixes.sum(axis=1, keepdims=True)))[4]
        liking[np.arange(200), info["applied_action"]] += 0.01
    assert info["alarms"].sum() > 100
    assert intervals.mean_time_between(200 * 600, info["alarms"].sum()).low > math.exp(2)


def test_the_likelihood_ratio_has_mean_one_for_any_mix():
    mdp = random_mdp(0, sparse=True)
    mix = np.array([0.2, 0.5, 0.3])
    stream = DetectorStream(mdp, "watermark", threshold=math.inf)

    def increment(action, state):
        stream.reset()
        before = stream.scan([0] * 300, [worst[0]] * 300, [worst[1]] * 300, [mix] * 300).statistics[
            -1
        ]
        return stream.update(0, action, state, mix).statistic - before

    law = mdp.kernel[0]
    moves = np.argwhere(law > 0)
    worst = min(moves, key=lambda move: law[tuple(move)] / law[:, move[1]].mean())
    for action in range(3):
        ratios = [
            law[action, y] * math.exp(increment(action, y)) for y in np.flatnonzero(law[action])
        ]
        assert sum(ratios) == pytest.approx(1)


def test_reference_delays_of_the_watermark_detector(node):
    for policy, threshold, delay, error in (
        (PAPER, 7.73, 190, 1),
        (theory.design_for_weight(node, 5).policy, 8.35, 137, 2),
    ):
        runs = simulate(policy, detector="watermark", threshold=threshold, runs=10_000)
        assert agrees(runs.mean_delay, delay, error)


@pytest.mark.parametrize(
    "parts", [[Watermark(5), GLR(30, full=True)], [GLR(8), GLR(30, full=True)]]
)
def test_several_detectors_alarm_when_the_first_of_them_would(parts):
    first, second, both = (
        simulate(PAPER, detector=each, runs=200).steps for each in (*parts, parts)
    )
    assert (first < second).any() and (second < first).any()
    np.testing.assert_array_equal(both, np.minimum(first, second))


def test_a_shifted_queue_needs_the_combination():
    options = {"attacker": "bias,gradual=true", "runs": 100, "horizon": 2000}
    assert simulate(PAPER, detector="watermark", **options).alarmed.sum() <= 1
    assert simulate(PAPER, detector="watermark+glr-full", **options).alarmed.all()


def test_detectors_say_what_they_lack(node):
    with pytest.raises(ValueError, match="needs the policy that will run"):
        gym.make(POWER, detector="minimax")
    with pytest.raises(ValueError, match="needs the mix"):
        DetectorStream(node, "watermark").update(0, 0, 0)
    with pytest.raises(ValueError, match="min_samples is for glr"):
        gym.make(POWER, detector="watermark", min_samples=3)


@pytest.mark.parametrize(
    "detector", ["glr", "watermark", "minimax", "watermark+glr-full,window=50"]
)
def test_calibration_holds_on_the_same_runs_and_on_fresh_ones(detector):
    found = calibrate(PAPER, 1000, detector=detector, runs=3000)
    assert found.threshold.low < found.threshold.value < found.threshold.high
    options = {
        "attacker": None,
        "detector": detector,
        "threshold": found.threshold.value,
        "runs": 3000,
    }
    assert simulate(PAPER, horizon=found.horizon, **options).mtbfa == found.mtbfa
    assert simulate(PAPER, seed=1, horizon=20_000, **options).mtbfa.value == pytest.approx(
        1000, rel=0.1
    )


def test_calibration_at_the_papers_rate_and_with_no_watermark():
    assert agrees(calibrate(PAPER, 140_000, detector="watermark", runs=300).threshold, 7.73, 0.15)
    deaf = calibrate("optimal", 1000, detector="watermark", runs=10)
    assert (deaf.threshold.value, deaf.mtbfa.value) == (12, math.inf)
