"""Each run of an agent with a memory is what a plain loop gives with a fresh agent."""

import collections
import functools
import io
import itertools
import queue
import sys
import tempfile
import threading
import types

import cloudpickle
import gymnasium as gym
import numpy as np
import pytest
import torch
from helpers import POWER

from wm_gym.evaluation import Agent, GradingWarning, benchmark, describe, simulate, tabulate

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
    runs = simulate(agent, runs=RUNS, horizon=STEPS, **QUIET | keywords)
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
def test_a_copy_has_a_memory_of_its_own_wherever_that_is_kept(name):
    expected = plain_loop(fresh(MAKERS[name]))
    agent = fresh(MAKERS[name])()
    np.testing.assert_allclose(graded(agent), expected)
    np.testing.assert_allclose(plain_loop(lambda: agent)[0], expected[0])  # the user's is untouched


@pytest.mark.parametrize("name", MAKERS)
@pytest.mark.parametrize("wrap", [None, lambda env: gym.wrappers.TransformAction(env, int, None)])
def test_a_factory_gives_the_plain_loop_even_if_it_resets_what_its_agents_share(name, wrap):
    factory = fresh(MAKERS[name])
    np.testing.assert_allclose(graded(Agent(factory=factory), wrap=wrap), plain_loop(factory))


def test_fresh_agents_run_side_by_side_only_if_they_share_nothing():
    memories = [describe(Agent(factory=f)).facts["memory"] for f in (in_a_cycle, fresh(InItsClass))]
    assert ["one run at a time" in memory.value for memory in memories] == [False, True]
    assert all(memory.stated for memory in memories)


def with_a_generator():
    plan = (k % 4 for k in itertools.count())
    return lambda observation: next(plan)


def test_a_memory_that_cannot_be_copied_is_refused_until_it_has_a_factory():
    with pytest.raises(ValueError, match=r"memory in a generator.*factory="):
        graded(with_a_generator())
    with tempfile.TemporaryFile() as marks, pytest.raises(ValueError, match="factory="):
        graded(lambda observation: marks.write(b".") and marks.tell() % 4)
    np.testing.assert_allclose(
        graded(Agent(factory=with_a_generator)), plain_loop(with_a_generator)
    )


def test_what_cannot_be_copied_is_shared_whole_and_named():
    inbox = queue.Queue()
    with pytest.warns(GradingWarning, match=r"holds a Queue.*factory="):
        runs = graded(lambda observation: inbox.put(observation) or 5)
    np.testing.assert_allclose(runs, plain_loop(lambda: lambda observation: 5))
    assert inbox.qsize() >= RUNS * STEPS


def test_a_memory_that_is_out_of_sight_is_warned_of(monkeypatch):
    monkeypatch.setattr(sys, "steps_seen", 0, raising=False)

    def act(observation):
        sys.steps_seen += 1
        return sys.steps_seen % 7

    with pytest.warns(GradingWarning, match=r"runs are not independent.*factory="):
        graded(act)
    agent = in_a_cycle()
    with pytest.warns(GradingWarning, match="one agent again and again"):
        graded(Agent(factory=lambda: agent))


def test_the_variables_are_put_back_after_an_error():
    def failing(observation):
        QUEUES.append(1)
        raise KeyError(len(QUEUES))

    mine = QUEUES
    with pytest.raises(KeyError):
        graded(failing)
    assert QUEUES is mine and not QUEUES


def test_data_that_only_an_unused_method_names_is_not_copied():
    class Heavy:
        def __reduce__(self):
            raise AssertionError

    data = Heavy()

    class Mine:
        def fit(self):
            return data

        def __call__(self, observation):
            return 5

    assert not describe(Mine()).notes


