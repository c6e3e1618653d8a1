"""A guard on five plants, and on a heater in trouble: python benchmarks/guard_loops.py [PART ...]

The parts are `delays`, `prices` and `heater`. Each writes results/guard-PART.md.
It needs the extras `simulators` and `peers`, and takes about 15 minutes.
"""

import collections
import contextlib
import io
import logging
import math
import random
import sys
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from cells import line, mean, save_table, span
from guard_plants import PLANTS, Heater

import wm_gym

SEEDS = range(5)
ATTACKS = 20  # for each seed and sensor
LONGEST = 30  # times the promised delay; an attack that is cut off there counts as it stood
Forge = Callable[[Any, int], Any]  # from the true reading, and the steps since the attack began


class Loop:
    """A plant under its controller, with a guard or without."""

    def __init__(self, kind: Any, seed: int, *, checks: bool = True, marked: bool = True) -> None:
        with contextlib.redirect_stdout(io.StringIO()):  # TCLab greets
            self.plant = kind(seed)
        self.alarms: list[Any] = []
        self.guard = wm_gym.Guard(
            **kind.guard, checks=checks, on_alarm=self.alarms.append, seed=1000 + seed
        )
        if not marked:
            self.guard.suspend("for comparison")
        self.readings: collections.deque[Any] = collections.deque(maxlen=10_000)
        self.actions: list[Any] = []
        self.errors: list[float] = []

    def step(self, forge: Callable[[Any], Any] = lambda reading: reading) -> None:
        """An operator acknowledges each alarm at once."""
        self.readings.append(self.plant.read())
        report = forge(self.readings[-1])
        seen = self.readings[-2] if report is None else report
        self.actions.append(self.guard.step(report, self.plant.wanted(seen)))
        self.plant.apply(self.actions[-1])
        self.errors.append(self.plant.error())
        self.guard.acknowledge()

    def run(self, steps: int) -> "Loop":
        for _ in range(steps):
            self.step()
        return self

    def attack(self, forge: Forge, most: int, sensor: Any = 0) -> int:
        """The forged readings up to that sensor's alarm, or `most`."""
        before = len(self.alarms)
        for step in range(1, most + 1):
            self.step(lambda reading, step=step: forge(reading, step))  # type: ignore[misc]
            if any(alarm.sensor == sensor for alarm in self.alarms[before:]):
                break
        return step

    def replay(self, sensor: Any, length: int) -> Forge:
        """One sensor's last readings, again and again."""
        recording = list(self.readings)[-length:]

        def forge(reading: Any, step: int) -> Any:
            recorded = recording[(step - 1) % length]
            return reading | {sensor: recorded[sensor]} if isinstance(reading, dict) else recorded

        return forge


def delays_of(kind: Any, seed: int) -> dict[Any, tuple[float, float, list[int]]]:
    """With no checks. For each sensor: when it was armed, its delay at the end, and its replays."""
    loop = Loop(kind, seed, checks=False)
    armed: dict[Any, float] = {}
    for step in range(0, kind.steps, 20):
        promised = loop.run(20).guard.delays
        armed |= {k: step + 20 for k in promised if promised[k] < math.inf and k not in armed}
    found = {}
    for sensor, delay in promised.items():
        replays = []
        for _ in range(ATTACKS * (sensor in getattr(kind, "attacked", [0]))):
            loop.run(random.Random(len(loop.errors)).randrange(3, 6) * int(delay) + 101)
            forge = loop.replay(sensor, 3 * int(delay))
            before = len(loop.errors)
            try:
                replays.append(loop.attack(forge, LONGEST * int(delay), sensor))
            except RuntimeError as error:  # it counts as it stood, and the next meets a new plant
                replays.append(len(loop.errors) - before + 1)
                print(f"A replay of {sensor} was not found in {replays[-1]} steps: {error}")
                loop = Loop(kind, seed, checks=False).run(kind.steps)
            assert replays[-1] < LONGEST * int(delay), "say in the table that one was cut off"
        found[sensor] = armed.get(sensor, math.inf), delay, replays
    return found


