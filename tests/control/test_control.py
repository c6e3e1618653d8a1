"""A probe and a controller in a loop."""

import csv
import importlib.util
import itertools
import json
import os
import random
import re
import runpy
import shutil
import signal
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
from helpers import ROOT, Room

import wm_gym
from wm_gym import (
    Controller,
    FiniteMDP,
    Policy,
    Probe,
    SensingNode,
    Tank,
    logs,
    theory,
    threshold_policy,
)
from wm_gym.control import ControllerAlarm
from wm_gym.evaluation import rank

THRESHOLD = 30
UNUSABLE = [None, np.nan, np.inf, "?", [1, 2], 5.9, 1e300]


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("design")
    Room().run(Probe(Room.rule, (0, 1), 0.2, folder / "probe.csv", seed=0).step, 3000)
    (channel,) = logs.fit(folder / "probe.csv", "state:action").channels
    plant = channel.to_mdp(Room.cost, edges=Room.EDGES)
    plant.save(folder / "plant.json")
    theory.design_best_bets(plant, threshold=THRESHOLD).policy.save(folder / "policy.json")
    return folder / "policy.json", folder / "plant.json"


def rows_of(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_a_probe_flips_as_often_as_it_says_and_only_within_its_limits(tmp_path):
    actions = ("Off", "Low", "High")
    with Probe(lambda x: "Low", actions, 0.3, tmp_path / "p.csv", limits=(0, 1), seed=0) as probe:
        inside = [probe.step(k / 3000) for k in range(3000)]
        assert {probe.step(reading) for reading in [-0.1, 1.1, None, np.nan] * 50} == {"Low"}
    shares = [inside.count(action) / 3000 for action in actions]
    np.testing.assert_allclose(shares, [0.15, 0.7, 0.15], atol=0.03)
    rows = rows_of(tmp_path / "p.csv")
    assert (rows[0]["p_action_off"], rows[-1]["p_action_low"], rows[-1]["state"]) == (
        "0.15",
        "1.0",
        "",
    )
    (channel,) = logs.fit(tmp_path / "p.csv", "state:action").channels
    assert channel.probabilities == ("p_action_high", "p_action_low", "p_action_off")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"actions": (0, 0)}, "must differ"),
        ({"actions": (1,)}, "number of actions"),
        ({"actions": ("=cmd", "b"), "log": "p.csv"}, "can't hold the action"),
        ({"actions": ("on", "ON"), "log": "p.csv"}, "apart"),
        ({"strength": 2}, "strength"),
        ({"limits": (2, 1)}, "the high limit"),
        ({"when_missing": 5}, "when_missing must be one of"),
        ({"actions": (2, 3)}, "the rule's answer"),
    ],
)
def test_a_probes_bad_arguments_are_named(cli, options, message):
    with pytest.raises(ValueError, match=message):
        Probe(Room.rule, **options).step(1.0)


def test_the_real_cost_and_balance_are_those_of_the_design(files):
    controller, balances = Controller(*files, seed=0), []

    def step(reading):
        balances.append(controller.balance)
        return controller.step(reading)

    readings, actions = Room(1).run(step, 10_000)
    promise = theory.trust(FiniteMDP.load(files[1]), Policy.load(files[0]))
    assert Room.cost(readings, actions).mean() == pytest.approx(promise.average_cost, rel=0.1)
    assert np.mean(balances) == pytest.approx(rank(files[0], mdp=files[1])["delay"], rel=0.05)
    assert controller.alarms == 0 and not controller.alarm


def test_on_a_finite_plant_it_has_the_exact_chains_figures():
    node, rng = SensingNode(n_queue=3), np.random.default_rng(0)
    design = theory.design_countdown(node, 12)
    controller, state, balances = Controller(design.policy, node, seed=0), 0, []
    for _ in range(20_000):
        state = rng.choice(8, p=node.kernel[state, controller.step(state)])
        balances.append(controller.balance)
    assert np.mean(balances) == pytest.approx(design.delay, rel=0.02)
    assert controller.alarms == pytest.approx(20_000 / design.mtbfa, rel=0.15)


