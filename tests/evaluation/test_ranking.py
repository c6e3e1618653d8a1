"""Suite v2, and figures that say what they cover."""

import csv
import json
import math
import re
import runpy

import numpy as np
import pytest
from helpers import PAPER, ROOT, agrees, make_grades_quick, paper_action
from matplotlib.text import Text

from wm_gym.classic.reports import report_figures
from wm_gym.evaluation import (
    SUITES,
    Agent,
    Estimate,
    benchmark,
    exploit,
    rank,
    run_suite,
    simulate,
    write_report,
)
from wm_gym.evaluation.running.rows import estimate
from wm_gym.evaluation.suites.standings import figure_of, shipped_rows
from wm_gym.tasks import make_task

SIZES = {"mtbfa": 1000, "runs": 100, "quiet_runs": 30, "horizon": 400, "attack_start": 100}
SMALL = SUITES["v2"]._replace(options=SUITES["v2"].options | SIZES)
POLICIES = {
    "robust": "zoo:robust",
    "certified": "zoo:certified-0.04",
    "<b>holed": "zoo:ppo-adaptive",
    "paper": Agent(PAPER, detector="glr"),
    "function": paper_action,
}


@pytest.fixture(scope="module", autouse=True)
def quick_grades():
    with pytest.MonkeyPatch.context() as patch:
        make_grades_quick(patch)
        yield


@pytest.fixture(scope="module")
def ranked(tmp_path_factory):
    out = tmp_path_factory.mktemp("v2")
    return run_suite(POLICIES, SMALL, out=out), out


def test_each_policy_is_ranked_with_its_own_detector(ranked):
    lines = ranked[0]["ranking"]
    assert [(x["rank"], x["policy"], x["detector"]) for x in lines] == [
        (1, "robust", "tilted"),
        (2, "certified", "minimax"),
        (3, "<b>holed", "watermark"),
        (None, "function", "watermark"),
        (None, "paper", "glr"),
    ]
    assert lines[1]["score"] == exploit("zoo:certified-0.04", 1000, detector="minimax")["score"]
    assert lines[2]["score"] == math.inf and ranked[0]["suite"] == "v2, modified"


def test_a_line_with_no_score_shows_the_librarys_worst_as_a_bound(ranked):
    line = ranked[0]["ranking"][3]
    delays = {
        r["attacker"]: r["mean_delay"] for r in ranked[0]["rows"] if r["policy"] == "function"
    }
    assert set(delays) == {"spoof", "likely", "stealth", "replay", "freeze"} and "score" not in line
    assert line["score_at_least"] == line["control_loss"] + max(delays.values()) / 1000


def test_attacks_are_late_and_those_that_see_the_state_meet_audits(ranked):
    result, best = ranked[0], ranked[0]["ranking"][0]
    options = {"detector": "tilted", "threshold": best["threshold"], "attack_start": 100}
    options |= {"runs": 100, "horizon": 400}
    worst, shadow = result["rows"][0], result["audited"][0]
    assert worst["mean_delay"] == simulate("zoo:robust", attacker="worst", **options).delays.mean()
    assert agrees(estimate(worst, "mean_delay"), best["late_worst_delay"])
    runs = simulate("zoo:robust", attacker="shadow", audit_rate=0.01, **options)
    assert (shadow["harm"], shadow["control_loss"]) == (
        runs.harm.mean(),
        best["control_loss"] + 0.5,
    )
    assert {row["attacker"] for row in result["audited"]} == {"shadow", "pausing", "bias"}


def test_the_report_opens_with_its_verdict_and_can_be_made_again(ranked, tmp_path):
    result, out = ranked
    page = (out / "report.html").read_text()
    assert (
        page.index("robust with tilted has the best score")
        < page.index("<dl>")
        < page.index("<h2>")
    )
    assert "<b>" not in page
    with (out / "results.csv").open() as file:
        cells = {
            (r["policy"], r["audit_rate"], r["rank"], bool(r["score"]), bool(r["score_at_least"]))
            for r in csv.DictReader(file)
        }
    assert {each for each in cells if each[0] in ("robust", "paper")} == {
        ("robust", "0.0", "1", True, False),
        ("paper", "0.0", "", False, True),
        ("robust", "0.01", "", False, False),
        ("paper", "0.01", "", False, False),
    }
    assert "under glr with paper or watermark with function are" in page
    write_report(out / "results.json", tmp_path)
    assert (tmp_path / "report.html").read_text() == page
    figure = report_figures.scores(result)
    points = [line.get_xydata()[0] for line in figure.axes[0].lines if line.get_marker() != "None"]
    labelled = {label.get_text(): label.xy for label in figure.axes[0].texts}
    assert labelled == {
        f"{line['policy']} with {line['detector']}": tuple(point)
        for line, point in zip(result["ranking"], points, strict=False)
    }
    assert len(points) == 2


