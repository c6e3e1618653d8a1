"""A guard in an operator's hands: its inputs, its voice, its log and its restarts."""

import collections
import copy
import csv
import enum
import json
import math
import os
import pickle
import random
import re
import shutil

import numpy as np
import pytest
from helpers import ROOT, Lag

from wm_gym import Guard, logs

Mode = enum.Enum("Mode", "OFF ON")
Pair = collections.namedtuple("Pair", "left right")


def known(reading, action, next_reading):
    return -((next_reading - 0.8 * reading - action) ** 2) / 0.32


def armed(**options):
    return Guard(0.5, model=known, leverage=1.3, delay=30, seed=0, **options)


def rows_of(path):
    with open(path, newline="") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize(
    "wanted", [5, [5, 6], (5, 6), Pair(5, 6), np.array([5, 6]), {"b": 5, "a": 6}], ids=repr
)
def test_the_action_comes_back_in_the_form_of_the_wanted_one(wanted):
    action = Guard(1).step(0.0, wanted)
    assert type(action) is (float if type(wanted) is int else type(wanted))
    if isinstance(wanted, dict):
        action, wanted = [action[key] for key in wanted], list(wanted.values())
    assert (abs(np.subtract(action, wanted)) == 1).all()


def test_the_very_choices_come_back_at_their_chances():
    choices = [Mode.OFF, "On", (1, 2)]
    guard = Guard(0.3, actions=choices, seed=0)
    actions = [guard.step(0, Mode.OFF) for _ in range(3000)]
    shares = [np.mean([action is choice for action in actions]) for choice in choices]
    np.testing.assert_allclose(shares, [0.7, 0.15, 0.15], atol=0.03)


def test_a_coin_is_held_but_a_new_choice_and_a_strength_of_0_apply_at_once():
    guard = Guard(1, response=4, hold=4, seed=0)
    marks = np.array([guard.step(0, k) - k for k in range(200)]).reshape(-1, 4)
    assert (marks == marks[:, :1]).all() and set(marks.flat) == {-1, 1}
    guard.step(0, 7)
    assert guard.step(0, 7, strength=0) == 7
    guard = Guard(0.999999, response=4, hold=4, actions=["a", "c", "z"], seed=0)
    flipped = guard.step(0, "a")
    assert flipped != "a" and guard.step(0, "a") == flipped
    assert guard.step(0, "a", strength=0) == "a"
    other = ({"c", "z"} - {flipped}).pop()
    assert guard.step(0, other) == other


def test_the_action_is_within_the_limits_and_keeps_its_watermark_there():
    limits = {"a": (0.1, 0.7), "b": (-5, None)}
    guard = Guard({"b": 1, "a": 0.3 / 7}, limits=limits, seed=0)
    seen = collections.defaultdict(set)
    for wanted in [0.4, 1e308, math.nan, -1e308, -math.inf, None] * 30:
        action = guard.step(0, {"a": wanted, "b": wanted})
        assert 0.1 <= action["a"] <= 0.7 and -5 <= action["b"] < math.inf
        seen[wanted].add(round(action["a"], 3))
    assert seen[1e308] == seen[math.nan] == {0.7, 0.614}
    assert seen[-1e308] == seen[None] == {0.1, 0.186}
    guard.suspend("manual")
    assert guard.step(0, {"a": 9, "b": 2}) == {"a": 0.7, "b": 2}


def test_with_no_watermark_the_balance_still_pays():
    guard = armed()
    plant = Lag(guard).run(1, strength=0)
    assert plant.until_alarm(strength=0) == 30 and guard.last_alarm.losses == {"no coin": 30}


def test_a_dead_sensor_raises_an_alarm_that_says_so(caplog):
    guard = Guard(0.5, checks=False, seed=0)
    Lag(guard).arm().run(50).until_alarm(lambda true: "31,5")
    assert next(iter(guard.last_alarm.losses)) == "missing"
    assert caplog.text.count("wrong kind") == 1 and "missing readings" in caplog.text


