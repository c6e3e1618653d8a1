"""Logs, policies and models as people save them."""

import dataclasses
import datetime
import functools
import gzip
import io
import json
import re

import numpy as np
import pytest
from helpers import ROOT, tank_rows, to_csv

from wm_gym import Policy, logs
from wm_gym.attacks import TrainedAttacker

CHANNEL = "niveau €:pump"


def rows_of(count, **options):
    rows = tank_rows(count, **options)
    rows[0][1] = "niveau €"
    return rows


def text(rows, *options):
    return to_csv(rows, *options).decode()


def commas(rows):
    return [[cell.replace(".", ",") for cell in row] for row in rows]


def stamps(form):
    def convert(rows):
        changed = ([datetime.datetime.fromisoformat(r[0]).strftime(form), *r[1:]] for r in rows[1:])
        return to_csv([rows[0], *changed], ";")

    return convert


def day_number(stamp):
    since = datetime.datetime.fromisoformat(stamp) - datetime.datetime(1899, 12, 30)
    return f"{since / datetime.timedelta(days=1):.8f}"


def summer(stamp):
    time = datetime.datetime.fromisoformat(stamp)
    return f"{time + datetime.timedelta(hours=1)} EDT" if time.day > 2 else f"{time} EST"


FORMS = {
    "bom": lambda r: text(r).encode("utf-8-sig"),
    "utf-16": lambda r: text(r, "\t", "\r\n").encode("utf-16"),
    "utf-16 with no mark": lambda r: text(r).encode("utf-16-be"),
    "windows-1252": lambda r: text(r).encode("cp1252"),
    "semicolons and decimal commas": lambda r: to_csv(commas(r), ";"),
    "tabs and decimal commas": lambda r: to_csv(commas(r), "\t"),
    "quoted decimal commas": lambda r: to_csv([[f'"{cell}"' for cell in row] for row in commas(r)]),
    "spaces": lambda r: to_csv(r, " ,  "),
    "header case": lambda r: to_csv([[name.upper() for name in r[0]], *r[1:]]),
    "1.00 for 1": lambda r: to_csv([r[0], *([*row[:2], row[2] + ".00", row[3]] for row in r[1:])]),
    "empty rows": lambda r: to_csv([[], *r[:9], [], [""] * 4, ["  "], *r[9:], []]),
    "titles": lambda r: b'sep=;\nPump "A, hall 2\npump;export\n\n' + to_csv(r, ";"),
    "comments": lambda r: to_csv([*r[:5], ["# checked"], *r[5:]]),
    "cr": lambda r: to_csv(r, ",", "\r"),
    "trailing separators, no last line end": lambda r: to_csv(r, ",", ",\r\n")[:-2],
    "day first": stamps("%d.%m.%Y %H:%M"),
    "month first": stamps("%m/%d/%y %I:%M:%S %p"),
    "hours alone": stamps("%d/%m/%y %H"),
    "a zone's offset": stamps("%d.%m.%Y %H:%M:%S,000 +05:30"),
    "month names": stamps("%d %b %Y %H:%M"),
    "iso with a zone": stamps("%Y-%m-%dT%H:%M:%S.000Z"),
    "compact": stamps("%Y%m%d%H%M%S"),
    "date and time apart": lambda r: to_csv(
        [["Date", "Time", *r[0][1:]], *([*x[0].split(), *x[1:]] for x in r[1:])]
    ),
    "trailing cells left out": lambda r: to_csv([[*r[0], "note"], *r[1:9], [*r[9], "ok"], *r[10:]]),
    "a running flag named run": lambda r: to_csv([[*r[0], "Run"], *([*x, x[2]] for x in r[1:])]),
    "no date": stamps("%H:%M"),
    "gzip, in two members": lambda r: gzip.compress(to_csv(r[:30])) + gzip.compress(to_csv(r[30:])),
    "aligned with spaces": lambda r: to_csv([[f"{cell:>20}" for cell in row] for row in r], " "),
    "single spaces": lambda r: to_csv([[f'"{name}"' for name in r[0]], *r[1:]], " "),
    "a zone's abbreviation": stamps("%d-%b-%y %I:%M:%S %p CST"),
    "a weekday, and the year last": stamps("%a %b %d %H:%M:%S CET %Y"),
    "summer time": lambda r: to_csv([r[0], *([summer(x[0]), *x[1:]] for x in r[1:])]),
    "day numbers": lambda r: to_csv([r[0], *([day_number(x[0]), *x[1:]] for x in r[1:])]),
    "any name for the time": lambda r: to_csv([[*x[1:], x[0].replace("time", "Wann")] for x in r]),
    "any names for date and time": lambda r: to_csv(
        [["Tag", "Uhr", *r[0][1:]], *([*x[0].split(), *x[1:]] for x in r[1:])]
    ),
    "no name for the time": lambda r: to_csv([["", *r[0][1:]], *r[1:]]),
    "a header with no title for the stamps": lambda r: to_csv([r[0][1:], *r[1:]]),
    "a header with no title for row numbers": lambda r: to_csv(
        [r[0], *([f'"{k}"', *x] for k, x in enumerate(r[1:], start=1))]
    ),
    "a note on several lines": lambda r: to_csv(
        [[*r[0], "n"], *r[1:9], [*r[9], '"a\nb"'], *r[10:]]
    ),
}


