"""The time and the memory of a guard's step: python benchmarks/guard_speed.py

It prints the last table of docs/guard-results.md, and takes about three minutes.
"""

import logging
import os
import pickle
import tempfile
import time
from pathlib import Path
from typing import Any

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np
import timing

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


def compare(name: str, top: Any, bottom: Any, repeats: int, steps: int = STEPS) -> None:
    """Print the ratio of two mean steps, interleaved."""
    pairs = [(top.run(steps).mean(), bottom.run(steps).mean()) for _ in range(repeats)]
    found = timing.paired(name, pairs)
    ratio = f"{found.value:.2f} ({found.low:.2f} to {found.high:.2f})"
    print(f"| {name} | {found.detail} | {ratio} |", flush=True)


def warmed(loop: Any, steps: int = 2 * STEPS) -> Any:
    loop.run(steps)
    return loop


def main() -> None:
    """Print a row for each measure."""
    logging.getLogger("wm_gym").disabled = True
    young, old = warmed(Mixer(1, 1, 1)), warmed(Mixer(1, 1, 1), 100_000)
    compare("One sensor / a `Controller`", young, warmed(Tank()), repeats=15)
    compare("After 100,000 steps / after 8,000", old, young, repeats=9)
    sizes = [len(pickle.dumps(each.guard._watch)) / 1000 for each in (old, young)]
    print(f"| Memory, likewise | {sizes[0]:.0f} kB / {sizes[1]:.0f} kB | |")
    many, few = warmed(Mixer(40, 2, 8)), warmed(Mixer(4, 2, 8))
    compare("40 sensors / 4, with 2 actuators", many, few, repeats=5, steps=1024)
    seconds = Mixer(41, 12, 8).run(2 * STEPS)
    slowest, usual = 1000 * seconds.max(), 1000 * seconds.mean()
    print(f"| 41 and 12: the slowest / the mean | {slowest:.0f} ms / {usual:.1f} ms | |")
    for sensors, actuators in ((1, 1), (41, 12)):
        with tempfile.TemporaryDirectory() as folder:
            file = Path(folder, "state.json")
            loop = Mixer(sensors, actuators, 8, state=file)
            usual = 1000 * loop.run(50).mean()
            loop.guard.close()
            size = file.stat().st_size / 1000
            print(f"| With `state`, {sensors} and {actuators} | {usual:.1f} ms, {size:,.0f} kB | |")


if __name__ == "__main__":
    main()
