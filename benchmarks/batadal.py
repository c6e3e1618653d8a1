"""The monitor beside a plain range check: python benchmarks/batadal.py FOLDER

The folder has BATADAL_dataset03.csv, which is clean, and BATADAL_dataset04.csv.
"""

import sys
from pathlib import Path

import numpy as np
from cells import save_table

from wm_gym import logs

LOOPS = ["L_T1:S_PU2", "L_T2:S_V2", "L_T3:S_PU4", "L_T4:S_PU7", "L_T5:S_PU8", "L_T7:S_PU10"]
# The organisers' labels: each attack's first row, and its hours.
STARTS, HOURS = [1727, 2027, 2337, 2827, 3497, 3727, 3927], [50, 24, 60, 94, 60, 94, 110]
GRACE = 5


def line(name: str, rows: list[int]) -> str:
    """Hours to each attack's first alarm, the attacks found, and the false alarms."""
    since = np.array(rows)[:, None] - STARTS
    counts = (since >= 0) & (since < np.add(HOURS, GRACE))
    hours = [str(since[own, k].min()) if own.any() else "-" for k, own in enumerate(counts.T)]
    found, false = counts.any(axis=0).sum(), (~counts.any(axis=1)).sum()
    return f"| {name} | {' | '.join(hours)} | {found} | {false} |"


def table(folder: Path) -> list[str]:
    """Its lines. The range check alarms when a column leaves the clean log's range."""
    clean, attacked = (folder / f"BATADAL_dataset0{k}.csv" for k in (3, 4))
    alarms = logs.monitor(attacked, logs.fit(clean, LOOPS))["alarms"]
    lines = [line("`monitor`, on the 6 loops", [alarm["row"] for alarm in alarms])]
    old, new = (np.genfromtxt(path, delimiter=",", names=True) for path in (clean, attacked))
    levels, every = [loop.split(":")[0] for loop in LOOPS], list(old.dtype.names or ())[1:-1]
    for name, columns in (("the 6 levels", levels), (f"all {len(every)} columns", every)):
        # dataset04 has two decimals, and rounding alone must not take it out of the range.
        ends = {c: (old[c].min() - 0.005, old[c].max() + 0.005) for c in columns}
        outside = np.any([(new[c] < low) | (new[c] > high) for c, (low, high) in ends.items()], 0)
        leaves = np.flatnonzero(np.diff(outside.astype(int), prepend=0) > 0).tolist()
        lines.append(line(f"A range check, on {name}", leaves))
    return lines


if __name__ == "__main__":
    lengths = f"| Its length in hours | {' | '.join(map(str, HOURS))} | | |"
    save_table("batadal", [lengths, *table(Path(sys.argv[1]))])
