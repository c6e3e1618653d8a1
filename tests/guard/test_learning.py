"""What a guard learns: its model, its threshold and its checks."""

import math
import random
import runpy

import numpy as np
import pytest
from helpers import ROOT, Lag

from wm_gym import Guard
from wm_gym.guard import calibration


def countdown_of(guard):
    return guard._watch._core.countdowns[0]


@pytest.mark.parametrize(("strength", "threshold"), [(0.25, 180), (0.5, 56)])
def test_the_rate_of_false_alarms_is_that_of_the_reference(strength, threshold):
    """A known plant with a noise of 1 has 10,000 steps between false alarms at these thresholds."""
    noise = pytest.importorskip("scipy.stats").norm.ppf((np.arange(4000) + 0.5) / 4000)
    gains = strength * (strength + noise)
    rate = calibration.alarm_rate(gains, abs(gains), 2 / strength**2, threshold)
    assert 1 / rate == pytest.approx(10_000, rel=0.15)


def test_the_model_finds_the_plants_answer_and_true_readings_win_1_a_bet():
    guard = Guard(0.5, response=3, seed=0)
    Lag(guard, dead_time=1).run(4000)
    countdown = countdown_of(guard)
    np.testing.assert_allclose(countdown.model.fit.effect[0], [0, 1, 0.8], atol=0.08)
    assert countdown.calibration.leverage * countdown.calibration.gains.mean() == pytest.approx(2)
    assert guard.protected and not guard.alarms and guard.delays[0] >= 20 + 3 - 1


def test_the_aim_sets_the_rate_of_false_alarms_in_steps():
    guard = Guard(0.1, response=2, hold=2, mtbfa=600, checks=False, seed=0)
    plant = Lag(guard).arm()
    for _ in range(15_000):
        plant.step()
        guard.acknowledge()
    assert abs(guard.alarms - 15_000 / 600) <= 3 * math.sqrt(15_000 / 600)
    calm = Guard(0.1, response=2, hold=2, checks=False, seed=0)
    Lag(calm).arm().run(15_000)
    assert calm.alarms == 0 and calm.delays[0] > 1.5 * guard.delays[0]


@pytest.mark.parametrize("hold", [1, 4])
def test_an_offset_is_one_surprise_at_once_and_only_with_checks(hold):
    for checks in (True, False):
        guard = Guard(0.2, response=hold, hold=hold, checks=checks, seed=0)
        plant = Lag(guard, noise=0.05).arm().run(1001)
        plant.step(lambda true: true + 10)
        assert guard.alarms == checks
        if checks:
            assert guard.last_alarm[:1] + guard.last_alarm[-2:] == (
                len(plant.readings) - 1,
                0,
                "surprise",
            )
            assert plant.run(8, lambda true: true + 10).guard.alarms == 1


def test_nothing_is_learned_while_an_alarm_stands():
    guard = Guard(0.5, seed=0)
    plant = Lag(guard).arm()
    plant.until_alarm(lambda true: 0.0)
    before = countdown_of(guard).model.moments.copy()
    plant.run(300)
    assert (countdown_of(guard).model.moments == before).all() and "ALARM stands" in guard.report()
    guard.acknowledge()
    plant.run(300)
    assert (countdown_of(guard).model.moments != before).any()


@pytest.mark.parametrize("start", ["frozen", "missing", "wild"])
def test_a_bad_start_does_not_spoil_the_model(start):
    rng = random.Random("plant")
    forge = {
        "frozen": lambda true: 3.0,
        "missing": lambda true: math.nan,
        "wild": lambda true: rng.choice([-9999.0, 1e300]) if rng.random() < 0.01 else true,
    }[start]
    guard = Guard(0.5, limits=(-2, 2), checks=False, seed=0)
    plant = Lag(guard).run(600, forge)
    guard.acknowledge()
    plant.run(2500)
    fit = countdown_of(guard).model.fit
    assert guard.protected and fit.effect.item() == pytest.approx(1, abs=0.1)
    assert 1 / fit.whitening.item() == pytest.approx(0.4, rel=0.2)  # the plant's noise


def test_a_lone_wild_reading_costs_no_alarm_without_checks():
    guard = Guard(0.5, limits=(-2, 2), checks=False, seed=0)
    plant = Lag(guard, noise=0.3).arm().run(1000)
    for wild in (-9999.0, 1e308, math.inf, None):
        plant.step(lambda true, wild=wild: wild)
        plant.run(200)
    assert guard.alarms == 0


def test_a_group_shares_a_balance_and_needs_only_one_sensor_that_answers():
    guard = Guard({"u": 0.5, "v": 0.5}, groups=[["a", "noise"]], checks=False, seed=0)
    rng, a, b = random.Random("plant"), 0.0, 0.0
    for _ in range(2000):
        action = guard.step({"a": a, "b": b, "noise": rng.random()}, {"u": 0, "v": 0})
        a, b = 0.8 * a + action["u"] + rng.gauss(0, 0.3), action["v"] + rng.gauss(0, 0.3)
    assert guard.protected and guard.balances["a"] == guard.balances["noise"] and not guard.alarms
    while not guard.alarm:
        b = guard.step({"a": 0, "b": b, "noise": 0}, {"u": 0, "v": 0})["v"] + rng.gauss(0, 0.3)
    assert guard.last_alarm.sensor == ("a", "noise")


@pytest.mark.parametrize("armed_at_once", [True, False])
def test_a_users_model_gets_batches_in_the_users_forms(armed_at_once):
    def score(reading, action, next_reading):
        return -((next_reading["x"] - 0.8 * reading["x"] - (action == "on")) ** 2) / 0.18

    terms = {"leverage": 2, "delay": 60} if armed_at_once else {}
    guard = Guard(0.3, actions=("off", "on"), model=score, **terms, seed=0)
    rng, x = random.Random("plant"), 0.0
    for step in range(1500):
        action = guard.step({"x": x, "y": 1}, "on" if x < 2 else "off")
        x = 0.8 * x + (action == "on") + rng.gauss(0, 0.3)
        assert step or guard.protected == armed_at_once
    assert guard.delays["x"] == guard.delays["y"] <= 60 and not guard.alarms


def test_a_users_model_that_fails_is_logged_once_and_places_no_bet(caplog):
    guard = Guard(0.5, model=lambda *batches: 0.0, leverage=1, delay=10, seed=0)
    assert Lag(guard).run(1).until_alarm() == 10
    assert guard.last_alarm.losses == {"no score": 10} and "model FAILS" in guard.report()
    assert caplog.text.count("model has failed") == 1 and "must have shape (2,)" in caplog.text


def test_the_heater_is_guarded_under_its_own_controller(monkeypatch):
    pytest.importorskip("tclab"), pytest.importorskip("simple_pid")
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    benchmark = runpy.run_path(str(ROOT / "benchmarks/guard_loops.py"))
    loop = benchmark["Loop"](benchmark["Heater"], seed=0).run(6500)  # three new set-points
    loop.plant.set_point = 95  # which it can't reach
    loop.run(300).plant.set_point = None
    assert not loop.run(500).alarms and loop.guard.delays[0] <= 120
    assert loop.attack(lambda true, step: true + 3, most=10) == 1
