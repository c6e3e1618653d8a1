"""Suite v3, and the leaderboard."""

import csv
import json
import runpy
from pathlib import Path

import pytest
from helpers import PAPER, ROOT, agrees

from wm_gym import Policy
from wm_gym._defaults import PENDULUM
from wm_gym._specs import zoo_files
from wm_gym.evaluation import (
    SUITES,
    Agent,
    Estimate,
    SuiteFailedError,
    leaderboard,
    rank,
    run_suite,
    standings,
    tabulate,
    write_report,
)
from wm_gym.evaluation.reports import board
from wm_gym.evaluation.running.intervals import estimate
from wm_gym.evaluation.suites import ranked
from wm_gym.ids import RANKED

NODE, TANK, INVENTORY, NETWORK, VARIED = RANKED


def quick(attackers=("worst", "spoof"), **options):
    options = SUITES["v3"].options | {"runs": 200, "attack_start": 300} | options
    return SUITES["v3"]._replace(attackers={name: name for name in attackers}, options=options)


def test_each_policy_joins_its_tasks_section_with_the_figures_of_rank():
    policies = [PAPER, "zoo:countdown-tank", "zoo:best-bets"]
    result = run_suite(policies, quick())
    assert result["suite"] == "v3, modified"
    node, tank = result["sections"]
    assert (node["task"], tank["task"]) == (NODE, TANK)
    assert node["optimum"] == pytest.approx(0.166159, abs=1e-5)
    best, paper = node["rows"]
    assert (best["policy"], best["place"], paper["place"]) == ("zoo:best-bets", 1, 2)
    assert paper["ratio"] == pytest.approx(0.948052 / 0.166159, rel=1e-4)
    assert tank["rows"][0]["ratio"] == pytest.approx(1)
    for row in (best, paper, *tank["rows"]):
        assert row["overhead"] == rank(row["policy"])["overhead"] and row["origin"] == "designed"
        assert agrees(estimate(row["attacks"][0], "mean_delay"), row["delay"])


def test_a_balance_that_runs_in_cycles_is_attacked_at_random_moments():
    """At step 300 itself it is always 60."""
    (section,) = run_suite("optimal", quick(), env=TANK)["sections"]
    (row,) = section["rows"]
    assert row["delay"] == pytest.approx(30.5)
    assert agrees(estimate(row["attacks"][0], "mean_delay"), 30.5)


def test_the_suite_fails_if_an_attacker_outlasts_a_delay_and_keeps_the_results(cli, monkeypatch):
    def hopeful(*arguments, grade=ranked.grade):
        task, figures = grade(*arguments)
        return task, figures._replace(delay=Estimate.exact(0.8 * figures.delay.value))

    monkeypatch.setattr(ranked, "grade", hopeful)
    with pytest.raises(SuiteFailedError, match="states a delay of 35.6 steps, but worst lasts 4"):
        run_suite("zoo:countdown-tank", quick(), out="out")
    assert "THE SUITE FAILS" in Path("out/report.html").read_text()
    assert "suite fails" in cli("benchmark", "zoo:countdown-tank", "--suite", "v3", status=2)


def test_an_attacker_who_is_not_blind_is_shown_and_not_judged():
    suite = quick(["spoof"], runs=50, horizon=1000)
    (section,) = run_suite("zoo:countdown", suite, more_attackers="shadow")["sections"]
    (row,) = section["rows"]
    shadow = row["attacks"][1]
    assert shadow["mean_delay"] > 2 * row["delay"] and not (shadow["blind"] or shadow["outlasts"])


def test_a_detector_with_no_computed_delay_gives_a_bound_and_no_place():
    agents = {"glr": Agent(PAPER, detector="glr"), "countdown": PAPER}
    suite = quick(mtbfa=500, quiet_runs=50, runs=50)
    placed, bound = run_suite(agents, suite, n_queue=4)["sections"][0]["rows"]
    assert (placed["place"], bound["place"], bound["at_least"]) == (1, None, True)
    (spoof,) = bound["attacks"]
    assert bound["delay"] == spoof["mean_delay"] and "worst is left out" in bound["notes"][-1]
    parts = bound["control_loss"] + bound["delay"] / 1000 + 1000 / bound["mtbfa"]
    assert bound["overhead"] == pytest.approx(parts)


