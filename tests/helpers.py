"""Independent computations and small tools that the tests share."""

import collections
import datetime
import importlib.util
import json
import math
import os
import random
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

from wm_gym import FiniteMDP
from wm_gym._defaults import CELLS
from wm_gym.cli import main
from wm_gym.evaluation import Agent
from wm_gym.evaluation.running.grid_chains import Chains
from wm_gym.evaluation.running.guarded_runs import Tally
from wm_gym.theory.worst_attacker import responses

HAS_TORCH = importlib.util.find_spec("torch") is not None
ROOT = Path(__file__).parent.parent
POWER = "WatermarkPower-v0"
CONTINUOUS = "WatermarkPowerContinuous-v0"
PAPER = "threshold:3,beta=0.05"
CLUSTER = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}


def random_mdp(seed, n=5, m=3, sparse=False):
    """A random plant. If sparse, some states can't follow others, under any action."""
    rng = np.random.default_rng(seed)
    kernel = rng.dirichlet(np.ones(n), (n, m)) + 0.02
    if sparse:
        ring = np.roll(np.eye(n, dtype=bool), 1, axis=1) | np.eye(n, dtype=bool)
        kernel *= ((rng.random((n, n)) < 0.4) | ring)[:, None, :]
    return FiniteMDP(kernel / kernel.sum(axis=2, keepdims=True), rng.normal(size=(n, m)))


def random_table(seed, mdp):
    return np.random.default_rng(seed + 1000).dirichlet(np.ones(mdp.n_actions), mdp.n_states)


def sensor_law(p0=0.2, p1=0.8):
    return np.array([[[1 - p0, p0], [1 - p1, p1]]] * 2)


def brute_glr(moves, law, min_samples, window=None):
    """The paper's statistic, straight from its definition."""
    if any(law[move] == 0 for move in moves[-(window or len(moves)) :]):
        return math.inf
    cells, contexts, best = collections.Counter(), collections.Counter(), 0.0
    for length, move in enumerate(moves[::-1][:window], start=1):
        cells[move] += 1
        contexts[move[:2]] += 1
        if length >= min_samples:
            s = sum(c * math.log(c / contexts[k[:2]] / law[k]) for k, c in cells.items())
            best = max(best, s)
    return best


def paper_action(observation):
    """The paper's watermarked threshold policy, as a discrete action."""
    return 2 + int(observation[1] <= 3)


ASKED = Agent(factory=lambda: paper_action, env=POWER)  # at each step, and never read off


def rollout(env, steps, seed=0, act=paper_action):
    """The observations from the reset on, and each step's reward and info."""
    observation, _ = env.reset(seed=seed)
    observations, rewards, infos = [observation], [], []
    for _ in range(steps):
        observation, reward, terminated, truncated, info = env.step(act(observation))
        observations.append(observation)
        rewards.append(reward)
        infos.append(info)
        if terminated or truncated:
            break
    return np.array(observations), np.array(rewards), {k: column(infos, k) for k in infos[0]}


def column(dicts, key):
    return np.array([each[key] for each in dicts])


def agrees(estimate, truth, truth_error=0.0):
    """Whether `truth` is within four standard errors of an estimate."""
    error = math.hypot((estimate.high - estimate.low) / 3.92, truth_error)
    return abs(estimate.value - truth) <= 4 * error


def make_grades_quick(patch):
    """Coarse grids and small samples, for tests that do not rest on a grade's precision."""
    chains_of = Chains.of

    def coarse_chains(table, task, mtbfa, cells=CELLS):
        return chains_of(table, task, mtbfa, min(cells, 180))

    def coarse_responses(loop, threshold, cells):
        return responses(loop, threshold, min(cells, 180))

    def short_tally(guard, runs, horizon, seed):
        return Tally(guard, 2, horizon if horizon <= 1000 else 50, seed)

    patch.setattr(Chains, "of", coarse_chains)
    patch.setattr("wm_gym.attacks.stage.responses", coarse_responses)
    patch.setattr("wm_gym.evaluation.running.grid_chains._QUIET_HORIZON", 10_000)
    patch.setattr("wm_gym.evaluation.running.overhead._TABLE_SIZE", (256, 4000))
    patch.setattr("wm_gym.evaluation.tasks.guarded.Tally", short_tally)
    patch.setattr("wm_gym.evaluation.running.worst_case._ROUGH_CELLS", 16)
    if HAS_TORCH:
        patch.setattr("wm_gym.training.grading._LONG_HORIZON", 500)
        patch.setattr("wm_gym.training.grading._FINAL_ATTACKS", 20)


