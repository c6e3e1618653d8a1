import gymnasium as gym
import numpy as np
import pytest
from helpers import PAPER, ROOT, agrees, rollout

from wm_gym import Policy, theory, threshold_policy, wrappers
from wm_gym.attacks import TrainedAttacker, make_attacker
from wm_gym.evaluation import simulate
from wm_gym.evaluation.running import intervals

ATTACK = "WatermarkPowerAttack-v0"


def test_it_is_the_defenders_env_seen_from_the_other_side():
    """An attacker that relays the true bit and never lets a packet leave, played both ways."""
    moves = np.broadcast_to(np.eye(4)[np.arange(42) // 21, None], (42, 42, 4))
    options = {"detector": "glr-full", "threshold": 40}
    _, _, ours = rollout(
        gym.make(ATTACK, observe_state=True, **options), 500, 3, lambda o: int(o[3])
    )
    env = gym.make("WatermarkPower-v0", on_alarm="terminate", **options)
    theirs = rollout(wrappers.Attack(env, TrainedAttacker(moves), start=0), 500, 3)[2]
    assert ours["alarm"][-1]
    np.testing.assert_equal(ours, theirs)


def test_a_blind_attacker_sees_the_mix_and_nothing_of_the_coin():
    runs = [rollout(gym.make(ATTACK, detector=None), 40, seed, lambda _: 1) for seed in (0, 1)]
    np.testing.assert_array_equal(runs[0][0], runs[1][0])
    assert (runs[0][2]["applied_action"] != runs[1][2]["applied_action"]).any()
    np.testing.assert_allclose(runs[0][0][:, 2], np.where(runs[0][0][:, 1] <= 3, 0.95, 0.05))


def test_the_reward_is_the_exact_harm(node):
    env = gym.make(ATTACK, detector=None)
    means = [rollout(env, 400, seed, lambda _: 1)[1][50:].mean() for seed in range(30)]
    always_eco = Policy([[0.95, 0.05]] * 42)
    assert agrees(intervals.mean(np.array(means)), theory.control_loss(node, always_eco))
    _, rewards, info = rollout(gym.make(ATTACK), 400, 0, lambda _: 1)
    assert info["alarm"][-1] and rewards[-1] == 0


def test_a_reactive_defender_changes_its_announcement(node):
    defender = Policy(threshold_policy(node, 20, 0.1).probabilities, [(1.0, np.full((42, 2), 0.5))])
    env = gym.make(ATTACK, defender=defender, detector="watermark", observe_statistic=True)
    seen = rollout(env, 300, 0, lambda _: 0)[0][:-1]
    assert (seen[:, 3] > 1).any()
    np.testing.assert_allclose(seen[:, 2], np.where(seen[:, 3] > 1, 0.5, 0.9))


def test_the_stored_attacker_format_opens_whole():
    attacker = make_attacker(str(ROOT / "tests/data/attacker-format-1.json"))
    assert attacker.notes == {"about": "blind, for n_queue=1"} and attacker.moves[0, 2, 0] == 0.5
    seen = rollout(gym.make("WatermarkPower-v0", n_queue=1, attacker=attacker, attack_start=0), 1)[
        0
    ]
    assert seen[1].tolist() == [1, 0]
    with pytest.raises(ValueError, match="attacker has 4 states"):
        simulate(PAPER, attacker=attacker)
