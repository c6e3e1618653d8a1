"""Resuming never mixes two problems, and nothing half done stands in its way."""

import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import distributed
import pytest
from helpers import CLUSTER, PAPER, ROOT, random_mdp
from plugins import Constant

import wm_gym
from wm_gym import Policy, SensingNode, threshold_policy
from wm_gym.evaluation import SUITES, Suite, run_suite
from wm_gym.training import checkpoints, train

pytestmark = pytest.mark.usefixtures("quick_grades")

TINY = {"mtbfa": 100, "runs": 10, "quiet_runs": 10, "horizon": 100}
SMALL = Suite("small", {"spoof": "spoof"}, {"w": "watermark", "g": "glr"}, TINY)
SHORT = {"steps": 3 * 4096}


@pytest.fixture(autouse=True)
def no_pictures(monkeypatch):
    monkeypatch.setattr("wm_gym.evaluation.reports.picture.Picture.html", lambda picture: "")


def stop_at(limit, error=KeyboardInterrupt):
    def progress(share):
        if share > limit:
            raise error

    return progress


def interrupted(function, *arguments, **keywords):
    with pytest.raises(KeyboardInterrupt):
        function(*arguments, progress=stop_at(0.5), **keywords)


def resumes(function, *arguments, **keywords):
    shares = []
    function(*arguments, progress=shares.append, **keywords)
    return shares[0] >= 0.5


@pytest.mark.filterwarnings("ignore:.*made for the plant")
@pytest.mark.parametrize("change", [None, "seed", "policy", "attacker", "plant", "version", "cell"])
def test_a_cell_is_reused_only_for_the_same_content(tmp_path, node, change, monkeypatch):
    policy, attacker, out = tmp_path / "p.json", tmp_path / "a.json", tmp_path / "out"
    threshold_policy(node, 3, 0.1).save(policy)
    shutil.copy(ROOT / "agents/trained/attacker-blind.json", attacker)
    keywords = {"more_attackers": [attacker], "out": out}
    interrupted(run_suite, policy, SMALL, **keywords)
    if change == "policy":
        threshold_policy(node, 3, 0.2).save(policy, overwrite=True)
    if change == "attacker":
        shutil.copy(ROOT / "agents/trained/attacker-informed.json", attacker)
    if change == "version":
        monkeypatch.setattr("wm_gym._content.__version__", "99")
    if change == "cell":
        next((out / "cells").iterdir()).write_text('{"format": 1, "res')
    keywords |= {"seed": {"seed": 1}, "plant": {"p0": 0.3}}.get(change, {})
    assert resumes(run_suite, policy, SMALL, **keywords) == (change is None)


def test_a_cell_with_a_users_code_is_never_reused(tmp_path):
    suite = SMALL._replace(attackers={"mine": Constant(0)})
    interrupted(run_suite, PAPER, suite, out=tmp_path)
    assert not resumes(run_suite, PAPER, suite, out=tmp_path)


