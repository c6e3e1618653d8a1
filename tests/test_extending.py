"""A new plant or built-in detector plugs in, and its options show."""

import copy
import dataclasses
import inspect
import json
import os
import shutil
from typing import NamedTuple

import gymnasium as gym
import numpy as np
import pytest
import release
from helpers import ASKED, PAPER, POWER, ROOT, python, random_mdp, rollout

import wm_gym
from wm_gym import FiniteMDP, evaluation, training, wrappers
from wm_gym._compiled import Bound, kernel
from wm_gym.attacks import TableAttacker
from wm_gym.detectors import DetectorStream
from wm_gym.detectors.base import BaseDetector, Stage
from wm_gym.detectors.names import DETECTORS
from wm_gym.detectors.verdict import Role, submit
from wm_gym.engine.batch import _all_below
from wm_gym.engine.lanes import INFO_FIELDS
from wm_gym.envs.keywords import Keywords
from wm_gym.envs.parameters import KEYWORDS
from wm_gym.model.checks import INFO_KEYS
from wm_gym.model.reports import ReportLaw

MDP = "WatermarkMDP-v0"


def plant(**hooks):
    base = random_mdp(0, n=4)
    return type("Mine", (FiniteMDP,), hooks)(base.kernel, base.cost)


@pytest.mark.parametrize(
    ("hook", "value"),
    [
        ("miss_probability", [0.5]),
        ("miss_probability", [0, 0, 0, 2]),
        ("state_shape", (2, 3)),
        ("state_shape", 4),
        ("sensor", [0, 1]),
        ("sensor", [0, 0, 2, 2]),
        ("sensor", [0, 1, 2, -1]),
        ("sensor", [0, 0, 1, 1]),  # which has no law of its own
        ("state_info", {"level": [1, 2]}),
        ("state_info", {"level": [1, 2, 3, np.nan]}),
        ("state_info", {"cost": [1, 2, 3, 4]}),
        ("watched", lambda self, full: (np.arange(4), np.ones((2, 3, 2)) / 2)),
    ],
)
def test_a_bad_hook_is_named(hook, value):
    for use in (lambda mdp: gym.make(MDP, mdp=mdp, detector="glr"), DetectorStream):
        with pytest.raises(ValueError, match=f"Mine.{hook}"):
            use(plant(**{hook: value}))


def test_no_other_value_reaches_a_kernel_as_an_index(node):
    (mdp := random_mdp(0)).cost = np.zeros((2, 2))
    (policy := wm_gym.threshold_policy(node, 3)).cuts = np.zeros(3)
    law = ReportLaw(np.full((1, 1, 42), 7), np.eye(42)[:2])
    for job, message in (
        (lambda: gym.make(MDP, mdp=mdp), "FiniteMDP.cost"),
        (lambda: evaluation.simulate(policy), "cuts"),
        (lambda: gym.make(POWER, attacker=TableAttacker(law)), "index"),
    ):
        with pytest.raises(ValueError, match=message):
            job()


def test_a_plants_info_is_in_every_environment():
    class Mine(FiniteMDP):
        def __init__(self):
            super().__init__(random_mdp(0, n=4).kernel, np.zeros((4, 3)))
            self.state_shape = (2, 2)
            self.state_info = {"level": np.arange(4) / 2 + 1, "full": np.arange(4) == 3}

    def right(info):
        return np.all(info["level"] == info["true_state"] / 2 + 1) and np.all(
            info["full"] == (info["true_state"] == 3)
        )

    keywords = {"mdp": Mine(), "attack_start": 0, "max_episode_steps": 5}
    env, vec = gym.make(MDP, **keywords), training.WatermarkVecEnv(MDP, 2, **keywords)
    with pytest.raises(TypeError):
        keywords["mdp"].state_info["cost"] = np.zeros(4)
    first = copy.deepcopy(env).reset(seed=0)[1]
    assert (type(first["level"]), type(first["full"])) == (float, bool)
    assert right(first) and right(rollout(env, 5, act=lambda _: 3)[2])
    envs = gym.make_vec(MDP, 8, autoreset_mode="SameStep", **keywords)
    assert (
        right(envs.reset(seed=0)[1]) and vec.reset().shape == (2, 2) and right(vec.reset_infos[0])
    )
    for _ in range(5):
        info = envs.step(np.full(8, 3))[4]
        assert right(info) and info["_level"].all() and right(vec.step(np.full(2, 3))[3][1])
    assert right(info["final_info"]) and set(INFO_FIELDS) <= set(INFO_KEYS)


class StillBank(NamedTuple):
    role: Role
    counts: np.ndarray

    @staticmethod
    @kernel
    def score(lanes, plant, bank):
        for i in range(len(lanes)):
            lane = lanes[i]
            if not (lane.idle or lane.jump):
                before = bank.counts[i] if lane.scored else 0.0
                bank.counts[i] = before + 1 if lane.next_report == lane.report else 0.0
                submit(lane, bank.role, bank.counts[i])


