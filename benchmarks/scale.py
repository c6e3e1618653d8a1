"""Time and memory at ten times the usual size, each job in a process of its own."""

import json
from collections.abc import Iterator

from timing import Result, python, summary

SETUP = """
import json, time, tracemalloc
import gymnasium as gym, numpy as np, wm_gym
from wm_gym.detectors import DetectorStream
from wm_gym.evaluation import rank
from wm_gym.evaluation.tasks.finite import _least_overhead
from wm_gym.theory import attacked_cost, design_best_bets, design_countdown

def envs(count=1024, steps=2000, **keywords):
    made = gym.make_vec("WatermarkPower-v0", count, max_episode_steps=steps, **keywords)
    made.reset(seed=0)
    actions = np.random.default_rng(0).integers(4, size=(50, count))
    for t in range(steps):
        made.step(actions[t % 50])

def ring(n):
    kernel, rng = np.zeros((n, 3, n)), np.random.default_rng(0)
    for x in range(n):
        kernel[x][:, (x + np.arange(-2, 3)) % n] = rng.dirichlet([3] * 5, 3)
    return wm_gym.FiniteMDP(kernel, rng.random((n, 3)))

def stream(blocks, detector):
    made = DetectorStream(wm_gym.SensingNode(), detector, report_statistic=False)
    rng, zeros, mixes = np.random.default_rng(0), np.zeros(10_000, int), np.full((10_000, 2), 0.5)
    for _ in range(blocks):
        actions = rng.integers(2, size=10_000)
        made.scan(zeros, actions, 21 * (rng.random(10_000) < 0.2 + 0.6 * actions), mixes)

def measure(job):
    start = time.perf_counter()
    job()
    elapsed = time.perf_counter() - start
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return elapsed, peak
"""
ALARMS = "report_statistic=False, attacker=None"
# The job at size N, and the usual N.
JOBS = {
    "queue 200 / 20": (f"envs(n_queue=N, {ALARMS})", 20),
    "`rank` with its optimum, queue 200 / 20": (
        "_least_overhead.cache_clear(); rank('threshold:3,beta=0.05', n_queue=N)",
        20,
    ),
    "`design_countdown`, queue 200 / 20": ("design_countdown(wm_gym.SensingNode(N))", 20),
    "`design_best_bets`, queue 200 / 20": ("design_best_bets(wm_gym.SensingNode(N))", 20),
    "10,240 envs / 1,024": (f"envs(N, {ALARMS})", 1024),
    "episodes of 20,000 / 2,000": (f"envs(256, N, {ALARMS})", 2000),
    "1,000 states / 100": (f"envs(mdp=ring(N), detector='glr-full,window=100', {ALARMS})", 100),
    "`watermark` stream of 5,000,000 / 500,000": ("stream(N, 'watermark')", 50),
    "windowed `glr` stream of 5,000,000 / 500,000": ("stream(N, 'glr,window=500')", 50),
}
REFUSALS = {
    "`n_queue=10**9`": "gym.make('WatermarkPower-v0', n_queue=10**9)",
    "`n_nodes=10**9`": "gym.make('WatermarkNetwork-v0', n_nodes=10**9)",
    "a countdown's chain from 100,000": "rank('optimal', threshold=100_000)",
    "a joint chain of 1,000 states": "attacked_cost(mdp, table, wm_gym.attacks.Spoof())",
}


def rows(repeats: int) -> Iterator[Result]:
    """One run of each job; its memory is the peak of what Python and NumPy allocate."""
    for name, (job, size) in JOBS.items():
        code = f"{SETUP}\ndef job(N): {job}\njob({size})\n"
        code += f"print(json.dumps([measure(lambda: job(N)) for N in ({size}, {10 * size})]))"
        (time, memory), (big_time, big_memory) = json.loads(python(code))
        yield summary(f"Time, {name}", f"{big_time:.2f} s / {time:.2f} s", [big_time / time])
        detail = f"{big_memory / 2**20:.1f} MiB / {memory / 2**20:.1f} MiB"
        yield summary(f"Memory, {name}", detail, [big_memory / memory])
    for name, call in REFUSALS.items():
        code = f"{SETUP}\nmdp, table = ring(1000), np.eye(3)[[0] * 1000]\n"
        code += "start = time.perf_counter()\n"
        code += f"try: {call}\nexcept ValueError: print(time.perf_counter() - start)"
        yield summary(f"Seconds to refuse {name}", "", [float(python(code))])