@pytest.mark.parametrize(
    "forge",
    [
        lambda rng, last: 14.0,
        lambda rng, last: 2 + 0.8 * last + 1.5 * Room.rule(last),
        lambda rng, last: rng.choice([None, 13.0, 14.2, 99]),
    ],
)
def test_no_blind_attacker_outlasts_the_balance(files, forge):
    controller, rng, report = Controller(*files, seed=0), random.Random(1), 14.0
    steps = []
    while controller.alarms < 400:
        report = forge(rng, report)
        controller.step(report)
        if controller.alarm:
            steps.append(controller.last_alarm.step)
            controller.acknowledge()
    delays = np.diff(steps)
    assert delays.mean() <= THRESHOLD + 4 * delays.std() / 20


@pytest.mark.parametrize("reading", UNUSABLE)
def test_an_unusable_reading_pays_and_so_does_the_step_after_it(files, reading):
    controller = Controller(*files)
    balances = []
    for each in (14.0, reading, reading, 14.0):
        assert controller.step(each) in (0, 1)
        balances.append(controller.balance)
    assert balances == [30, 29, 28, 27]


def test_the_action_with_no_usable_reading_is_the_policys_or_the_users(files):
    controller = Controller(*files)
    assert [controller.step(x) for x in (3, None, 30, None)] == [1, 1, 0, 0]
    controller = Controller(*files, when_missing=0, when_outside=lambda x: int(x > 25))
    assert [controller.step(x) for x in (3, 30, None)] == [0, 1, 0]
    fitted = FiniteMDP.load(files[1])
    bare = FiniteMDP(fitted.kernel, fitted.cost, fitted.start)
    units = {"edges": Room.EDGES, "actions": ("Off", "On")}
    controller = Controller(files[0], bare, **units, when_outside="Off", when_missing="On")
    assert [controller.step(x) for x in (3, None)] == ["Off", "On"]


def test_a_failing_function_of_the_users_does_not_spare_the_balance(files, caplog):
    controller = Controller(*files, when_outside=lambda x: 7, on_alarm=lambda alarm: 1 / 0)
    for _ in range(THRESHOLD + 1):
        with pytest.raises(ValueError, match="when_outside"):
            controller.step(99)
    assert controller.alarm and "on_alarm has failed" in caplog.text


def test_an_alarm_stands_until_it_is_acknowledged_and_says_why(files, tmp_path, caplog):
    heard = []
    controller = Controller(*files, log=tmp_path / "run.csv", on_alarm=heard.append)
    for reading in [14.0] + [None] * 20 + [99] * 10:
        assert not controller.alarm
        controller.step(reading)
    (alarm,) = heard
    assert isinstance(alarm, ControllerAlarm) and alarm == controller.last_alarm
    assert (alarm.step, alarm.losses) == (30, {"missing": 20, "outside": 10})
    assert "20 to missing readings" in alarm.reason and alarm.reason in caplog.text
    assert [row["reason"] for row in rows_of(tmp_path / "run.csv") if row["alarm"] == "1"] == [
        alarm.reason
    ]
    Room().run(controller.step, 20)
    assert controller.alarm
    controller.acknowledge()
    assert not controller.alarm and controller.alarms == 1


def test_a_replays_alarm_blames_the_readings(files):
    controller = Controller(*files, seed=0)
    recording, _ = Room().run(controller.step, 300)
    for reading in itertools.takewhile(lambda _: not controller.alarm, itertools.cycle(recording)):
        controller.step(reading)
    assert "did not answer the coin" in controller.last_alarm.reason


