"""One bad row ends nothing, and odd forms of log are read or named."""

import datetime
import gzip
import io
import itertools
from pathlib import Path

import numpy as np
import pytest
from helpers import tank_rows, to_csv

from wm_gym import logs


def fitted(rows, channel="level:pump", **options):
    return logs.fit(io.BytesIO(to_csv(rows)), channel, **options)


@pytest.fixture(scope="module")
def model():
    return fitted(tank_rows(1500, seed=1))


class Trickle(io.BytesIO):
    def read1(self, size):
        return super().read1(41)


BAD_ROWS = {
    "an error cell": lambda t, x, u, f: [t, "#VALUE!", u, f],
    "a word": lambda t, x, u, f: [t, "Bad Input", u, f],
    "a decimal comma": lambda t, x, u, f: [t, '"2,5"', u, f],
    "two rows in one": lambda t, x, u, f: [t, x + t, x, u, f],
    "an open quote": lambda t, x, u, f: [t, '"' + x, u, f],
    "text after a quote": lambda t, x, u, f: [t, f'"{x}"x', u, f],
    "a bad stamp": lambda t, x, u, f: ["2024-13-45 99:00", x, u, f],
    "an endless line": lambda t, x, u, f: ["x" * 1_500_000],
}


@pytest.mark.parametrize("name", BAD_ROWS)
@pytest.mark.parametrize("row", [0, 150])
def test_a_bad_row_is_one_break_and_the_alarms_are_those_of_an_empty_row(model, name, row):
    bad, empty = (tank_rows(400, attack=range(300, 350)) for _ in range(2))
    bad[row + 1], empty[row + 1][1] = BAD_ROWS[name](*bad[row + 1]), ""
    expected = logs.monitor(io.BytesIO(to_csv(empty)), model)
    for stream in (io.BytesIO, Trickle)[: 1 if "endless" in name else 2]:
        result = logs.monitor(stream(to_csv(bad)), model)
        assert [(each["row"], each["line"]) for each in result["breaks"]] == [(row, row + 2)]
        assert result["breaks"][0]["reason"] != "empty cell"
        assert result["alarms"] == expected["alarms"] != []
        assert result["transitions"] == expected["transitions"]


def test_a_fit_passes_over_a_few_bad_rows_but_not_over_many():
    rows = tank_rows(400)
    for row in rows[1:]:
        row[2] = ["off", "on"][int(row[2])]
    rows[50][1], rows[90][2] = "#DIV/0!", "#REF!"
    model = fitted(rows)
    assert model.channels[0].action.values == ("off", "on") and model.notes["transitions"] == [396]
    assert "2 rows can't be read, and are breaks; line 51" in model.notes["warnings"][0]
    for row in rows[100:200]:
        row[1] = "high"
    with pytest.raises(ValueError, match="line 51, column 'level'.* of 400 rows can't be read"):
        fitted(rows)


def test_alarms_before_an_error_are_printed_and_scoring_nothing_is_an_error(model, cli):
    model.save("model.json")
    rows = tank_rows(3000, attack=range(100, 150))
    Path("cut.gz").write_bytes(gzip.compress(to_csv(rows))[:-200])
    with pytest.raises(ValueError, match="damaged gzip") as caught:
        logs.monitor("cut.gz", model)
    first = caught.value.result["alarms"][0]["row"]
    assert 100 < first < 120
    for flags, text in (([], f"ALARM row {first}"), (["--json"], f'"row": {first},')):
        assert "damaged" in cli("monitor", "cut.gz", *flags, status=2) and text in cli.out
    Path("sparse.csv").write_bytes(to_csv([rows[0], *rows[1::5]]))
    for flags in ([], ["--json"], ["--json-lines"]):
        assert "nothing was scored" in cli("monitor", "sparse.csv", *flags, status=2)


def test_a_column_that_is_logged_only_when_it_changes(model, tmp_path):
    def sparse(rows):
        same = [False] + [a[2] == b[2] for a, b in itertools.pairwise(rows)]
        return [[*r[:2], "" if s else r[2], r[3]] for r, s in zip(rows, same, strict=True)]

    clean = sparse(tank_rows(1500, seed=1))
    assert "'pump' is empty in 87%" in fitted(clean).notes["warnings"][0]
    fitted(clean, hold=["pump"]).save(tmp_path / "held.json")
    rows = tank_rows(400, attack=range(300, 350))
    expected = logs.monitor(io.BytesIO(to_csv(rows)), model)
    assert logs.monitor(Trickle(to_csv(sparse(rows))), tmp_path / "held.json") == expected

    rows = sparse(rows)
    lost, *_ = switches = [k for k in range(100, 200) if rows[k + 1][2]]
    rows[lost + 1][2] = "NaN"  # the value is then unknown up to the next switch
    result = logs.monitor(io.BytesIO(to_csv(rows)), tmp_path / "held.json")
    assert [each["row"] for each in result["breaks"]] == list(range(lost, switches[1]))


