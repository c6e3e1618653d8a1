"""Made-up control loops of several kinds, and faults to put into them."""

import io
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Plant(NamedTuple):
    """A loop with the set point 0, whose noise moves its state by about 0.1 a step."""

    move: Callable[[float, float, int], float]  # of the state, the action and the time
    proportional: bool = False  # or else on and off, with hysteresis
    resolution: float = 0.01
    freedom: float = 100.0  # of the noise's t distribution
    weather: float = 0.0  # a disturbance that wanders over a hundred steps
    lag: float = 0.0  # of the actuator
    sensor_noise: float = 0.0
    ceiling: float = math.inf


def _daily(t: int) -> float:
    return math.sin(2 * math.pi * t / 24)


PLANTS = {
    "tank": Plant(lambda x, u, t: x + 0.6 * u - 0.3),
    "tank with a daily demand": Plant(lambda x, u, t: x + 0.6 * u - 0.3 + 0.15 * _daily(t)),
    "tank that overflows": Plant(lambda x, u, t: x + 0.8 * u - 0.2 * (1 + _daily(t)), ceiling=1.1),
    "room in changing weather": Plant(lambda x, u, t: 0.9 * x + 0.7 * u - 0.35, weather=0.05),
    "room with a slow heater": Plant(lambda x, u, t: 0.95 * x + 0.5 * u - 0.25, lag=0.7),
    "room with a coarse sensor": Plant(lambda x, u, t: 0.97 * x + 0.2 * u - 0.1, resolution=0.5),
    "flow with spikes": Plant(lambda x, u, t: 0.5 * x + u - 0.5, True, freedom=3),
    "valve that saturates": Plant(lambda x, u, t: 0.8 * x + u * u - 0.95, True, weather=0.05),
    "noisy pressure": Plant(lambda x, u, t: 0.7 * x + u - 0.5, True, sensor_noise=0.1),
}
FAULTS = ("offset", "drift", "leak", "weak actuator", "replay", "stuck")


def run(plant: Plant, rows: int, seed: list[int], fault: str = "", start: int = 0) -> np.ndarray:
    """`[row] = (reading, action)`. A fault lasts from `start` on, and the controller is fooled."""
    rng = np.random.default_rng(seed)
    moves, gusts, errors = 0.1 * rng.standard_t(plant.freedom, rows), *rng.normal(size=(2, rows))
    size, back = rng.choice([-1, 1]) * rng.uniform(0.5, 1.5), rng.integers(100, 200)
    log = np.zeros((rows, 2))
    state = action = force = weather = 0.0
    for t in range(rows):
        now = fault if t >= start else ""
        reading = state + plant.sensor_noise * errors[t]
        reading += {"offset": size, "drift": 0.03 * size * (t - start)}.get(now, 0)
        reading = round(reading / plant.resolution) * plant.resolution
        if now in ("replay", "stuck"):
            reading = log[t - (back if now == "replay" else 1), 0]
        if plant.proportional:
            action = round(min(1, max(0, 0.9 * action + 0.05 - 0.3 * reading)), 2)
        else:
            action = float(reading < -1 or (action and reading < 1))
        log[t] = reading, action
        force = plant.lag * force + (1 - plant.lag) * action * (1 - 0.3 * (now == "weak actuator"))
        weather = 0.99 * weather + 0.14 * plant.weather * gusts[t]
        state = plant.move(state, force, t) + moves[t] + weather + 0.1 * size * (now == "leak")
        state = min(state, plant.ceiling)
    return log


def as_file(log: np.ndarray) -> io.BytesIO:
    """A CSV file with the channel `x:u`."""
    return io.BytesIO(("x,u\n" + "".join(f"{x:.2f},{u:g}\n" for x, u in log.tolist())).encode())
