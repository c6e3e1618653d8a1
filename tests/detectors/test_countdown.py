"""The countdown on a stream, by name, and in policy files."""

import json

import numpy as np
import plain_countdown as plain
import pytest
from helpers import ROOT, assert_law, random_mdp

from wm_gym import Policy, Tank
from wm_gym.detectors import Countdown, DetectorStream, make_detector
from wm_gym.evaluation import rank, tabulate

EVEN = [0.5, 0.5]


def test_each_balance_follows_the_definition():
    rng, mdp, count = np.random.default_rng(0), random_mdp(0, 3, 3), 60_000
    mix, options = np.array([0.6, 0.3, 0.1]), (7, 1.5, 0.01)
    actions, reports = rng.choice(3, count, p=mix), rng.integers(3, size=count)
    stream = DetectorStream(mdp, Countdown(*options), seed=0)
    statistics, alarms = stream.scan([1] * count, actions, reports, [mix] * count)
    after = 7 - statistics.astype(int)
    np.testing.assert_array_equal(alarms, after == 0)
    before = np.append(7, np.where(alarms, 7, after)[:-1])
    laws = [
        plain.next_balances(mdp.kernel, mix, 1, report, balance, *options)
        for balance in range(1, 8)
        for report in range(3)
    ]
    assert_law(np.concatenate(laws), ((before - 1) * 3 + reports) * 3 + actions, after)
    assert stream.balance == (after[-1] or 7)


@pytest.mark.parametrize("name", ["countdown", "countdown,policy=zoo:best-bets"])
def test_an_impossible_report_and_a_skipped_step_each_pay_one(node, name):
    stream = DetectorStream(node, name, threshold=4)
    assert stream.update(0, 1, 10, EVEN) == (1, False)
    assert [stream.skip() for _ in range(4)] == [(2, False), (3, False), (4, True), (1, False)]
    assert stream.balance == 3
    stream.reset()
    assert stream.balance == 4
    assert DetectorStream(node, "glr").balance is None


def test_a_combination_finds_an_impossible_report_at_once_and_restarts_both(node):
    stream = DetectorStream(node, "countdown,threshold=9+watermark")
    assert stream.update(0, 1, 21, [0, 1]) == (1, False)
    assert stream.update(0, 1, 10, EVEN) == (np.inf, True)
    assert stream.balance == 9
    halved = DetectorStream(node, "watermark+countdown,threshold=9", threshold=6)
    alarms = halved.scan([0] * 8, [1] * 8, [21] * 8, [[0, 1]] * 8).alarms
    assert np.flatnonzero(alarms).tolist() == [3, 7]


def test_the_rounding_is_new_for_each_stream_unless_it_is_seeded(node):
    def run(seed):
        moves = [0] * 99, [0, 1, 1] * 33, [21] * 99, [EVEN] * 99
        return DetectorStream(node, "countdown", seed=seed).scan(*moves).statistics.tolist()

    assert run(1) == run(1) != run(None) != run(None)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        *(
            (f"countdown,threshold={each}", "whole number from 1")
            for each in (0, 2.5, "inf", "nan", "true", "x", -3)
        ),
        *((f"countdown,boldness={each}", "boldness must be") for each in (-1, "nan", "inf")),
        ("countdown,doubt=-0.1", "doubt must be"),
        ("countdown,policy=zoo:robust", "needs a policy with a worth table"),
        ("countdown,policy=zoo:best-bets,boldness=0.3", "has no boldness"),
    ],
)
def test_a_bad_option_is_named(name, message):
    with pytest.raises(ValueError, match=message):
        make_detector(name)


@pytest.mark.parametrize("name", ["countdown", "countdown+watermark", "watermark+countdown"])
def test_a_countdown_can_not_be_switched_off_by_its_threshold(name):
    with pytest.raises(ValueError, match="whole number from 1"):
        make_detector(name, threshold=np.inf)


def test_a_stream_needs_mixes_that_could_have_given_its_actions(node):
    stream = DetectorStream(node, "countdown")
    with pytest.raises(ValueError, match="needs the mix"):
        stream.update(0, 1, 21)
    with pytest.raises(ValueError, match="transition 1 has no chance in its mix"):
        stream.scan([0, 0], [1, 1], [21, 21], [EVEN, [1, 0]])
    assert stream.balance == 160
    with pytest.raises(ValueError, match="worth table has 42 states, but the plant has 66"):
        DetectorStream(Tank(), "countdown,policy=zoo:best-bets")


def test_a_stored_file_of_format_4_opens_whole(tmp_path):
    path = ROOT / "tests/data/policy-format-4.json"
    policy, content = Policy.load(path), json.loads(path.read_text())
    assert policy.worth.tolist() == content["worth"]
    assert rank(path)["overhead"] == pytest.approx(content["overhead"])
    policy.save(tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_text()) == content
    np.testing.assert_array_equal(policy.watermarked(0.1).worth, policy.worth)


def test_a_table_with_no_levels_keeps_its_countdown(tmp_path):
    table = tabulate("threshold:3,beta=0.2").probabilities
    Policy(table, detector="countdown,threshold=30").save(tmp_path / "flat.json")
    assert rank(tmp_path / "flat.json", env="WatermarkPower-v0")["longest_delay"] == 30


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda file: file["worth"].pop(), "worth.*must have shape"),
        (lambda file: [row.pop() for row in file["worth"]], "worth.*must have shape"),
        (lambda file: file["worth"][1].pop(), "worth must be an array"),
        (lambda file: file["worth"][1].__setitem__(2, np.nan), "nan at state 1 and balance 2"),
        (lambda file: file["worth"][1].__setitem__(2, None), "nan at state 1 and balance 2"),
        (lambda file: file.update(worth=None), "worth.*must have shape"),
        (lambda file: file.pop("worth"), "'worth' is missing"),
        (lambda file: file.update(detector="watermark"), "has the detector countdown"),
        (lambda file: file.update(detector="countdown,threshold=1.5"), "whole number"),
    ],
)
def test_a_bad_worth_table_is_refused_with_its_file(change, message, tmp_path):
    content = json.loads((ROOT / "tests/data/policy-format-4.json").read_text())
    change(content)
    (tmp_path / "bad.json").write_text(json.dumps(content))
    with pytest.raises(ValueError, match=f"bad.json: .*{message}"):
        make_detector(f"countdown,policy={tmp_path / 'bad.json'}")
