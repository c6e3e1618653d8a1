"""The guard beside the classical detectors: python benchmarks/guard_classical.py

The plant is `x' = 0.9 x + u + N(0, 1)`, and the action `u` is only the watermark. Each detector is
set for 10,000 steps between false alarms, on other seeds than those that measure it. It prints the
table of docs/guard-results.md, and takes about five minutes.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from wm_gym._balance import runs_out
from wm_gym.evaluation.running import intervals
from wm_gym.guard.coins import NumberCoins
from wm_gym.guard.core import GuardCore, Terms, Timing

MTBFA = 10_000
COPIES = 2000
HORIZON = 100_000
MODELS = 5  # that are learned, each by one loop
LEARNING_STEPS = 20_000


class Classical:
    """It knows the plant. A subclass has `statistics`."""

    def __init__(self, strength: float, threshold: float, rng: np.random.Generator) -> None:
        self.strength = strength
        self.threshold = threshold
        self.rng = rng
        self.last = np.zeros(COPIES)
        self.marks = np.zeros(COPIES)
        self.memory = np.zeros((20, COPIES))

    def step(self, readings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The alarms, and the actions."""
        alarms = self.statistics(readings - 0.9 * self.last) > self.threshold
        self.memory[:, alarms] = 0
        self.last = readings
        self.marks = self.strength * self.rng.choice([-1, 1], COPIES)
        return alarms, self.marks

    def statistics(self, residuals: np.ndarray) -> np.ndarray:
        raise NotImplementedError


class ChiSquare(Classical):
    def statistics(self, residuals: np.ndarray) -> np.ndarray:
        self.memory = np.vstack([self.memory[1:], (residuals - self.marks) ** 2])
        return self.memory.sum(axis=0)


class JointCusum(Classical):
    """A replayed residual has the watermark's variance, and is independent of it."""

    def statistics(self, residuals: np.ndarray) -> np.ndarray:
        variance = 1 + self.strength**2
        replayed = -(residuals**2) / variance / 2 - math.log(variance) / 2
        true = -((residuals - self.marks) ** 2) / 2
        self.memory[0] = np.maximum(0, self.memory[0] + replayed - true)
        return self.memory[0]


