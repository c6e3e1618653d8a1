"""The guard's guarantee: in one bet, in the order of things, and against forgers."""

import copy
import itertools
import math
import random
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import Lag, python

from wm_gym import Guard
from wm_gym.guard import rule
from wm_gym.guard.coins import ChoiceCoin, NumberCoins
from wm_gym.guard.core import Timing

ODD_SCORES = [np.inf, -np.inf, np.nan, 1e308, -1e308, 1e16, 1e-320]


@pytest.mark.parametrize("seed", range(12))
def test_the_mean_next_balance_is_at_most_the_balance_less_1(seed):
    rng = np.random.default_rng(seed)
    copies, coins, values = 400, 1 + seed % 3, 2 + seed % 4
    chances = rng.dirichlet(np.full(values, 0.3), (copies, coins))
    scores = rng.normal(size=chances.shape) * 10 ** rng.uniform(-6, 6, (copies, 1, 1))
    scores[:50] += 1e15
    odd = rng.random(scores.shape) < 0.03
    scores[odd] = rng.choice(ODD_SCORES, odd.sum())
    threshold, leverage = rng.uniform(3, 200), 10 ** rng.uniform(-2, 9)
    stakes = rule.Stakes(threshold, leverage, threshold / 6, boldness=4)
    balances = rng.uniform(1, threshold, copies)
    balances[::7] = 1

    mean = np.zeros(copies)
    for fallen in itertools.product(range(values), repeat=coins):
        fell = np.broadcast_to(np.eye(values)[list(fallen)], chances.shape)
        with np.errstate(all="ignore"):
            outcome = rule.outcome_of(rule.gains_of(scores, chances), fell)
            after = rule.next_balances(balances, *outcome, stakes)
        assert (after >= np.maximum(0, balances - 1 - threshold / 3) - 1e-9).all()
        assert (after <= threshold).all()
        no_bet = ~np.isfinite(scores).all(axis=(1, 2))
        assert (after[no_bet] == balances[no_bet] - 1).all()
        mean += after * chances[:, range(coins), fallen].prod(axis=1)
    assert (mean <= balances - 1 + 1e-9).all()
    assert (mean > balances - 1 - 1e-9).mean() > 0.2  # and it is fair, unless the cap takes some


def test_a_bet_by_hand():
    gains = rule.gains_of(np.array([[[5.0, 1.0]]]), np.array([[[0.75, 0.25]]]))
    won, lost = (rule.outcome_of(gains, np.array([[fell]])) for fell in ([1, 0], [0, 1]))
    even = rule.Stakes(60, leverage=2, largest_loss=20, boldness=0)
    assert rule.next_balances(30, *won, even) == 30 - 1 + 2 * 1
    assert rule.next_balances(30, *lost, even) == 30 - 1 - 2 * 3
    assert rule.next_balances(4, *won, even) == 4 - 1 + 1  # it can afford a leverage of 1
    half_full = 1 + 30 * rule.REST  # where a boldness of 4 doubles the stakes
    assert rule.next_balances(half_full, *lost, even._replace(boldness=4)) == half_full - 1 - 4 * 3


@pytest.mark.parametrize(
    ("coins", "wanted", "strength"),
    [
        (NumberCoins(np.zeros(2), np.array([10, np.inf]), np.ones(2)), [12, 0.5], [3, 1]),
        (ChoiceCoin(3, np.ones(1)), [0, 1, 0], [0.3]),
    ],
)
def test_a_coin_follows_the_law_that_the_odds_come_from(coins, wanted, strength):
    uniforms = np.tile((np.arange(1000)[:, None] + 0.5) / 1000, coins.count)
    wanted, strength = np.tile(wanted, (1000, 1)), np.tile(strength, (1000, 1))
    toss = coins.toss(wanted, strength, uniforms)
    np.testing.assert_allclose(toss.fell.mean(axis=0), toss.law.chances[0])
    marks = np.einsum("ijk,ijka->ia", toss.fell, toss.law.marks)
    np.testing.assert_allclose(
        coins.action(wanted, strength, toss), toss.law.mean + marks, atol=1e-9
    )
    np.testing.assert_allclose(marks.mean(axis=0), 0, atol=1e-9)


