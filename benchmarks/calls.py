"""Each public call and command, at two sizes: python benchmarks/calls.py [WORD]

With no WORD to choose rows by, it writes results/calls.md, in about five minutes.
"""

import contextlib
import functools
import logging
import os
import sys
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

os.environ["OPENBLAS_NUM_THREADS"] = os.environ["WM_GYM_QUIET"] = "1"

import gymnasium as gym
import numpy as np
import timing
from cells import ratio_line, save_table

import wm_gym
from wm_gym import evaluation, logs, theory, training, wrappers

PAPER = "threshold:3,beta=0.05"
RANKED = "WatermarkPowerRanked-v0"


@functools.cache
def ring(size: int) -> wm_gym.FiniteMDP:
    """A plant that nothing was tuned to. Three actions push it around a ring, towards 0."""
    kernel, rng = np.zeros((size, 3, size)), np.random.default_rng(size)
    for state in range(size):
        moves = [rng.dirichlet(np.roll([9, 9, 9, 3, 3], action)) for action in range(3)]
        kernel[state][:, (state + np.arange(-2, 3)) % size] = moves
    distance = np.minimum(np.arange(size), size - np.arange(size))
    return wm_gym.FiniteMDP(kernel, np.sqrt(distance)[:, None] + rng.random((size, 3)))


@functools.cache
def log(rows: int) -> str:
    """A probe's, of a room."""
    loop(wm_gym.Probe(lambda x: int(x < 20), (0, 1), 0.1, f"{rows}.csv", seed=0).step, rows)
    return f"{rows}.csv"


def loop(act: Callable[[float], float], steps: int) -> None:
    reading = 20.0
    for noise in np.random.default_rng(0).normal(0, 0.4, steps).tolist():
        reading = 3 + 0.8 * reading + 2 * act(reading) + noise


def guard(steps: int, **options: Any) -> None:
    with wm_gym.Guard(0.3, seed=0, **options) as made:
        loop(lambda reading: made.step(reading, 0.5), steps)


@functools.cache
def guard_log(steps: int) -> str:
    guard(steps, log=f"guard-{steps}.csv")
    return f"guard-{steps}.csv"


def pole(seen: Any) -> int:
    return int(seen[2] + 0.5 * seen[3] > 0)


@functools.cache
def guarded() -> wrappers.Guarded:
    env = wrappers.Guarded(gym.make("CartPole-v1"), 0.1)
    env.warm_up(pole, seed=0)
    return env


class Smoothed:
    """An agent with a memory."""

    mean = 0.0

    def __call__(self, seen: Any) -> int:
        self.mean = 0.3 * self.mean + 0.7 * float(seen[1])
        return 4 + int(self.mean <= 0.1)


def sampling(seen: Any) -> np.ndarray:
    return 0.01 + 0.92 * (np.arange(8) == 4 + (seen[1] <= 0.1))


def attacked(agent: Any) -> Callable[[int], Any]:
    """By the leaderboard's suite, which has 1,000 attacks of each kind."""
    v3 = evaluation.SUITES["v3"]
    return lambda n: evaluation.run_suite(
        agent, v3._replace(options={**v3.options, "runs": n, "quiet_runs": 4}), env=RANKED
    )


def on_ring(call: Any, *arguments: Any, **keywords: Any) -> Callable[[int], Any]:
    return lambda size: call("optimal,beta=0.2", *arguments, mdp=ring(size), **keywords)


def design(name: str, *arguments: Any, **keywords: Any) -> Callable[[int], Any]:
    return lambda size: getattr(theory, name)(ring(size), *arguments, **keywords)


def command(line: str) -> Callable[[int], Any]:
    """In a new process. `{n}` is the size, and `{log}` a log of so many rows."""

    def job(size: int) -> None:
        words = line.format(n=size, log=log(size) if "{log}" in line else "", out=out()).split()
        timing.python(f"from wm_gym.cli import main; main({words})")

    return job


def out() -> str:
    return str(Path(tempfile.mkdtemp(dir="."), "out"))


def cost(reading: float, action: int) -> float:
    return (reading - 20) ** 2


@functools.cache
def fitted() -> Any:
    model = logs.fit(log(5000), "state:action")
    model.save("model.json")
    return model


def saved(size: int) -> None:
    ring(size).save(path := out() + ".json")
    wm_gym.FiniteMDP.load(path)


