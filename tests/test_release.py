"""Programs and files from an earlier release keep working."""

import csv
import itertools
import json
import pkgutil
import re
import shutil

import gymnasium as gym
import numpy as np
import pytest
import release
from gymnasium.envs.registration import EnvSpec
from helpers import ROOT
from stable_baselines3 import PPO

from wm_gym import Policy, logs
from wm_gym.evaluation import Agent, benchmark, simulate, tabulate
from wm_gym.training import load_model, tabulate_attacker

DATA = ROOT / "tests/data"
FIRST, THIRD, SIXTH = RELEASES = [DATA / f"release-0.{minor}.0" for minor in (1, 3, 6)]
each_release = pytest.mark.parametrize("folder", RELEASES, ids=lambda folder: folder.name)
# No page showed the hooks, and the changelog has the upgrade step for each of the others.
GONE = re.compile(r"\.(best_response|loop)$|:(ReactiveDesign|design_reactive|demo)\b")
INSTANCES = {"wm_gym.evaluation:Agent": Agent("optimal")}  # whose class has no attributes
CHOOSE_ALGO = ("wm_gym.training:train", "wm_gym.training:train_seeds")  # as the changelog says
SIZED_BY_TASK = ("wm_gym.evaluation:simulate", "wm_gym.evaluation:benchmark")


def each_file(pattern):
    paths = sorted(DATA.glob(pattern))
    return pytest.mark.parametrize("path", paths, ids=lambda path: str(path.relative_to(DATA)))


def stored(name, folder=FIRST):
    return json.loads((folder / f"{name}.json").read_text())


def breaks(old, new):
    """Why some call with the parameters `old` would not fit `new`."""
    now, kinds = {name: (kind, default) for name, kind, default in new}, [each[1] for each in new]
    for k, (name, kind, default) in enumerate(old):
        if kind.startswith("VAR"):
            if kind not in kinds and (kind == "VAR_POSITIONAL" or "KEYWORD_ONLY" not in kinds):
                yield f"*{name} is gone"
        elif name not in now or now[name][0] not in (kind, "POSITIONAL_OR_KEYWORD"):
            yield f"{name} is gone"
        elif kind != "KEYWORD_ONLY" and new[k][0] != name:
            yield f"{name} has moved"
        elif default not in (None, now[name][1]):
            yield f"{name} has another default"
    for name, kind, default in new:
        if default is None and not kind.startswith("VAR") and name not in [p[0] for p in old]:
            yield f"{name} is new, and has no default"


@each_release
def test_every_public_name_takes_its_old_arguments(folder):
    for name, old in stored("names", folder).items():
        if not GONE.search(name):
            thing = INSTANCES.get(name.rpartition(".")[0])
            thing = getattr(thing, name.rpartition(".")[2]) if thing else pkgutil.resolve_name(name)
            found = set(breaks(old, release.parameters(thing)))
            if name in SIZED_BY_TASK:
                found -= {"runs has another default", "horizon has another default"}
            assert found == ({"algo has another default"} if name in CHOOSE_ALGO else set()), name


def test_a_finite_task_keeps_its_default_sizes():
    (row,) = benchmark("optimal,beta=0.2", detectors="countdown", quiet_runs=1)
    assert (row["runs"], row["horizon"]) == (2000, 10_000)
    assert simulate("optimal", detector="watermark").steps.tolist() == [10_000] * 1000


@pytest.mark.parametrize(
    "changed",
    [
        lambda a: 0,
        lambda b=1, a=0: 0,
        lambda a, b=2: 0,
        lambda a, *, b=1: 0,
        lambda a, b=1, *, c: 0,
    ],
)
def test_a_broken_signature_is_noticed(changed):
    assert list(breaks(release.parameters(lambda a, b=1: 0), release.parameters(changed)))


@each_release
def test_every_public_name_is_still_listed(folder):
    for name in itertools.filterfalse(GONE.search, stored("names", folder)):
        package, _, member = name.partition(":")
        assert member.partition(".")[0] in pkgutil.resolve_name(package).__all__