def test_a_table_that_never_changes_is_shared_and_a_late_change_is_warned_of():
    class Config:
        def __getattr__(self, name):  # so a copy of it can't be loaded
            return self.values[name]

    class Mine:
        table, config = np.arange(21) % 8, Config()

        def __init__(self):
            self.calls = 0

        def __call__(self, observation):
            self.calls += 1
            tables.append(id(self.table))
            if self.calls > self.config.rare:
                self.table[0] += 1
            return int(self.table[observation[1]])

    tables, Mine.config.values = [], {"rare": 10**9}
    np.testing.assert_allclose(graded(Mine()), plain_loop(Mine))
    assert set(tables) == {id(Mine.table)}
    Mine.config.values["rare"] = 250
    with pytest.warns(GradingWarning, match=r"share table, which changed.*factory="):
        simulate(Mine(), runs=2, horizon=251, **QUIET)


def test_what_wrappers_or_a_cached_function_set_reaches_the_agent():
    class Noting(gym.Wrapper):
        def reset(self, **options):
            notes["busy"] = 0
            return self.env.reset(**options)

        def step(self, action):
            result = self.env.step(action)
            notes["busy"] = int(result[0][1] > 0)
            return result

    @functools.cache
    def set_up():
        actions.extend([7, 2])

    notes, actions = {"busy": -1}, []
    expected = plain_loop(lambda: lambda observation: 2 if observation[1] else 7)
    with pytest.warns(GradingWarning, match="share notes"):
        runs = graded(lambda observation: 2 if notes["busy"] else 7, wrap=Noting)
    np.testing.assert_allclose(runs, expected)
    np.testing.assert_allclose(graded(lambda o: set_up() or actions[int(o[1] > 0)]), expected)


class Seeded:
    def seed(self, seed):
        self.rng = np.random.default_rng(seed)

    def __call__(self, observation):
        return int(self.rng.integers(8))


def test_a_fresh_agent_is_seeded_by_its_run():
    first, again, other = (
        simulate(Agent(factory=Seeded), runs=runs, horizon=50, seed=seed).evidence
        for runs, seed in ((20, 0), (5, 0), (5, 1))
    )
    assert len(set(first)) == 20 and first[:5].tolist() == again.tolist() != other.tolist()


def test_an_agent_with_a_factory_goes_wherever_a_policy_does():
    agent = Agent(factory=WithSentinels, n_queue=5)
    (row,) = benchmark(agent, mtbfa=20, runs=3, quiet_runs=2, horizon=20)
    assert row["policy"] == "WithSentinels" and "n_queue=5" in row["plant"]
    with pytest.raises(ValueError, match="answers differently twice"):
        tabulate(agent)
    assert tabulate(Agent(factory=lambda: lambda observation: 3)).probabilities[0, 1] == 0.95


def test_a_record_can_travel_to_another_process():
    record = cloudpickle.loads(cloudpickle.dumps(describe(InItsClass())))
    first, second = record.policy.make(0), record.policy.make(1)
    assert [first(None), first(None), second(None)] == [1, 2, 1]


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


@pytest.mark.parametrize(
    "agent", [Agent(factory=in_a_cycle, n_nodes=3), Agent(in_a_cycle(), n_nodes=3)]
)
def test_each_node_of_a_network_has_its_own_memory(agent):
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
        graded(Agent(factory=fresh(InItsClass), n_nodes=3))


class Late:
    """Its memory shows only after the trial's end."""

    def reset(self):
        self.calls = 0
        return self

    def __call__(self, observation):
        self.calls += 1
        return 7 if self.calls > 9000 else 1


def test_a_memory_that_shows_late_is_kept_apart_too():
    def evidence(agent, **keywords):
        return simulate(agent, runs=2, horizon=9010, **QUIET, **keywords).evidence

    expected = evidence(Agent(factory=lambda: Late().reset()))
    assert expected[0] == pytest.approx(expected[1]) and expected[0] > 0
    np.testing.assert_allclose(evidence(Agent(factory=Late().reset)), expected)
    np.testing.assert_allclose(evidence(Late().reset(), n_nodes=2), expected)
    with pytest.raises(ValueError, match="each need their own"):
        evidence(Agent(factory=Late().reset), n_nodes=2)
