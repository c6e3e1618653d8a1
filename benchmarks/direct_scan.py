"""The runner beside a compiled GLR that tries every candidate change time at every step.

The direct scan gets the runner's own transitions for free, while the runner's time includes
simulating them. It comes in two forms: the definition, from cumulative counts and a table of
`n log n`; and the quickest that we know, which spends two look-ups on each candidate.
"""

from collections.abc import Iterator
from typing import Any

import gymnasium as gym
import numba
import numpy as np
from timing import Result, ratio

from wm_gym.evaluation import simulate

PAPER = "threshold:3,beta=0.05"
HORIZON, THRESHOLD, MIN_SAMPLES = 10_000, 15.0, 10
SURPRISE = -np.log([0.8, 0.2, 0.2, 0.8] * 2)  # by cell: 4 * bit + 2 * action + next bit
XLOGX = np.arange(HORIZON + 2) * np.log(np.arange(HORIZON + 2).clip(1))
GROWTH = np.diff(XLOGX)


@numba.njit
def by_definition(cells: np.ndarray, xlogx: np.ndarray) -> int:
    """The alarm time, or the horizon."""
    counts = np.zeros((len(cells) + 1, 8), np.uint32)
    for n in range(1, len(cells) + 1):
        counts[n] = counts[n - 1]
        counts[n, cells[n - 1]] += 1
        best = 0.0
        for k in range(n - MIN_SAMPLES + 1):
            s = 0.0
            for cell in range(0, 8, 2):
                asleep = counts[n, cell] - counts[k, cell]
                awake = counts[n, cell + 1] - counts[k, cell + 1]
                s += xlogx[asleep] + xlogx[awake] - xlogx[asleep + awake]
                s += asleep * SURPRISE[cell] + awake * SURPRISE[cell + 1]
            best = max(best, s)
        if best > THRESHOLD:
            return n
    return len(cells)


@numba.njit
def by_increments(cells: np.ndarray, growth: np.ndarray) -> int:
    """The alarm time, or the horizon."""
    for n in range(1, len(cells) + 1):
        in_cell, in_context, s, best = np.zeros(8, np.uint32), np.zeros(4, np.uint32), 0.0, 0.0
        for length in range(1, n + 1):
            cell = cells[np.uint64(n - length)]
            context = np.uint64(cell >> 1)
            s += growth[in_cell[cell]] - growth[in_context[context]] + SURPRISE[cell]
            in_cell[cell] += 1
            in_context[context] += 1
            if length >= MIN_SAMPLES:
                best = max(best, s)
        if best > THRESHOLD:
            return n
    return len(cells)


def quiet_episodes(count: int) -> np.ndarray:
    """The cells of the environment's first episodes, which are the runner's first runs."""
    env = gym.make("wm_gym:WatermarkPower-v0", -1, attacker=None, detector=None)
    cells = np.zeros((count, HORIZON), np.uint8)
    for episode in range(count):
        seen, _ = env.reset(seed=0 if episode == 0 else None)
        for t in range(HORIZON):
            bit = seen[0]
            seen, _, _, _, info = env.step(2 + int(seen[1] <= 3))
            cells[episode, t] = 4 * bit + 2 * info["applied_action"] + seen[0]
    return cells


def rows(repeats: int) -> Iterator[Result]:
    """The comparisons, after a check that the alarm times are identical."""

    def runner(runs: int, horizon: int) -> Any:
        return simulate(PAPER, attacker=None, runs=runs, horizon=horizon, threads=1).steps

    episodes, ours = quiet_episodes(40), runner(1024, HORIZON)
    early = np.flatnonzero(ours[:40] < HORIZON)
    assert len(early), "no alarm time to compare"
    assert [by_increments(each, GROWTH) for each in episodes] == ours[:40].tolist()
    assert [by_definition(episodes[i], XLOGX) for i in early] == ours[early].tolist()
    for name, scan, table in (
        ("by the definition", by_definition, XLOGX),
        ("two look-ups a candidate", by_increments, GROWTH),
    ):
        yield ratio(
            f"Direct scan ({name}) / runner, horizon 10,000",
            lambda: [scan(each, table) for each in episodes[:3]],  # noqa: B023
            lambda: runner(1024, HORIZON),
            (ours[:3].sum(), ours.sum()),
            repeats,
        )
    yield ratio(
        "Runner's step at horizon 100,000 / at 10,000",
        lambda: runner(256, 10 * HORIZON),
        lambda: runner(1024, HORIZON),
        (runner(256, 10 * HORIZON).sum(), ours.sum()),
        repeats,
    )
