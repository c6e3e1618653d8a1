"""A vector environment gives the same on any number of threads."""

import copy
import multiprocessing
import pickle
import threading

import gymnasium as gym
import numpy as np
import pytest
from helpers import CONTINUOUS, POWER

from wm_gym.engine.threads import share


def trace(envs, steps, fresh=True):
    if fresh:
        envs.reset(seed=3)
    envs.action_space.seed(0)
    rows = []
    for _ in range(steps):
        *arrays, infos = envs.step(envs.action_space.sample())
        keys = ("cusum", "alarms", "true_state", "under_attack", "evidence")
        rows.append(np.column_stack([*arrays, *(infos[key] for key in keys)]))
    return np.array(rows)


BUSY = {"attack_start": 20, "max_episode_steps": 130, "threshold": 9, "attacker": "replay"}


@pytest.mark.parametrize(
    ("env_id", "keywords"),
    [
        (POWER, {"on_alarm": "terminate"}),
        (CONTINUOUS, {"autoreset_mode": "SameStep", "observe_statistic": True}),
        (
            POWER,
            {
                "detector": "watermark+glr",
                "report_statistic": False,
                "attacker": ["replay", "bias"],
            },
        ),
    ],
)
def test_threads_change_nothing(env_id, keywords):
    one, *others = (
        trace(gym.make_vec(env_id, 1001, threads=threads, **BUSY | keywords), 150)
        for threads in (1, 2, 5)
    )
    assert one[..., -4].any() and one[..., -2].any()
    for other in others:
        np.testing.assert_array_equal(one, other)


def test_a_copy_and_a_change_on_threads():
    one, two = (gym.make_vec(POWER, 5, threads=threads, **BUSY) for threads in (1, 64))
    for envs in (one, two):
        trace(envs, 50)
        envs.set_attr("attacker", ["freeze", "replay", "freeze", "freeze", "replay"])
    copies = [two, copy.deepcopy(two), pickle.loads(pickle.dumps(two))]
    expected = trace(one, 170, fresh=False)
    for each in copies:
        np.testing.assert_array_equal(trace(each, 170, fresh=False), expected)


def carry_on(envs, results):
    results.put((trace(envs, 30, fresh=False), threading.active_count()))


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="no fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_worker_has_threads_of_its_own():
    envs, fork = gym.make_vec(POWER, 64, threads=2, **BUSY), multiprocessing.get_context("fork")
    trace(envs, 30)
    child = fork.Process(target=carry_on, args=(envs, results := fork.Queue()), daemon=True)
    child.start()
    found, threads = results.get(timeout=60)
    child.join()
    np.testing.assert_array_equal(found, trace(envs, 30, fresh=False))
    assert threads == 2


def test_python_stages_warn_that_threads_do_nothing():
    class Echo:
        def forge(self, intercept):
            return intercept.state

    with pytest.warns(UserWarning, match="threads has no effect"):
        trace(gym.make_vec(POWER, 4, threads=2, attacker=Echo()), 1)
    with pytest.raises(ValueError, match="threads must be an integer from 1"):
        gym.make_vec(POWER, 4, threads=0)


def test_workers_really_run_side_by_side_and_errors_come_back():
    meeting = threading.Barrier(3, timeout=30)
    assert sorted(share([meeting.wait] * 3, [()] * 3)) == [0, 1, 2]
    with pytest.raises(ZeroDivisionError):
        share([divmod] * 2, [(1, 1), (1, 0), (2, 1)])
