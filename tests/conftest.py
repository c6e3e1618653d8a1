import os

os.environ["MPLBACKEND"] = "Agg"
for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):  # the test workers fill the cores
    os.environ[name] = "1"

import pytest  # noqa: E402
from helpers import Command  # noqa: E402

from wm_gym import SensingNode  # noqa: E402


@pytest.fixture(scope="session")
def node():
    return SensingNode()


@pytest.fixture
def rough_scores(monkeypatch):
    """The callback's score would take most of a short run's time."""
    monkeypatch.setattr("wm_gym.training.grading._SCORE_CELLS", 16)


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return Command(capsys)