def test_a_half_written_report_does_not_block_a_resume(tmp_path, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("wm_gym.evaluation.reports.files.as_page", lambda *parts: stop_at(0)(1))
        run_suite(PAPER, SMALL, out=tmp_path)
    assert (tmp_path / "results.json").exists()
    with pytest.raises(FileExistsError):
        run_suite(PAPER, SMALL, out=tmp_path, seed=1)
    run_suite(PAPER, SMALL, out=tmp_path, progress=stop_at(-1))  # nothing is computed again
    assert (tmp_path / "report.html").exists()


def test_results_say_how_they_were_made(monkeypatch):
    monkeypatch.setitem(SUITES, "small", SMALL)
    assert run_suite(PAPER, "small", rho=20, more_attackers="freeze")["suite"] == "small"
    result = run_suite(PAPER, "small", rho=5, attack_start=7)
    assert (result["suite"], result["version"]) == ("small, modified", wm_gym.__version__)
    assert {"rho": 5, "attack_start": 7, "p0": 0.2}.items() <= result["keywords"].items()
    fewer = SMALL._replace(options=TINY | {"runs": 5})
    assert run_suite(PAPER, fewer)["suite"] == "small, modified"


def test_training_does_not_resume_another_plant_of_the_same_size(tmp_path):
    interrupted(train, tmp_path, mdp=random_mdp(0), **SHORT)
    with pytest.raises(FileExistsError, match="another run"):
        train(tmp_path, mdp=random_mdp(1), **SHORT)
    assert resumes(train, tmp_path, mdp=random_mdp(0), **SHORT)


def test_training_does_not_resume_the_run_of_another_version(tmp_path, monkeypatch):
    interrupted(train, tmp_path, **SHORT)
    monkeypatch.setattr("wm_gym._content.__version__", "99")
    with pytest.raises(FileExistsError, match="wm-gym or a file"):
        train(tmp_path, **SHORT)


def test_training_does_not_resume_against_a_rewritten_defender(tmp_path):
    keywords = {"defender": str(tmp_path / "d.json"), "steps": 12_288, "n_queue": 3}
    threshold_policy(SensingNode(3), 1, 0.1).save(keywords["defender"])
    interrupted(train, tmp_path, "attacker", **keywords)
    threshold_policy(SensingNode(3), 2, 0.1).save(keywords["defender"], overwrite=True)
    with pytest.raises(FileExistsError, match="has changed"):
        train(tmp_path, "attacker", **keywords)


@pytest.mark.parametrize("fault", ["damaged", "unidentified"])
def test_a_checkpoint_that_cannot_be_used_is_set_aside(tmp_path, fault, monkeypatch):
    monkeypatch.setattr("wm_gym.training.grading._HORIZON", 20)
    keywords = SHORT | ({"attacker": Constant(0)} if fault == "unidentified" else {})
    if fault == "damaged":
        (tmp_path / "checkpoint.zip").write_bytes(b"PK\x03\x04 and no more")
    else:
        interrupted(train, tmp_path, **keywords)
    with pytest.warns(UserWarning, match="starts anew"), pytest.raises(KeyboardInterrupt):
        train(tmp_path, progress=stop_at(-1), **keywords)
    assert (tmp_path / "unused-1.zip").exists()


def test_a_crash_resumes_from_a_periodic_checkpoint_with_its_reward_scale(tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoints, "CHECKPOINT_SECONDS", 0.0)
    with pytest.raises(MemoryError):
        train(tmp_path, progress=stop_at(0.5, MemoryError), **SHORT)
    (tmp_path / "model.zip").write_text("half a result")
    shares = []
    model = train(tmp_path, progress=shares.append, **SHORT).model
    assert shares == [2 / 3]
    assert model.get_vec_normalize_env().ret_rms.count == pytest.approx(SHORT["steps"])
    assert Policy.load(tmp_path / "policy.json").notes["version"] == wm_gym.__version__


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_workers_exit_with_their_parent(tmp_path):
    code = (
        "import helpers; from wm_gym.evaluation.sweep import Sweep\n"
        f"Sweep(helpers.linger, [dict(marker={str(tmp_path / 'pid')!r})], None).run(processes=True)"
    )
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    with subprocess.Popen([sys.executable, "-c", code], env=environment) as parent:
        assert eventually(lambda: (tmp_path / "pid").exists() and (tmp_path / "pid").read_text())
        parent.kill()
    status = Path("/proc", (tmp_path / "pid").read_text(), "status")
    assert eventually(lambda: not status.exists() or "zombie" in status.read_text())


def eventually(condition):
    return any(condition() or time.sleep(0.1) for _ in range(400))


def test_a_cluster_with_no_workers_is_reported(cli, monkeypatch):
    monkeypatch.setenv("WM_GYM_CLUSTER_WAIT", "0.2")
    with distributed.LocalCluster(n_workers=0, **CLUSTER) as empty:
        error = cli("benchmark", PAPER, "--scheduler", empty.scheduler_address, status=2)
    assert "no workers" in error
