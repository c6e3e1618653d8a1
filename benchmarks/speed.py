"""Speed beside peers: python benchmarks/speed.py [GROUP ...] [--repeats N] [--save]

The peers come with the extras `peers` and `train`; a group whose peer is missing is skipped.
Everything runs on one thread, except the rows that say otherwise. `--save` writes results/speed.md.
"""

import argparse
import collections
import compileall
import csv
import functools
import itertools
import os
import tempfile
import time
import tracemalloc
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import direct_scan
import gymnasium as gym
import numpy as np
import scale
import scipy
from cells import ratio_line, save_table
from timing import Job, Result, paired, python, ratio, seconds, summary

import wm_gym
from wm_gym import logs
from wm_gym.detectors import DetectorStream
from wm_gym.evaluation import simulate

POWER = "WatermarkPower-v0"
RANKED = "WatermarkPowerRanked-v1"
VARIED = "WatermarkPowerVaried-v1"
EPISODE = 2000  # our jobs cover whole episodes, since the exact GLR slows as its history grows


def single(env_id: str, steps: int) -> Job:
    """Random actions in a single environment."""
    env: Any = gym.make(env_id)
    env.reset(seed=0)
    env.action_space.seed(0)
    drawn = (env.action_space.sample() for _ in range(steps))
    actions = [action if action.ndim else int(action) for action in drawn]

    def job() -> None:
        for action in actions:
            result = env.step(action)
            if result[2] or result[3]:
                env.reset()

    return job


