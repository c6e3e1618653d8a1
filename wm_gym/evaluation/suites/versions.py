"""Versioned benchmark suites. A released suite never changes; a new one gets a new name."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from wm_gym._defaults import MTBFA
from wm_gym.evaluation.running.benchmarking import labelled


class Suite(NamedTuple):
    """Attackers and detectors by label, and the other arguments of `benchmark`.

    A suite with the option `audits` is ranked. Each policy then brings its own detector, unless
    there are `detectors`, and attackers that are not blind meet audits at that rate. One with
    `ranked_by="overhead"` gives each policy its `rank`, and checks that against the attackers.
    """

    name: str
    attackers: Mapping[str, Any]
    detectors: Mapping[str, Any]
    options: Mapping[str, Any]


CUSTOM = "custom"  # the name of a suite that promises nothing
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
    "v3": Suite(
        "v3",
        attackers={
            "worst": "worst",
            "spoof": "spoof",
            "likely": "likely",
            "stealth": "stealth",
            "replay": "replay,length=200",
            "freeze": "freeze",
        },
        detectors={},
        options={"ranked_by": "overhead", "runs": 1000, "horizon": 5000, "attack_start": 2000},
    ),
}


def with_more_attackers(suite: Suite, more: Any) -> dict[str, Any]:
    """The suite's attackers and some more, by label."""
    found = dict(suite.attackers)
    for label, attacker in labelled(more).items():
        if label in found:
            raise ValueError(f"the suite has an attacker {label!r} already")
        found[label] = attacker
    return found
