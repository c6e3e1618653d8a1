"""Logs as plants write them: with no header, with sums, with events' rows, and in all weathers."""

import io
import json

import numpy as np
import pytest
from helpers import tank_rows, to_csv

from wm_gym import Controller, Policy, logs


def fitted(rows, channel="level:pump", delimiter=",", **options):
    return logs.fit(io.BytesIO(to_csv(rows, delimiter)), channel, **options)


def watched(rows, model, delimiter=","):
    return logs.monitor(io.BytesIO(to_csv(rows, delimiter)), model)


@pytest.mark.parametrize(
    ("delimiter", "mark", "above"),
    [(",", ".", []), ("  ", ".", [["# a comment"]]), (";", ",", []), ("\t", ",", [["An export"]])],
)
def test_columns_go_by_number_in_a_log_with_no_header(delimiter, mark, above):
    def bare(rows):
        return above + [[cell.replace(".", mark) for cell in row] for row in rows[1:]]

    clean, attacked = tank_rows(1000), tank_rows(600, 1, range(300, 400))
    named, model = fitted(clean), fitted(bare(clean), "2:3", delimiter)
    assert (model.notes["rows"], model.time, model.steps) == (1000, "1", named.steps)
    np.testing.assert_array_equal(model.channels[0].mdp.kernel, named.channels[0].mdp.kernel)
    rows = [alarm["row"] for alarm in watched(bare(attacked), model, delimiter)["alarms"]]
    assert rows and rows == [alarm["row"] for alarm in watched(attacked, named)["alarms"]]


@pytest.mark.parametrize(
    ("header", "channel"),
    [
        (["0", "1", "2", "3"], "1:2"),
        (["time", "3", "2", "x"], "3:2"),
        (["9", "101", "102", "7"], "101:102"),
    ],
)
def test_titles_that_are_numbers_stay_titles(header, channel):
    rows = tank_rows(500)
    model = fitted([header, *rows[1:]], channel)
    assert model.notes["rows"] == 500
    assert model.channels[0].state.edges == fitted(rows).channels[0].state.edges


@pytest.mark.parametrize("label", ["Total", "Grand Total", "AVERAGE:", "Summe", ""])
def test_a_row_of_sums_is_no_reading(label):
    rows = tank_rows(800)
    export = [*rows, [label, "2400.5", "400", "16000"]]
    plain, model = fitted(rows).channels[0], fitted(export)
    assert (model.channels[0].action, model.channels[0].gauge) == (plain.action, plain.gauge)
    if label:
        found = watched(export, model)
        assert not found["alarms"] and "a summary" in found["breaks"][0]["reason"]


def test_a_first_column_of_names_may_have_one_like_a_summary():
    speeds = np.random.default_rng(0).choice(["min", "max", "50%"], 300)
    model = fitted([["fan", "door"], *zip(speeds, np.arange(300) % 2, strict=True)], "fan:door")
    assert model.notes["transitions"] == [299]


def test_a_held_value_outlasts_an_events_row_but_not_a_gap():
    rng, rows = np.random.default_rng(0), [["time", "level", "pump"]]
    for minute in range(1000):
        rows.append([60 * minute, f"{rng.normal():.3f}", "" if minute else 0])
        if minute % 50 == 25:
            rows.append([60 * minute + 7, f"{rng.normal():.3f}", int(minute % 100 == 25)])
    model = fitted(rows, hold="pump")
    assert model.notes["transitions"] == [999] and not model.notes["warnings"]
    assert watched(rows, model)["transitions"] == {"level:pump": 999}
    assert watched(rows[:5] + rows[10:], model)["transitions"] == {"level:pump": 999 - 22}


def room_rows(weather, seed=0):
    rng, inside, rows = np.random.default_rng(seed), 20.0, [["inside", "heater"]]
    for outside in weather:
        heater = int(inside + rng.normal(0, 0.3) < 20)
        rows.append([f"{inside:.2f}", heater])
        inside += 0.03 * (outside - inside) + 0.8 * heater + rng.normal(0, 0.05)
    return rows


@pytest.mark.parametrize("seed", range(5))
def test_no_rate_is_promised_where_the_weather_is_slow(seed):
    steps = np.arange(2400)
    for period, slow in ((24, False), (3000, True)):
        rows = room_rows(8 + np.sin(2 * np.pi * steps / period), seed)
        notes = fitted(rows, "inside:heater").notes
        assert ("slow disturbance" in " ".join(notes["warnings"])) == slow
        assert ("about 800 rows" in notes["promise"]) != slow


def test_a_summary_names_a_drift():
    model = fitted(room_rows(np.full(3000, 8)), "inside:heater")
    assert not watched(room_rows(np.full(5000, 8), 1), model)["notes"]
    found = watched(room_rows(np.repeat([8, 11], [2000, 3000]), 1), model)
    assert len(found["alarms"]) > 20
    assert "from about row 2,000, the readings drift" in found["notes"][0]
    assert "3,000 rows" in found["notes"][0]


def test_an_alarm_for_a_faint_change_shows_the_many_moves_behind_it():
    model = fitted(room_rows(np.full(4000, 8)), "inside:heater", window=500)
    alarms = watched(room_rows(np.full(40_000, 8.7), 1), model)["alarms"]
    alarms = [alarm for alarm in alarms if alarm["detector"] == "glr-full"]
    assert len(alarms) > 5
    for alarm in alarms:
        weight = sum(each["weight"] for each in alarm["transitions"])
        assert alarm["row"] - alarm["onset_row"] > 10 or weight > alarm["statistic"] / 5


def test_json_has_the_error_too(cli, tmp_path):
    rows = tank_rows(400)
    (tmp_path / "clean.csv").write_bytes(to_csv(rows))
    (tmp_path / "slow.csv").write_bytes(to_csv(rows[::5]))
    cli("fit", "clean.csv", "--channel", "level:pump")
    for words in (
        ["fit", "clean.csv", "--channel", "level:pump"],
        ["rank", "x"],
        ["monitor", "slow.csv"],
    ):
        message = cli(*words, "--json", status=2)
        assert f"error: {json.loads(cli.out)['error']}\n" == message
    assert json.loads(cli.out)["rows"] == 80
    cli("monitor", "slow.csv", "--json-lines", status=2)
    assert json.loads(cli.out.splitlines()[-1])["event"] == "error"


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("words", [("False", "True"), ("FALSE", "TRUE")])
def test_true_and_false_come_back_as_booleans(words, tmp_path):
    rng, hot, rows = np.random.default_rng(0), False, ["hot,heater"]
    for _ in range(500):
        heater = bool(rng.random() < 0.5)
        rows.append(f"{words[hot]},{words[heater]}")
        hot = bool(rng.random() < 0.1 + 0.8 * heater)
    (channel,) = logs.fit(io.BytesIO("\n".join(rows).encode()), "hot:heater").channels
    plant = channel.to_mdp(lambda hot, heater: 2 * (hot is True) + (heater is True))
    assert plant.cost.tolist() == [[0, 1], [2, 3]]
    plant.save(tmp_path / "plant.json")
    thermostat = Policy([[0, 1], [1, 0]])
    for actions in (None, [True, False]):
        controller = Controller(thermostat, tmp_path / "plant.json", actions=actions)
        assert controller.step(True) is False and controller.step(False) is True
    assert Controller(thermostat, plant, actions=words).step(words[0]) == words[1]