def test_restarts_neither_refill_the_balance_nor_clear_an_alarm(files, tmp_path, caplog):
    options = {"state": tmp_path / "state.json", "log": tmp_path / "run.csv"}
    Controller(*files, **options).step(14.0)
    controller = Controller(*files, **options)
    for _ in range(THRESHOLD - 4):
        controller.step(None)
    balances = []
    for _ in range(4):
        controller = Controller(*files, **options)
        controller.step(14.0)
        balances.append(controller.balance)
    assert balances == [3, 2, 1, THRESHOLD]
    controller = Controller(*files, **options)
    assert controller.alarm and controller.last_alarm.losses == {"missing": 25, "restart": 5}
    assert "before the restart" in caplog.text
    controller.acknowledge()
    assert not Controller(*files, **options).alarm
    assert len({row["run"] for row in rows_of(options["log"])}) == 6


def test_a_state_that_is_damaged_or_anothers_is_refused_and_kept(files, tmp_path):
    path = tmp_path / "state.json"
    Controller(*files, state=path).step(14.0)
    content = json.loads(path.read_text())
    with pytest.raises(ValueError, match="another policy, plant or detector"):
        Controller(*files, state=path, detector="countdown,threshold=50")
    unchecked = {key: value for key, value in content.items() if key != "checksum"}
    edited = [content | {"balance": 29}, unchecked, unchecked | {"format": 1, "balance": 31}]
    for text in (*map(json.dumps, edited), "{", files[0].read_text()):
        path.write_text(text)
        with pytest.raises(ValueError, match="state.json"):
            Controller(*files, state=path)
        assert path.read_text() == text


def test_a_failed_write_is_reported_once_and_control_goes_on(files, tmp_path, caplog):
    controller = Controller(*files, log=tmp_path / "run.csv", state=tmp_path / "state.json")
    for name in ("run.csv", "state.json"):
        (tmp_path / name).unlink()
        (tmp_path / name).mkdir()
    Room().run(controller.step, 5)
    assert [record.levelname for record in caplog.records] == ["ERROR", "ERROR"]


def test_a_killed_process_has_logged_and_saved_each_step(files, tmp_path):
    code = f"""
import os, sys, wm_gym
controller = wm_gym.Controller({str(files[0])!r}, {str(files[1])!r}, log="run.csv", state="s.json")
for _ in range(12):
    controller.step(None)
assert "torch" not in sys.modules
os.kill(os.getpid(), {int(signal.SIGTERM)})
"""
    done = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True)
    assert done.returncode and not done.stderr
    assert len(rows_of(tmp_path / "run.csv")) == 12
    assert Controller(*files, state=tmp_path / "s.json").balance == THRESHOLD - 11


def test_fit_and_monitor_read_a_log_that_was_cut_and_continued(files, tmp_path):
    log, room = tmp_path / "run.csv", Room(2)
    room.run(Controller(*files, log=log, seed=0).step, 1500)
    log.write_bytes(log.read_bytes()[:-45])
    room.run(Controller(*files, log=log, seed=1).step, 1500)
    model = logs.fit(log, "state:action")
    assert (model.time, model.run, model.notes["rows"]) == ("step", "run", 3000)
    assert model.notes["transitions"][0] >= 2997 and model.channels[0].probabilities
    found = logs.monitor(log, logs.fit(files[0].with_name("probe.csv"), "state:action"))
    assert found["rows"] == 3000 and found["break_count"] <= 1
    with pytest.raises(FileExistsError, match="other columns"):
        Probe(Room.rule, log=log)


def test_memory_does_not_grow_with_the_run(files):
    controller, room = Controller(*files, seed=0), Room()
    room.run(controller.step, 500)
    tracemalloc.start()
    for _ in range(30):
        room.run(controller.step, 100)
    grown, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert grown < 30_000


