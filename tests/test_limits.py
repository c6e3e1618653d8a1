"""Memory on endless streams, size limits, and the compile cache."""

import os
import shutil
import tracemalloc

import gymnasium as gym
import numpy as np
import pytest
from helpers import POWER, ROOT, python

from wm_gym import FiniteMDP
from wm_gym.detectors import DetectorStream
from wm_gym.evaluation import simulate


def kept_bytes(job):
    tracemalloc.start()
    kept = job()  # noqa: F841
    size, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return size, peak


@pytest.mark.parametrize(
    ("detector", "grows"), [("watermark", False), ("glr,window=300", False), ("glr", True)]
)
def test_memory_on_an_endless_stream(node, detector, grows):
    stream = DetectorStream(node, detector, threshold=np.inf, report_statistic=False)
    block = (*np.zeros((3, 5000), int), np.full((5000, 2), 0.5))
    stream.scan(*block)
    kept, _ = kept_bytes(lambda: all(stream.scan(*block) for _ in range(40)))
    assert (kept > 100_000) == grows


@pytest.mark.parametrize(
    "job",
    [
        lambda: gym.make(POWER, n_queue=10**9),
        lambda: gym.make_vec(POWER, 10**9),
        lambda: simulate("optimal", runs=10**12),
        lambda: FiniteMDP(np.broadcast_to(1e-5, (10**5, 2, 10**5)), 0),
    ],
)
def test_a_size_past_the_limit_is_refused_before_it_is_allocated(job):
    def refused():
        with pytest.raises(ValueError, match="too large|must be an integer from"):
            job()

    assert kept_bytes(refused)[1] < 5_000_000


def test_it_runs_where_no_cache_can_be_written(tmp_path):
    shutil.copytree(
        ROOT / "wm_gym", tmp_path / "wm_gym", ignore=shutil.ignore_patterns("__pycache__")
    )
    for source in list(tmp_path.rglob("__init__.py")):
        (source.parent / "__pycache__").touch()  # a file in the folder's place stops even root
    blocked = str(tmp_path / "wm_gym" / "__pycache__")
    code = (
        "import gymnasium as gym, wm_gym\n"
        f"env = gym.make('{POWER}', attacker=None, detector=None); env.reset()\n"
        "print(wm_gym.__file__, env.step(1)[4]['cost'])"
    )
    names = ("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR")
    out = python(code, cwd=tmp_path, env=os.environ | dict.fromkeys(names, blocked))
    assert out.split() == [str(tmp_path / "wm_gym" / "__init__.py"), "-16.0"]
