"""The suite, its reports, and sweeps."""

import csv
import json
import os
from pathlib import Path

import distributed
import gymnasium as gym
import numpy as np
import pytest
from helpers import ASKED, CLUSTER, PAPER, POWER, ROOT, die_once, rollout
from sb3_contrib import RecurrentPPO

from wm_gym import Policy
from wm_gym.evaluation import (
    SUITES,
    Agent,
    Suite,
    benchmark,
    run_suite,
    simulate,
    tabulate,
    write_report,
)
from wm_gym.evaluation.sweep import Sweep
from wm_gym.training import StepFeatures, load_model

TINY = {"mtbfa": 300, "runs": 40, "quiet_runs": 40, "horizon": 300, "late_start": 50}
IN_PROCESS = CLUSTER | {"processes": False, "protocol": "tcp://"}
SMALL = Suite("small", {"spoof": "spoof", "shadow": "shadow"}, {"w": "watermark", "g": "glr"}, TINY)


@pytest.fixture(scope="module")
def cluster():
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, **CLUSTER) as local:
        yield local.scheduler_address


def test_the_suite_reports_every_cell_and_the_worst_cases():
    result = run_suite([PAPER, "optimal,beta=0.2"], SUITES["v1"]._replace(options=TINY))
    assert len(result["rows"]) == 2 * 9 * 4 and len(result["worst"]) == 2 * 4
    for key in (
        "control_loss",
        "mean_delay",
        "p90_delay",
        "late_mean_delay",
        "missed",
        "harm",
        "mtbfa",
    ):
        assert all(
            r[f"{key}_interval"][0] <= r[key] <= r[f"{key}_interval"][1] for r in result["rows"]
        )
    own = {row["attacker"]: row["mean_delay"] for row in result["rows"][9:18]}
    worst = result["worst"][1]
    assert worst["delay"] == max(own.values()) > worst["blind_delay"]
    harms = {row["attacker"]: row["harm"] for row in result["rows"][9:18]}
    assert worst["harm"] == harms[worst["harm_attacker"]] == max(harms.values())
    assert worst["blind_delay"] == max(
        own[a] for a in ("spoof", "likely", "stealth", "replay", "freeze")
    )


def test_a_callable_gets_the_figures_of_its_table():
    table, function = benchmark([PAPER, ASKED], **TINY)
    assert all(
        table[key] == function[key] for key in ("threshold", "mean_delay", "late_harm", "mtbfa")
    )
    assert function["control_loss_interval"][0] < function["control_loss_interval"][1]


def test_a_callable_with_a_memory_gets_a_fresh_one_for_each_run():
    class FirstTen:
        steps = 0

        def __call__(self, observation):
            self.steps += 1
            return 7 if self.steps <= 10 else 1

    runs = simulate(
        Agent(factory=FirstTen, env=POWER), attacker=None, detector=None, runs=300, horizon=20
    )
    np.testing.assert_allclose(
        runs.evidence, 10 * -np.log(0.2**0.6 * 0.8**0.4 + 0.2**0.4 * 0.8**0.6)
    )


@pytest.mark.parametrize("flattened", [False, True])
def test_a_recurrent_model_keeps_its_memory(tmp_path, flattened):
    env = gym.make(POWER, attack_start=0, detector=None)
    env = gym.wrappers.FlattenObservation(env) if flattened else env
    env.reset()  # which puts the wrappers on record
    network = {"lstm_hidden_size": 8} | (
        {} if flattened else {"features_extractor_class": StepFeatures}
    )
    RecurrentPPO("MlpLstmPolicy", env, seed=0, policy_kwargs=network).save(tmp_path / "m.zip")
    model, memory = load_model(tmp_path / "m.zip"), [None]

    def act(observation):
        action, memory[0] = model.predict(observation, memory[0], deterministic=True)
        return action

    info = rollout(env, 100, act=act)[2]
    forgetful = rollout(env, 100, act=lambda seen: model.predict(seen, deterministic=True)[0])[2]
    runs = simulate(model, runs=3, horizon=100, threshold=99)
    assert runs.evidence[0] == pytest.approx(info["evidence"].sum()) != forgetful["evidence"].sum()
    assert (
        benchmark(model, runs=5, horizon=50, mtbfa=20, quiet_runs=5)[0]["policy"] == "RecurrentPPO"
    )


