import math
import threading

import gymnasium as gym
import numpy as np
import pytest
from helpers import ASKED, PAPER, POWER, agrees, rollout
from scipy import stats

from wm_gym import threshold_policy
from wm_gym.evaluation import benchmark, calibrate, rank, simulate
from wm_gym.evaluation.running import intervals
from wm_gym.evaluation.running.workers import Worker


@pytest.mark.parametrize(
    ("beta", "delay", "error"), [(0.05, 510, 2), (0.1, 197.8, 0.7), (0.2, 91.1, 0.3)]
)
def test_reference_delays(node, beta, delay, error):
    runs = simulate(threshold_policy(node, 3, beta), runs=8000)
    assert runs.alarmed.all() and agrees(runs.mean_delay, delay, error)


def test_reference_false_alarms_count_the_runs_that_were_cut_off():
    runs = simulate(PAPER, attacker=None, runs=4000)
    assert len(runs) == 4000 and (runs.steps[~runs.alarmed] == 10_000).all()
    assert agrees(runs.alarm_share, 0.069, 0.002)
    assert agrees(runs.cut_mean, 9665, 15)
    assert agrees(runs.mtbfa, 1.41e5, 4200)
    assert runs.delay_quantile(0.5).value == math.inf


def test_with_no_watermark_an_attack_raises_alarms_at_the_false_alarm_rate():
    attacked, quiet = (
        simulate("threshold:3", attacker=attacker, threshold=9, runs=3000, seed=seed)
        for seed, attacker in enumerate(["spoof", None])
    )
    assert stats.ks_2samp(attacked.steps, quiet.steps).pvalue > 1e-3


@pytest.mark.parametrize(
    "keywords",
    [
        {"attack_start": 0},
        {"attack_start": 700, "threshold": 7},
        {"attacker": None, "threshold": 9},
        {"attack_start": 0, "detector": "glr-full", "threshold": 35},
    ],
)
def test_run_i_is_episode_i_of_the_environment(keywords):
    runs = simulate(PAPER, runs=6, horizon=1200, seed=4, **keywords)
    start = keywords.get("attack_start", 0)
    env = gym.make(POWER, on_alarm="continue", **keywords)
    assert runs.alarmed.any()
    for i in range(6):
        info = rollout(env, start + 1200, 4 if i == 0 else None)[2]
        alarms = np.flatnonzero(info["alarm"][start:])
        steps = alarms[0] + 1 if len(alarms) else 1200
        assert (runs.steps[i], runs.alarmed[i]) == (steps, len(alarms) > 0)
        assert runs.scene_misses[i] == info["scene_miss"][start : start + steps].sum()
        assert runs.false_alarms[i] == info["false_alarms"][start + steps - 1]


def test_a_run_depends_only_on_the_seed_and_its_index():
    many = simulate(PAPER, runs=100, threads=3)
    for few in (simulate(PAPER, runs=37, threads=1), simulate(ASKED, runs=37)):
        np.testing.assert_array_equal(few.steps, many.steps[:37])
        np.testing.assert_allclose(few.harm, many.harm[:37])


@pytest.mark.parametrize(
    "measure",
    [
        lambda: vars(simulate(PAPER, attacker="worst", detector="watermark", threshold=3, runs=99)),
        lambda: vars(simulate("zoo:countdown", detector="countdown", attacker="replay", runs=99)),
        lambda: calibrate(PAPER, 200, runs=99),
        lambda: rank(
            "threshold:1,beta=0.1", env="WatermarkNetworkRanked-v0", n_nodes=3, runs=9, horizon=500
        ),
    ],
)
def test_each_core_gets_a_thread_and_the_results_stay_the_same(measure, monkeypatch):
    alone, threads, work = measure(), set(), Worker.work

    def noted_work(worker, *arguments):
        threads.add(threading.get_ident())
        return work(worker, *arguments)

    monkeypatch.setattr(Worker, "work", noted_work)
    monkeypatch.setattr("wm_gym.evaluation.running.runner.cores", lambda: 3)
    np.testing.assert_equal(measure(), alone)
    assert len(threads) > 1


def test_harm_is_the_cost_above_the_optimum():
    runs = simulate(PAPER, attacker=None, detector=None, runs=200)
    assert agrees(intervals.ratio(runs.harm, runs.steps), -12.822374 + 13.123333)


def test_intervals_cover_the_truth_95_times_in_100():
    rng = np.random.default_rng(0)
    hits = np.zeros(4)
    for _ in range(1000):
        times = rng.exponential(10, 200)
        found = [
            intervals.mean(times),
            intervals.share(int((times < 5).sum()), 200),
            intervals.mean_time_between(np.minimum(times, 5).sum(), int((times < 5).sum())),
            intervals.quantile(times, 0.9),
        ]
        truths = [10, 1 - math.exp(-0.5), 10, 10 * math.log(10)]
        hits += [each.low <= truth <= each.high for each, truth in zip(found, truths, strict=True)]
    assert ((hits > 920) & (hits < 990)).all()


def test_benchmark_rows():
    optimal, paper = benchmark(["optimal", PAPER], runs=200, quiet_runs=10, horizon=3000)
    assert (paper["policy"], paper["attacker"], paper["detector"]) == (PAPER, "spoof", "glr")
    assert paper["threshold"] == 15 and paper["control_loss"] == pytest.approx(0.300959, abs=2e-6)
    assert paper["mean_delay"] == simulate(PAPER, runs=200).delays.mean()
    assert optimal["control_loss"] == 0 and optimal["missed"] > 0.9 and optimal["mean_delay"] > 2700


def test_each_figure_of_a_row_comes_from_its_own_runs():
    options = {"detector": "watermark", "runs": 200, "horizon": 2000}
    (row,) = benchmark(
        PAPER, mtbfa=500, quiet_runs=50, late_start=300, seed=7, method="simulate", **options
    )
    found = calibrate(PAPER, 500, runs=50, seed=8, detector="watermark")
    assert row["threshold"] == found.threshold.value
    options["threshold"] = row["threshold"]
    for prefix, start in (("", 0), ("late_", 300)):
        delays = np.sort(simulate(PAPER, attack_start=start, seed=7, **options).delays)
        assert row[f"{prefix}mean_delay"] == delays.mean()
        assert (row[f"{prefix}median_delay"], row[f"{prefix}p90_delay"]) == (
            delays[99],
            delays[179],
        )
    assert row["late_mean_delay"] != row["mean_delay"]
    fresh = simulate(PAPER, attacker=None, seed=9, **options | {"runs": 50, "horizon": 1000})
    assert row["mtbfa"] == fresh.mtbfa.value != found.mtbfa.value


def test_runs_with_no_attack_have_no_delay():
    keywords = {"env": "WatermarkTankRanked-v0", "runs": 20, "horizon": 500}
    quiet = simulate("zoo:countdown-tank", **keywords)
    assert str(quiet.mean_delay) == "nan"
    assert simulate("zoo:countdown-tank", attacker="freeze", **keywords).mean_delay.low > 10
