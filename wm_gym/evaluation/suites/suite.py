"""The released suites, and what a suite's work consists of."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from wm_gym._defaults import MTBFA

CUSTOM = "custom"  # the name of a suite that promises nothing


class Suite(NamedTuple):
    """Attackers and detectors by label, and the other arguments of `benchmark`.

    One with the option `ranked_by="overhead"` gives each policy its `rank`, and checks that against
    the attackers.
    """

    name: str
    attackers: Mapping[str, Any]
    detectors: Mapping[str, Any]
    options: Mapping[str, Any]


class Plan(NamedTuple):
    """Independent `cells`, each the arguments of `function`; and the result that those give."""

    function: Callable[..., Any]
    cells: list[dict[str, Any]]
    result_of: Callable[[list[Any]], dict[str, Any]]


# A released suite never changes; a new one gets a new name.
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
