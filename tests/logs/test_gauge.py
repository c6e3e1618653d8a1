"""The checks of a numeric state: range, stuck, jump and shift."""

import io

import numpy as np
import pytest
import scipy
from helpers import to_csv

from wm_gym import logs


def plant(count, seed, leak=0.0, start=0):
    """`x' = 0.9 x + 0.5 u + 5 + noise of 0.2`, under an action from 0 to 1."""
    rng = np.random.default_rng(seed)
    u = rng.random(count).round(3)
    push = 0.5 * (u - 0.5) + rng.normal(0, 0.2, count) + leak * (np.arange(count) >= start)
    return np.column_stack([52.5 + scipy.signal.lfilter([0, 1], [1, -0.9], push), u]).round(3)


def file(values):
    return io.BytesIO(to_csv([["x", "u"], *values.tolist()]))


@pytest.fixture(scope="module")
def model():
    return logs.fit(file(plant(5000, 0)), "x:u")


def alarms(values, model, *names, **options):
    found = logs.monitor(file(values), model, **options)["alarms"]
    return [each for each in found if not names or each["detector"] in names]


def test_the_fit_finds_the_plant_and_a_faults_code_does_not_spoil_it():
    values = plant(5000, 0)
    values[[100, 3000], 0] = -9999
    fitted = logs.fit(file(values), "x:u")
    gauge = fitted.channels[0].gauge
    assert gauge.slopes == pytest.approx((0.9, 0.5), abs=0.06)
    assert gauge.spreads == pytest.approx([0.2] * 3, abs=0.01) and gauge.limits[1] < 57
    assert "-9999 in line 102" in fitted.notes["warnings"][0]


@pytest.mark.parametrize(("column", "value", "row"), [(0, -9999, 100), (0, 70, 100), (1, 50, 101)])
def test_a_value_far_outside_says_so_at_once_and_then_now_and_then(model, column, value, row):
    values = plant(220, 1)
    values[100:, column] = value
    found = alarms(values, model, "range", "stuck", "jump", "shift")
    assert [(a["row"], a["onset_row"]) for a in found] == [(row + k, row) for k in (0, 50, 100)]
    assert f"is {value}, far outside the clean range" in found[0]["message"]


def test_a_reading_may_rest_only_where_it_did():
    clean, new = plant(5000, 0), plant(900, 1)
    clean[:, 0] = clean[:, 0].clip(max=53)
    clean[1000:1200, 0] = new[100:400, 0] = 53
    new[:, 0] = new[:, 0].clip(max=53)
    new[700:740, 0] = 52.5
    (alarm,) = alarms(new, logs.fit(file(clean), "x:u"), "stuck")
    assert 710 < alarm["row"] < 720 and alarm["onset_row"] == 701 and "52.5" in alarm["message"]


def test_a_small_lasting_shift_is_found_where_the_glr_misses_it(model):
    found = [alarms(plant(400, seed, 0.2 * (-1) ** seed, 340), model) for seed in range(1, 21)]
    shifts = [next((a for a in own if a["detector"] == "shift"), None) for own in found]
    assert all(a and a["row"] > 340 for a in shifts)
    assert np.median([abs(a["onset_row"] - 341) for a in shifts]) <= 4
    assert [("above" in a["message"]) for a in shifts] == [False, True] * 10
    glr = [
        min((a["row"] for a in own if a["detector"] == "glr-full"), default=400) for own in found
    ]
    assert np.mean(glr) > 15 + np.mean([a["row"] for a in shifts])


def test_the_shift_statistic_is_the_largest_sum_over_all_onsets(model):
    values, gauge = plant(300, 2, 0.15, 150), model.channels[0].gauge
    alarm = alarms(values, model, "shift", "jump")[0]
    (x, u), symbols = values[: alarm["row"] + 1].T, model.channels[0].action.symbols
    predicted = np.dot(gauge.slopes, [x, u]) + np.take(gauge.intercepts, symbols(u))
    errors = (x[1:] - predicted[:-1]) / np.take(gauge.spreads, symbols(u[:-1]))
    assert alarm["statistic"] == pytest.approx((errors.clip(-3, 3) - 0.25)[::-1].cumsum().max())


def test_sensitivity_trades_false_alarms_for_speed(model):
    quiet, late = plant(30_000, 1), plant(600, 2, 0.15, 300)
    counts = [len(alarms(quiet, model, sensitivity=s)) for s in (0.5, 1, 2)]
    assert counts[0] == 0 and counts[1] <= 30_000 / (5000 / 3) and counts[2] > 100
    firsts = [alarms(late, model, "shift", sensitivity=s)[0]["row"] for s in (0.5, 1)]
    assert firsts[0] > firsts[1] > 300
    with pytest.raises(ValueError, match="sensitivity must be"):
        alarms(late, model, sensitivity=0)