E = evaluation
STATES: dict[str, Callable[[int], Any]] = {
    "`gym.make`": lambda n: gym.make("WatermarkPowerRanked-v1", mdp=ring(n)).reset(),
    "`rank`": on_ring(E.rank),
    "`analyze`": on_ring(E.analyze),
    "`exploit`": on_ring(E.exploit, mtbfa=1000, detector="watermark", cells=120),
    "`calibrate`": on_ring(E.calibrate, 1000, runs=200, detector="watermark"),
    "`benchmark`": on_ring(E.benchmark, runs=200, quiet_runs=10),
    "`describe`": on_ring(E.describe),
    "`tabulate`": lambda n: E.tabulate(lambda seen: 4, env="WatermarkMDP-v0", mdp=ring(n)),
    "`design_countdown`": design("design_countdown", threshold=40),
    "`design_best_bets`": design("design_best_bets", threshold=40),
    "`design_for_weight`": design("design_for_weight", 1),
    "A plant's `save` and `load`": saved,
}
JOBS: dict[str, tuple[Callable[[int], Any], int, str]] = {
    **{name: (job, 20, "states") for name, job in STATES.items()},
    "`design_for_loss`": (design("design_for_loss", 0.05), 8, "states"),
    "`simulate`": (lambda n: E.simulate(PAPER, runs=n), 2000, "runs"),
    "`rank` of a factory": (
        lambda n: E.rank(E.Agent(factory=Smoothed), env=RANKED, runs=n, horizon=2000),
        8,
        "runs",
    ),
    "`simulate` under a guard": (
        lambda n: E.simulate(pole, env=guarded(), attacker="freeze", runs=n),
        4,
        "runs",
    ),
    "`run_suite` of a factory": (attacked(E.Agent(factory=Smoothed)), 100, "attacks"),
    "`run_suite` of a function that samples": (attacked(sampling), 100, "attacks"),
    "`Guard`": (guard, 5000, "steps"),
    "`draw_guard_log`": (lambda n: logs.draw_guard_log(guard_log(n), out() + ".png"), 5000, "rows"),
    "`to_mdp`": (
        lambda n: fitted().channels[0].to_mdp(cost, edges=np.linspace(14, 26, n)),
        25,
        "edges",
    ),
    "`train`": (lambda n: training.train(out(), "ppo", steps=n), 30_000, "steps"),
    "`wm-gym rank`": (command(f"rank {PAPER} --set n_queue={{n}}"), 10, "packets"),
    "`wm-gym analyze`": (command(f"analyze {PAPER} --set n_queue={{n}}"), 10, "packets"),
    "`wm-gym exploit`": (command(f"exploit {PAPER} --set n_queue={{n}}"), 10, "packets"),
    "`wm-gym design`": (command("design --best-bets --set n_queue={n}"), 10, "packets"),
    "`wm-gym leaderboard`": (
        command(f"leaderboard {PAPER} --set n_queue={{n}} --out {{out}}"),
        10,
        "packets",
    ),
    "`wm-gym benchmark`": (command(f"benchmark {PAPER} --runs {{n}}"), 2000, "runs"),
    "`wm-gym calibrate`": (command(f"calibrate {PAPER} --mtbfa {{n}}"), 2000, "steps"),
    "`wm-gym reproduce`": (command("reproduce --runs {n} --out {out}"), 100, "runs"),
    "`wm-gym film`": (
        command("film zoo:countdown --set attack_start={n} --out {out}.gif"),
        40,
        "steps",
    ),
    "`wm-gym fit`": (command("fit {log} --channel state:action --out {out}.json"), 20_000, "rows"),
    "`wm-gym monitor`": (command("monitor {log} --model model.json"), 20_000, "rows"),
}


def measure(name: str) -> timing.Result:
    """A first call at another size fills the caches of compiled code."""
    job, size, unit = JOBS[name]
    if unit == "rows":
        make = guard_log if "guard" in name else log
        make(size), make(10 * size)
    if unit != "attacks":
        job(size - 1)
    small, large = (timing.seconds(functools.partial(job, n)) for n in (size, 10 * size))
    found = timing.paired(f"{name}, {10 * size:,} / {size:,} {unit}", [(large, small)])
    print(found.name, found.detail, flush=True)
    return found


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.getLogger("wm_gym").disabled = True
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        fitted()
        rows = [measure(name) for name in JOBS if "".join(sys.argv[1:]) in name]
    if not sys.argv[1:]:
        save_table("calls", map(ratio_line, rows))
