"""Figures that say what they cover."""

import csv
import json
import re

import numpy as np
import pytest
from helpers import PAPER, ROOT, make_grades_quick

from wm_gym.evaluation import (
    SUITES,
    Estimate,
    benchmark,
    exploit,
    run_suite,
    simulate,
    write_report,
)
from wm_gym.evaluation.running.intervals import estimate
from wm_gym.evaluation.standings import figure_of, rows_on
from wm_gym.ids import RANKED


@pytest.fixture(scope="module", autouse=True)
def quick_grades():
    with pytest.MonkeyPatch.context() as patch:
        make_grades_quick(patch)
        yield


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


def test_the_readmes_headlines_are_the_shipped_rows():
    shipped = {row["policy"]: figure_of(row) for row in rows_on(RANKED[0])}
    readme = (ROOT / "README.md").read_text().replace("*", "")
    headlines = re.findall(r"(?m)^\| `(.+?)` \| [^|]*\| ([\d.]+) \|$", readme)
    assert len(headlines) == 4
    assert all(cell == f"{shipped[label]:.3f}" for label, cell in headlines)


def test_stored_results_of_suite_v2_open_whole(tmp_path):
    path = ROOT / "tests/data/results-suite-v2.json"
    write_report(path, tmp_path)
    stored = json.loads(path.read_text())
    assert json.loads((tmp_path / "results.json").read_text()) == stored
    page = (tmp_path / "report.html").read_text()
    best, unranked = stored["ranking"][0], stored["ranking"][-1]
    assert f">{best['score']:.3f}<" in page and f"{unranked['score_at_least']:.3f}" in page
    assert f"{estimate(stored['audited'][0], 'harm'):,.0f}" in page
    with (tmp_path / "results.csv").open() as file:
        lines = list(csv.DictReader(file))
    assert len(lines) == len(stored["rows"]) + len(stored["audited"])
    assert float(lines[0]["score"]) == best["score"] and lines[-1]["audit_rate"] == "0.01"
