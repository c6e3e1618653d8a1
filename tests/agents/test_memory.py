"""A function with a memory is refused. From a factory, each run is what a plain loop gives."""

import collections
import functools
import io
import itertools
import random
import sys
import tempfile
import threading
import types

import gymnasium as gym
import numpy as np
import pytest
import torch
from helpers import POWER
from stable_baselines3 import PPO

from wm_gym.evaluation import Agent, benchmark, describe, simulate, tabulate
from wm_gym.ids import NETWORK

RUNS, STEPS = 4, 60
QUIET = {"attacker": None, "detector": None}


def plain_loop(factory, **keywords):
    """Each episode's scene misses and evidence."""
    env, totals = gym.make(POWER, **QUIET | keywords), np.zeros((RUNS, 2))
    for run in range(RUNS):
        act = factory()
        observation, _ = env.reset(seed=None if run else 0)
        for _ in range(STEPS):
            observation, *_, info = env.step(act(observation))
            totals[run] += info["scene_miss"], info["evidence"]
    return totals


def graded(agent, **keywords):
    runs = simulate(agent, runs=RUNS, horizon=STEPS, **{"env": POWER} | QUIET | keywords)
    return np.column_stack([runs.scene_misses, runs.evidence])


class Unset:
    pass


BARE, INSTANCE = object(), Unset()
QUEUES = collections.deque(maxlen=3)
TOTALS = {"steps": 0}


class WithSentinels:
    def __init__(self):
        self.last, self.before = BARE, INSTANCE

    def __call__(self, observation):
        action = 7 if self.last is BARE else 5 if self.before is INSTANCE else int(self.before <= 2)
        if self.last is not BARE:
            self.before = self.last
        self.last = int(observation[1])
        return action


class Past:
    @property
    def crowded(self):
        return sum(QUEUES) > 6


def with_a_helper(observation):
    QUEUES.append(int(observation[1]))
    return 4 + (not Past().crowded)


class InItsClass:
    calls = 0

    def __call__(self, observation):
        InItsClass.calls += 1
        return InItsClass.calls % 7


class InAModule(torch.nn.Module):
    def forward(self, observation):
        return self.count() % 7

    @staticmethod
    @torch.no_grad()
    def count():
        TOTALS["steps"] += 1
        return TOTALS["steps"]


def in_its_attribute(observation):
    in_its_attribute.calls = getattr(in_its_attribute, "calls", 0) + 1
    return in_its_attribute.calls % 7


def in_a_new_global(observation):
    global LATE
    try:
        LATE += 1
    except NameError:
        LATE = 0
    return LATE % 7


def in_another_module(observation):
    import my_state

    my_state.calls += 1
    return my_state.calls % 7


def behind_a_lock():
    count, lock = 0, threading.Lock()

    def act(observation):
        nonlocal count
        with lock:
            count += 1
            return count % 7

    return act


def in_a_cycle():
    plan = itertools.cycle(range(7))
    return functools.partial(lambda plan, observation: next(plan), plan)


def beside_a_log_file():
    def act(memory, observation):
        print(end="", file=memory.log)
        memory.calls += 1
        return memory.calls % 7

    bound = functools.partial(act, types.SimpleNamespace(calls=0, log=io.StringIO()))
    return functools.update_wrapper(bound, act)


def forget():
    QUEUES.clear()
    TOTALS["steps"] = InItsClass.calls = sys.modules["my_state"].calls = 0
    vars(in_its_attribute).clear()
    globals().pop("LATE", None)


@pytest.fixture(autouse=True)
def my_state(monkeypatch, tmp_path):
    module = types.ModuleType("my_state")
    module.__file__ = str(tmp_path / "my_state.py")
    monkeypatch.setitem(sys.modules, "my_state", module)
    forget()


MAKERS = {
    "sentinels": WithSentinels,
    "helper": lambda: with_a_helper,
    "class": InItsClass,
    "torch module": InAModule,
    "attribute": lambda: in_its_attribute,
    "new global": lambda: in_a_new_global,
    "other module": lambda: in_another_module,
    "lock": behind_a_lock,
    "cycle": in_a_cycle,
    "log file": beside_a_log_file,
}


def fresh(make):
    return lambda: forget() or make()


@pytest.mark.parametrize("name", MAKERS)
def test_a_memory_is_refused_wherever_it_is_kept(name):
    with pytest.raises(ValueError, match="factory="):
        graded(fresh(MAKERS[name])())


@pytest.mark.parametrize("wrap", [None, lambda env: gym.wrappers.TransformAction(env, int, None)])
def test_a_memory_that_no_answer_has_shown_yet_is_refused_by_its_pickle(wrap):
    with pytest.raises(ValueError, match="changes as it acts.*factory="):
        graded(Late().reset(), wrap=wrap)


def test_a_memory_that_only_the_runs_wake_is_refused_after_them():
    seen = []

    def act(observation):
        if observation[2] == 0:  # the trial's random observations never have that
            seen.append(1)
        return 4

    with pytest.raises(ValueError, match="changes as it acts"):
        graded(act, detector="watermark", observe_statistic=True)


@pytest.mark.parametrize(
    "draw", [random.random, np.random.default_rng(0).random, torch.rand(9).uniform_]
)
def test_a_function_that_samples_is_refused(draw):
    with pytest.raises(ValueError, match="factory=.*its probabilities"):
        graded(lambda observation: int(np.ravel(draw())[0] < 0.5))