@pytest.mark.parametrize("detector", [None, "glr-full"])
def test_the_onset_of_a_jump_is_placed_within_a_few_rows(detector):
    rng = np.random.default_rng(0)

    def noise(count, jump=0):
        means = jump * (np.arange(count) >= 203)
        return np.column_stack([rng.normal(means).round(3), rng.integers(2, size=count)])

    fitted = logs.fit(file(noise(5000)), "x:u")
    found = [alarms(noise(260, 5 * (-1) ** k), fitted, detector=detector) for k in range(40)]
    errors = [next(a["onset_row"] for a in own if a["row"] >= 203) - 203 for own in found]
    assert np.sum(np.abs(errors) > 3) <= 4


def test_alarms_do_not_depend_on_how_the_rows_arrive(model):
    class Trickle(io.BytesIO):
        def read1(self, size):
            return super().read1(29)

    values = plant(500, 3, 0.3, 60)
    values[200:280, 0], values[350:420, 0], values[5, 0] = 55, 0, 55
    expected = alarms(values, model)
    assert {a["detector"] for a in expected} == {"range", "stuck", "jump", "shift", "glr-full"}
    assert logs.monitor(Trickle(file(values).getvalue()), model)["alarms"] == expected


@pytest.mark.parametrize(("full", "share"), [(1, 0.75), (0, 0.75), (1, 0.97)])
def test_a_saturated_actuator_keeps_its_other_values_apart(full, share):
    values = plant(2000, 0)
    values[:, 1] = np.where(
        np.random.default_rng(1).random(2000) < share, full, values[:, 1] / 2 + 0.2
    )
    action = logs.fit(file(values), "x:u").channels[0].action
    assert len(set(action.symbols(np.array([full, 0.21, 0.69])).tolist())) == action.size == 3


def test_an_action_that_never_changes_is_a_warning():
    values = plant(500, 0) * [1, 0]
    assert "'u' is always 0" in logs.fit(file(values), "x:u").notes["warnings"][0]


def test_a_threshold_is_the_held_out_peak_with_its_margin():
    x = plant(1001, 0, 0.1, 800)[:, 0]  # the last fifth differs, so holding it out matters
    gauge = logs.fit(file(np.column_stack([x, 0 * x])), "x:u").channels[0].gauge
    peak = 0
    for part in np.split(np.arange(1000), 5):
        rest = np.setdiff1d(np.arange(1000), part)
        errors = x[1:] - np.polyval(np.polyfit(x[rest], x[rest + 1], 1), x[:-1])
        for sign in (1, -1):
            sums = np.cumsum([0, *(sign * errors[part] / errors[rest].std()).clip(-3, 3) - 0.25])
            peak = max(peak, (sums - np.minimum.accumulate(sums)).max())
    assert gauge.thresholds[1] == pytest.approx(1.25 * peak + 1, abs=0.01)


@pytest.mark.parametrize(("rows", "code"), [(1, 1e308), (300, -9999)])
def test_a_code_in_the_clean_log_is_a_warning_however_long_it_lasts(rows, code, tmp_path):
    values = plant(2000, 0)
    values[500 : 500 + rows, 0] = code
    logs.fit(file(values), "x:u").save(tmp_path / "model.json")
    assert "line 502" in logs.LogModel.load(tmp_path / "model.json").notes["warnings"][0]


def test_a_text_that_stops_moving_is_stuck():
    def log(states):
        return io.BytesIO(to_csv([["x", "u"], *([state, 1] for state in states)]))

    fitted = logs.fit(log((["low"] + ["ok"] * 14) * 100), "x:u")
    alarm = next(a for a in logs.monitor(log(["ok"] * 99), fitted)["alarms"] if "message" in a)
    assert alarm["row"] == 3 * 13 + 10 + 1 and "stayed at ok" in alarm["message"]


def test_the_checks_start_afresh_in_each_run():
    def log(*runs):
        rows = [[k, *row] for k, run in enumerate(runs) for row in run.tolist()]
        return io.BytesIO(to_csv([["run", "x", "u"], *rows]))

    def shifts(*runs):
        found = logs.monitor(log(*runs), model)["alarms"]
        return [alarm["row"] for alarm in found if alarm["detector"] == "shift"]

    model, leaking = logs.fit(log(plant(5000, 0)), "x:u"), plant(200, 1, leak=0.15)
    alarm = shifts(leaking)[0]
    assert shifts(leaking[:alarm], leaking[: alarm + 1]) == [2 * alarm]
