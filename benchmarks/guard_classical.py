"""The guard beside the best known detectors: python benchmarks/guard_classical.py

The plant is `x' = 0.9 x + u + N(0, 1)`, and the action `u` is only the watermark. Each detector's
strength and threshold are set for equal false alarms and an equal delay of a replay, on other seeds
than those that measure it. It writes results/guard-classical.md, in about five minutes.
"""

import copy
import math
import os
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np
from cells import save_table

from wm_gym._balance import runs_out
from wm_gym.evaluation.running import intervals
from wm_gym.guard.coins import NumberCoins
from wm_gym.guard.core import GuardCore, Terms, Timing

MTBFA, DELAY = 100_000, 96
COPIES, STEPS = 2000, 20_000
HORIZON = 20_000
MODELS = 4  # that are learned, each by one loop
LEARNING_STEPS = 10_000
Step = tuple[np.ndarray, np.ndarray]  # the alarms, and the actions


class JointCusum:
    """It knows the plant. A replayed residual is independent of the watermark."""

    marked_share = 1.0  # of the steps, and so of a replay's

    def __init__(self, strength: float, threshold: float) -> None:
        self.strength, self.threshold = strength, threshold
        self.last, self.marks, self.statistics = np.zeros((3, COPIES))

    def step(self, readings: np.ndarray, rng: np.random.Generator) -> Step:
        residuals, self.last = readings - 0.9 * self.last, readings
        variance = 1 + self.marked_share * self.strength**2
        ratios = ((residuals - self.marks) ** 2 - residuals**2 / variance - math.log(variance)) / 2
        self.statistics = self.updated(ratios)
        alarms = self.statistics > self.threshold
        self.statistics[alarms] = 0
        self.marks = self.strength * rng.choice([-1, 1], COPIES) * (self.statistics >= 0)
        return alarms, self.marks

    def updated(self, ratios: np.ndarray) -> np.ndarray:
        return np.maximum(0, self.statistics + ratios)


class DeCusum(JointCusum):
    """It sleeps off an undershoot of 0, at 0.02 a step, with no watermark."""

    marked_share = 0.13

    def updated(self, ratios: np.ndarray) -> np.ndarray:
        rested = np.minimum(0, self.statistics + 0.02)
        return np.where(self.statistics >= 0, self.statistics + ratios, rested)


def known(last: np.ndarray, action: np.ndarray, reading: np.ndarray) -> np.ndarray:
    return -((reading - 0.9 * last - action) ** 2) / 2


