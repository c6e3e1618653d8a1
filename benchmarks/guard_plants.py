"""The plants of the guard's benchmark, each under its own controller.

A plant has `read()`, `wanted(reading)`, which is its controller, `apply(action)` and `error()`.
`guard` has the only arguments that it gives a `Guard`, and `steps` is the length of a quiet run.
"""

import random
import sys
import tempfile
from collections import deque
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from simple_pid import PID


class Heater:
    """TCLab's simulator under a PI controller. A step is 5 s."""

    guard: ClassVar[dict[str, Any]] = {"strength": 3, "response": 18, "limits": (0, 100)}
    steps = 60_000

    def __init__(self, seed: int) -> None:
        import tclab

        random.seed(seed)  # its noise
        self.lab = tclab.TCLabModel(synced=False)
        self.lab.tlast = 0
        self.pid: Any = PID(5, 5 / 150, 0, sample_time=None, output_limits=(0, 100))
        self.time = 0
        self.power = 1.0
        self.set_point: float | None = None  # in place of the usual ones

    def read(self) -> float:
        return self.lab.T1

    def wanted(self, reading: float) -> float:
        self.pid.setpoint = self.set_point or (45, 50)[self.time // 2000 % 2]
        return self.pid(reading, dt=5)

    def apply(self, action: float) -> None:
        self.lab.Q1(self.power * action)
        self.time += 1
        self.lab.update(5 * self.time)

    def error(self) -> float:
        return self.lab.T1 - self.pid.setpoint


class DeadTime:
    """A lag of 60 steps behind a dead time of 20, with a wandering load, under a PI controller."""

    guard: ClassVar[dict[str, Any]] = {"strength": 1, "response": 80, "limits": (0, 100)}
    steps = 200_000

    def __init__(self, seed: int) -> None:
        self.noise = random.Random(seed).gauss
        self.pid: Any = PID(1.5, 1.5 / 60, 0, sample_time=None, output_limits=(0, 100))
        self.pid.set_auto_mode(False)
        self.pid.set_auto_mode(True, last_output=50)
        self.pipe = deque([50.0] * 20)
        self.level = 50.0
        self.load = 0.0
        self.time = 0

    def read(self) -> float:
        return self.level + self.noise(0, 0.2)

    def wanted(self, reading: float) -> float:
        self.pid.setpoint = (50, 60)[self.time // 5000 % 2]
        return self.pid(reading, dt=1)

    def apply(self, action: float) -> None:
        self.pipe.append(action)
        self.load = 0.999 * self.load + self.noise(0, 0.1)
        self.level += (self.pipe.popleft() + self.load - self.level) / 60
        self.time += 1

    def error(self) -> float:
        return self.level - self.pid.setpoint


class Thermostat:
    """A room whose heater acts 3 steps late. It is on below 19.5, and off above 20.5."""

    guard: ClassVar[dict[str, Any]] = {"strength": 0.1, "response": 6, "actions": (0, 1)}
    steps = 40_000

    def __init__(self, seed: int) -> None:
        self.noise = random.Random(seed).gauss
        self.pipe = deque([0] * 3)
        self.degrees = 20.0
        self.heating = 0

    def read(self) -> float:
        return self.degrees + self.noise(0, 0.1)

    def wanted(self, reading: float) -> int:
        self.heating = int(reading < (20.5 if self.heating else 19.5))
        return self.heating

    def apply(self, action: int) -> None:
        self.pipe.append(action)
        self.degrees = 0.98 * self.degrees + 0.8 * self.pipe.popleft() + self.noise(0, 0.2)

    def error(self) -> float:
        return self.degrees - 20


class TennesseeEastman:
    """That process under Ricker's controller. A step is 0.01 h. The error is the pressure's."""

    guard: ClassVar[dict[str, Any]] = {
        "strength": [1, 1, 1, 0.5, 1],
        "response": 8,
        "limits": (0, 100),
    }
    steps = 12_000
    attacked = ("pressure", "reactor temperature", "separator temperature")
    valves = (5, 6, 7, 9, 10)
    sensors: ClassVar[dict[str, int]] = {
        "pressure": 6,
        "reactor level": 7,
        "reactor temperature": 8,
        "separator temperature": 10,
        "separator level": 11,
        "stripper level": 14,
    }

    def __init__(self, seed: int) -> None:
        import tep_studio

        self.process = tep_studio.TennesseeEastmanProcess()
        self.measured, _ = self.process.reset(seed=4651207995 + 2 * seed)
        self.controller = tep_studio.RickerMultiLoopController()
        self.controller.reset(self.measured, time=self.process.time)
        self.set_point = self.controller.setpoints.reactor_pressure

    def read(self) -> dict[str, float]:
        return {name: self.measured[k] for name, k in self.sensors.items()}

    def wanted(self, reading: dict[str, float]) -> np.ndarray:
        reported = self.measured.copy()
        reported[list(self.sensors.values())] = list(reading.values())
        self.action, _ = self.controller.compute_action(reported, time=self.process.time)
        return self.action[list(self.valves)]

    def apply(self, action: np.ndarray) -> None:
        self.action[list(self.valves)] = action
        result = self.process.advance(self.action, control_interval=0.01)
        if result.shutdown_status["terminated"]:
            raise RuntimeError(f"the process has shut down: {result.shutdown_status}")
        self.measured = result.measurements

    def error(self) -> float:
        return self.measured[6] - self.set_point


class Net1:
    """Tank 2 and pump 9 of EPANET's Net1, under its own rule. A step is an hour."""

    guard: ClassVar[dict[str, Any]] = {"strength": 0.1, "actions": (0, 1)}
    steps = 20_000

    def __init__(self, seed: int) -> None:
        sys.path.append(str(Path(__file__).parents[1] / "examples"))
        from water_tank import WaterTank

        self.scratch = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
        tank = WaterTank(self.scratch.name)
        self.read, self.wanted, self.apply = tank.read, tank.rule, tank.apply

    def error(self) -> float:
        return self.read() - 125


PLANTS: dict[str, Any] = {
    "TCLab's heater": Heater,
    "Dead time": DeadTime,
    "Thermostat": Thermostat,
    "Tennessee Eastman": TennesseeEastman,
    "EPANET's Net1": Net1,
}
