import os
import sys
from pathlib import Path

import pytest
from helpers import PAPER, POWER, ROOT, python

from wm_gym import Policy, threshold_policy
from wm_gym.cli import app

QUICK = ("--runs", 50, "--quiet-runs", 2, "--horizon", 2000)


@pytest.mark.parametrize("command", [each.callback.__name__ for each in app.registered_commands])
def test_every_command_has_help_and_json(cli, command):
    text = cli(command, "--help")
    assert "--json" in text and not any(junk in text for junk in ("{", "<list", "......"))


def test_a_name_that_the_console_cannot_show_loses_nothing(tmp_path):
    name = "\N{SNOWMAN}\N{HIRAGANA LETTER A}" + "\udcff" * (sys.platform == "linux") + ".json"
    Policy([[0.1, 0.9]] * 42).save(tmp_path / name)
    words = ["benchmark", name, *map(str, QUICK), "--out", "out", "--env", POWER]
    environment = os.environ | {"PYTHONIOENCODING": "ascii"}
    out = python(f"from wm_gym.cli import main; main({words!a})", cwd=tmp_path, env=environment)
    assert "\\u2603" in out and (tmp_path / "out/report.html").exists()


def test_benchmark_prints_a_table_or_json(cli, node):
    threshold_policy(node, 3, 0.05).save("[bold]mine.json")
    named, filed = cli.json("benchmark", PAPER, "[bold]mine.json", *QUICK)
    assert named | {"policy": ""} == filed | {"policy": ""}
    assert named["mean_delay_interval"][0] < named["mean_delay"] < named["mean_delay_interval"][1]
    table = cli("benchmark", "[bold]mine.json", *QUICK)
    assert "[bold]mine.json" in table and f"{named['mean_delay']:.0f}" in table


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["nothing.json"], "no such file"),
        (["threshold:x"], "threshold level must be an integer"),
        (["threshold:3,bta=1"], "did you mean 'beta'"),
        (["optimal", "--set", "p0=2"], "p0 must be"),
        (["optimal", "--set", "p0"], "KEY=VALUE"),
        (["optimal", "--set", "runs=3"], "unknown keyword 'runs'"),
        (["optimal", "--attacker", "spof"], "valid: spoof"),
        (["optimal", "--runs", "0"], "runs must be"),
        (["small.json"], "does not know its task"),
        (["small.json", "--env", POWER], "policy has 1 states"),
        (["."], "is a folder"),
        ([ROOT / "tests/data/model-format-1.json"], "no policy file"),
        (["small.zip"], "not a Stable-Baselines3 model"),
    ],
)
def test_bad_input_gets_one_clear_line(cli, arguments, message):
    Policy([[1, 0]]).save("small.json")
    Path("small.zip").write_text("no")
    assert message in cli("benchmark", *arguments, status=2)


@pytest.mark.usefixtures("quick_grades")
def test_train_saves_a_model_and_its_policy_and_keeps_them(cli):
    train = ("train", "--out", "run", "--steps", 20_000, "--set", "strengths=[0.1,0.3]")
    assert cli.json(*train)["evidence_rate"] > 0.07
    model, policy = cli.json("benchmark", "run/model.zip", "run/policy.json", *QUICK)
    assert model | {"policy": ""} == policy | {"policy": ""}
    assert "exists" in cli(*train, status=2)


def test_without_the_train_extra_benchmark_works_and_train_says_what_to_install(tmp_path):
    out = python(
        "import sys\n"
        "sys.modules['stable_baselines3'] = sys.modules['torch'] = None\n"
        "sys.stderr = sys.stdout\n"
        "from wm_gym.cli import main\n"
        "for words in ('benchmark optimal --runs 5 --quiet-runs 1', 'train'):\n"
        "    try: main(words.split())\n"
        "    except SystemExit as stop: print('status', stop.code)\n",
        cwd=tmp_path,
    )
    assert "status 0" in out and "status 2" in out and "[train]" in out


def test_analyze(cli):
    result = cli.json("analyze", PAPER)
    keys = ("average_cost", "control_loss", "attacked_cost", "evidence_rate", "certified_rate")
    expected = [-12.822374, 0.300959, -11.496577, 0.040009, 0.040009]
    assert [result[key] for key in keys] == pytest.approx(expected, abs=1e-6)
    assert "leaves no trace" in cli("analyze", "threshold:3")
    lake = cli.json("analyze", "optimal,beta=0.1", "--set", "mdp=FrozenLake-v1")
    assert lake["evidence_rate"] is None and "infinite" in lake["notes"][-1]


def test_reproduce(cli):
    arguments = ("reproduce", "--out", "paper", "--runs", 100, "--beta", 0, "--beta", 0.1)
    result = cli.json(*arguments)
    plain, marked = result["betas"]
    assert result["best_level"] == 3 and plain["missed"] > 0.8 and 170 < marked["mean_delay"] < 230
    assert Path("paper/paper.png").exists() and "exists" in cli(*arguments, status=2)