def test_the_scatter_plots_labels_keep_clear_of_each_other():
    stored = json.loads((ROOT / "benchmarks/results/suite-v2/results.json").read_text())
    labels = report_figures.scores(stored).axes[0].texts
    boxes = [Text.get_window_extent(label) for label in labels]
    assert len(boxes) == 9 and all(box.count_overlaps(boxes) == 1 for box in boxes)


def test_the_command_ranks_a_policy_with_each_detector_that_is_named(cli, monkeypatch):
    monkeypatch.setitem(SUITES, "v2", SMALL)
    text = cli(
        "benchmark",
        PAPER,
        "--suite",
        "v2",
        "--detector",
        "watermark",
        "--detector",
        "glr",
        "--out",
        "o",
    )
    assert "has the best score" in text and ">=" in text and "The suite is v2." in text


def test_a_computed_threshold_is_used_where_there_is_one():
    computed, sampled = benchmark(
        PAPER, "freeze", ["watermark", "glr"], mtbfa=500, runs=200, quiet_runs=20
    )
    assert computed["mtbfa"] == pytest.approx(500, rel=1e-3) and computed["quiet_runs"] == 0
    assert "grid's error" in computed["intervals"] and "threshold's error" in sampled["intervals"]


def test_a_delays_interval_has_the_error_of_a_simulated_threshold():
    """`freeze` meets this pair at a state with no coin, so its delay follows from the threshold."""
    options = {"runs": 5, "quiet_runs": 30, "method": "simulate"}
    rows = [
        benchmark("zoo:certified-0.04", "freeze", "minimax", mtbfa=500, seed=3 * k, **options)[0]
        for k in range(12)
    ]
    threshold = exploit("zoo:certified-0.04", 500, detector="minimax")["threshold"]
    truth = simulate(
        "zoo:certified-0.04", attacker="freeze", detector="minimax", threshold=threshold
    ).delays
    assert truth.min() == truth.max() and len({row["mean_delay"] for row in rows}) > 5
    assert (
        sum(low <= truth[0] <= high for low, high in (r["mean_delay_interval"] for r in rows)) >= 10
    )
    assert Estimate(10, 7, 13).widened([6, 10]) == (10, 5, 13)


def test_the_worst_case_includes_late_attacks():
    options = {"runs": 200, "quiet_runs": 1, "horizon": 500, "late_start": 500}
    suite = SUITES["v1"]._replace(
        attackers={"s": "spoof"}, detectors={"w": "watermark"}, options=options
    )
    first, other = (
        run_suite("zoo:reactive", each) for each in (suite, suite._replace(name="mine"))
    )
    row = first["rows"][0]
    assert other["worst"][0]["delay"] == row["late_mean_delay"] > row["mean_delay"]
    assert first["worst"][0]["late_delay"] == row["late_mean_delay"]


def test_suite_v1_gives_the_figures_of_the_first_release():
    stored = json.loads((ROOT / "tests/data/release-0.1.0/suite-v1.json").read_text())
    rows = run_suite(PAPER, SUITES["v1"]._replace(options=stored["options"]))["rows"]
    for row, old in zip(rows, stored["rows"], strict=True):
        np.testing.assert_allclose(np.hstack([row[key] for key in stored["keys"]]), old, atol=1e-6)


def test_a_score_with_audits_is_called_a_bound(cli, monkeypatch):
    monkeypatch.setitem(SUITES, "v2", SMALL._replace(attackers={"spoof": "spoof"}))
    pairs = ("--detector", "watermark", "--detector", "minimax", "--set", "audit_rate=0.05")
    text = " ".join(cli("benchmark", "zoo:reactive", PAPER, "--suite", "v2", *pairs).split())
    assert "lasts at most" in text and "leave audits out" in text
    assert "zoo:reactive can't run with minimax" in text


def test_the_published_harms_are_those_of_the_stored_run():
    stored = json.loads((ROOT / "benchmarks/results/suite-v2/results.json").read_text())
    table = runpy.run_path(str(ROOT / "benchmarks/leaderboard.py"))["audits"](stored)
    assert table in (ROOT / "benchmarks/README.md").read_text()


def test_the_readmes_headlines_and_the_shipped_rows_are_the_computed_figures():
    stored = json.loads((ROOT / "benchmarks/results/suite-v2/results.json").read_text())
    scored = {line["policy"]: line for line in stored["ranking"]}
    shipped = {row["policy"]: figure_of(row) for row in shipped_rows(make_task({}))}
    readme = (ROOT / "README.md").read_text().replace("*", "")
    headlines = re.findall(r"(?m)^\| `(.+?)` \| [^|]*\| ([\d.]+) \|$", readme)
    assert len(headlines) == 4
    for label, cell in headlines:
        policy = label.split()[0]
        if policy in scored:
            found = scored[policy]
            delay = found["late_worst_delay"]
        else:
            found = rank(policy)
            delay = found["delay"]
        overhead = found["control_loss"] + delay / 1000 + 1000 / found["mtbfa"]
        assert shipped[label] == pytest.approx(overhead, abs=1e-6)
        assert cell == f"{overhead:.3f}"
