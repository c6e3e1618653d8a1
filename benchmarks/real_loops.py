"""The examples' route on both simulators, with a probe and without: python benchmarks/real_loops.py

It writes results/real-loops.json, and its table beside that. It needs the extra
`simulators`, and takes about five minutes.
"""

import logging
import random
import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from cells import save_table

import wm_gym
from wm_gym._files import to_json, write_text
from wm_gym.evaluation.running import intervals

RESULTS = Path(__file__).parent / "results" / "real-loops.json"
EXAMPLES = Path(__file__).parents[1] / "examples"
SEEDS = range(5)
QUIET_STEPS = 20_000
ATTACKS = 100


def measure(name: str, strength: float, seed: int) -> dict[str, Any]:
    """One probe, one design, one quiet run, and then attacks with 300 true readings between."""
    import heater
    import real_loop
    import water_tank

    random.seed(seed)  # TCLab's noise
    with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings(action="ignore"):
        folder = Path(scratch)
        plant = heater.Heater() if name == "heater" else water_tank.WaterTank(scratch)
        promise = real_loop.probe_and_design(plant, folder, strength, 3 * seed + 1000)
        files = folder / "policy.json", folder / "plant.json"
        controller = wm_gym.Controller(*files, seed=3 * seed + 1001)
        quiet = [real_loop.step(plant, controller) for _ in range(QUIET_STEPS)]
        false_alarms = controller.alarms
        delays = []
        for _ in range(ATTACKS):
            before = [real_loop.step(plant, controller) for _ in range(real_loop.RECORDED)]
            delays.append(len(real_loop.replay(plant, controller, before)))
    return {
        "seed": seed,
        "promised_cost": promise.average_cost,
        "supported_mtbfa": promise.mtbfa,
        "cost": np.mean([plant.cost(each.reading, each.action) for each in quiet]),
        "false_alarms": false_alarms,
        "mean_balance": np.mean([each.balance for each in quiet]),
        "delays": delays,
        "warnings": promise.warnings,
    }


def table_line(label: str, seeds: list[dict[str, Any]]) -> str:
    """Each range is over the seeds. The delay is the mean of all their attacks."""

    def span(key: str, spec: str) -> str:
        values = [each[key] for each in seeds]
        ends = dict.fromkeys(format(end, spec) for end in (min(values), max(values)))
        return " to ".join(ends)

    delay = intervals.mean(np.concatenate([each["delays"] for each in seeds]))
    cells = [
        label,
        span("promised_cost", ".2f"),
        span("cost", ".2f"),
        span("false_alarms", ","),
        span("mean_balance", ".1f"),
        f"{delay.value:.1f} ± {delay.high - delay.value:.1f}",
        str(sum(bool(each["warnings"]) for each in seeds)),
    ]
    return f"| {' | '.join(cells)} |"


def main() -> None:
    """Measure, store and print."""
    sys.path.append(str(EXAMPLES))
    logging.getLogger("wm_gym").disabled = True  # it would print each alarm
    loops = {}
    for strength, suffix in ((0.1, ""), (0.0, ", no probe")):
        for name in ("heater", "water tank"):
            loops[name.capitalize() + suffix] = [measure(name, strength, seed) for seed in SEEDS]
    write_text(RESULTS, to_json({"format": 1, "loops": loops}), overwrite=True)
    save_table("real-loops", [table_line(*each) for each in loops.items()])


if __name__ == "__main__":
    main()