@pytest.mark.usefixtures("quick_grades")
def test_the_report_keeps_users_text_as_text(tmp_path):
    label = '=1+<script>alert("$x_{")</script>'
    result = run_suite({label: PAPER, "_plain": "optimal"}, SMALL, out=tmp_path)
    page = (tmp_path / "report.html").read_text()
    assert "<script" not in page and "&lt;script&gt;" in page and "http" not in page
    with (tmp_path / "results.csv").open() as file:
        table = list(csv.DictReader(file))
    assert table[0]["policy"] == "'" + label and len(table) == 8
    assert float(table[0]["mean_delay_high"]) == result["rows"][0]["mean_delay_interval"][1]
    assert sorted(path.name for path in tmp_path.iterdir()) == [
        "report.html",
        "results.csv",
        "results.json",
    ]
    with pytest.raises(FileExistsError):
        run_suite(PAPER, SMALL, out=tmp_path)
    write_report(tmp_path / "results.json", tmp_path / "again")
    assert (tmp_path / "again" / "results.csv").read_text() == (
        tmp_path / "results.csv"
    ).read_text()


def test_the_stored_results_format_opens_whole(tmp_path):
    stored = ROOT / "tests/data/results-format-1.json"
    write_report(stored, tmp_path)
    assert json.loads((tmp_path / "results.json").read_text()) == json.loads(stored.read_text())
    assert PAPER in (tmp_path / "report.html").read_text()


@pytest.mark.usefixtures("quick_grades")
def test_finished_cells_survive_an_interrupt(tmp_path):
    def interrupt(share):
        if share > 0.6:
            raise KeyboardInterrupt

    policies, shares = [PAPER, "optimal,beta=0.2"], []
    with pytest.raises(KeyboardInterrupt):
        run_suite(policies, SMALL, out=tmp_path, progress=interrupt)
    assert run_suite(policies, SMALL, out=tmp_path, progress=shares.append) == run_suite(
        policies, SMALL
    )
    assert min(shares) >= 0.5


def test_a_cluster_gives_the_same_results(cluster):
    def function(observation):
        return 4 + int(observation[1] <= 2)

    policies = [PAPER, Agent(factory=lambda: function, env=POWER, n_queue=2)]
    remote = run_suite(policies, SMALL, scheduler=cluster, n_queue=2)
    assert remote == run_suite(policies, SMALL, n_queue=2)


def test_a_lost_worker_loses_nothing(cluster, tmp_path):
    def sweep(name):
        cells = [{"value": k, "marker": str(tmp_path / name) if k == 2 else None} for k in range(5)]
        return Sweep(die_once, cells, None)

    assert sweep("dask").run(scheduler=cluster) == [0, 1, 4, 9, 16]
    with pytest.raises(ChildProcessError, match="the same call resumes"):
        sweep("local").run(processes=True)
    assert sweep("local").run(processes=True) == [0, 1, 4, 9, 16]
    assert os.getpid() not in {int((tmp_path / name).read_text()) for name in ("dask", "local")}


def test_a_sweep_of_seeds_keeps_the_median_and_is_the_same_on_a_cluster(cli, monkeypatch):
    """Each new process takes seconds to import torch, so there is only one."""
    monkeypatch.setattr("wm_gym.evaluation.sweep.cores", lambda: 1)
    sweep = ("train", "--seeds", 3, "--weight", 4, "--steps", 1, "--set", "n_queue=2")
    local = cli.json(*sweep, "--out", "local")
    with distributed.LocalCluster(n_workers=1, threads_per_worker=1, **IN_PROCESS) as cluster:
        assert cli.json(*sweep, "--out", "dask", "--scheduler", cluster.scheduler_address) == local
    (median,) = (agent for agent in local["agents"] if agent["median"])
    assert median["objective"] == sorted(agent["objective"] for agent in local["agents"])[1]
    assert Policy.load("local/weight-4/policy.json").notes["seed"] == median["seed"]
    assert (
        Path("dask/weight-4/policy.json").read_text()
        == Path("local/weight-4/policy.json").read_text()
    )
    assert Path("local/frontier.png").exists()


def test_a_table_reacts_to_the_same_statistic_as_its_function():
    def function(observation):
        return 7 if observation[2] > 3 else 1

    keywords = {"env": POWER, "observe_statistic": True, "window": 20, "min_samples": 1}
    runs = [
        simulate(p, runs=5, horizon=300, **keywords)
        for p in (function, tabulate(function, **keywords))
    ]
    np.testing.assert_allclose(runs[0].evidence, runs[1].evidence)


@pytest.mark.usefixtures("quick_grades")
def test_a_suite_runs_minimax_on_stationary_policies_only():
    suite = SMALL._replace(detectors={"w": "watermark", "m": "minimax"})
    pairs = [(row["policy"], row["detector"]) for row in run_suite([PAPER, ASKED], suite)["worst"]]
    assert pairs == [(PAPER, "w"), (PAPER, "m"), ("<lambda>", "w")]