@each_release
def test_every_command_keeps_its_flags_and_their_defaults(folder):
    now = release.flags()
    for command, flags in stored("flags", folder).items():
        changed = {"--algo": "None"} if command == "train" else {}
        flags.pop("--reactive", None)
        assert command == "demo" or (flags | changed).items() <= now[command].items()


@each_release
def test_a_seed_gives_its_old_trace(folder):
    traces = stored("traces", folder)
    traces.pop("wrapped", None)
    for name, expected in traces.items():
        env_id, keywords = release.TRACES[int(name.split()[0])]
        if "shaping" in gym.spec(env_id).kwargs and "Ranked" not in env_id:
            keywords = keywords | {"shaping": False}
        np.testing.assert_allclose(release.trace(gym.make(env_id, **keywords)), expected, atol=1e-6)


def test_a_stored_spec_gives_its_old_trace():
    env = gym.make(EnvSpec.from_json((FIRST / "spec.json").read_text()))
    np.testing.assert_allclose(release.trace(env), stored("traces")["wrapped"], atol=1e-6)
    now = release.wrapped().spec.to_json().replace("wm_gym.wrappers", "wm_gym.envs.wrappers")
    assert json.loads(now.replace('"shaping": true, ', "")) == stored("spec")


@pytest.mark.parametrize("load", [load_model, PPO.load])
def test_stored_models_load_and_act_as_they_did(load):
    seen = np.array([[*divmod(state, 21), 0] for state in range(42)], np.float32)
    actions = load(FIRST / "plain.zip").predict(seen, deterministic=True)[0]
    flips = np.array([0, 0.05, 0.2, 0.4])[actions // 2]
    expected = Policy.load(FIRST / "plain.json").probabilities[:, 1]
    np.testing.assert_allclose(abs(actions % 2 - flips), expected)
    assert load(FIRST / "long-queue.zip").policy.features_dim == 4 + 9 + 9


@each_file("release-*/models/*.zip")
def test_a_stored_model_has_its_old_table(path):
    if path.stem == "attacker":
        env = gym.make("WatermarkPowerAttack-v0", **release.SMALL)
        table = tabulate_attacker(load_model(path), env).moves
    else:
        table = tabulate(path).tables
    with np.load(path.with_suffix(".npz")) as expected:
        np.testing.assert_allclose(table, expected["table"], atol=2e-5)


def log_without_clocks(folder):
    with open(folder / "log.csv", newline="", encoding="utf-8") as file:
        return [row[1:-1] for row in csv.reader(file)]


def test_a_seeded_controller_takes_its_old_steps_and_writes_its_old_log(tmp_path):
    steps = release.control(tmp_path, release.READINGS[: release.RESTART])
    old_steps = stored("steps", SIXTH / "controller")["before"]
    old_log = log_without_clocks(SIXTH / "controller")
    # Two corrections: 0.6 pumped at a level past the top, and blamed bets for steps with no coin.
    past_the_top = release.READINGS.index(99)
    old_steps[past_the_top][0] = 0
    old_log[1 + past_the_top][2:5] = "0", "1.0", "0.0"
    assert steps == old_steps
    for new, old in zip(log_without_clocks(tmp_path), old_log, strict=True):
        assert new[:-1] == old[:-1]
        assert new[-1].partition(" It lost")[0] == old[-1].partition(" It lost")[0]


def test_a_controller_goes_on_from_its_stored_state_and_log(tmp_path):
    folder = shutil.copytree(SIXTH / "controller", tmp_path / "controller")
    steps = release.control(folder, release.READINGS[release.RESTART :])
    assert steps == stored("steps", folder)["after"]
    assert (folder / "log.csv").read_bytes().startswith((SIXTH / "controller/log.csv").read_bytes())
    assert logs.fit(folder / "log.csv", "state:action").notes["rows"] == len(release.READINGS)
