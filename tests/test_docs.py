"""The code in the README and the docs, in order, with long jobs cut short."""

import re
import shlex
import subprocess
import sys

import pytest
from helpers import ROOT

from wm_gym.detectors.names import DETECTORS

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), ROOT / "benchmarks/README.md"]
SHORTER = {
    "train": "--steps 1 --seeds 1",
    "benchmark": "--runs 5 --quiet-runs 2 --horizon 200",
    "calibrate": "--runs 5",
    "reproduce": "--runs 5",
}


def shortened(line):
    words = [word for word in shlex.split(line, comments=True)[1:] if word != "--full"]
    if "reactive.json" in line or "frontier" in line:
        words += ["--set", "n_queue=4"]
    if "--robust" in line:
        words += ["--steps", "1", "--mtbfa", "200", "--set", "n_queue=2"]
    if "--suite v1" in line or "--suite v2" in line:
        words += ["--mtbfa", "200"]
    return words + SHORTER.get(words[0], "").split()


def case(page):
    """Other libraries have an environment of their own, and warnings that are not ours."""
    theirs = [pytest.mark.libraries, pytest.mark.filterwarnings("default")]
    marks = theirs * (page.stem == "libraries")
    return pytest.param(page, id=page.relative_to(ROOT).as_posix(), marks=marks)


@pytest.mark.usefixtures("rough_scores")
@pytest.mark.parametrize("page", [case(page) for page in PAGES])
def test_a_pages_code_runs_and_its_links_lead_somewhere(page, cli, monkeypatch, tmp_path):
    text, names = page.read_text(encoding="utf-8"), {"__name__": "__main__"}
    monkeypatch.setattr("wm_gym.detectors.names.DETECTORS", dict(DETECTORS))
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
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles
            ]
