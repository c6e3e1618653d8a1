"""What a guard learns: its model, its threshold and its checks."""

import copy
import logging
import math
import random
import runpy

import numpy as np
import pytest
from helpers import ROOT, Lag
from scipy import stats

from wm_gym import Guard
from wm_gym.guard.scores import IN_A_LOOP, Scorer


def countdown_of(guard):
    return guard._watch.core.countdowns[0]


def test_the_model_finds_the_plants_answer_and_the_guard_then_mostly_rests():
    guard = Guard(0.5, response=3, seed=0)
    plant = Lag(guard, dead_time=1).run(4000)
    np.testing.assert_allclose(countdown_of(guard).model.effect[0], [0, 1, 0.8], atol=0.08)
    marks = np.array([plant.step() + 0.1 * plant.readings[-1] for _ in range(2000)]).round(9)
    assert set(abs(marks)) == {0, 0.5} and 0.1 < np.mean(marks != 0) < 0.2
    assert guard.protected and not guard.alarms and guard.delays[0] >= 60 + 3 - 1
    assert "It marks 1" in guard.report() and "all of strength" in guard.report()


@pytest.mark.parametrize("options", [{"thrifty": False}, {"leverage": 3}, {}])
def test_the_caller_can_keep_the_choice(options):
    plant = Lag(Guard(0.5, **options, seed=0)).run(1500)
    own = {} if options else {"strength": 0.5}
    marks = [plant.step(**own) + 0.1 * plant.readings[-1] for _ in range(100)]
    assert plant.guard.protected and np.allclose(np.abs(marks), 0.5)


def test_a_clean_plant_gets_a_small_watermark_that_grows_as_the_balance_falls():
    guard = Guard(4, checks=False, seed=0)
    plant = Lag(guard, noise=0.02).run(6000)
    quiet = [plant.step() + 0.1 * plant.readings[-1] for _ in range(500)]
    assert set(np.abs(quiet).round(9)) == {0, 0.5} and "1/8 of strength" in guard.report()
    frozen = []
    while not guard.alarm:
        frozen.append(abs(guard.step(0.0, 0.0)))
    assert set(frozen) == {0, 0.5, 1, 2, 4}


@pytest.mark.parametrize("has_own", [True, False])
def test_the_scores_are_those_of_a_mixture_with_the_other_coins_as_noise(has_own):
    rng, power = np.random.default_rng(0), 0.3
    root, effect, unexplained = rng.normal(size=(3, 9)), rng.normal(size=(2, 3)), rng.normal(size=3)
    errors, coins = (
        root @ root.T / 9,
        np.diag([1.0, 4]) if has_own else np.array([[1, -1], [-1, 1]]),
    )
    marks = np.sqrt(power * coins.diagonal()) * np.eye(2)[:, None] * [[-1], [1]]
    scorer = Scorer.of(IN_A_LOOP, errors, effect, coins, ahead=3)
    found = scorer.scores(unexplained[None], marks[None], np.array([power]))[0]

    lagged = [np.hstack([np.zeros((2, lag)), effect[:, : 3 - lag]]) for lag in (1, 2)]
    drift = np.tri(3) @ 0.9 ** abs(np.subtract.outer(range(3), range(3))) @ np.tri(3).T
    for coin in range(2):
        others = sum(each.T @ coins @ each for each in lagged)
        others += has_own * coins[1 - coin, 1 - coin] * np.outer(*[effect[1 - coin]] * 2)
        densities = [
            weight
            * stats.multivariate_t(
                shape=errors + size * errors[0, 0] * drift + gain**2 * power * others, df=6
            ).pdf(unexplained - gain * marks[coin] @ effect)
            for weight, size, gain in IN_A_LOOP.parts
        ]
        assert np.diff(found[coin]) == pytest.approx(np.diff(np.log(np.sum(densities, axis=0))))


@pytest.mark.parametrize("name", ["motor", "noiseless", "quadtank"])
def test_a_loop_with_an_ordinary_life_has_no_alarm_and_little_watermark(name, monkeypatch):
    """It meets new loads and set-points, spikes, lost readings and a shutdown."""
    monkeypatch.setattr(logging.getLogger("wm_gym"), "disabled", False)
    found = runpy.run_path(str(ROOT / "benchmarks/guard_life.py"))["run"](name, 7, steps=22_000)
    assert not found["alarms"] and found["energy"] < 0.25 and found["delay"] < 150


def test_several_actuators_on_one_clean_sensor_arm():
    guard, rng, level = Guard(1.0, seed=0), random.Random("plant"), 0.0
    for _ in range(1500):
        level = 0.8 * level + sum(guard.step(level, [0] * 4)) + rng.gauss(0, 0.01)
    assert guard.protected and not guard.alarms


def test_no_finite_reading_makes_a_step_fail():
    guard, rng = Guard(0.5, seed=0), random.Random("plant")
    for scale in [1e-70] * 600 + [1e95] * 300 + [1e-300] * 300 + [1.0] * 600:
        assert abs(guard.step(scale * rng.gauss(0, 1), 0.0)) == 0.5


def test_a_modest_aim_is_met_with_a_shorter_delay():
    guards = [Guard(0.1, 2, hold=2, mtbfa=aim, checks=False, seed=0) for aim in (3000, None)]
    for guard in guards:
        plant = Lag(guard).arm()
        for _ in range(12_000):
            plant.step()
            guard.acknowledge()
    assert guards[0].alarms <= 12_000 / 3000 and guards[1].alarms == 0
    assert guards[0].delays[0] < 0.8 * guards[1].delays[0]


@pytest.mark.parametrize("hold", [1, 4])
def test_only_a_jump_that_lasts_is_a_surprise(hold):
    guard = Guard(0.2, response=hold, hold=hold, seed=0)
    plant = Lag(guard, noise=0.05).arm().run(1001)
    for steps, forge in ((1, lambda x: x + 10), (2, lambda x: x - 10), (9, lambda x: None)):
        plant.run(steps, forge).run(300)
    for load in [2] * 30:  # which it follows with its lag
        plant.level += load
        plant.step()
    assert not plant.run(300).guard.alarms
    unchecked, start = copy.deepcopy(plant), len(plant.readings)
    unchecked.guard._checks = False
    assert not unchecked.run(12, lambda true: true + 10).guard.alarms
    plant.run(12, lambda true: true + 10)
    assert guard.alarms == 1 and guard.last_alarm.kind == "surprise"
    assert guard.last_alarm.step == start + 2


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
    fit = countdown_of(guard).model
    assert guard.protected and fit.effect.item() == pytest.approx(1, abs=0.1)
    assert 1 / abs(fit.scorer.axes[0, 0, 0]) == pytest.approx(0.4, rel=0.2)  # the plant's noise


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
    benchmark = runpy.run_path(str(ROOT / "benchmarks/guard_loops.py"))
    loop = benchmark["Loop"](benchmark["Heater"], seed=0).run(6500)  # three new set-points
    loop.plant.set_point = 95  # which it can't reach
    loop.run(300).plant.set_point = None
    assert not loop.run(500).alarms and loop.guard.delays[0] <= 2.5 * 113
    assert loop.attack(lambda true, step: true + 3, most=10) == 3