def test_the_coin_is_the_operating_systems_unless_it_is_seeded(files, caplog, monkeypatch):
    draws = []
    monkeypatch.setattr(random.SystemRandom, "random", lambda _: draws.append(0) or 0.5)
    Room().run(Controller(*files).step, 10)
    assert len(draws) == 19 and not caplog.records  # ten coins and nine roundings
    first, second = (Room().run(Controller(*files, seed=4).step, 100) for _ in range(2))
    assert (first == second).all() and "voids the guarantee" in caplog.text


def test_a_controller_names_what_does_not_fit(files):
    with pytest.raises(ValueError, match="reacts to tilted"):
        Controller("zoo:robust", SensingNode())
    with pytest.raises(ValueError, match="a countdown alone"):
        Controller(*files, detector="glr")
    with pytest.raises(ValueError, match="needs 33 edges"):
        Controller(*files, edges=[1, 2, 3])
    with pytest.warns(UserWarning, match="no watermark"):
        Controller(theory.solve(SensingNode()).policy, SensingNode())
    plant = FiniteMDP.load(files[1])
    with pytest.warns(UserWarning, match="another plant"):
        Controller(files[0], FiniteMDP(plant.kernel, 2 * plant.cost))


@pytest.mark.parametrize(
    ("script", "package", "longest"), [("heater", "tclab", 40), ("water_tank", "wntr", 17)]
)
@pytest.mark.filterwarnings("ignore::Warning:wntr")
def test_an_example_protects_its_simulator(script, package, longest, tmp_path, monkeypatch, capsys):
    if importlib.util.find_spec(package) is None:
        pytest.skip(f"it needs {package}, of the extra simulators")
    random.seed(0)  # for the heater's noise
    monkeypatch.setattr(random, "SystemRandom", lambda: random.Random(random.random()))
    monkeypatch.syspath_prepend(ROOT / "examples")
    monkeypatch.setattr(sys, "argv", ["script", str(tmp_path / "out")])
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(ROOT / "examples" / f"{script}.py"), run_name="__main__")
    out = capsys.readouterr().out
    promised, real = map(float, re.search(r"([\d.]+) promised, ([\d.]+) real", out).groups())
    assert real == pytest.approx(promised, rel=0.25)
    assert int(re.search(r"20,000 steps: (\d+)", out)[1]) <= 1
    assert float(re.search(r"mean balance: (.*)", out)[1]) <= longest
    assert (tmp_path / "out/replay.png").exists()


def test_the_docs_have_the_stored_figures_of_the_real_loops():
    table_line = runpy.run_path(str(ROOT / "benchmarks/real_loops.py"))["table_line"]
    loops = json.loads((ROOT / "benchmarks/results/real-loops.json").read_text())["loops"]
    page = (ROOT / "benchmarks/results/real-loops.md").read_text(encoding="utf-8")
    assert len(loops) == 4 and all(table_line(*each) in page for each in loops.items())


def test_a_fitted_plants_actions_go_by_name_in_any_order_and_case(tmp_path):
    names = ("Rest", "Heat")
    probe = Probe(lambda x: names[Room.rule(x)], names, 0.2, tmp_path / "probe.csv", seed=0)
    Room().run(lambda x: names.index(probe.step(x)), 2000)
    (channel,) = logs.fit(tmp_path / "probe.csv", "state:action").channels
    plant = channel.to_mdp(lambda x, action: (x - 14) ** 2, edges=Room.EDGES)
    policy = theory.design_best_bets(plant, threshold=THRESHOLD).policy
    for order in (names, names[::-1]):
        assert Controller(policy, plant, actions=order, seed=0).step(10) == "Heat"
    with pytest.raises(ValueError, match="must be those of the plant's log"):
        Controller(policy, plant, actions=("off", "on"))


def test_a_masked_reading_is_missing_and_the_log_is_not_the_state(files, tmp_path):
    assert Controller(*files, when_missing=0, when_outside=1).step(np.ma.masked) == 0
    with pytest.raises(ValueError, match="must be two files"):
        Controller(*files, log=tmp_path / "one", state=tmp_path / "one")


