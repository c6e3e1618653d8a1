"""Fitting, monitoring and recording."""

import io
import json
import runpy
import subprocess
import sys
import tracemalloc
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from helpers import POWER, ROOT, rollout, tank_rows, to_csv

from wm_gym import logs

BATADAL = ROOT.parent / "shared" / "data" / "batadal"


@pytest.fixture(scope="module")
def model():
    return logs.fit(io.BytesIO(to_csv(tank_rows(3000, seed=1))), "level:pump")


def watch(rows, model, **options):
    return logs.monitor(io.BytesIO(to_csv(rows)), model, **options)


def test_an_attack_is_found_placed_and_explained(model):
    rows = tank_rows(1000, attack=range(600, 700))
    alarms = watch(rows, model)["alarms"]
    assert alarms and all(600 <= alarm["row"] < 720 for alarm in alarms)
    first = next(alarm for alarm in alarms if alarm["detector"] == "glr-full")
    assert first["channel"] == "level:pump" and first["statistic"] > first["threshold"]
    assert (first["time"], first["onset_time"]) == (
        rows[first["row"] + 1][0],
        rows[first["onset_row"] + 1][0],
    )
    assert abs(first["onset_row"] - 600) < 30
    assert all(
        each["count"] > each["expected"] and each["weight"] > 0 for each in first["transitions"]
    )


def test_clean_logs_alarm_no_more_often_than_the_fit_promises(model):
    assert "about 1,000 rows" in model.notes["promise"]
    assert len(watch(tank_rows(30_000, seed=2), model)["alarms"]) <= 30
    short = logs.fit(io.BytesIO(to_csv(tank_rows(200))), "level:pump")
    assert "short" in short.notes["promise"]
    with pytest.raises(ValueError, match="has 29 transitions"):
        logs.fit(io.BytesIO(to_csv(tank_rows(30))), "level:pump")


def test_categories_are_kept_and_one_unseen_value_is_no_alarm():
    rng = np.random.default_rng(0)
    rows = [
        ["mode", "command"],
        *zip(rng.choice(["Idle", "run"], 600), rng.choice(["on", "off"], 600), strict=True),
    ]
    fitted = logs.fit(io.BytesIO(to_csv(rows)), "mode:command")
    assert fitted.channels[0].state.values == ("idle", "run")
    np.testing.assert_allclose(fitted.channels[0].mdp.kernel[:2, :2, :2], 0.5, atol=0.12)
    result = watch([rows[0], ["run", "on"], ["fault", "on"], ["RUN", "on"]], fitted)
    assert result["alarms"] == [] and result["unseen"] == {"mode:command": 1}


def test_breaks_are_reported_and_never_read_as_transitions(model):
    rows = tank_rows(300)
    rows[51][1] = rows[101][2] = rows[201][0] = ""
    rows[251] = rows[251][:2]
    del rows[151:160]
    result = watch(rows, model)
    assert [
        (each["row"], each["line"], each["column"], each["reason"]) for each in result["breaks"]
    ] == [
        (50, 52, "level", "empty cell"),
        (100, 102, "pump", "empty cell"),
        (150, 152, "time", "gap in time"),
        (191, 193, "time", "empty cell"),
        (241, 243, None, "too few cells"),
    ]
    assert result["transitions"] == {"level:pump": 290 - (2 + 1 + 1 + 2 + 2)}
    repeated = watch([*rows[:3], rows[2]], model)
    assert repeated["breaks"][0]["reason"] == "time does not advance"


def test_rows_that_trickle_in_give_the_same_result(model):
    class Trickle(io.BytesIO):
        def read1(self, size):
            return super().read1(23)

    rows = tank_rows(400, attack=range(200, 300))
    rows[40][2] = rows[90][1] = ""
    expected = watch(rows, model)
    assert expected["alarms"] and expected["break_count"] == 2
    assert logs.monitor(Trickle(to_csv(rows).decode().encode("utf-16")), model) == expected


def test_standard_input_is_followed_line_by_line(model, tmp_path):
    model.save(tmp_path / "model.json")
    rows = tank_rows(400, attack=range(200, 300))
    row = watch(rows, model)["alarms"][0]["row"]
    command = [sys.executable, "-m", "wm_gym", "monitor", "-", "--json-lines", "--fail-on-alarm"]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, cwd=tmp_path
    ) as child:
        child.stdin.write(to_csv(rows[: row + 2]))
        child.stdin.flush()
        assert json.loads(child.stdout.readline())["row"] == row  # while the input is still open
        child.stdin.close()
        assert json.loads(child.stdout.readline())["event"] == "end"
    assert child.returncode == 1