def test_the_delay_follows_from_the_threshold():
    assert Timing.of(1, None).delay(60) == 60
    heater = Timing.of(18, None)
    assert heater == (3, 6) and heater.delay(35) == 122 and heater.threshold(122) == 35


@pytest.mark.parametrize("actions", [None, (0, 1)])
@pytest.mark.parametrize("interlock", [False, True])
def test_over_all_coins_a_blind_sensor_loses_exactly_what_it_pays(actions, interlock, monkeypatch):
    """Sensor 1 shows the coin to the controller, and an interlock may trip on it."""
    noise = np.random.default_rng(0).normal(0, 0.3, (5000, 2)).tolist()
    guard = Guard(0.5, response=3, actions=actions, delay=100, checks=False, seed=0)
    levels = [0.0, 0.0]
    for k in range(1500):
        action = guard.step(levels, int(levels[1] < 1))
        levels = [0.5 * level + action + each for level, each in zip(levels, noise[k], strict=True)]
    while guard.balances[0] > 65:  # it rests, and then begins to mark
        guard.step([0.0, levels[1]], 0, strength=0)
    for _ in range(3):
        guard.step([0.0, levels[1]], 0, strength=0)
    guard.suspend("to settle the open bets")
    for _ in range(3):
        guard.step([0.0, levels[1]], 0)
    guard._status.grace = 0
    guard.resume()
    lesson = guard._watch.core.countdowns[0].lesson
    lesson += lesson[-1:] * (126 - len(lesson))  # so that the model changes on the way

    for module in ("rule", "countdown"):  # the cap only takes away
        monkeypatch.setattr(f"wm_gym.guard.{module}.capped", lambda balance, threshold: balance)
    monkeypatch.setattr("wm_gym.guard.countdown.refilled", lambda balance, threshold: balance)
    start, ends = guard._watch.balances()[0], []
    for coins in itertools.product([0.0, 0.999], repeat=7):
        twin, level, paid = copy.deepcopy(guard), levels[1], 0
        twin._generator = SimpleNamespace(random=iter([*coins, 0, 0, 0]).__next__)
        for k in range(10):
            if k == 7:
                twin.suspend("to settle the open bets")
            action = twin.step([noise[k][0], level], int(level < 1))
            paid += not twin._watch.core.is_paused
            if k < 7 and interlock:
                twin.suspend("too high") if action > 0.6 else twin.resume()
            level = 0.5 * level + action + noise[k][1]
        ends.append(twin._watch.core.countdowns[0].balances.item() + paid)
    assert np.ptp(ends) > 5 and np.mean(ends) == pytest.approx(start, abs=1e-9)


@pytest.mark.parametrize("response", [1, 4])
def test_an_interlock_that_trips_on_the_coin_keeps_no_forger_alive(response):
    guard = Guard(0.5, response, checks=False, seed=0)
    Lag(guard).run(1500)
    promised, steps, delays = guard.delays[0], itertools.count(), []
    for _ in range(30):
        alarms, guarded_steps = guard.alarms, 0
        while guard.alarms == alarms:
            guarded_steps += guard.protected
            is_high = guard.step(-0.3 * (next(steps) % 25), 0.0) > 0
            guard.suspend("the interlock") if is_high else guard.resume()
        delays.append(guarded_steps)
    assert_within(delays, promised)


def test_each_coin_is_secret_and_its_own():
    runs = [[guard.step(0, [0, 0]) for _ in range(200)] for guard in (Guard(1), Guard(1))]
    correlations = np.corrcoef(np.hstack(runs).T)
    assert (abs(correlations - np.eye(4)) < 0.45).all()  # which chance passes once in a billion


def replay(plant):
    recording = itertools.cycle(plant.readings[-70:])
    return lambda true: next(recording)


def freeze(plant):
    return lambda true, frozen=plant.level: frozen


def twin(plant):
    level = plant.level

    def forge(true):
        nonlocal level
        level = 0.7 * level + plant.rng.choice([-0.5, 0.5]) + plant.rng.gauss(0, 0.4)
        return level

    return forge


def saturate(plant):
    """The controller answers this with far more than the limit."""
    return lambda true: -100 + plant.rng.gauss(0, 0.4)


