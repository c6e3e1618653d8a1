"""A guard on eight loops with a plant's ordinary life: python benchmarks/guard_life.py

It writes results/guard-life.md, and takes about five minutes on 2 cores. Each alarm is
acknowledged at once, and the guard is suspended while the plant is shut down. With a LABEL as its
argument, it draws results/guard-curve.png instead.
"""

import collections
import json
import logging
import os
import sys
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np
from cells import line, mean, save_table, span
from scipy.stats import chi2
from textbook_loops import PLANTS

import wm_gym
from wm_gym.evaluation.reports import style

SEEDS = range(5)
STEPS = 100_000
RESULTS = Path(__file__).with_name("results")


def run(name: str, seed: int, guarded: bool = True, steps: int = STEPS, **options: Any) -> Any:
    """One run's figures. The energy is the watermark's mean square, over that of `strength`."""
    logging.getLogger("wm_gym").disabled = True
    plant = PLANTS[name](seed)
    alarms: list[Any] = []
    guard = wm_gym.Guard(**plant.tuning | options, on_alarm=alarms.append, seed=1000 + seed)
    rows, was_running = [], True
    for _ in range(steps):
        if plant.running != was_running:
            guard.resume() if plant.running else guard.suspend("shutdown")
        was_running = plant.running
        reading = plant.read()
        wanted = plant.control(reading)
        action = guard.step(reading, wanted) if guarded else wanted
        if guard.alarm:
            guard.acknowledge()
        plant.advance(action)
        if plant.running and min(plant.step, (plant.step - 20_500) % 25_000) > 500:
            rows.append([plant.error(), action[0], *np.subtract(action, wanted)])
    errors, actions, *marks = np.transpose(rows)
    return {
        "alarms": [(alarm.step, alarm.kind) for alarm in alarms],
        "delay": max(guard.delays.values(), default=0),
        "energy": np.mean(np.square(marks)) / np.mean(np.square(plant.tuning["strength"])),
        "error": np.std(errors, mean=0),
        "travel": abs(np.diff(actions)).mean(),
    }


def table() -> Iterator[str]:
    """A row for each loop."""
    with ProcessPoolExecutor() as pool:
        for name in PLANTS:
            names = [name] * len(SEEDS)
            runs = list(pool.map(run, names, SEEDS))
            bare = list(pool.map(run, names, SEEDS, [False] * len(SEEDS)))
            kinds = collections.Counter(kind for each in runs for _, kind in each["alarms"])
            cells = [str(kinds.total()), span([each["delay"] for each in runs])]
            cells.append(mean([each["energy"] for each in runs], ".3f"))
            for key in ("error", "travel"):
                ratios = [a[key] / b[key] for a, b in zip(runs, bare, strict=True)]
                cells.append(mean(ratios, ".2f"))
            yield line(f"`{name}`", *cells)


def point(delay: int) -> tuple[int, int, float]:
    """The false alarms and the energy of two runs of the motor."""
    runs = [run("motor", seed, delay=delay) for seed in (0, 1)]
    return delay, sum(len(each["alarms"]) for each in runs), np.mean([r["energy"] for r in runs])


def curve(label: str) -> None:
    """Measure the installed guard, and draw it beside the stored curves."""
    stored = RESULTS / "guard-curve.json"
    curves = json.loads(stored.read_text("utf-8")) if stored.exists() else {}
    with ProcessPoolExecutor() as pool:
        curves[label] = list(pool.map(point, (27, 35, 45, 67, 100, 140)))
    stored.write_text(json.dumps(curves) + "\n", "utf-8")
    figure, (left, right) = style.panels(1, 2, (9, 3.4))
    for name, points in curves.items():
        delays, counts, energies = np.transpose(points)
        ends = [chi2.ppf(0.025, 2 * counts) / 2, chi2.ppf(0.975, 2 * counts + 2) / 2]
        left.errorbar(delays, counts, abs(np.nan_to_num(ends) - counts), None, "o-", label=name)
        right.plot(delays, energies, "o-")
    left.set(xlabel="delay promised, in steps", ylabel="false alarms in 200,000 steps")
    right.set(xlabel="delay promised, in steps", ylabel="energy, as a share of the most", ylim=0)
    left.legend(frameon=False)
    style.save(figure, RESULTS / "guard-curve.png", overwrite=True)


if __name__ == "__main__":
    curve(sys.argv[1]) if sys.argv[1:] else save_table("guard-life", table())
