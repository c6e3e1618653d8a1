"""Programs and files from an earlier release keep working."""

import json
import pkgutil
import shutil

import gymnasium as gym
import numpy as np
import pytest
import release
from gymnasium.envs.registration import EnvSpec
from helpers import ROOT
from stable_baselines3 import PPO

from wm_gym import Policy
from wm_gym.training import load_model, train

STORED = ROOT / "tests/data/release-0.1.0"


def stored(name):
    return json.loads((STORED / f"{name}.json").read_text())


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


def test_every_public_name_takes_its_old_arguments():
    for name, old in stored("names").items():
        assert not list(breaks(old, release.parameters(pkgutil.resolve_name(name)))), name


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


def test_the_module_paths_in_pickles_and_specs_resolve():
    for name, path in stored("paths").items():
        assert pkgutil.resolve_name(path) is pkgutil.resolve_name(name)


def test_every_command_keeps_its_flags_and_their_defaults():
    now = release.flags()
    for command, flags in stored("flags").items():
        assert flags.items() <= now[command].items()


@pytest.mark.parametrize("k", range(len(release.TRACES)))
def test_a_seed_gives_its_old_trace(k):
    env_id, keywords = release.TRACES[k]
    expected = stored("traces")[f"{k} {env_id}"]
    np.testing.assert_allclose(release.trace(gym.make(env_id, **keywords)), expected, atol=1e-6)


def test_a_stored_spec_gives_its_old_trace():
    env = gym.make(EnvSpec.from_json((STORED / "spec.json").read_text()))
    np.testing.assert_allclose(release.trace(env), stored("traces")["wrapped"], atol=1e-6)
    assert json.loads(release.wrapped().spec.to_json()) == stored("spec")


@pytest.mark.parametrize("load", [load_model, PPO.load])
def test_stored_models_load_and_act_as_they_did(load):
    seen = np.array([[*divmod(state, 21), 0] for state in range(42)], np.float32)
    actions = load(STORED / "plain.zip").predict(seen, deterministic=True)[0]
    flips = np.array([0, 0.05, 0.2, 0.4])[actions // 2]
    expected = Policy.load(STORED / "plain.json").probabilities[:, 1]
    np.testing.assert_allclose(abs(actions % 2 - flips), expected)
    assert load(STORED / "long-queue.zip").policy.features_dim == 4 + 9 + 9


def test_a_stored_checkpoint_resumes(tmp_path):
    shutil.copy(STORED / "checkpoint.zip", tmp_path)
    shares = []
    train(tmp_path, progress=shares.append, **release.INTERRUPTED)
    assert shares[0] > 0.5