def test_memory_does_not_grow_with_the_log(model):
    peaks = []
    for count in (40_000, 120_000):
        stream = io.BytesIO(to_csv(tank_rows(count)))
        tracemalloc.start()
        logs.monitor(stream, model)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0]


@pytest.mark.parametrize("on_alarm", ["recover", "continue", "terminate"])
@pytest.mark.parametrize(
    "detection",
    [
        {"threshold": 6},
        {"detector": "glr-full", "threshold": 25, "window": 80},
        {"detector": "watermark", "threshold": 3},
        {"detector": "watermark+glr-full", "threshold": 5},
    ],
)
def test_a_recorded_log_gives_the_envs_own_alarms(tmp_path, on_alarm, detection):
    env = gym.make(POWER, 700, attack_start=200, on_alarm=on_alarm, **detection)
    env = logs.RecordLog(env, tmp_path / "log.csv")
    expected, statistics, row = [], [], 0
    for seed, steps in enumerate([700, 350, 700]):
        info = rollout(env, steps, seed, lambda o: 4 + int(o[1] <= 3))[2]
        expected += (row + 1 + np.flatnonzero(info["alarm"])).tolist()
        statistics += info["cusum"][info["alarm"]].tolist()
        row += len(info["alarm"]) + 1
    env.close()
    logs.LogModel.from_env(env).save(tmp_path / "model.json")
    result = logs.monitor(tmp_path / "log.csv", tmp_path / "model.json")
    assert len(expected) >= 2 and (result["rows"], result["breaks"]) == (row, [])
    assert [alarm["row"] for alarm in result["alarms"]] == expected
    assert [alarm["statistic"] for alarm in result["alarms"]] == pytest.approx(statistics)
    with pytest.raises(FileExistsError):
        logs.RecordLog(gym.make(POWER), tmp_path / "log.csv")


def test_the_watermark_detector_works_on_a_fitted_log(cli):
    for name, attacker, episodes in (("clean.csv", None, 8), ("attacked.csv", "spoof", 1)):
        env = logs.RecordLog(
            gym.make(POWER, attacker=attacker, attack_start=1000, detector=None), name
        )
        for seed in range(episodes):
            rollout(env, 2000, seed + 100 * episodes, lambda o: 4 + int(o[1] <= 3))
    assert cli.json("fit", "clean.csv", "--channel", "state:action")["channels"][0]["watermark"]
    alarms = cli.json("monitor", "attacked.csv", "--detector", "watermark")["alarms"]
    assert alarms[0]["detector"] == "watermark"
    assert 1000 < alarms[0]["row"] < 1300 and abs(alarms[0]["onset_row"] - 1000) < 100
    cli("fit", "clean.csv", "--channel", "state:action:p_action_1", "--out", "one.json")
    again = cli.json("monitor", "attacked.csv", "--model", "one.json", "--detector", "watermark")
    assert [alarm["row"] for alarm in again["alarms"]] == [alarm["row"] for alarm in alarms]


def test_the_commands(cli):
    Path("clean.csv").write_bytes(to_csv(tank_rows(2000, seed=1)))
    Path("new.csv").write_bytes(to_csv(tank_rows(500, attack=range(300, 400))))
    assert "vouch" in cli("fit", "clean.csv", "--channel", "level:pump", "flow:pump")
    assert "exists" in cli("fit", "clean.csv", "--channel", "level:pump", status=2)
    assert "ALARM row 3" in cli("monitor", "new.csv", "--plot", "alarms.png")
    assert Path("alarms.png").exists()
    cli("monitor", "new.csv", "--fail-on-alarm", status=1)
    cli("monitor", "clean.csv", "--fail-on-alarm")
    assert "probabilities" in cli("monitor", "new.csv", "--detector", "watermark", status=2)
    assert "did you mean 'level'" in cli(
        "fit", "clean.csv", "--channel", "levl:pump", "--out", "x", status=2
    )


def test_the_stored_model_format_opens_whole():
    stored = logs.LogModel.load(ROOT / "tests/data/model-format-1.json")
    rows = [["t", "level", "pump"], *([t, 9, "off"] for t in range(5))]
    (alarm,) = watch(rows, stored)["alarms"]
    assert (alarm["row"], alarm["statistic"]) == (3, pytest.approx(-3 * np.log(0.1)))
    assert stored.notes == {"about": "a tank that drains while its pump is off"}