def test_the_first_reading_that_is_no_state_is_reported(caplog):
    controller = Controller("zoo:countdown-tank", Tank())
    for reading in (30, 30.2, 30.4):
        controller.step(reading)
    (message,) = caplog.messages
    assert "30.2" in message and "only 66 values, from 0 to 65" in message


@pytest.mark.parametrize("version", [1, 2])
def test_a_stored_state_is_resumed(tmp_path, version):
    state = shutil.copy(ROOT / f"tests/data/controller-state-format-{version}.json", tmp_path)
    controller = Controller("zoo:countdown-tank", Tank(), state=state)
    assert (controller.alarm, controller.last_alarm.step, controller.balance) == (True, 60, 51)


def test_a_state_is_not_for_other_mixes_under_the_same_countdown(node, tmp_path):
    first, second = (threshold_policy(node, 3, beta) for beta in (0.1, 0.2))
    Controller(first, node, state=tmp_path / "state.json")
    with pytest.raises(ValueError, match="another policy"):
        Controller(second, node, state=tmp_path / "state.json")


def test_the_end_of_a_with_puts_the_log_on_the_disk(files, tmp_path, monkeypatch):
    synced = []
    monkeypatch.setattr("os.fsync", synced.append)
    with Probe(Room.rule, log=tmp_path / "p.csv"), Controller(*files, log=tmp_path / "c.csv"):
        assert not synced
    assert len(synced) == (4 if os.name == "posix" else 2)  # each file, and its folder


def test_a_policy_for_a_built_in_plant_is_doubted_on_a_changed_one():
    Controller("zoo:countdown", wm_gym.SensingNode())
    with pytest.warns(UserWarning, match="another plant"):
        Controller("zoo:countdown", wm_gym.SensingNode(p0=0.4, p1=0.6))


def test_past_the_last_state_the_action_is_that_of_the_nearest():
    controller = Controller("zoo:countdown-tank", Tank())
    assert [controller.step(x) for x in (0, 70, 1e300, -1, 64.6, 0.4)] == [1, 0, 0, 1, 0, 1]


def test_steps_with_no_coin_have_their_own_losses(node):
    table = np.tile([1.0, 0.0], (node.n_states, 1))
    table[1] = 0.5
    controller = Controller(table, node, detector="countdown,threshold=10")
    for _ in range(11):
        controller.step(0)
    assert controller.last_alarm.losses == {"no coin": 10}
    assert "No bet was made" in controller.last_alarm.reason


@pytest.mark.parametrize("kind", ["probe", "controller"])
def test_the_first_reading_of_each_wrong_kind_is_reported(files, kind, caplog):
    loop = Probe(Room.rule) if kind == "probe" else Controller(*files)
    for reading in (None, np.nan, -np.inf, "", "n/a", np.ma.masked, np.array([np.nan]), "14.5"):
        loop.step(reading)
    assert not caplog.messages
    for reading in ("31,5", "31,6", np.zeros(4), np.zeros(4), {"a": 1}):
        loop.step(reading)
    assert len(caplog.messages) == 3 and "'31,5' is of the wrong kind" in caplog.messages[0]


def test_a_function_or_a_list_is_no_table():
    with pytest.raises(ValueError, match="tabulate"):
        Controller(lambda level: 0, Tank())
    with pytest.raises(ValueError, match="one policy, and got a list"):
        rank(["zoo:countdown", "zoo:ppo-ranked"])


def test_no_step_compiles():
    code = """
import wm_gym
from wm_gym.theory import bets
controller = wm_gym.Controller("zoo:best-bets-tank", wm_gym.Tank())
before = list(bets._best_lottery.signatures)
for _ in range(5):
    controller.step(30)
assert before and before == list(bets._best_lottery.signatures)
"""
    subprocess.run([sys.executable, "-c", code], check=True)