@dataclasses.dataclass(frozen=True)
class Still(BaseDetector):
    threshold: float = 30.0

    def stage(self, batch, role, exact):
        return Stage(batch, StillBank(role, np.zeros(len(batch.lanes))))


def test_a_built_in_detector_is_one_class_and_one_name(node, monkeypatch):
    monkeypatch.setitem(DETECTORS, "still", Still())
    keywords = {"attacker": "freeze", "attack_start": 0, "detector": "watermark+still,threshold=7"}
    assert evaluation.simulate("threshold:3", runs=3, **keywords).delays.tolist() == [8] * 3
    assert rollout(gym.make(POWER, **keywords), 9, act=lambda _: 1)[2]["detection_delay"][-1] == 8
    stream = DetectorStream(node, "still", threshold=1)
    assert stream.scan(*np.zeros((3, 4), int)).statistics.tolist() == [1, 2, 1, 2]


@pytest.mark.parametrize(
    "function",
    [
        *(wm_gym.WatermarkEnv, wm_gym.PowerMgmtWatermarkEnv, wm_gym.WatermarkVectorEnv),
        *(evaluation.simulate, evaluation.benchmark, evaluation.Agent, training.train),
    ],
)
def test_each_keyword_shows_with_its_default(function):
    found = inspect.signature(function).parameters
    assert set(Keywords.__annotations__) == set(KEYWORDS) <= set(found)
    assert (found["p0"].default, found["attacker"].default) == (0.2, "spoof")


def test_no_public_function_hides_its_options():
    no_signature = ("GradingWarning", "SuiteFailedError", "Mode", "Detector")
    for module in (wm_gym, wrappers, evaluation, training, wm_gym.logs, wm_gym.detectors):
        for thing in (getattr(module, name) for name in module.__all__):
            if callable(thing) and thing.__name__ not in no_signature:
                kinds = [p.kind.name for p in inspect.signature(thing).parameters.values()]
                assert "VAR_KEYWORD" not in kinds, thing


def test_it_runs_as_plain_python_with_the_same_results():
    code = (
        "import warnings; warnings.simplefilter('error')\n"
        "import gymnasium as gym, json, release, wm_gym\n"
        "print(json.dumps([release.trace(gym.make(id, **k)) for id, k in release.TRACES]))\n"
        f"print(wm_gym.evaluation.simulate({PAPER!r}, runs=2, threshold=4).delays.tolist())\n"
    )
    environment = os.environ | {"PYTHONPATH": str(ROOT / "tests"), "NUMBA_DISABLE_JIT": "1"}
    traces, delays = map(json.loads, python(code, env=environment).splitlines())
    for found, (env_id, given) in zip(traces, release.TRACES, strict=True):
        np.testing.assert_allclose(found, release.trace(gym.make(env_id, **given)), atol=1e-6)
    assert delays == evaluation.simulate(PAPER, runs=2, threshold=4).delays.tolist()


def test_an_edited_rule_never_runs_from_the_cache_and_numbas_private_option_may_go(tmp_path):
    shutil.copytree(ROOT / "wm_gym", tmp_path / "wm_gym", ignore=shutil.ignore_patterns("__py*"))
    code = (
        "import numba.core.options as o, numpy as np, wm_gym; {}\n"
        "from wm_gym.engine.lanes import LANE; from wm_gym.envs import step\n"
        "lanes, one = np.zeros(1, LANE), np.ones(1)\n"
        "world = step.World(one, one, one, one, np.zeros(1, step.PLAN), step.TruePlants(1, 1))\n"
        "step.begin_lanes(lanes, world, np.zeros(1, int), np.zeros(1, np.uint64))\n"
        "print(lanes['observed'][0], '_nrt' in wm_gym._compiled.OPTIONS)"
    )
    assert python(code.format("pass"), cwd=tmp_path).split() == ["0.0", "True"]
    rule = tmp_path / "wm_gym/detectors/verdict.py"
    rule.write_text(rule.read_text().replace("= 0, 0.0", "= 0, 7.0"))
    gone = "import pkgutil; pkgutil.resolve_name = lambda name: o.gone"
    assert python(code.format(gone), cwd=tmp_path).split() == ["7.0", "False"]


def test_the_compiled_loop_takes_any_number_of_parts():
    keywords = {"detector": "glr,threshold=6+watermark,threshold=5+glr,window=20,threshold=5"}
    stream = DetectorStream(wm_gym.SensingNode(), **keywords)
    assert len(stream._detection.banks()) == 3
    compiled, staged = (evaluation.simulate(p, runs=20, **keywords) for p in (PAPER, ASKED))
    assert compiled.delays.tolist() == staged.delays.tolist()


def test_a_kernel_is_bound_anew_for_each_kind_of_array():
    values = np.array([1, 9, 1, 9])
    assert not Bound(_all_below, values, 5)()
    assert Bound(_all_below, values[::2], 5)()
    assert Bound(_all_below, np.ones(4, np.int8), 5)()
