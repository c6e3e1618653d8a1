"""The time and the memory of a guard's step: python benchmarks/guard_speed.py

It writes results/guard-speed.md, in about two minutes.
"""

import logging
import os
import pickle
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np
import timing
from cells import ratio_line, save_table

import wm_gym

STEPS = 4096  # enough to hold several of the steps at which a guard learns


class Mixer:
    """Each sensor is a lag of a random mix of the actuators. It times only the guard's steps."""

    def __init__(self, sensors: int, actuators: int, response: int, **options: Any) -> None:
        self.rng = np.random.default_rng(0)
        self.effects = self.rng.choice([-1, 1], (sensors, actuators)) / np.sqrt(actuators)
        self.guard = wm_gym.Guard(1.0, response, limits=(-100, 100), **options)
        self.readings = np.zeros(sensors)
        self.wanted = [0.0] * actuators

    def run(self, steps: int) -> np.ndarray:
        """The seconds of each step."""
        seconds = np.zeros(steps)
        is_single = self.effects.size == 1
        for step, noise in enumerate(self.rng.normal(size=(steps, len(self.readings)))):
            arguments = (self.readings.item(), 0.0) if is_single else (self.readings, self.wanted)
            start = time.perf_counter()
            action = self.guard.step(*arguments)
            seconds[step] = time.perf_counter() - start
            self.readings = 0.9 * self.readings + self.effects @ np.atleast_1d(action) + noise
            self.guard.acknowledge()
        return seconds


class Tank:
    """Likewise, a `Controller` on its tank."""

    def __init__(self) -> None:
        self.rng = np.random.default_rng(0)
        self.controller = wm_gym.Controller("zoo:countdown-tank", wm_gym.Tank())
        self.level = 30

    def run(self, steps: int) -> np.ndarray:
        seconds = np.zeros(steps)
        for step, noise in enumerate(self.rng.normal(0, 1.7, steps)):
            start = time.perf_counter()
            pump = self.controller.step(self.level)
            seconds[step] = time.perf_counter() - start
            self.level = int(np.clip(round(self.level + (1.0 if pump else -2.6) + noise), 0, 65))
            self.controller.acknowledge()
        return seconds


def compare(name: str, top: Any, bottom: Any, repeats: int, steps: int = STEPS) -> timing.Result:
    """The ratio of two mean steps, interleaved."""
    pairs = [(top.run(steps).mean(), bottom.run(steps).mean()) for _ in range(repeats)]
    return timing.paired(name, pairs)


def warmed(loop: Any, steps: int = 2 * STEPS) -> Any:
    loop.run(steps)
    return loop


def ratios(folder: Path) -> Iterator[timing.Result]:
    young, old = warmed(Mixer(1, 1, 1)), warmed(Mixer(1, 1, 1), 100_000)
    yield compare("One sensor / a `Controller`", young, warmed(Tank()), repeats=15)
    yield compare("After 100,000 steps / after 8,000", old, young, repeats=9)
    big, small = (len(pickle.dumps(each.guard._watch)) / 1000 for each in (old, young))
    yield timing.summary("Memory, likewise", f"{big:.0f} kB / {small:.0f} kB", [big / small])
    many, few = warmed(Mixer(40, 2, 8)), warmed(Mixer(4, 2, 8))
    yield compare("40 sensors / 4, with 2 actuators", many, few, repeats=5, steps=1024)
    seconds = Mixer(41, 12, 8).run(2 * STEPS)
    yield timing.paired("41 and 12: the slowest / the mean", [(seconds.max(), seconds.mean())])
    for sensors, actuators, response in ((1, 1, 1), (1, 1, 8), (10, 4, 8)):
        name = f"With `state` / without: {sensors} and {actuators}, `response={response}`"
        kept = Mixer(sensors, actuators, response, state=folder / f"{sensors}-{response}.json")
        with kept.guard:
            yield compare(name, warmed(kept), warmed(Mixer(sensors, actuators, response)), 5)


if __name__ == "__main__":
    logging.getLogger("wm_gym").disabled = True
    with tempfile.TemporaryDirectory() as scratch:
        save_table("guard-speed", map(ratio_line, ratios(Path(scratch))))