def test_a_format_1_model_gives_the_alarms_that_it_gave(tmp_path):
    stored = ROOT / "tests/data/release-0.2.0"
    logs.LogModel.load(stored / "model.json").save(tmp_path / "again.json")
    assert (tmp_path / "again.json").read_text() == (stored / "model.json").read_text()
    found = watch(tank_rows(500, attack=range(200, 260)), stored / "model.json")["alarms"]
    expected = json.loads((stored / "alarms.json").read_text())
    assert json.loads(json.dumps(found), parse_float=lambda x: pytest.approx(float(x))) == expected


def test_the_stored_format_2_opens_whole(tmp_path):
    stored = logs.LogModel.load(path := ROOT / "tests/data/model-format-2.json")
    stored.save(tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_text()) == json.loads(path.read_text())
    rows = [["t", "level", "pump"], [0, 3, "off"], [1, 2, ""], [2, 2, ""], [3, 99, ""]]
    # The third reading is 1 above its prediction: 10 spreads, less the allowance of 2.
    assert [(a["row"], a["detector"], a["statistic"]) for a in watch(rows, stored)["alarms"]] == [
        (2, "jump", pytest.approx(8)),
        (3, "range", 84),
    ]


@pytest.mark.parametrize("every", [2, 7])
def test_steps_that_a_wrapper_skips_are_gaps_in_the_record(tmp_path, every):
    class Repeat(gym.Wrapper):
        def step(self, action):
            self.calls = getattr(self, "calls", 0) + 1
            if self.calls % every == 0:
                self.env.step(action)
            return self.env.step(action)

    keywords = {"attacker": None, "detector": "watermark+glr-full"}
    env = logs.RecordLog(Repeat(gym.make(POWER, **keywords)), tmp_path / "log.csv")
    with pytest.warns(UserWarning, match="skips steps"):
        rollout(env, 700, act=lambda o: 4 + int(o[1] <= 3))
    env.close()
    result = logs.monitor(tmp_path / "log.csv", logs.LogModel.from_env(env))
    assert result["alarms"] == [] and result["break_count"] == 700 // every
    assert result["transitions"] == {"state:action": 700 - 700 // every}


def test_an_episode_that_a_wrapper_starts_is_a_new_run(tmp_path):
    inner = gym.wrappers.Autoreset(gym.make(POWER, 50, attacker=None, detector="glr-full"))
    (env := logs.RecordLog(inner, tmp_path / "log.csv")).reset(seed=0)
    for _ in range(200):
        env.step(1)
    env.close()
    result = logs.monitor(tmp_path / "log.csv", logs.LogModel.from_env(env))
    assert (result["alarms"], result["breaks"], result["rows"]) == ([], [], 201)
    assert result["transitions"] == {"state:action": 197}


@pytest.mark.skipif(not BATADAL.exists(), reason="the BATADAL logs are not beside the checkout")
def test_batadal_gives_the_table_in_the_docs():
    lines = runpy.run_path(str(ROOT / "benchmarks/batadal.py"))["table"](BATADAL)
    found, false = map(int, lines[0].split("|")[-3:-1])
    assert found >= 6 and false <= 2
    assert "\n".join(lines) in (ROOT / "benchmarks/results/batadal.md").read_text(encoding="utf-8")


def test_a_temperature_is_no_clock_and_a_gap_of_whole_days_is_a_gap():
    rows = tank_rows(400)
    assert (
        logs.fit(
            io.BytesIO(to_csv([["level", "pump", "T"], *(r[1:] for r in rows[1:])])), "level:pump"
        ).time
        is None
    )
    rows = [["date", "time", *rows[0][1:]], *([*row[0].split(), *row[1:]] for row in rows[1:])]
    fitted = logs.fit(io.BytesIO(to_csv(rows)), "level:pump")
    del rows[100:148]
    assert [(each["row"], each["reason"]) for each in watch(rows, fitted)["breaks"]] == [
        (99, "gap in time")
    ]


def test_signs_and_mixed_categories_and_probabilities_in_the_wrong_order():
    rng = np.random.default_rng(0)
    columns = (
        rng.choice(["off", "1", "2.00", "2"], 500),
        rng.choice(["+", "-"], 500, p=[0.9, 0.1]),
        [0.9] * 500,
    )
    log = to_csv([["fan", "step", "p"], *zip(*columns, strict=True)])
    (channel,) = logs.fit(io.BytesIO(log), "fan:step", categorical=["fan"]).channels
    assert (channel.state.values, channel.action.values) == (("1", "2", "off"), ("+", "-"))
    with pytest.raises(ValueError, match="sorted order"):
        logs.fit(io.BytesIO(log), "fan:step:p", categorical=["fan"])