def test_the_sensors_are_those_of_the_first_reading_that_comes():
    guard = Guard(1, limits=(0, 9))
    assert guard.step(None, 20) == 9 and guard.delays == {} and not guard.protected
    guard.step({"level": None, 7: 1}, 3)
    guard.step(None, 3)
    assert guard.delays == {"level": math.inf, 7: math.inf}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (({"a": 1}, [0, 0]), "keys \\['a', 'b'\\]"),
        (({"a": 1, "b": 2, "c": 3}, [0, 0]), "keys"),
        (({"a": 1, "b": [2, 3]}, [0, 0]), "dict of numbers"),
        (([1, 2], [0, 0]), "the reading must be a dict"),
        (({"a": 1, "b": 2}, 0), "wanted must be a flat sequence of 2"),
        (({"a": 1, "b": 2}, [0, 0, 0]), "wanted must be a flat sequence of 2"),
        (({"a": 1, "b": 2}, [0, 0], 6), "does not fit the limits"),
        (({"a": 1, "b": 2}, [0, 0], math.nan), "strength must be"),
        (({"a": 1, "b": 2}, [0, 0], [1]), "strength, like the action"),
    ],
)
def test_a_bad_step_is_refused_before_anything_changes(arguments, message):
    guard = Guard(1, limits=(-5, 5), seed=0)
    guard.step({"a": 0, "b": 0}, [0, 0])
    before = pickle.dumps((guard._watch, guard._status, guard._generator))
    with pytest.raises(ValueError, match=message):
        guard.step(*arguments)
    assert pickle.dumps((guard._watch, guard._status, guard._generator)) == before


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"strength": 51, "limits": (0, 100)}, "does not fit the limits"),
        ({"strength": [1, 6], "limits": [(0, 99), (0, 9)]}, "strength of 6 does not fit"),
        ({"strength": [1, 1], "limits": [(0, 9)] * 3}, "limits, like the action"),
        ({"strength": 0}, "no watermark"),
        ({"strength": -1}, "strength must be"),
        ({"strength": 3, "actions": (0, 1)}, "as a chance"),
        ({"strength": 0.1, "actions": (1, True)}, "must all differ"),
        ({"strength": 0.1, "actions": range(17)}, "number of actions"),
        ({"strength": 0.1, "actions": (0, 1), "limits": (0, 1)}, "not both"),
        ({"limits": (5, 0)}, "low under high"),
        ({"limits": 100}, "limits must be"),
        ({"response": 0}, "response must be"),
        ({"response": 1000, "hold": 1}, "hold, for a response"),
        ({"response": 80, "delay": 50}, "delay, for this response"),
        ({"mtbfa": 1e4, "delay": 50}, "not both"),
        ({"groups": ["a", "b"]}, "list of lists"),
        ({"groups": [[0, 1], [1]]}, "one group only"),
        ({"model": known, "response": 5}, "needs response=1"),
        ({"leverage": 0}, "leverage must be"),
        ({"log": "x", "state": "x"}, "two files"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        Guard(**{"strength": 1} | options)


def test_a_bad_first_step_fixes_nothing():
    guard = Guard(1, groups=[[0, 1]])
    for arguments, message in [
        ((np.zeros(65), 0), "from 1 to 64 parts"),
        ((0.0, 0), "groups has 1"),
        (([0, 0, 0], math.nan), "first wanted action"),
    ]:
        with pytest.raises(ValueError, match=message):
            guard.step(*arguments)
    guard.step([0, 0], 0)
    assert list(guard.delays) == [0, 1]


def test_it_is_loud_while_it_does_not_protect_and_says_what_to_try(caplog):
    guard = Guard(0.5, seed=0)
    rng, level = np.random.default_rng(0), 0.0
    for noise in rng.normal(0, 0.3, (4000, 2)):
        level = guard.step({"good": level, "deaf": noise[0], "dead": 1}, 0) + noise[1]
    said = [record.getMessage() for record in caplog.records]
    assert sum("still does NOT protect" in each for each in said) == 2
    assert sum("'good' is guarded" in each for each in said) == 1
    good, deaf, dead = guard.report().splitlines()
    assert f"delay of {guard.delays['good']:.0f} steps" in good
    assert "may be forged already" in deaf and "raise response" in deaf
    assert "arrives and changes" in dead and not guard.protected


def test_a_suspension_is_followed_by_a_start_up_and_relearning_starts_anew(tmp_path):
    guard = Guard(0.5, response=4, seed=0, log=tmp_path / "log.csv")
    plant = Lag(guard).arm().run(50)
    delay = guard.delays[0]
    guard.suspend("=by hand\nagain")
    assert plant.run(100, lambda true: 5.0).step(lambda true: 5.0) == -0.5
    assert not guard.protected and guard.delays == {0: math.inf} and "by hand" in guard.report()
    guard.resume()
    assert not plant.run(8 * 4).guard.protected and "start up" in guard.report()
    assert plant.run(1).guard.delays[0] == delay
    assert not plant.run(200).guard.alarms
    guard.relearn()
    assert not plant.run(100).guard.protected and plant.arm()
    events = [row["event"] for row in rows_of(tmp_path / "log.csv") if row["event"]]
    firsts = [event.split()[0].rstrip(",") for event in events]
    assert firsts == [
        "started",
        "sensor",
        "suspended",
        "resumed",
        "protecting",
        "relearning",
        "sensor",
    ]


def test_the_log_is_a_plain_table_and_a_users_text_stays_text(tmp_path):
    log = tmp_path / "log.csv"
    for _ in range(2):
        with Guard(0.5, actions=("=off", False), log=log, seed=0) as guard:
            actions = [guard.step({"a,b": x}, "=off") for x in (1.5, None, -2, 0, 0, 0)]
    rows = rows_of(log)
    assert list(rows[0]) == [
        "step",
        "unix_time",
        "reading_a,b",
        "wanted",
        "action",
        "balance_a,b",
        "event",
    ]
    assert [row["reading_a,b"] for row in rows[6:9]] == ["1.5", "", "-2.0"]
    cells = {"=off": "'=off", False: "False"}
    assert [row["action"] for row in rows[6:]] == [cells[action] for action in actions]
    with pytest.raises(FileExistsError, match="other columns"):
        Guard(1, log=log).step(0, 0)


def test_a_restart_keeps_the_alarm_and_the_log_and_has_one_writer(tmp_path):
    def start():
        return armed(state=tmp_path / "s.json", log=tmp_path / "l.csv")

    plant = Lag(start()).run(20)
    plant.until_alarm(lambda true: 0.0)
    first = plant.run(3).guard
    plant.guard = second = start()
    assert second.alarm and second.last_alarm == first.last_alarm and second.alarms == 1
    assert second.delays == first.delays and second.balances == first.balances
    plant.run(5)
    with pytest.raises(RuntimeError, match="another writer"):
        first.step(0.0, 0.0)
    steps = [int(row["step"]) for row in rows_of(tmp_path / "l.csv") if row["action"]]
    assert steps == list(range(len(plant.readings)))
    second.suspend("repair")
    assert not start().protected


@pytest.mark.parametrize("actions", [None, (0, 1)])
def test_a_guard_that_is_killed_acts_as_one_that_never_was(actions, tmp_path):
    """From its first step, through its first lesson and into its rest, and in mid-hold."""

    def run(every, state=None):
        def start():
            return Guard(0.4, 4, hold=2, actions=actions, checks=False, state=state, seed=0)

        guard, rng, level, trace = start(), random.Random("plant"), 0.0, []
        for step in range(1, 5000):
            reading = None if step % 37 == 2 else level
            action = guard.step(reading, int(level < 1), 0.2 if step % 11 == 0 else None)
            level = 0.5 * level + action + rng.gauss(0, 0.1)
            trace.append((action, guard.balances[0]))
            if every and ((step % every == 0 and not 2000 < step < 3000) or step > 4980):
                coins, guard = guard._generator, start()
                guard._generator = coins
        return trace

    unbroken = run(None)
    assert unbroken[-1][1] < math.inf
    np.testing.assert_allclose(run(37, tmp_path / "s.json"), unbroken)


def test_a_journal_is_read_under_the_arguments_that_it_was_written_with(tmp_path):
    state = tmp_path / "s.json"
    first = Lag(armed(state=state, limits=(-0.6, None))).run(20).guard
    for _ in range(9):
        first.step(0.0, -5.0)
    assert json.loads(state.read_text())["status"]["steps"] == 1 and first.balances[0] < 29
    second = Guard(2, model=known, leverage=1.3, delay=30, state=state)
    assert second.balances == first.balances and second._status.steps == 29
    first.step(0.0, 0.0)
    with pytest.raises(RuntimeError, match="another writer"):
        second.step(0.0, 0.0)


def test_a_torn_a_stale_or_a_lost_journal_does_no_harm(tmp_path):
    state, journal = tmp_path / "s.json", tmp_path / "s.json.journal"
    plant = Lag(armed(state=state)).run(10)
    old = journal.read_bytes()
    assert journal.stat().st_mode & 0o77 == 0
    journal.write_bytes(old[:-9])
    assert armed(state=state)._status.steps == 9
    journal.unlink()
    plant.run(3)
    assert armed(state=state)._status.steps == 13
    plant.guard.close()
    assert not journal.exists() and json.loads(state.read_text())["status"]["steps"] == 13
    journal.write_bytes(old)
    assert armed(state=state)._status.steps == 13


def test_the_delay_can_change_live_and_at_a_restart_and_the_model_stays(tmp_path):
    def start(**options):
        return Guard(0.5, model=known, state=tmp_path / "s.json", seed=0, **options)

    with start() as guard:
        own = Lag(guard).arm().guard.delays[0]
        guard.set_delay(200)
        assert Lag(guard).run(140).guard.delays == {0: 200}
    for options, delay in (({}, 200), ({"delay": 90}, 90), ({}, own)):
        with start(**options) as guard:
            assert Lag(guard).run(1).guard.delays[0] == pytest.approx(delay, rel=0.2)
            assert not guard.alarms


def test_a_guard_can_be_copied_unless_it_has_files(tmp_path):
    plant = Lag(armed()).run(10)
    twin = pickle.loads(pickle.dumps(plant))
    assert twin.run(50).readings == plant.run(50).readings
    unseeded = Guard(1)
    marks = [[each.step(0, 0) for _ in range(64)] for each in (copy.deepcopy(unseeded), unseeded)]
    assert marks[0] != marks[1]
    with pytest.raises(TypeError, match="one writer"):
        copy.deepcopy(Guard(1, log=tmp_path / "log.csv"))


@pytest.mark.skipif(os.name != "posix", reason="file modes")
def test_files_that_show_the_coin_are_private_and_a_name_can_not_split_the_header(tmp_path):
    log, state = tmp_path / "log.csv", tmp_path / "s.json"
    with Guard(1, log=log, state=state) as guard:
        guard.step({"flow\r=1+1": 0}, 0)
        log.rename(tmp_path / "old.csv")
        guard.step({"flow\r=1+1": 0}, 0)
    assert {path.stat().st_mode & 0o77 for path in (log, state, tmp_path / "old.csv")} == {0}
    assert "reading_flow =1+1" in rows_of(log)[0]


def test_a_missing_reading_repeats_the_last():
    shown = []
    guard = Guard(1, model=lambda last, action, seen: shown.append(seen[0]) or 0 * action)
    for reading in (5.0, 7.0, None, math.nan, 8.0):
        guard.step(reading, 0)
    assert shown == [7, 7, 7, 8]


def test_choices_in_another_order_are_refused(tmp_path):
    with Guard(0.1, actions=("off", "on"), state=tmp_path / "s.json") as guard:
        guard.step(0, "off")
    with pytest.raises(ValueError, match="list of actions"):
        Guard(0.1, actions=("on", "off"), state=tmp_path / "s.json")


def test_one_call_draws_a_log(tmp_path):
    with armed(log=tmp_path / "log.csv") as guard:
        plant = Lag(guard).run(20)
        plant.until_alarm(lambda true: None)
    figure = logs.draw_guard_log(tmp_path / "log.csv", tmp_path / "log.png")
    readings, marks, balances = (axis.lines[0].get_ydata() for axis in figure.axes)
    np.testing.assert_allclose(readings[:20], plant.readings[:20])
    assert np.allclose(np.abs(marks), 0.5) and balances[0] == 30 and (tmp_path / "log.png").exists()
    ((bottom, _),) = figure.axes[2].collections[0].get_segments()
    assert bottom[0] == guard.last_alarm.step
    with pytest.raises(ValueError, match="not the log of a Guard"):
        logs.draw_guard_log(ROOT / "README.md")


def test_restarts_at_every_step_cannot_keep_a_forger_alive(tmp_path):
    alarms = []
    for _ in range(31):
        with armed(state=tmp_path / "s.json", on_alarm=alarms.append) as guard:
            guard.step(0.0, 0.0)
    assert [(alarm.step, alarm.losses) for alarm in alarms] == [(30, {"bet": 30})]


def test_an_alarm_is_in_the_state_before_anyone_hears_of_it(tmp_path):
    stored = []

    def on_alarm(alarm):
        stored.append(json.loads((tmp_path / "s.json").read_text())["status"]["unacknowledged"])
        raise RuntimeError("the pager is down")

    Lag(armed(state=tmp_path / "s.json", on_alarm=on_alarm)).until_alarm(lambda true: 0.0)
    assert stored == [True]


def test_the_state_of_another_guard_or_a_damaged_one_is_refused(tmp_path):
    path = tmp_path / "s.json"
    with Guard(1, response=4, state=path) as guard:
        guard.step([0, 0], 0)
    with pytest.raises(ValueError, match="whose response is 4, and not 8"):
        Guard(1, response=8, state=path)
    with Guard(2, response=4, state=path) as guard, pytest.raises(ValueError, match="of 2 numbers"):
        guard.step([0, 0, 0], 0)
    path.write_text(path.read_text().replace('"steps": 1', '"steps": 2'))
    with pytest.raises(ValueError, match="checksum"):
        Guard(1, response=4, state=path)


def test_a_stored_state_of_format_1_opens(tmp_path):
    shutil.copy(ROOT / "tests/data/guard-state-1.json", tmp_path / "s.json")
    guard = Guard(0.5, response=2, state=tmp_path / "s.json", seed=0)
    assert guard.alarm and guard.last_alarm.kind == "surprise" and guard.delays == {0: 33.0}
    assert Lag(guard).run(300).guard.alarms == 1


def test_the_memory_does_not_grow_with_the_run():
    guard = Guard(0.5, thrifty=False, seed=0)
    plant = Lag(guard).run(2560)
    before = len(pickle.dumps(guard._watch))
    plant.run(128 * 20)
    assert len(pickle.dumps(guard._watch)) < 1.01 * before and not guard._events


def test_a_controller_that_gives_nan_is_reported_once_for_each_spell(caplog):
    guard = Guard(1)
    for wanted in (3, math.nan, math.nan, 3, None):
        guard.step(None if wanted is None else 0, wanted)
    assert caplog.text.count("last one is repeated") == 2
    assert "last one is repeated" in guard.report() and "reading is missing" in guard.report()


def test_a_look_at_a_state_does_not_stop_the_guard_that_runs(tmp_path):
    plant = Lag(armed(state=tmp_path / "s.json")).run(5)
    assert armed(state=tmp_path / "s.json").delays == {0: 30}
    assert plant.run(5).guard.protected


def test_the_report_says_when_alarms_keep_it_from_learning():
    plant = Lag(Guard(0.5, seed=0)).run(2000)
    assert "Alarms" not in plant.guard.report()
    for _ in range(3):
        plant.until_alarm(lambda true: 0.0)
    assert re.search(r"(?s)since 3 alarms came in a row.*Alarms so far: 3,", plant.guard.report())


def test_sensors_take_their_first_lessons_at_different_steps():
    guard, rng, counts = Guard(1.0, seed=0), np.random.default_rng(0), [0]
    action = guard.step(np.zeros(4), 0.0)
    for _ in range(300):
        action = guard.step(action + rng.normal(size=4), 0.0)
        counts.append(sum(each.model.scorer is not None for each in guard._watch.core.countdowns))
    assert counts[-1] == 4 and np.diff(counts).max() == 1


def test_a_journal_stays_short(tmp_path):
    Lag(armed(state=tmp_path / "s.json")).run(600)
    assert json.loads((tmp_path / "s.json").read_text())["status"]["steps"] == 514
    assert len((tmp_path / "s.json.journal").read_bytes().splitlines()) == 1 + 600 - 514


def test_a_stored_state_of_format_2_opens_with_its_journal(tmp_path):
    for ending in ("json", "json.journal"):
        shutil.copy(ROOT / f"tests/data/guard-state-2.{ending}", tmp_path / f"s.{ending}")
    guard = Guard(0.5, response=2, state=tmp_path / "s.json", seed=0)
    assert guard._status.steps == 1557 and guard.delays == {0: 61}
    assert guard.balances[0] == pytest.approx(40.1776, abs=0.01)
