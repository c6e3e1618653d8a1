"""The guard's guarantee: in one bet, in the order of things, and against forgers."""

import copy
import itertools
import math
import random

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
    balances = rng.uniform(1, threshold, copies)
    balances[::7] = 1

    mean = np.zeros(copies)
    for fallen in itertools.product(range(values), repeat=coins):
        fell = np.broadcast_to(np.eye(values)[list(fallen)], chances.shape)
        with np.errstate(all="ignore"):
            outcome = rule.outcome_of(rule.gains_of(scores, chances), fell)
            after = rule.next_balances(balances, *outcome, leverage, threshold)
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
    assert rule.next_balances(30, *won, 2, 60) == 30 - 1 + 2 * 1
    assert rule.next_balances(30, *lost, 2, 60) == 30 - 1 - 2 * 3
    assert rule.next_balances(4, *won, 2, 60) == 4 - 1 + 1  # it can afford a leverage of 1


@pytest.mark.parametrize(
    ("coins", "wanted", "strength"),
    [
        (NumberCoins(np.zeros(2), np.array([10, np.inf])), [12, 0.5], [3, 1]),
        (ChoiceCoin(3), [0, 1, 0], [0.3]),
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
def test_nothing_that_a_bet_uses_depends_on_its_coin_but_its_own_sensors_readings(
    actions, monkeypatch
):
    """Sensor 1 shows the coin to the controller, and stops the learning if the coin is high."""
    noise = np.random.default_rng(0).normal(0, 0.3, (5000, 2)).tolist()
    guard = Guard(0.4, response=6, hold=2, actions=actions, seed=0)
    levels, step = [0.0, 0.0], 0
    while not guard.protected or step % 2:
        action = guard.step(levels, int(levels[1] < 0.5))
        levels = [
            0.5 * level + action + each for level, each in zip(levels, noise[step], strict=True)
        ]
        step += 1

    settled = []
    next_balances, outcome_of = rule.next_balances, rule.outcome_of

    def note_gains(gains, fell):
        settled.append([gains.tolist()])
        return outcome_of(gains, fell)

    def note_terms(balances, gain, risk, leverage, threshold):
        if len(gain) == 1:
            settled[-1] += [balances.item(), risk.item(), leverage, threshold]
        return next_balances(balances, gain, risk, leverage, threshold)

    monkeypatch.setattr(rule, "outcome_of", note_gains)
    monkeypatch.setattr(rule, "next_balances", note_terms)

    def hold(watch, level, step, coin, learn=True):
        """Sensor 0 is blind. It gives the next level, and what each sensor's settled bet used."""
        settled.clear()
        for k in (step, step + 1):
            inputs = watch.inputs([noise[k][0], level], int(level < 0.5), None, None)
            watch.observe(inputs, learn=learn, checks=True)
            level = 0.5 * level + watch.act(inputs, lambda: coin)[-1] + noise[k][1]
        return level, [each for each in settled if len(each) > 1]

    watch, level, coins = guard._watch, levels[1], random.Random(1)
    for first in range(step, step + 2 * 140, 2):  # longer than a lesson
        used = []
        for coin in (0.0, 0.999):
            twin = copy.deepcopy(watch)
            later, _ = hold(twin, level, first, coin)
            for k in (2, 4, 6):
                later, bets = hold(twin, later, first + k, 0.3, learn=coin < 0.5)
            used.append(bets)
        if first > step + 6:
            assert used[0][0] == used[1][0]
            assert used[0][1] != used[1][1]
        level, _ = hold(watch, level, first, coins.random())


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