@functools.cache
def outcome(form):
    model = logs.fit(io.BytesIO(form(rows_of(900, seed=1))), CHANNEL)
    rows = rows_of(400, attack=range(200, 300))
    del rows[100:103]
    result = logs.monitor(io.BytesIO(form(rows)), model)
    alarms = [(each["row"], each["onset_row"], each["statistic"]) for each in result["alarms"]]
    return (
        model.channels[0].threshold,
        alarms,
        [(each["row"], each["reason"]) for each in result["breaks"]],
    )


@pytest.mark.parametrize("name", FORMS)
def test_a_messy_log_gives_the_clean_result(name):
    expected = outcome(to_csv)
    assert expected[1] and expected[2] == [(99, "gap in time")]
    assert outcome(FORMS[name]) == expected


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (["t,level,pump", "0,1,on", "1,1,5,on"], "line 3: the row has 4 cells"),
        (["t,level,pump", "0,1,on", "1,high,on"], "line 3, column 'level': 'high' is not a number"),
        (
            ["t\tlevel\tpump", "0\t1,234\ton"],
            "line 2, column 'level': '1,234' may be 1234 or 1.234",
        ),
        (["t;level;pump", "0;2,5;on", "1;1.234;on"], "line 3, column 'level': '1.234' may be"),
        (["t;level;pump", "0;2,5;on", "1;2.5;on"], "line 3, column 'level': '2.5' does not have"),
        (["t,level,pump", "0,inf,on"], "line 2, column 'level': 'inf' is not a number"),
        (["t,level,pump", "0,1,half"], "line 2, column 'pump': 'half' is not among"),
        (
            ["t,level,pump", "2024-01-01,1,on", "soon,1,on"],
            "line 3, column 't': 'soon' is not a time",
        ),
        (["t,level,pump", "0,1,on", '1,"2,on', "2,1,on"], "line 3: .* quote"),
        (["t,level,level,pump", "0,1,1,on"], "line 1: columns 2 and 3 are all named"),
        (["title", "t,levl,pump"], "line 2: no column 'level'"),
        (["t,level,pump"], "no rows"),
        ([], "is empty"),
    ],
)
def test_what_is_ambiguous_names_its_line_and_column(lines, message):
    with pytest.raises(ValueError, match=message):
        logs.monitor(io.BytesIO("\n".join(lines).encode()), ROOT / "tests/data/model-format-1.json")


def test_the_decimal_mark_can_be_given():
    def alarms(decimal):
        log = io.BytesIO(
            to_csv([["t", "level", "pump"], *([t, "1,234", "off"] for t in range(5))], "\t")
        )
        return logs.monitor(log, ROOT / "tests/data/model-format-1.json", decimal=decimal)["alarms"]

    assert alarms(".") and not alarms(",")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le"])
def test_a_hand_edited_policy_file(tmp_path, encoding):
    path = tmp_path / "p.json"
    path.write_bytes(
        '{"format": 1.0,\r\n"by": "é",\r"probabilities": [[1.00, 0]]}'.encode(encoding)
    )
    assert Policy.load(path).notes == {"by": "é"}
    path.write_bytes('{"format": 1,\r\n"probabilities": [[1, 0]],\r\n}'.encode(encoding))
    with pytest.raises(ValueError, match=r"p.json, line \d, column \d+: not valid JSON"):
        Policy.load(path)
    path.write_bytes('{"format": 1, "by": "é"}'.encode("cp1252"))
    with pytest.raises(ValueError, match="not saved as UTF-8"):
        Policy.load(path)