class Batch:
    """Copies of a guard's core."""

    def __init__(
        self, terms: Terms, copies: int, strength: float, rng: np.random.Generator
    ) -> None:
        coins = NumberCoins(np.array([-np.inf]), np.array([np.inf]))
        self.core = GuardCore(coins, [[0]], terms, copies)
        (self.countdown,) = self.core.countdowns
        self.strength = np.full((copies, 1), strength)
        self.rng = rng
        self.learn = False

    def step(self, readings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        settled = self.core.observe(readings[:, None], self.learn)
        alarms = runs_out(settled[0] if settled else self.countdown.balances)
        shape = self.strength.shape
        actions = self.core.act(np.zeros(shape), self.strength, lambda: self.rng.random(shape))
        return alarms, actions[:, 0]


def known_model(strength: float, threshold: float, rng: np.random.Generator) -> Batch:
    def score(last: np.ndarray, action: np.ndarray, reading: np.ndarray) -> np.ndarray:
        return -((reading - 0.9 * last - action) ** 2) / 2

    terms = Terms(Timing(1, 1), MTBFA, 2 / strength**2, threshold, score)
    return Batch(terms, COPIES, strength, rng)


class LearnedModels:
    """Each model is learned by one loop, as in a `Guard`, and then serves some of the copies."""

    learned: dict[float, list[Batch]] = {}  # noqa: RUF012

    def __init__(self, strength: float, threshold: float, rng: np.random.Generator) -> None:
        if strength not in self.learned:
            self.learned[strength] = [self._learn(strength, seed) for seed in range(MODELS)]
        self.batches = []
        for loop in self.learned[strength]:
            batch = Batch(loop.core.terms, COPIES // MODELS, strength, rng)
            batch.countdown.model.restore(loop.countdown.model.state())
            batch.countdown.calibration.leverage = loop.countdown.calibration.leverage
            batch.countdown.calibration.threshold = threshold
            self.batches.append(batch)

    def step(self, readings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        parts = map(Batch.step, self.batches, np.split(readings, MODELS))
        alarms, actions = map(np.concatenate, zip(*parts, strict=True))
        return alarms, actions

    @staticmethod
    def _learn(strength: float, seed: int) -> Batch:
        rng = np.random.default_rng([seed, 99])
        loop = Batch(Terms(Timing(1, 1), MTBFA), 1, strength, rng)
        loop.learn = True
        quiet_run(loop, np.zeros(1), LEARNING_STEPS, rng)
        return loop


Maker = Callable[[float, float, np.random.Generator], Any]
DETECTORS: dict[str, tuple[Maker, Callable[[float], float]]] = {  # with a first threshold to try
    "Chi-square over 20 residuals": (ChiSquare, lambda strength: 50),
    "CUSUM on the joint law, tuned to a replay": (JointCusum, lambda strength: 6),
    "The guard, with the known model": (known_model, lambda strength: 13 / strength**2),
    "The guard, with its learned model": (LearnedModels, lambda strength: 15 / strength**2),
}


def quiet_run(
    detector: Any, readings: np.ndarray, steps: int, rng: np.random.Generator
) -> tuple[int, np.ndarray]:
    """The false alarms, and the next readings."""
    count = 0
    for _ in range(steps):
        alarms, actions = detector.step(readings)
        count += int(alarms.sum())
        readings = 0.9 * readings + actions + rng.normal(size=len(readings))
    return count, readings


def mtbfa_of(make: Maker, strength: float, threshold: float, seed: int) -> intervals.Estimate:
    """From 20 million steps, after the start has been forgotten."""
    rng = np.random.default_rng(seed)
    detector = make(strength, threshold, rng)
    _, readings = quiet_run(detector, np.zeros(COPIES), 1000, rng)
    count, _ = quiet_run(detector, readings, MTBFA, rng)
    return intervals.mean_time_between(COPIES * MTBFA, count)


def calibrated(make: Maker, strength: float, guess: float) -> float:
    """The logarithm of the MTBFA is nearly a line in the threshold."""
    tried = [0.85 * guess, guess]
    logs = [math.log(mtbfa_of(make, strength, each, k).value) for k, each in enumerate(tried)]
    slope = (logs[1] - logs[0]) / (tried[1] - tried[0])
    threshold = guess + (math.log(MTBFA) - logs[1]) / slope
    logs = [math.log(mtbfa_of(make, strength, threshold, seed).value) for seed in (2, 3)]
    return threshold + (math.log(MTBFA) - sum(logs) / 2) / slope


def delays_of(make: Maker, strength: float, threshold: float, is_quiet: bool) -> str:
    """A replay has the law of a twin's readings. The quiet forgery is the noiseless prediction."""
    rng = np.random.default_rng(5)
    detector = make(strength, threshold, rng)
    _, readings = quiet_run(detector, np.zeros(COPIES), 1000, rng)
    detector.step(readings)
    delays = np.full(COPIES, HORIZON)
    is_found = np.zeros(COPIES, bool)
    for step in range(1, HORIZON + 1):
        twin = strength * rng.choice([-1, 1], COPIES) + rng.normal(size=COPIES)
        readings = 0.9 * readings + (0 if is_quiet else twin)
        alarms, _ = detector.step(readings)
        delays[alarms & ~is_found] = step
        is_found |= alarms
        if is_found.all():
            break
    if is_found.mean() < 0.01:
        return f"{is_found.sum()} of {COPIES:,} found"
    mean = intervals.mean(delays)
    cut_off = f", {(~is_found).sum()} cut off" * (not is_found.all())
    return f"{mean.value:,.1f} ± {mean.high - mean.value:.1f}{cut_off}"


def main() -> None:
    """Print a row for each strength and detector."""
    print("| Strength | Detector | Threshold | MTBFA | A replay lasts | The quiet forgery lasts |")
    print("|---|---|---|---|---|---|")
    for strength in (0.25, 0.5):
        for name, (make, guess) in DETECTORS.items():
            threshold = calibrated(make, strength, guess(strength))
            mtbfa = mtbfa_of(make, strength, threshold, seed=4)
            cells = [f"{strength}", name, f"{threshold:.3g}", f"{mtbfa:,.0f}"]
            cells += [delays_of(make, strength, threshold, quiet) for quiet in (False, True)]
            print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
