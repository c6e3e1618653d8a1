"""Delay against the number of nodes attacked: python benchmarks/network.py"""

from collections.abc import Iterator
from typing import Any

from cells import save_table

from wm_gym.evaluation import Estimate, calibrate, simulate
from wm_gym.evaluation.running import intervals

MTBFA, QUIET_RUNS, ATTACKS, START = 140_000, 1000, 4000, 1000


def table(policy: str = "zoo:ppo-network") -> Iterator[str]:
    """Two rows for each way to fuse the nodes' statistics."""
    counts = (1, 2, 4, 8)
    for fusion in ("any", "sum"):
        threshold = calibrate(policy, MTBFA, runs=QUIET_RUNS, seed=1, fusion=fusion).threshold
        fixed: Any = {"fusion": fusion, "threshold": threshold.value}
        quiet = simulate(policy, attacker=None, runs=QUIET_RUNS, horizon=2 * MTBFA, seed=2, **fixed)
        runs = [
            simulate(policy, runs=ATTACKS, attack_start=START, attacked_nodes=count, **fixed)
            for count in counts
        ]
        assert all(each.alarmed.all() for each in runs), "an attack was missed"
        delays = " | ".join(_shown(each.mean_delay) for each in runs)
        named = " | ".join(f"{intervals.share(int(r.right_node.sum()), len(r)):.1%}" for r in runs)
        yield f"| `{fusion}` | {threshold:.2f} | {quiet.mtbfa:,.0f} | Delay | {delays} |"
        yield f"| | | | Right node | {named} |"


def _shown(delay: Estimate) -> str:
    return f"{delay.value:.1f} ± {delay.high - delay.value:.1f}"


if __name__ == "__main__":
    save_table("network", table())
