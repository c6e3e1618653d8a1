import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from helpers import PAPER, POWER, agrees, paper_action, random_mdp, random_table, rollout

from wm_gym.attacks import TableAttacker
from wm_gym.evaluation import Agent, analyze, benchmark, exploit, simulate
from wm_gym.evaluation.running import intervals
from wm_gym.training import WatermarkVecEnv


def test_audits_cost_their_price_and_change_nothing_else_without_an_attack():
    plain, audited = (
        rollout(gym.make(POWER, attacker=None, threshold=4, **more), 2000)
        for more in ({}, {"audit_rate": 0.1, "audit_cost": 7})
    )
    looks = audited[2].pop("audited")
    np.testing.assert_equal((plain[0], plain[2]), (audited[0], audited[2]))
    np.testing.assert_allclose(plain[1] - audited[1], 7 * looks, atol=1e-9)
    assert agrees(intervals.share(int(looks.sum()), 2000), 0.1)
    assert abs(np.corrcoef(looks, plain[2]["applied_action"])[0, 1]) < 0.09


def test_an_audit_alarms_exactly_at_a_false_report():
    keywords = {"attacker": "shadow", "attack_start": 0, "on_alarm": "continue", "detector": None}
    seen, _, info = rollout(gym.make(POWER, audit_rate=0.3, **keywords), 2000)
    false = seen[1:] @ [21, 1] != info["true_state"]
    np.testing.assert_array_equal(info["alarm"], info["audited"] & false)
    assert (
        info["alarm"].any() and (info["audited"] & ~false).any() and not info["false_alarm"].any()
    )
    first = simulate(PAPER, runs=1, audit_rate=0.3, **keywords)
    assert first.false_reports[0] == false[: info["alarm"].argmax() + 1].sum()


@pytest.mark.parametrize("seed", range(6))
def test_no_attacker_gets_more_false_reports_than_one_over_the_rate(seed):
    mdp, rng, rate = random_mdp(seed, n=4), np.random.default_rng(seed), 0.02 * (seed + 1)
    attacker = TableAttacker(rng.dirichlet(np.full(4, 0.3), (4, 4, 4) if seed % 2 else (1, 1, 4)))
    options = {"mdp": mdp, "attacker": attacker, "audit_rate": rate, "runs": 3000, "seed": seed}
    alone, helped = (
        intervals.mean(simulate(random_table(seed, mdp), detector=d, **options).false_reports)
        for d in (None, "watermark")
    )
    assert agrees(alone, 1 / rate) and helped.value <= alone.value


@pytest.mark.parametrize("attacker", ["shadow", "spoof,pause_above=0.02,cover=true"])
def test_audits_find_what_no_watermark_can_see(attacker):
    options = {"attacker": attacker, "detector": "watermark", "runs": 300, "horizon": 3000}
    assert not simulate(PAPER, **options).alarmed.any()
    assert simulate(PAPER, audit_rate=0.01, **options).alarmed.all()


@pytest.mark.usefixtures("quick_grades", "no_delay_bound")
def test_every_control_loss_has_the_audits_cost():
    options = {"audit_rate": 0.01, "detector": "watermark"}
    table, asked = benchmark(
        [PAPER, Agent(factory=lambda: paper_action, env=POWER)],
        runs=2,
        quiet_runs=20,
        mtbfa=300,
        **options,
    )
    for found in (table, analyze(PAPER, **options), exploit(PAPER, cells=120, **options)):
        assert found["control_loss"] == pytest.approx(0.300959 + 0.5, abs=1e-5)
    assert asked["control_loss"] == pytest.approx(0.8, abs=0.05)


def test_every_environment_has_the_key():
    keywords = {"audit_rate": 0.5, "max_episode_steps": 30}
    expected = rollout(gym.make(POWER, **keywords), 30, act=lambda _: 1)[2]["audited"].tolist()
    envs, vec = gym.make_vec(POWER, 2, **keywords), WatermarkVecEnv(POWER, 2, 0, **keywords)
    assert not envs.reset(seed=0)[1]["audited"].any() and vec.reset() is not None
    assert [envs.step([1, 1])[4]["audited"][0] for _ in range(30)] == expected
    assert [vec.step(np.ones(2, int))[3][0]["audited"] for _ in range(30)] == expected
    for env_id in (POWER, "WatermarkPowerAttack-v0"):
        check_env(env := gym.make(env_id, audit_rate=0.5).unwrapped, skip_render_check=True)
        assert env.reset()[1]["audited"] is False


def test_the_score_has_the_audits_cost():
    plain, audited = (exploit(PAPER, 500, cells=60, audit_rate=r, audit_cost=7) for r in (0, 0.1))
    for key in ("control_loss", "score"):
        assert audited[key] - plain[key] == pytest.approx(0.7)
