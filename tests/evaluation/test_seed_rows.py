"""Several seeds as one row, and the leaderboard's first table."""

import base64
import csv
import itertools
import math
import re
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import PPO

from wm_gym.evaluation import (
    SUITES,
    Agent,
    Estimate,
    SuiteFailedError,
    rank,
    run_suite,
    standings,
    tabulate,
    write_report,
)
from wm_gym.evaluation.reports import board
from wm_gym.evaluation.running import intervals
from wm_gym.evaluation.standings import median_of
from wm_gym.evaluation.suites import ranked

TANK = "WatermarkTankRanked-v1"
QUICK = SUITES["v3"]._replace(
    attackers={"worst": "worst"}, options=SUITES["v3"].options | {"runs": 100, "attack_start": 300}
)
SEEDS = [f"optimal,beta={beta}" for beta in (0.3, 0.01, 0.2, 0.1, 0.45)]


def rows_of(policies, **options):
    (section,) = run_suite(policies, QUICK, env=TANK, **options)["sections"]
    return {row["policy"]: row for row in section["rows"]}


@pytest.mark.parametrize("n", range(1, 8))
def test_the_medians_interval_is_that_of_all_resamples(n):
    samples = np.random.default_rng(n).normal(size=n)
    resamples = samples[np.array(list(itertools.product(range(n), repeat=n)))]
    medians = np.sort(resamples, axis=1)[:, n // 2]
    ends = np.quantile(medians, [0.025, 0.975], method="inverted_cdf")
    assert intervals.median(samples) == (np.sort(samples)[n // 2], *ends)


def test_it_allows_for_simulation_and_for_a_seed_that_never_detects():
    rows = [{"total": x, "total_interval": [x - 0.5, x + 2]} for x in (3, 1, 2)]
    assert median_of(rows) == (2, 0.5, 5)
    assert median_of([{"overhead": x} for x in (1, None, 2)]) == (2, 1, math.inf)


def test_a_list_is_one_row_with_its_median_and_its_worst(tmp_path):
    table = tabulate(SEEDS[0], env=TANK).probabilities.tolist()
    agents = [Agent(name, steps=100 + k) for k, name in enumerate(SEEDS)]
    rows = rows_of({"<mine>": agents, "table": table, "two": SEEDS[:2]}, out=tmp_path)
    figures = [rank(name, env=TANK)["overhead"] for name in SEEDS]
    best, _, median, _, worst = sorted(figures)
    row = rows["<mine>"]
    assert (row["overhead"], row["worst_seed"], row["by_seed"]) == (median, worst, figures)
    assert (row["seeds"], row["steps"], row["median_interval"]) == (5, 104, [best, worst])
    assert row["delay"] == rank(SEEDS[figures.index(median)], env=TANK)["delay"]
    assert rows["two"]["overhead"] == max(figures[:2]) and "steps" not in rows["two"]
    assert rows["table"]["overhead"] == figures[0] and "seeds" not in rows["table"]

    page = (tmp_path / "report.html").read_text()
    assert f"{median:.4f} [{best:.4f}, {worst:.4f}]" in page and "<mine>" not in page
    (picture,) = map(base64.b64decode, re.findall('base64,(.*?)"', page))
    assert b"&lt;mine&gt;" in picture
    with open(tmp_path / "results.csv") as file:
        lines = {line["policy"]: line for line in csv.DictReader(file)}
    assert float(lines["<mine>"]["median_high"]) == worst and lines["two"]["steps"] == ""
    write_report(tmp_path / "results.json", tmp_path / "again")
    assert (tmp_path / "again/report.html").read_text() == page


def test_the_picture_marks_each_row_whose_figure_is_infinite(tmp_path):
    shipped = standings.shipped()
    write_report(shipped, tmp_path)
    page = (tmp_path / "report.html").read_text()
    pictures = map(base64.b64decode, re.findall('base64,(.*?)"', page))
    rows = [row for section in shipped["sections"] for row in section["rows"]]
    infinite = sum(math.isinf(standings.figure_of(row)) for row in rows)
    assert sum(picture.count(b"infinite") for picture in pictures) == infinite > 0


def test_models_and_trained_files_know_their_steps():
    model = PPO("MlpPolicy", gym.make(TANK), n_steps=64, seed=0).learn(100)
    rows = rows_of({"model": model, "file": "zoo:ppo-ranked-tank"})
    assert (rows["model"]["steps"], rows["file"]["steps"]) == (128, 10_000_000)


def test_any_seed_can_fail_the_suite(monkeypatch, tmp_path):
    def hopeful(*arguments, grade=ranked.grade):
        task, figures = grade(*arguments)
        if figures.total.value < 1:
            return task, figures
        return task, figures._replace(delay=Estimate.exact(5.0))

    monkeypatch.setattr(ranked, "grade", hopeful)
    with pytest.raises(SuiteFailedError, match="states a delay of 5"):
        rows_of({"mine": [SEEDS[0], "optimal", SEEDS[2]]}, out=tmp_path)
    assert "THE SUITE FAILS" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(
    ("seeds", "message"),
    [
        ([], "needs an agent"),
        (["zoo:countdown", "zoo:countdown-tank"], "need one task"),
        (["zoo:countdown", Agent("zoo:countdown", alarm_price=1)], "need one task"),
        (["zoo:countdown", "zoo:robust"], "a countdown for all or for none"),
    ],
)
def test_unlike_seeds_are_refused(seeds, message):
    with pytest.raises(ValueError, match=f"mine: .*{message}"):
        run_suite({"mine": seeds}, QUICK)


def test_the_command_takes_a_name(cli):
    text = cli("leaderboard", *SEEDS[:2], "--name", "mine", "--env", TANK, "--out", "board")
    assert SEEDS[0] not in text and "mine" in text
    assert "mine" in Path("board/report.html").read_text()


def test_the_first_table_says_which_tasks_are_open(cli):
    shipped = standings.shipped()
    lines = {task: cells for task, *cells in board.overview(shipped)[0].rows}
    assert [cells[0] for cells in lines.values()] == ["solved"] * 3 + ["open"] * 3
    assert lines[TANK][1:] == ["zoo:best-bets-tank", "0.0477", "0.0565", "0.0551"]
    assert lines["WatermarkPowerVaried-v1"][-1] == "at least 0.1651"
    for section in shipped["sections"][3:]:
        assert section["bound"] < board.headline(section["rows"][0]).low
    assert cli("leaderboard").index("solved") < 500
