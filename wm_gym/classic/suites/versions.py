"""Versioned benchmark suites. A released suite never changes; a new one gets a new name."""

from typing import Any

from wm_gym._defaults import MTBFA
from wm_gym.evaluation.running.benchmarking import labelled
from wm_gym.evaluation.suites.overheads import V3, Suite

SUITES = {
    "v1": Suite(
        "v1",
        attackers={
            "spoof": "spoof",
            "likely": "likely",
            "stealth": "stealth",
            "replay": "replay,length=200",
            "freeze": "freeze",
            "bias": "bias,shift=3,gradual=true",
            "bursts": "spoof,on=50,off=50",
            "pausing": "spoof,pause_above=0.02,cover=true",
            "shadow": "shadow",
        },
        detectors={
            "glr": "glr,min_samples=10",
            "watermark": "watermark",
            "minimax": "minimax",
            # Calibration keeps this proportion, at which the two share the false alarms.
            "combined": "watermark,threshold=8.7+glr-full,threshold=55,min_samples=10,window=200",
        },
        options={
            "mtbfa": MTBFA,
            "runs": 1000,
            "quiet_runs": 300,
            "horizon": 5000,
            "late_start": 2000,
        },
    ),
    "v2": Suite(
        "v2",
        attackers={
            "worst": "worst",
            "spoof": "spoof",
            "likely": "likely",
            "stealth": "stealth",
            "replay": "replay,length=200",
            "freeze": "freeze",
            "shadow": "shadow",
            "pausing": "spoof,pause_above=0.02,cover=true",
            "bias": "bias,shift=3,gradual=true",
        },
        detectors={},
        options={
            "mtbfa": MTBFA,
            "runs": 1000,
            "quiet_runs": 300,
            "horizon": 5000,
            "attack_start": 2000,
            "audits": 0.01,
        },
    ),
    "v3": V3,
}


def with_more_attackers(suite: Suite, more: Any) -> dict[str, Any]:
    """The suite's attackers and some more, by label."""
    found = dict(suite.attackers)
    for label, attacker in labelled(more).items():
        if label in found:
            raise ValueError(f"the suite has an attacker {label!r} already")
        found[label] = attacker
    return found