def python(code, **options):
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


class Command:
    """Runs `wm-gym` in this process."""

    def __init__(self, capsys):
        self.capsys = capsys

    def __call__(self, *arguments, status=0):
        try:
            main([str(argument) for argument in arguments])
        except SystemExit as stop:
            code = stop.code
        out, err = self.capsys.readouterr()
        assert code == status, err
        self.out = out
        return err if status == 2 else out

    def json(self, *arguments):
        return json.loads(self(*arguments, "--json"), parse_constant=_not_json)


def _not_json(constant):
    raise AssertionError(f"{constant} is not JSON")


def tank_rows(count, seed=0, attack=()):
    """A header and hourly rows of a tank. During `attack`, the level ignores the pump."""
    rng, level, pump = np.random.default_rng(seed), 3.0, 0
    rows = [["time", "level", "pump", "flow"]]
    for t in range(count):
        pump = int(level < 2 or (pump and level < 4))
        stamp = datetime.datetime(2024, 1, 1) + datetime.timedelta(hours=t)
        rows.append([str(stamp), f"{level:.3f}", str(pump), f"{rng.normal(20, 3):.1f}"])
        level += rng.normal(0.6 * pump - 0.3, 0.1) if t not in attack else rng.normal(0, 0.3)
    return rows


def to_csv(rows, delimiter=",", end="\n"):
    return "".join(delimiter.join(map(str, row)) + end for row in rows).encode()


def die_once(value, marker):
    """A sweep's cell that ends its own process, the first time that it meets `marker`."""
    if marker is not None and not Path(marker).exists():
        Path(marker).write_text(str(os.getpid()))
        os._exit(1)
    return value**2


def linger(marker):
    """A sweep's cell that names its process, and takes long."""
    Path(marker).write_text(str(os.getpid()))
    time.sleep(100)


def assert_law(law, sources, targets):
    """Each simulated row is within 4.5 standard errors of the law's."""
    counts = np.zeros(law.shape)
    np.add.at(counts, (sources, targets), 1)
    expected = counts.sum(axis=1, keepdims=True) * law
    assert (abs(counts - expected) <= 4.5 * np.sqrt(expected) + 1).all()


class Room:
    """A linear plant with normal noise: `next = 2 + 0.8 * now + 1.5 * action`."""

    EDGES = np.arange(6, 22.5, 0.5)

    def __init__(self, seed=0):
        self.rng, self.reading = np.random.default_rng(seed), 14.0

    def run(self, step, count):
        """The readings and the actions."""
        rows = []
        for _ in range(count):
            rows.append((self.reading, action := step(self.reading)))
            self.reading = 2 + 0.8 * self.reading + 1.5 * action + self.rng.normal(0, 0.4)
        return np.array(rows).T

    @staticmethod
    def rule(reading):
        return int(reading < 14)

    @staticmethod
    def cost(reading, action):
        return (reading - 14) ** 2 + 0.1 * action


class Lag:
    """A plant for a guard: `x' = 0.8 x + action + noise`, with a dead time and a controller."""

    def __init__(self, guard, dead_time=0, noise=0.4, seed=0):
        self.guard, self.noise, self.rng = guard, noise, random.Random(f"plant {seed}")
        self.level, self.pipe, self.readings = 0.0, [0.0] * dead_time, []

    def step(self, forge=lambda true: true, **options):
        self.readings.append(self.level)
        report = forge(self.level)
        wanted = -0.1 * (report if isinstance(report, float) and abs(report) < 1e6 else 0)
        self.pipe.append(action := self.guard.step(report, wanted, **options))
        self.level = 0.8 * self.level + self.pipe.pop(0) + self.rng.gauss(0, self.noise)
        return action

    def run(self, steps, forge=lambda true: true, **options):
        for _ in range(steps):
            self.step(forge, **options)
        return self

    def arm(self):
        for _ in range(100):
            if self.run(100).guard.protected:
                return self
        raise AssertionError(self.guard.report())

    def until_alarm(self, forge=lambda true: true, **options):
        """The steps, up to and including the alarm."""
        self.guard.acknowledge()
        for count in range(1, 5000):
            self.step(forge, **options)
            if self.guard.alarm:
                return count
        raise AssertionError("no alarm")
