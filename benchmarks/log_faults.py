"""False alarms against delay, on made-up logs: python benchmarks/log_faults.py [--by-plant]

Each plant gets 10 fits of 4,000 clean rows. Each fit watches 20,000 more, and 18 logs whose fault
starts at row 300. The intervals are 95%, over the fits.
"""

import argparse
import dataclasses
import itertools
from typing import Any

import numpy as np
from cells import save_table
from log_plants import FAULTS, PLANTS, as_file, run

from wm_gym import logs

FITS, QUIET_ROWS, START, CUT = 10, 20_000, 300, 100
SETTINGS = [
    *(("All", each) for each in (0.7, 1.0, 1.3, 1.6)),
    *(("The GLR alone", each) for each in (1.0, 1.3)),
]


def measure(name: str, seed: list[int]) -> list[Any]:
    """For each setting: false alarms in 10,000 rows, the share of faults found, and the delay."""
    plant = PLANTS[name]
    model = logs.fit(as_file(run(plant, 4000, [*seed, 0])), "x:u")
    bare = tuple(dataclasses.replace(each, gauge=None) for each in model.channels)
    models = {"All": model, "The GLR alone": dataclasses.replace(model, channels=bare)}
    quiet = run(plant, QUIET_ROWS, [*seed, 1])
    faulty = [
        run(plant, START + CUT, [*seed, 2 + k], fault, START) for k, fault in enumerate(FAULTS * 3)
    ]
    figures = []
    for which, sensitivity in SETTINGS:
        watch = logs.LogMonitor(models[which], sensitivity=sensitivity)
        false, *others = ([a.row for a in watch.follow(as_file(log))] for log in (quiet, *faulty))
        delays = [min((r - START for r in rows if r >= START), default=CUT) for rows in others]
        found = 100 * np.mean(np.less(delays, CUT))
        figures.append([len(false) * 10_000 / QUIET_ROWS, found, np.mean(delays)])
    return figures


def cells(figures: Any) -> str:
    """Means over the fits, with their intervals."""
    errors = 2 * figures.std(axis=0, ddof=1) / np.sqrt(len(figures))
    return " | ".join(map("{:.1f} ± {:.1f}".format, figures.mean(axis=0), errors))


def main() -> None:
    """Write results/log-faults.md."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--by-plant", action="store_true")
    options = parser.parse_args()
    pairs = itertools.product(enumerate(PLANTS), range(FITS))
    figures = np.array([measure(name, [options.seed, k, fit]) for (k, name), fit in pairs])
    lines = []
    for k, (which, sensitivity) in enumerate(SETTINGS):
        lines.append(f"| {which} | {sensitivity:g} | {cells(figures[:, k])} |")
        for name, own in zip(PLANTS, np.split(figures[:, k], len(PLANTS)), strict=True):
            if options.by_plant:
                print(f"| {name} | {which}, {sensitivity:g} | {cells(own)} |")
    save_table("log-faults", lines)


if __name__ == "__main__":
    main()
