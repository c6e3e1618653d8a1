"""The code in the README and the docs, in order, with long jobs cut short."""

import importlib.util
import itertools
import random
import re
import runpy
import shlex
import subprocess
import sys
from types import SimpleNamespace

import matplotlib.pyplot as plt
import pytest
from helpers import ROOT

from wm_gym.evaluation import simulate, sweep

PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/**/*.md"))]
PAGES.append(ROOT / "benchmarks/README.md")
TUTORIALS = sorted(ROOT.glob("docs/tutorials/*.py"))
CLAIMS = {  # of each tutorial's text, about what its code leaves behind
    "idea": lambda ran: ran.marked[-1]["alarm"] and not ran.plain[-1]["alarm"],
    "train": lambda ran: ran.best["overhead"] < ran.by_hand["overhead"] and ran.by_hand["exact"],
    "attacker": lambda ran: ran.audited.alarmed.all() and ran.insider.alarm_share.high < 0.5,
    "environment": lambda ran: ran.rows[0]["missed"] < 0.2 < ran.rows[1]["missed"],
    "plant": lambda ran: ran.guard.alarms == 1 and ran.forged < 5 * ran.guard.delays[0],
}
SHORTER = {
    "train": "--steps 1 --seeds 1",
    "benchmark": "--runs 5 --quiet-runs 2 --horizon 200",
    "calibrate": "--runs 5",
    "reproduce": "--runs 5",
}


def shortened(line):
    words = [word for word in shlex.split(line, comments=True)[1:] if word != "--full"]
    if words[0] == "design" and "--best-bets" in line and "mdp=" not in line:
        words += ["--set", "threshold=30"]
    if words[0] == "film":
        words += ["--set", "threshold=10"]
    if words[0] == "exploit":
        words += ["--mtbfa", "200"]
    return words + SHORTER.get(words[0], "").split()


def case(page):
    """Other libraries have an environment of their own, and warnings that are not ours."""
    theirs = [pytest.mark.libraries, pytest.mark.filterwarnings("default")]
    marks = theirs * (page.stem == "libraries")
    return pytest.param(page, id=page.relative_to(ROOT).as_posix(), marks=marks)


@pytest.fixture
def short_training(monkeypatch):
    if importlib.util.find_spec("stable_baselines3"):
        from stable_baselines3 import PPO

        learn = PPO.learn

        def learn_briefly(model, total_timesteps, *rest, **options):
            return learn(model, min(total_timesteps, 2048), *rest, **options)

        monkeypatch.setattr(PPO, "learn", learn_briefly)


@pytest.fixture(autouse=True)
def seeded_coin(monkeypatch):
    """A probe and a controller draw from the operating system, which no test can repeat."""
    seeds = itertools.count()
    monkeypatch.setattr(random, "SystemRandom", lambda: random.Random(next(seeds)))


def in_turn(function, todo):
    yield from ((k, function(**cell)) for k, cell in todo.items())


def with_few_runs(*arguments, runs=40, **options):
    return simulate(*arguments, runs=min(runs, 40), **options)


@pytest.fixture
def short_runs(monkeypatch):
    """The sizes that no option sets. A sweep stays in this process, which has torch loaded."""
    monkeypatch.setattr(sweep, "_in_processes", in_turn)
    monkeypatch.setattr("wm_gym.evaluation.simulate", with_few_runs)
    monkeypatch.setattr("wm_gym.evaluation.running.grid_chains._ATTACKS", 40)
    monkeypatch.setattr("wm_gym.evaluation.running.measuring.affordable", lambda *_: 10)
    monkeypatch.setattr("wm_gym.evaluation.suites.ranked._MOMENTS", 5)


@pytest.mark.usefixtures("quick_grades", "short_training", "short_runs", "no_delay_bound")
@pytest.mark.parametrize("page", [case(page) for page in PAGES])
def test_a_pages_code_runs(page, cli, monkeypatch, tmp_path):
    text, names = page.read_text(encoding="utf-8"), {"__name__": "__main__"}
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    for language, code in re.findall(r"^```(\w+)\n(.*?)^```", text, re.MULTILINE | re.DOTALL):
        if language == "python":
            (file := tmp_path / f"block{len(names)}.py").write_text(code, encoding="utf-8")
            exec(compile(code, file, "exec"), names)
        for line in code.splitlines() if language == "sh" else ():
            if line.startswith("make "):
                assert f"\n{line.split()[1]}:" in (ROOT / "Makefile").read_text()
            elif line.startswith("python "):
                subprocess.run([sys.executable, *shlex.split(line)[1:]], check=True)
            else:
                cli(*shortened(line))


@pytest.mark.usefixtures("cli", "quick_grades", "short_training", "short_runs")
@pytest.mark.parametrize("script", TUTORIALS, ids=lambda script: script.stem)
def test_a_tutorial_runs_and_draws_the_pictures_that_it_shows(script, tmp_path):
    if script.stem == "plant":
        pytest.importorskip("tclab")
    names = runpy.run_path(str(script))
    plt.close("all")
    shown = re.findall(r"!\[.*\]\((.*)\)", script.read_text(encoding="utf-8"))
    assert shown and {path.name for path in tmp_path.iterdir()} - {"oven.json"} == set(shown)
    assert CLAIMS[script.stem](SimpleNamespace(**names))


@pytest.mark.usefixtures("short_training")
def test_the_demo_prints_the_stock_agent_beside_the_papers_policy(capsys):
    runpy.run_path(str(ROOT / "examples/demo.py"), run_name="__main__")
    out = capsys.readouterr().out
    assert re.search(r"(?m)^PPO +\| glr +\| spoof +\| +\d", out)
    readme = (ROOT / "README.md").read_text("utf-8")
    printed, shown = (re.search(r"(?m)^paper +\|.*", text)[0].split() for text in (out, readme))
    assert printed[: len(shown)] == shown


def test_the_readme_lists_every_page():
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    pages = [page.relative_to(ROOT).as_posix() for page in (*PAGES, *TUTORIALS)]
    assert [page for page in pages if f"]({page})" not in readme] == ["README.md"]


def test_the_manual_stays_short():
    manual = [ROOT / "README.md", *ROOT.glob("docs/**/*.md"), *TUTORIALS]
    assert sum(len(page.read_text("utf-8").split()) for page in manual) <= 22_000


@pytest.mark.parametrize("page", PAGES + TUTORIALS, ids=lambda page: page.name)
def test_a_pages_links_lead_somewhere(page):
    text = page.read_text(encoding="utf-8")
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles
            ]


def test_the_evaluation_page_shows_what_its_command_prints(cli):
    page = (ROOT / "docs/evaluation.md").read_text(encoding="utf-8")
    command, shown = re.search(
        r"(?s)```sh\nwm-gym (.*?)\n```\n\n```text\n(.*?)\.\.\.", page
    ).groups()
    assert " ".join(shown.split()) in " ".join(cli(*command.split()).split())