def test_a_users_agent_joins_a_copy_and_its_name_stays_text(cli):
    before = standings.FILE.read_bytes()
    name = "=<b>mine.json"
    Policy(tabulate("optimal,beta=0.1", mdp="tank").probabilities).save(name)
    text = cli("leaderboard", name, "--env", TANK, "--origin", "learned", "--out", "mine")
    assert name in text and "zoo:countdown-tank" in text and NODE not in text
    stored = json.loads(Path("mine/results.json").read_text())
    sections = {section["task"]: section["rows"] for section in stored["sections"]}
    (row,) = [row for row in sections[TANK] if not row.get("shipped")]
    assert set(sections) == {*RANKED, PENDULUM} and row["origin"] == "learned"
    assert row["place"] == rank(name, env=TANK)["place"] == len(sections[TANK])
    page = Path("mine/report.html").read_text()
    assert "=&lt;b&gt;mine" in page and "<b>" not in page
    with open("mine/results.csv") as table:
        assert f"'{name}" in {line["policy"] for line in csv.DictReader(table)}
    write_report("mine/results.json", "again")
    assert Path("again/report.html").read_text() == page
    assert "exists" in cli("leaderboard", "zoo:ppo", "--out", "mine", status=2)
    assert standings.FILE.read_bytes() == before


def test_an_origin_is_never_guessed():
    def rule(seen):
        return 3 if seen[0] < 0.5 else 2

    agents = {"a": rule, "b": Agent(rule, origin="designed")}
    rows = run_suite(agents, quick(["spoof"], runs=1), env=TANK)["sections"][0]["rows"]
    assert [row["origin"] for row in rows] == [None, "designed"]
    with pytest.raises(ValueError, match="origin"):
        Agent(rule, origin="grown")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--late-start", "5"], "late_start"),
        (["--attacker", "spof"], "spoof"),
        (["--runs", "0"], "runs"),
    ],
)
def test_bad_options_are_refused(cli, arguments, message):
    assert message in cli("benchmark", PAPER, "--suite", "v3", *arguments, status=2)


def test_the_published_board_has_every_shipped_policy_and_has_passed():
    published = standings.shipped()
    stored = json.loads((ROOT / "benchmarks/results/leaderboard/results.json").read_text())
    assert published == stored and published["suite"] == "v3"
    script = runpy.run_path(str(ROOT / "benchmarks/leaderboard.py"))
    page = (ROOT / "benchmarks/README.md").read_text()
    assert script["sections"](published) in page and script["all_tasks"](published) in page
    rows = [row for section in leaderboard()["sections"] for row in section["rows"]]
    shipped = {f"zoo:{name}" for name in zoo_files() if not name.startswith("attacker")}
    assert {row["policy"] for row in rows if " " not in row["policy"]} == shipped | {
        PAPER,
        "optimal",
        "swing-up",
        "swing-up:0.53",
    }
    for row in rows:
        if "ppo-ranked" in row["policy"]:
            assert row["seeds"] == 5 and row["steps"] >= 8_000_000
            assert standings.figure_of(row) == pytest.approx(sorted(row["by_seed"])[2], rel=1e-3)
        assert row["origin"] and len(row["attacks"]) >= (2 if row["detector"] == "guard" else 4)
        assert all(attack["blind"] and not attack["outlasts"] for attack in row["attacks"])


SHIPPED = [row for section in standings.shipped()["sections"] for row in section["rows"]]
ON_A_GRID = ("zoo:robust", "zoo:dqn --detector minimax")  # each such rank takes seconds


@pytest.mark.parametrize(
    "row",
    [
        row
        for row in SHIPPED
        if row["policy"] in ON_A_GRID or (row["exact"] and "countdown" in row["detector"])
    ],
    ids=lambda row: row["policy"],
)
def test_a_rows_policy_cell_is_what_gives_it_after_rank(cli, row):
    found = cli.json("rank", *row["policy"].split())
    assert found["overhead"] == pytest.approx(row["overhead"], rel=1e-6)
    assert found["place"] == row["place"]


def test_the_classic_route_has_a_table_and_places_of_its_own():
    node, *_, classic = board.tables(standings.shipped())
    assert node["task"] == classic["task"] == NODE and "classic" in classic["title"]
    assert all(row["detector"].startswith("countdown") for row in node["rows"])
    assert not any("countdown" in row["detector"] for row in classic["rows"])
    assert node["rows"][0]["place"] == classic["rows"][0]["place"] == 1
    assert set(ON_A_GRID) < {row["policy"] for row in classic["rows"]}


def test_rows_name_their_countdowns_where_those_differ_and_say_what_went_unchecked(cli):
    detectors = [f"--detector=countdown,threshold={threshold}" for threshold in (20, 30)]
    sizes = ["--suite", "v3", "--runs", "25", "--horizon", "5", "--set", "n_queue=2"]
    out = cli("benchmark", "threshold:1,beta=0.3", *detectors, *sizes)
    assert out.count("threshold=20") == out.count("threshold=30") == 1
    assert "its delay is unchecked" in out


def test_stored_results_of_format_2_give_a_report(tmp_path):
    write_report(ROOT / "tests/data/results-format-2.json", tmp_path)
    assert "0.0551" in (tmp_path / "report.html").read_text()