JUNK = [
    b",",
    b";",
    b'"',
    b"\n",
    b"\r",
    b"\0",
    b"\xff",
    b"-",
    b"e999",
    b"nan",
    b".",
    b":",
    b" ",
    b"99999999999",
]


def mangled(data, rng):
    data = bytearray(data)
    for _ in range(rng.integers(1, 4)):
        at = rng.integers(len(data) if rng.random() < 0.7 else min(60, len(data)))
        data[at : at + rng.choice([0, 1, 1, 5, 40])] = JUNK[rng.integers(len(JUNK))]
    return bytes(data)


def test_mangled_logs_give_results_or_clear_errors():
    rng, rows = np.random.default_rng(0), rows_of(70)
    model, forms, errors = logs.fit(io.BytesIO(to_csv(rows)), CHANNEL), list(FORMS.values()), 0
    for k in range(800):
        log = io.BytesIO(mangled(forms[k % len(forms)](rows), rng))
        try:
            logs.monitor(log, model) if k % 7 else logs.fit(log, CHANNEL)
        except ValueError as error:
            assert re.match("the log|the column", str(error)), error
            errors += 1
    assert 100 < errors < 750


def replaced(content, rng):
    """The JSON with one value, at any depth, swapped for an odd one."""
    odd = [
        None,
        True,
        -1,
        2,
        0.5,
        1e308,
        10**400,
        float("nan"),
        "",
        "x",
        [],
        [[]],
        [None],
        {},
        {"a": 1},
    ]
    if not isinstance(content, dict | list) or not content or rng.random() < 0.15:
        return odd[rng.integers(len(odd))]
    keys = list(content) if isinstance(content, dict) else range(len(content))
    key, content = keys[rng.integers(len(keys))], content.copy()
    content[key] = replaced(content[key], rng)
    return content


@pytest.mark.parametrize(
    ("name", "load"),
    [
        ("policy-format-1", Policy.load),
        ("policy-format-2", Policy.load),
        ("policy-format-5", Policy.load),
        ("attacker-format-1", TrainedAttacker.load),
        ("model-format-2", lambda p: logs.monitor(io.BytesIO(b"t,level,pump\n0,9,off\n1,9,on"), p)),
        ("model-format-1", lambda p: logs.monitor(io.BytesIO(b"t,level,pump\n0,9,off\n1,9,on"), p)),
    ],
)
def test_mangled_files_give_results_or_clear_errors(tmp_path, name, load):
    rng, path, errors = np.random.default_rng(0), tmp_path / "file.json", 0
    data = (ROOT / f"tests/data/{name}.json").read_bytes()
    for k in range(1500):
        path.unlink(missing_ok=True)  # truncating a file makes some systems write it to the disk
        path.write_bytes(
            json.dumps(replaced(json.loads(data), rng)).encode() if k % 3 else mangled(data, rng)
        )
        try:
            load(path)
        except ValueError as error:
            assert str(error).startswith((str(path), "the log")), error
            errors += 1
    assert 100 < errors < 1490


def test_stamps_of_an_unknown_form_are_not_passed_over_in_silence():
    log = stamps("%Y-%m-%d (%H|%M)")(rows_of(300)).replace(b"time", b"Zeit")
    assert "times can't be read" in logs.fit(io.BytesIO(log), CHANNEL).notes["warnings"][0]


def test_a_gap_is_seen_though_another_order_of_the_date_would_hide_it():
    """Read day first, 01/02 to 02/02 would be one day. But 12/31 has shown the order."""
    dates = ["12/30/23", "12/31/23", "01/01/24", "01/02/24", "02/02/24"]
    log = to_csv([["t", "level", "pump"], *([date, 1, "off"] for date in dates)])
    model = logs.LogModel.load(ROOT / "tests/data/model-format-1.json")
    result = logs.monitor(io.BytesIO(log), dataclasses.replace(model, steps=(43_200, 129_600)))
    assert [(each["row"], each["reason"]) for each in result["breaks"]] == [(4, "gap in time")]