def test_a_function_may_hold_a_model_an_environment_and_a_lock():
    env, lock = gym.make(POWER), threading.Lock()
    model = PPO("MlpPolicy", env, seed=0, policy_kwargs={"net_arch": []})

    def act(observation):
        with lock:
            return int(model.predict(observation, deterministic=True)[0]) % env.action_space.n

    np.testing.assert_allclose(graded(act), graded(model))


@pytest.mark.parametrize("name", MAKERS)
@pytest.mark.parametrize("wrap", [None, lambda env: gym.wrappers.TransformAction(env, int, None)])
def test_a_factory_gives_the_plain_loop_even_if_it_resets_what_its_agents_share(name, wrap):
    factory = fresh(MAKERS[name])
    np.testing.assert_allclose(graded(Agent(factory=factory), wrap=wrap), plain_loop(factory))


def test_fresh_agents_run_side_by_side_only_if_they_share_nothing():
    memories = [
        describe(Agent(factory=f), env=POWER).facts["memory"]
        for f in (in_a_cycle, fresh(InItsClass))
    ]
    assert ["one run at a time" in memory.value for memory in memories] == [False, True]
    assert all(memory.stated for memory in memories)


def with_a_generator():
    plan = (k % 4 for k in itertools.count())
    return lambda observation: next(plan)


def test_a_memory_that_cannot_be_pickled_is_refused_until_it_has_a_factory():
    with pytest.raises(ValueError, match=r"differently twice.*factory="):
        graded(with_a_generator())
    with tempfile.TemporaryFile() as marks, pytest.raises(ValueError, match="factory="):
        graded(lambda observation: marks.write(b".") and marks.tell() % 4)
    np.testing.assert_allclose(
        graded(Agent(factory=with_a_generator)), plain_loop(with_a_generator)
    )


def test_a_factory_that_returns_one_agent_with_its_old_memory_is_refused():
    agent = in_a_cycle()
    with pytest.raises(ValueError, match="one agent again and again"):
        graded(Agent(factory=lambda: agent))


class Seeded:
    def seed(self, seed):
        self.rng = np.random.default_rng(seed)

    def __call__(self, observation):
        return int(self.rng.integers(8))


def test_a_fresh_agent_is_seeded_by_its_run():
    first, again, other = (
        simulate(Agent(factory=Seeded, env=POWER), runs=runs, horizon=50, seed=seed).evidence
        for runs, seed in ((20, 0), (5, 0), (5, 1))
    )
    assert len(set(first)) == 20 and first[:5].tolist() == again.tolist() != other.tolist()


def test_an_agent_with_a_factory_goes_wherever_a_policy_does():
    agent = Agent(factory=WithSentinels, env=POWER, n_queue=5)
    (row,) = benchmark(agent, mtbfa=20, runs=3, quiet_runs=2, horizon=20)
    assert row["policy"] == "WithSentinels" and "n_queue=5" in row["plant"]
    with pytest.raises(ValueError, match="answers differently twice"):
        tabulate(agent)
    assert (
        tabulate(Agent(factory=lambda: lambda observation: 3, env=POWER)).probabilities[0, 1]
        == 0.95
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "a policy or a factory"),
        ({"policy": "optimal", "factory": in_a_cycle}, "not both"),
        ({"policy": InItsClass}, "give Agent.factory=InItsClass"),
        ({"factory": 3}, "factory must be"),
        ({"factory": lambda: 3}, "must return a function"),
    ],
)
def test_a_bad_factory_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        graded(Agent(**arguments))


def test_each_node_of_a_network_has_its_own_memory():
    agent = Agent(factory=in_a_cycle, env=NETWORK, n_nodes=3)
    env, expected = gym.make("WatermarkNetwork-v0", n_nodes=3, **QUIET), np.zeros(RUNS)
    for run in range(RUNS):
        nodes = [in_a_cycle() for _ in range(3)]
        env.reset(seed=None if run else 0)
        for _ in range(STEPS):
            expected[run] += env.step([act(None) for act in nodes])[4]["cost"] + 13.123333
    runs = simulate(agent, runs=RUNS, horizon=STEPS, **QUIET)
    np.testing.assert_allclose(runs.harm, expected, atol=1e-3)


def test_nodes_that_would_share_a_memory_are_refused():
    with pytest.raises(ValueError, match="each need their own"):
        graded(Agent(factory=fresh(InItsClass)), env=NETWORK, n_nodes=3)


class Late:
    """Its memory shows only after the trial's end."""

    def reset(self):
        self.calls = 0
        return self

    def __call__(self, observation):
        self.calls += 1
        return 7 if self.calls > 9000 else 1


def test_a_memory_that_shows_late_is_kept_apart_too():
    def evidence(agent, env=POWER, **keywords):
        return simulate(agent, env=env, runs=2, horizon=9010, **QUIET, **keywords).evidence

    expected = evidence(Agent(factory=lambda: Late().reset()))
    assert expected[0] == pytest.approx(expected[1]) and expected[0] > 0
    np.testing.assert_allclose(evidence(Agent(factory=Late().reset)), expected)
    np.testing.assert_allclose(
        evidence(Agent(factory=lambda: Late().reset()), NETWORK, n_nodes=2), expected
    )
    with pytest.raises(ValueError, match="each need their own"):
        evidence(Agent(factory=Late().reset), NETWORK, n_nodes=2)