class Guards:
    """The core of `Guard(strength, delay=threshold)`. A loop learns, and its copies then don't."""

    score: Any = None

    def __init__(self, strength: float, threshold: float) -> None:
        self.strength = strength
        coins = NumberCoins(np.array([-np.inf]), np.array([np.inf]), np.array([strength]))
        terms = Terms.of(Timing(1, 1), None, threshold, None)._replace(score=type(self).score)
        self.cores = [GuardCore(coins, [[0]], terms, COPIES // MODELS) for _ in range(MODELS)]
        for seed, core in enumerate(self.cores):
            loop, rng = GuardCore(coins, [[0]], terms), np.random.default_rng([seed, 99])
            readings = np.zeros(1)
            for _ in range(LEARNING_STEPS):
                _, action = self.core_step(loop, readings, rng, learn=True)
                readings = 0.9 * readings + action + rng.normal()
            core.countdowns[0].model = loop.countdowns[0].model
            core.countdowns[0].calibration = loop.countdowns[0].calibration

    def step(self, readings: np.ndarray, rng: np.random.Generator) -> Step:
        parts = zip(self.cores, np.split(readings, MODELS), strict=True)
        alarms, actions = zip(*(self.core_step(*part, rng) for part in parts), strict=True)
        return np.concatenate(alarms), np.concatenate(actions)

    def core_step(self, core: GuardCore, readings: Any, rng: Any, learn: bool = False) -> Step:
        readings = readings[:, None]
        (balances,) = core.observe(readings, learn) or [core.countdowns[0].balances]
        most = np.full(readings.shape, self.strength)
        actions = core.act(0 * most, most, True, lambda: rng.random(most.shape))
        return runs_out(balances), actions[:, 0]


class KnownGuards(Guards):
    score = known


DETECTORS: dict[str, tuple[Callable[[float, float], Any], float, float]] = {  # with first guesses
    "CUSUM on the joint law": (JointCusum, 0.38, 8.3),
    "DE-CuSum on that law": (DeCusum, 0.55, 7.0),
    "The guard, with the known model": (KnownGuards, 0.52, 121),
    "The guard, with its learned model": (Guards, 0.56, 121),
}


def run(detector: Any, readings: np.ndarray, steps: int, rng: np.random.Generator) -> Any:
    """The false alarms, each copy's energy, and the next readings."""
    count, energies = 0, np.zeros(COPIES)
    for _ in range(steps):
        alarms, actions = detector.step(readings, rng)
        count += int(alarms.sum())
        energies += actions**2 / steps
        readings = 0.9 * readings + actions + rng.normal(size=COPIES)
    return count, energies, readings


def measure(detector: Any, seed: int, steps: int = STEPS) -> dict[str, Any]:
    """A replay has the residuals of a twin loop. The quiet forgery has none."""
    rng = np.random.default_rng(seed)
    *_, readings = run(detector, np.zeros(COPIES), 1000, rng)
    count, energies, readings = run(detector, readings, steps, rng)
    found = {"mtbfa": intervals.mean_time_between(COPIES * steps, count)}
    found["energy"] = intervals.mean(energies)
    for name, share in (("replay", 1), ("quiet", 0)):
        victim, twin = copy.deepcopy(detector), copy.deepcopy(detector)
        victim.step(readings, rng)
        forged = recorded = readings
        delays = np.full(COPIES, HORIZON)
        for step in range(1, HORIZON + 1):
            residuals = twin.step(recorded, rng)[1] + rng.normal(size=COPIES)
            recorded = 0.9 * recorded + residuals
            forged = 0.9 * forged + share * np.roll(residuals, 1)
            delays[victim.step(forged, rng)[0] & (delays == HORIZON)] = step
            if delays.max() < HORIZON:
                break
        found[name] = intervals.mean(delays)
        found[f"{name} cut off"] = (delays == HORIZON).sum()
    return found


def row(name: str) -> str:
    """The logarithms of the two figures are fitted by a plane in those of the two settings."""
    make, *guess = DETECTORS[name]

    def misses(point: np.ndarray, seed: int) -> np.ndarray:
        found = measure(make(*np.exp(point)), seed)
        return np.log([found["mtbfa"].value / MTBFA, found["replay"].value / DELAY])

    points = list(np.log(guess) + np.array([[0.08, 0], [-0.08, 0], [0, 0.08], [0, -0.08]]))
    found_misses: list[np.ndarray] = []
    for _ in range(3):
        while len(found_misses) < len(points):
            found_misses.append(misses(points[len(found_misses)], seed=10 + len(found_misses)))
        plane, *_ = np.linalg.lstsq(np.c_[points, np.ones(len(points))], found_misses)
        points.append(np.linalg.solve(plane[:2].T, -plane[2]))
    strength, threshold = np.exp(points[-1])
    found = measure(make(strength, threshold), seed=3, steps=2 * STEPS)
    cells = [name, f"{strength:.2f}", f"{found['mtbfa']:,.0f}", f"{found['replay']:.0f}"]
    cells += [f"{found['energy']:.4f}", f"{found['quiet']:,.0f}"]
    for column, key in ((3, "replay cut off"), (5, "quiet cut off")):
        cells[column] += f"; {found[key]:,} cut off" * bool(found[key])
    return f"| {' | '.join(cells)} |"


if __name__ == "__main__":
    with ProcessPoolExecutor() as pool:
        save_table("guard-classical", pool.map(row, DETECTORS))