def delays() -> Iterator[str]:
    """What is promised, and what a replay achieves."""
    for name, kind in PLANTS.items():
        seeds = [delays_of(kind, seed) for seed in SEEDS]
        for sensor in seeds[0]:
            armed, promised, replays = zip(*(each[sensor] for each in seeds), strict=True)
            lasts = mean(np.concatenate(replays).tolist()) if replays[0] else "-"
            yield line(f"{name}: {sensor}" if sensor else name, span(armed), span(promised), lasts)


def prices() -> Iterator[str]:
    """The false alarms, and what the watermark adds to the error and to the action's moves."""
    for name, kind in PLANTS.items():
        bare = [Loop(kind, seed, marked=False).run(kind.steps) for seed in SEEDS]
        marked = [Loop(kind, seed).run(kind.steps) for seed in SEEDS]
        kinds = collections.Counter(alarm.kind for each in marked for alarm in each.alarms)
        cells = [f"{kinds.total()} in {len(SEEDS) * kind.steps:,} steps {dict(kinds) or ''}"]
        for loops in (bare, marked):
            cells.append(mean([np.std(each.errors[1000:], mean=0) for each in loops], ".3f"))
        for loops in (bare, marked):
            moves = [abs(np.diff(each.actions[1000:], axis=0)).mean() for each in loops]
            cells.append(mean(moves, ".3f"))
        yield line(name, *cells)


def lose_readings(loop: Loop) -> None:
    lost = random.Random(len(loop.errors) + round(100 * sum(loop.errors)))
    for _ in range(20_000):
        loop.step(lambda reading: None if lost.random() < 0.05 else reading)


def weaken(loop: Loop) -> None:
    loop.plant.power = 0.75
    loop.run(20_000)


def overreach(loop: Loop) -> None:
    loop.plant.set_point = 95
    loop.run(3000).plant.set_point = None
    loop.run(17_000)


def attacks_on_heater(forger: Callable[[Loop], Forge], most: int, checks: bool) -> list[int]:
    """Twenty, each on a loop of its own, and at another moment of the set-point's cycle."""
    loops = (Loop(Heater, seed, checks=checks).run(21_000 + 199 * seed) for seed in range(20))
    return [loop.attack(forger(loop), most) for loop in loops]


def fade(loop: Loop) -> Forge:
    """To the readings of one cycle of the set-point before."""
    replay = loop.replay(0, 4000)
    return lambda true, step: true + min(1, step / 3000) * (replay(true, step) - true)


def heater() -> Iterator[str]:
    """What happens after 21,000 steps."""
    for trouble in (lose_readings, weaken, overreach):
        kinds: collections.Counter[str] = collections.Counter()
        for seed in SEEDS:
            loop = Loop(Heater, seed).run(21_000)
            loop.alarms.clear()
            trouble(loop)
            kinds.update(alarm.kind for alarm in loop.alarms)
        yield line(
            trouble.__name__, f"{kinds.total()} alarms in 5 times 20,000 steps {dict(kinds)}"
        )
    forgers: dict[str, tuple[Callable[[Loop], Forge], int, bool]] = {
        "offset": (lambda loop: lambda true, step: true + 3, 900, True),
        "scale": (lambda loop: lambda true, step: 0.9 * true, 900, True),
        "ramp": (lambda loop: lambda true, step: true + 3 * step / 720, 900, True),
        "fade": (fade, 10_000, False),
    }
    for name, (forger, most, checks) in forgers.items():
        steps = attacks_on_heater(forger, most, checks)
        found = sum(each < most for each in steps)
        yield line(name, f"{found} of 20 are found within {most:,} steps; they last {mean(steps)}")


if __name__ == "__main__":
    logging.getLogger("wm_gym").disabled = True  # it would print each alarm
    for part in sys.argv[1:] or ["delays", "prices", "heater"]:
        save_table(f"guard-{part}", {"delays": delays, "prices": prices, "heater": heater}[part]())