def test_names_with_colons():
    rows = tank_rows(200)
    rows[0] = ["time", "AHU: 1:Level", "AHU: Pump", "flow"]
    (channel,) = fitted(rows, "AHU: 1:Level:AHU: Pump").channels
    assert (channel.state.column, channel.action.column) == tuple(rows[0][1:3])
    rows[0] = ["a", "a:b", "c", "b:c"]
    with pytest.raises(ValueError, match="may mean"):
        fitted(rows, "a:b:c")


@pytest.mark.parametrize(("poll", "form"), [(1.05, "%X"), (0.97, "%X"), (62, "%H:%M"), (0.3, "%X")])
def test_stamps_as_coarse_as_the_polling_break_nothing_but_a_gap_does(poll, form):
    def polled(rows):
        start = datetime.datetime(2024, 1, 1)
        stamps = (start + datetime.timedelta(seconds=poll * k) for k in range(len(rows)))
        return [
            rows[0],
            *([t.strftime(f"%F {form}"), *r[1:]] for t, r in zip(stamps, rows[1:], strict=False)),
        ]

    model, rows = fitted(polled(tank_rows(600))), polled(tank_rows(300))
    del rows[101:111]
    assert model.notes["transitions"] == [599]
    assert [each["row"] for each in logs.monitor(io.BytesIO(to_csv(rows)), model)["breaks"]] == [
        100
    ]


@pytest.mark.parametrize("fitted_on_days", [False, True])
def test_stamps_and_day_numbers_stand_for_each_other(fitted_on_days):
    stamped = tank_rows(400)
    days = [stamped[0], *([f"{45292 + k / 24:.5f}", *r[1:]] for k, r in enumerate(stamped[1:]))]
    clean, new = (days, stamped) if fitted_on_days else (stamped, days)
    model = fitted(clean)
    del new[101]
    result = logs.monitor(Trickle(to_csv(new)), model)
    assert [(each["row"], each["reason"]) for each in result["breaks"]] == [(100, "gap in time")]


def test_an_extra_last_cell_is_not_taken_for_a_row_label():
    rows = tank_rows(200)
    with pytest.raises(ValueError, match="the row has 4 cells and the header 3"):
        fitted([rows[0][:3], *rows[1:]])


@pytest.mark.parametrize("between", " T")
def test_among_spaces_a_missing_cell_shifts_no_other(model, between):
    rows = [[row[0].replace(" ", between), row[3], *row[1:3], "1"] for row in tank_rows(100)]
    rows[50][1] = ""
    result = logs.monitor(io.BytesIO(to_csv(rows, "   ")), model)
    assert [each["reason"] for each in result["breaks"]] == ["too few cells"] and not result[
        "alarms"
    ]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"PAR1" + bytes(range(256)), "Parquet file. Convert it with pandas.read_parquet"),
        (b"PK\x03\x04" + bytes(99), "xlsx"),
        (b"n,v,t\n" + b"level,1,0\npump,0,0\n" * 3, "one row for each tag.*pivot_table"),
        (b"Tag,Value,Time\n" + b"other,1,0\n" * 200, "one row for each tag"),
    ],
)
def test_other_forms_are_named_with_a_way_to_convert_them(data, message):
    with pytest.raises(ValueError, match=message):
        logs.fit(io.BytesIO(data), "level:pump")


@pytest.mark.parametrize(
    ("title", "cell"),
    [
        ("kWh", lambda k: f"{45000 + k / 9 + np.sin(k) / 10:.2f}"),
        ("step", lambda k: k // 99),
        ("start", lambda k: f"2024-01-0{1 + k // 99}"),
    ],
)
def test_what_only_looks_like_a_time_does_not_win(title, cell):
    head, *rows = tank_rows(400)
    rows = [[title, "Zeit", *head[1:]], *([cell(k), *row] for k, row in enumerate(rows))]
    assert fitted(rows).time == "Zeit"
    assert title != "kWh" or fitted([[row[0], *row[2:]] for row in rows]).time is None


def test_row_numbers_with_no_title_before_a_last_column_that_is_empty():
    _, *rows = tank_rows(200)
    found = fitted([["level", "pump", "note"], *([k, *r[1:3], '""'] for k, r in enumerate(rows))])
    assert found.channels[0].action.values == (0, 1) and "short" in found.notes["warnings"][0]


def test_an_open_quote_holds_a_live_log_up_for_two_rows_at_most(model):
    rows = tank_rows(50)
    rows[5][1], rows[6][1] = '"3', "-9999"
    stream = Trickle(to_csv(rows))
    next(each for each in logs.LogMonitor(model).follow(stream) if isinstance(each, logs.Alarm))
    assert stream.tell() <= len(to_csv(rows[:8])) + 41
