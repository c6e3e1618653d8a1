import gc
import os
import re

os.environ["MPLBACKEND"] = "Agg"
os.environ["WM_GYM_QUIET"] = "1"  # what is printed must not depend on the machine's speed
for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):  # the test workers fill the cores
    os.environ[name] = "1"
for name in ("MALLOC_MMAP_THRESHOLD_", "MALLOC_TRIM_THRESHOLD_"):  # they reuse freed arrays' pages
    os.environ[name] = str(2**28)
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # or each subprocess would compile the package

import gymnasium as gym  # noqa: E402
import pytest  # noqa: E402
from helpers import HAS_TORCH, Command, make_grades_quick  # noqa: E402

from wm_gym import SensingNode  # noqa: E402

if "CliffWalking-v1" not in gym.registry:  # before Gymnasium 1.2
    gym.register("CliffWalking-v1", gym.spec("CliffWalking-v0").entry_point)


def pytest_collection_finish():
    """torch and numba leave millions of objects, which each full collection would walk through."""
    gc.freeze()
    gc.set_threshold(50_000)


def pytest_sessionfinish():
    """pytest ends with five full collections, to find unclosed files. One is enough."""
    gc.collect()
    gc.freeze()


@pytest.fixture(scope="session", autouse=True)
def one_thread_by_default():
    """The test workers fill the cores. A test of threads asks for them."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("wm_gym.evaluation.running.runner.cores", lambda: 1)
        yield


@pytest.fixture(scope="session")
def node():
    return SensingNode()


@pytest.fixture
def quick_grades(monkeypatch):
    make_grades_quick(monkeypatch)


@pytest.fixture
def no_delay_bound(monkeypatch):
    """On the node, `analyze` spends seconds on that one figure."""
    monkeypatch.setattr("wm_gym.theory.bounds.MAX_DOEBLIN_STATES", 100)


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return Command(capsys)


def _skip_if_it_needs_torch(report):
    """With no torch, a test that fails for lack of it is skipped. With torch, none is."""
    if report.failed and not HAS_TORCH:
        missing = "No module named '(torch|stable_baselines3|sb3_contrib|supersuit)|\\[train\\]"
        if re.search(missing, str(report.longrepr)):
            report.outcome = "skipped"
            report.longrepr = (report.fspath, 0, "needs torch")
    return report


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return _skip_if_it_needs_torch((yield))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return _skip_if_it_needs_torch((yield))