def batched(envs: Any, size: int, n_actions: int, steps: int) -> Job:
    """Random actions in a vector environment of any library."""
    envs.reset()
    actions = np.random.default_rng(0).integers(n_actions, size=(50, size))
    rows = list(actions) * (steps // 50)  # few enough to stay in the cache, as fresh actions are

    def job() -> None:
        for row in rows:
            envs.step(row)

    return job


def ours(size: int = 1024, **keywords: Any) -> Job:
    """An episode of our vector environment."""
    return batched(gym.make_vec(POWER, size, **keywords), size, 8, EPISODE)


def gymnasium_rows(repeats: int) -> Iterator[Result]:
    """Against Gymnasium's own environments."""
    lake = single("FrozenLake-v1", 20_000)
    for name, env_id in (("all defaults", POWER), ("continuous", "WatermarkPowerContinuous-v0")):
        yield ratio(
            f"FrozenLake / ours, {name}", lake, single(env_id, 20_000), (20_000,) * 2, repeats
        )
    for size, detector in ((1024, "glr"), (1024, "watermark"), (16_384, "watermark")):
        yield ratio(
            f"Vector CartPole / ours{_with(detector)}, {size:,} envs",
            batched(gym.make_vec("CartPole-v1", size), size, 2, 1000),
            ours(size, detector=detector),
            (size * 1000, size * EPISODE),
            repeats,
        )


def _with(detector: str) -> str:
    return ", all defaults" if detector == "glr" else f" with `{detector}`"


def countdown_rows(repeats: int) -> Iterator[Result]:
    """The ranked node against CartPole, and its designs against the robust one."""
    yield ratio(
        "Vector CartPole / the ranked node, 1,024 envs",
        batched(gym.make_vec("CartPole-v1", 1024), 1024, 2, 1000),
        batched(gym.make_vec(RANKED, 1024), 1024, 8, EPISODE),
        (1024 * 1000, 1024 * EPISODE),
        repeats,
    )
    yield ratio(
        "The ranked node / its v0, with no shaping or thermometer, 1,024 envs",
        batched(gym.make_vec(RANKED, 1024), 1024, 8, EPISODE),
        batched(gym.make_vec("WatermarkPowerRanked-v0", 1024), 1024, 8, EPISODE),
        (1024 * EPISODE, 1024 * EPISODE),
        repeats,
    )
    yield ratio(
        "The ranked node / the varied node, 1,024 envs",
        batched(gym.make_vec(RANKED, 1024), 1024, 8, EPISODE),
        batched(gym.make_vec(VARIED, 1024), 1024, 8, EPISODE),
        (1024 * EPISODE, 1024 * EPISODE),
        repeats,
    )

    def design(*options: str) -> float:
        return seconds(lambda: python(f"from wm_gym.cli import main; main({['design', *options]})"))

    design("--countdown", "--set", "n_queue=2")  # which fills the cache of compiled code
    robust = design("--loss", "0.1", "--robust")
    for goal in ("--countdown", "--best-bets"):
        name = f"The command `design --robust` / `design {goal}`, on the ranked node"
        yield paired(name, [(robust, design(goal, "--env", RANKED))])


def history_rows(repeats: int) -> Iterator[Result]:
    """The exact GLR against itself, over 2,000 steps around each length of 10 honest streams."""
    times = np.zeros((repeats, 2))
    for repeat, seed in itertools.product(range(repeats), range(10)):
        rng = np.random.default_rng([repeat, seed])
        actions = rng.integers(2, size=41_000)
        states = np.append(0, 21 * (rng.random(41_000) < 0.2 + 0.6 * actions))
        moves = np.array([states[:-1], actions, states[1:]])
        stream = DetectorStream(wm_gym.SensingNode(), threshold=np.inf)
        stream.scan(*moves)  # so that no timed piece has to allocate
        stream.reset()
        pieces = np.split(moves, [1000, 3000, 39_000], axis=1)
        spent = [seconds(functools.partial(stream.scan, *piece)) for piece in pieces]
        times[repeat] += spent[3], spent[1]
    name = "The exact `glr` value's step, at a history of 40,000 / at 2,000"
    yield paired(name, (times / 20_000).tolist())


def network_rows(repeats: int) -> Iterator[Result]:
    """A network against a small one, per node. The radio keeps its 5 channels for 8 nodes."""

    def made(nodes: int) -> Any:
        return gym.make("WatermarkNetwork-v0", n_nodes=nodes, channels=nodes * 5 // 8)

    def runs(nodes: int) -> Job:
        shape: Any = {"n_nodes": nodes, "channels": nodes * 5 // 8, "threshold": np.inf}
        table = np.full((2 * 21 * 3 * (nodes + 1), 2), [0.9, 0.1])
        table[: 2 * 3 * (nodes + 1)] = 0.2, 0.8  # a row for each observation, as a trained one has
        policy = wm_gym.Policy(table)
        shape["env"] = "WatermarkNetwork-v0"
        return lambda: simulate(policy, runs=8000 // nodes, horizon=2000, threads=1, **shape)

    def episode(nodes: int) -> Job:
        env, actions = made(nodes), np.random.default_rng(0).integers(8, size=(50, nodes))
        env.reset(seed=0)
        return lambda: [env.step(actions[t % 50])[1] for t in range(EPISODE)]

    name = "A node's step in {}, at 1,000 nodes / at 8"
    yield ratio(name.format("`simulate`"), runs(1000), runs(8), (8000 * 2000,) * 2, repeats)
    steps = 1000 * EPISODE, 8 * EPISODE
    yield ratio(name.format("the environment"), episode(1000), episode(8), steps, repeats)
    big, small = (peak_mib(runs(nodes)) * 1024 / nodes for nodes in (1000, 8))
    detail = f"{big:.1f} KiB / {small:.1f} KiB"
    yield summary("A node's memory in `simulate`, at 1,000 nodes / at 8", detail, [big / small])


def peak_mib(job: Job) -> float:
    """The most that Python and NumPy allocate."""
    tracemalloc.start()
    job()
    size = tracemalloc.get_traced_memory()[1] / 2**20
    tracemalloc.stop()
    return size


def frame_rows(repeats: int) -> Iterator[Result]:
    """Against Minigrid, whose frame has a fifth of our pixels. Each frame follows a step."""

    def frames(env_id: str) -> Callable[[], float]:
        env = gym.make(env_id, render_mode="rgb_array")
        env.reset(seed=0)
        env.action_space.seed(0)

        def per_frame() -> float:
            spent = 0.0
            for _ in range(500):
                if any(env.step(env.action_space.sample())[2:4]):
                    env.reset()
                spent += seconds(env.render)
            return spent / 500

        per_frame()
        return per_frame

    peer, own = frames("minigrid:MiniGrid-Empty-8x8-v0"), frames(POWER)
    name = "An `rgb_array` frame: Minigrid's `Empty-8x8` / ours"
    yield paired(name, [(peer(), own()) for _ in range(repeats)])


def envpool_rows(repeats: int) -> Iterator[Result]:
    """Against EnvPool, on one thread."""
    import envpool

    pool = envpool.make("FrozenLake-v1", env_type="gymnasium", num_envs=1024, num_threads=1)
    peer, steps = batched(pool, 1024, 4, 100), (1024 * 100, 1024 * EPISODE)
    name = "EnvPool's FrozenLake / ours with {}, 1,024 envs"
    yield ratio(name.format("`watermark`"), peer, ours(detector="watermark"), steps, repeats)
    yield ratio(name.format("`glr` alarms"), peer, ours(report_statistic=False), steps, repeats)


def sb3_rows(repeats: int) -> Iterator[Result]:
    """Against SB3's own vector environment, and the environment's share of training."""
    from stable_baselines3.common.env_util import make_vec_env

    from wm_gym.training import WatermarkVecEnv, train
    from wm_gym.training.vec_env import BaseVecEnv

    yield ratio(
        "SB3's `make_vec_env` of FrozenLake / our `VecEnv`, 64 envs",
        batched(make_vec_env("FrozenLake-v1", 64), 64, 4, 300),
        batched(WatermarkVecEnv(POWER, 64), 64, 8, EPISODE),
        (64 * 300, 64 * EPISODE),
        repeats,
    )
    spent, step_wait = [], BaseVecEnv.step_wait

    def timed(envs: BaseVecEnv) -> Any:
        start = time.perf_counter()
        result = step_wait(envs)
        spent.append(time.perf_counter() - start)
        return result

    BaseVecEnv.step_wait = timed  # type: ignore[assignment, method-assign]
    with tempfile.TemporaryDirectory() as folder:
        total = seconds(lambda: train(folder))
    BaseVecEnv.step_wait = step_wait  # type: ignore[method-assign]
    assert spent, "train does not step a BaseVecEnv"
    detail = f"{sum(spent):.1f} s / {total:.1f} s"
    yield summary("The environment's share of `train`", detail, [sum(spent) / total])


def focus_rows(repeats: int) -> Iterator[Result]:
    """Against changepoint-online, on a stream with a change. Both restart after each alarm."""
    from changepoint_online import Bernoulli, Focus

    chance = np.where(np.arange(20_000) < 15_000, 0.3, 0.4)
    outcomes = (np.random.default_rng(0).random(20_000) < chance).astype(int)
    coin, zeros = wm_gym.FiniteMDP([[[0.7, 0.3]]] * 2, [[0.0]] * 2), np.zeros_like(outcomes)

    def peer() -> list[int]:
        alarms, focus = [], Focus(Bernoulli(p=0.3))
        for t, outcome in enumerate(outcomes.tolist()):
            focus.update(outcome)
            if focus.statistic() > 15:
                alarms.append(t)
                focus = Focus(Bernoulli(p=0.3))
        return alarms

    def glr() -> list[int]:
        stream = DetectorStream(coin, min_samples=1, report_statistic=False)
        return np.flatnonzero(stream.scan(zeros, zeros, outcomes).alarms).tolist()

    assert glr() == peer() != [], "the alarm times differ"
    yield ratio("`Focus` / our GLR, same alarm times", peer, glr, (20_000, 20_000), repeats)


def thread_rows(repeats: int) -> Iterator[Result]:
    """The vector environment and the runner against themselves."""
    for detector in ("glr", "watermark"):
        one, two = (ours(16_384, detector=detector, threads=threads) for threads in (1, 2))
        name = f"16,384 envs{_with(detector)}, on 1 thread / on 2"
        yield ratio(name, one, two, (16_384 * EPISODE,) * 2, 3 if detector == "glr" else repeats)

    def job(threads: int) -> Any:
        return simulate("threshold:3,beta=0.05", attacker=None, runs=3000, threads=threads).steps

    steps = job(2).sum()
    name = "Monte Carlo on 1 thread / on 2"
    yield ratio(name, lambda: job(1), lambda: job(2), (steps, steps), repeats)


def start_rows(repeats: int) -> Iterator[Result]:
    """From a new process to its first step."""

    def first_step(env_id: str, **options: Any) -> Job:
        code = f"import gymnasium as gym; env = gym.make({env_id!r}); env.reset(); env.step(0)"
        return lambda: python(f"{code}; import os; os._exit(0)", **options)  # with no teardown

    compileall.compile_dir(Path(wm_gym.__file__).parent, quiet=1)  # as an install does

    warm, lake = first_step(f"wm_gym:{POWER}"), first_step("FrozenLake-v1")
    yield ratio("First step, warm cache: ours / FrozenLake", warm, lake, (1, 1), repeats)
    with tempfile.TemporaryDirectory() as empty:
        cold = first_step(f"wm_gym:{POWER}", env=os.environ | {"NUMBA_CACHE_DIR": empty})
        yield summary("Seconds to the first step, cold cache", "", [seconds(cold)])


def log_rows(repeats: int) -> Iterator[Result]:
    """Monitoring a log of a million rows, against parsing it with the same parser."""
    rng, size = np.random.default_rng(0), 10**6
    stamps = np.datetime64("2024-01-01T00:00:00") + np.arange(size)
    pumps = rng.integers(2, size=size)
    levels = scipy.signal.lfilter([0, 1], [1, -0.9], pumps + rng.normal(0, 0.3, size))
    columns = stamps.astype(str).tolist(), levels.tolist(), pumps.tolist()
    lines = ["time,level,pump\n", *map("{},{:.2f},{}\n".format, *columns)]
    with tempfile.TemporaryDirectory() as folder:
        short, long = Path(folder, "short.csv"), Path(folder, "long.csv")
        short.write_text("".join(lines[: size // 10]))
        long.write_text("".join(lines))
        del lines, columns
        model = logs.fit(short, "level:pump")

        def parse() -> None:
            with long.open(newline="") as file:
                collections.deque(csv.reader(file), maxlen=0)

        name = "`monitor` on 1,000,000 rows / `csv.reader` alone"
        yield ratio(name, lambda: logs.monitor(long, model), parse, (size, size), repeats)
        big, small = (peak_mib(functools.partial(logs.monitor, p, model)) for p in (long, short))
    name, detail = (
        "Memory, `monitor` on 1,000,000 rows / 100,000",
        f"{big:.1f} MiB / {small:.1f} MiB",
    )
    yield summary(name, detail, [big / small])


GROUPS = {
    "gymnasium": gymnasium_rows,
    "countdown": countdown_rows,
    "history": history_rows,
    "frames": frame_rows,
    "network": network_rows,
    "envpool": envpool_rows,
    "sb3": sb3_rows,
    "focus": focus_rows,
    "threads": thread_rows,
    "scan": direct_scan.rows,
    "start": start_rows,
    "logs": log_rows,
    "scale": scale.rows,
}


def main() -> None:
    """Measure, and print a Markdown table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", nargs="*", metavar="GROUP", help=", ".join(GROUPS))
    parser.add_argument("--repeats", type=int, default=9)
    parser.add_argument("--save", action="store_true")
    options = parser.parse_args()
    if not set(options.groups) <= set(GROUPS) or (options.save and options.groups):
        parser.error(f"the groups are {', '.join(GROUPS)}, and --save needs them all")
    lines = []
    for group in options.groups or GROUPS:
        try:
            for row in GROUPS[group](options.repeats):
                lines.append(ratio_line(row))
                print(lines[-1], flush=True)
        except ImportError as error:
            if options.save:
                raise
            print(f"skipped {group}: {error}")
    if options.save:
        save_table("speed", lines)


if __name__ == "__main__":
    main()