def stale(plant):
    """The true readings, as fresh as the guarantee allows."""
    hold, ahead = plant.guard._settings.timing
    return lambda true: plant.readings[-1 - hold * ahead]


def garbage(plant):
    return lambda true: plant.rng.choice([None, math.nan, math.inf, -1e308, 1e30, 0.0, "x"])


def assert_within(delays, promise):
    error = np.std(delays) / math.sqrt(len(delays))
    assert np.mean(delays) <= promise + 3 * error + 1e-9


@pytest.mark.parametrize("forger", [replay, freeze, twin, saturate, stale, garbage])
@pytest.mark.parametrize("slow", [{}, {"response": 6, "hold": 2}], ids=["quick", "slow"])
def test_no_blind_forger_outlasts_the_delay(forger, slow):
    guard = Guard(0.5, **slow, limits=(-2, 2), delay=45 if slow else 25, checks=False, seed=1)
    plant = Lag(guard, dead_time=2 * bool(slow)).arm()
    delays = [plant.run(61).until_alarm(forger(plant)) for _ in range(40)]
    assert_within(delays, guard.delays[0])
    assert np.mean(delays) > 0.4 * guard.delays[0]


def test_a_forger_who_has_fed_the_model_gains_nothing_and_never_raises_the_delay():
    guard = Guard(0.5, checks=False, seed=2)
    plant = Lag(guard).arm()
    promised = [guard.delays[0]]
    for k in range(5000):  # it fades from the truth to a sine, and the operator takes no notice
        plant.step(lambda true, k=k: max(0, 1 - k / 3000) * true + math.sin(k / 3))
        guard.acknowledge()
        promised.append(guard.delays[0])
    assert (np.diff(promised) <= 0).all()
    sine = (math.sin(k / 3) for k in itertools.count(5000))
    assert_within([plant.until_alarm(lambda true: next(sine)) for _ in range(60)], promised[-1])


def test_one_forged_sensor_among_true_ones_is_found_and_named():
    alarms = []
    guard = Guard(0.5, checks=False, delay=30, on_alarm=alarms.append, seed=3)
    rng, levels, delays = random.Random("plant"), dict.fromkeys("abc", 0.0), []

    def step(**forged):
        action = guard.step(levels | forged, -0.1 * levels["a"])
        levels.update({name: 0.8 * x + action + rng.gauss(0, 0.25) for name, x in levels.items()})

    while not guard.protected:
        step()
    for _ in range(50):
        guard.acknowledge()
        delays.append(0)
        while not guard.alarm:
            step(b=rng.gauss(0, 1))
            delays[-1] += 1
    assert_within(delays, guard.delays["b"])
    assert {(alarm.sensor, alarm.kind) for alarm in alarms} == {("b", "countdown")}


def test_a_users_model_cannot_break_the_guarantee_by_its_scores():
    rng = np.random.default_rng(0)

    def wild(reading, action, next_reading):
        return rng.choice([1e9, -1e9, 0, 3, np.inf], len(action), p=[0.3, 0.3, 0.2, 0.15, 0.05])

    guard = Guard(0.5, model=wild, leverage=1e6, delay=20, seed=0)
    plant = Lag(guard).run(1)
    assert_within([plant.until_alarm() for _ in range(300)], 20)


@pytest.mark.parametrize("delay", [None, 50])
def test_a_sensor_that_is_blind_from_the_start_is_never_called_guarded(delay):
    guard = Guard(
        0.02, actions=(0, 1), delay=delay, seed=4
    )  # rare flips fool a test of the mean gain
    for reading in np.random.default_rng(0).standard_t(3, (8000, 2)).tolist():
        guard.step(reading, int(reading[0] < 0))
    assert guard.delays == guard.balances == {0: math.inf, 1: math.inf}
    assert not (guard.protected or guard.alarm)


def test_a_guard_loads_no_compiler_table_engine_or_environment():
    python(
        "import sys, wm_gym\n"
        "guard = wm_gym.Guard(1.0); guard.step(0.0, 0.0); guard.step(1.0, 0.0)\n"
        "heavy = ('numba', 'wm_gym.model', 'wm_gym.engine', 'wm_gym.envs', 'wm_gym.theory')\n"
        "assert not [name for name in sys.modules if name.startswith(heavy)]"
    )
