"""Control loss, false alarms and delay of policies, as rows of a table."""

import itertools
import os
from collections.abc import Mapping, Sequence
from typing import Any, Unpack

from wm_gym import _checks as check
from wm_gym.agents.actor import Wrap
from wm_gym.agents.resolving import Agent, resolve_all
from wm_gym.envs.keywords import RunKeywords, spelled_out
from wm_gym.evaluation.running.calibration import METHODS
from wm_gym.evaluation.running.measuring import Pair, Sizes, measure, try_out
from wm_gym.evaluation.running.rows import Row
from wm_gym.evaluation.running.runner import Progress, part


@spelled_out
def benchmark(
    policies: Any,
    attackers: Any = None,
    detectors: Any = None,
    *,
    mtbfa: float | None = None,
    runs: int = 2000,
    quiet_runs: int | None = None,
    horizon: int = 10_000,
    late_start: int | None = None,
    seed: int = 0,
    threads: int | None = None,
    progress: Progress | None = None,
    wrap: Wrap | None = None,
    method: str = "auto",
    **keywords: Unpack[RunKeywords],
) -> list[Row]:
    """One row for each policy, detector and attacker, all on common random numbers.

    Each estimate `x` in a row comes with its interval `x_interval`, and `intervals` says what
    those cover.

    Args:
        policies: one, a list, or a dict by label. Each is as for `simulate`.
        attackers: likewise; by default the environment's.
        detectors: likewise.
        mtbfa: calibrate each pair of policy and detector to this mean time between false alarms.
            Without it the detectors keep their thresholds, and delays are not comparable.
        runs: attacks per row.
        quiet_runs: unless the chain calibrates, runs with no attack to calibrate,
            and as many again on fresh seeds to measure the false alarms.
            By default 1,000, or 50 for an agent in Python.
        horizon: an attack that lasts this many steps counts as missed.
        late_start: also attack after this many quiet steps, for the keys `late_*`.
        seed: of all the draws.
        threads: as for `simulate`.
        progress: called with the share of the work that is done.
        wrap: as for `simulate`, for each model and function.
        method: of calibration, as for `calibrate`. `"auto"` takes the chain where there is one.
        **keywords: the environment's. All policies run on one plant: by default, their own.
    """
    sizes = Sizes(mtbfa, runs, quiet_runs, horizon, late_start, seed, threads, method)
    pairs = make_pairs(policies, attackers, detectors, sizes, keywords, wrap)
    for pair in pairs:
        try_out(pair)
    bars = (part(progress, k / len(pairs), (k + 1) / len(pairs)) for k in range(len(pairs)))
    return [row for pair, bar in zip(pairs, bars, strict=True) for row in measure(pair, bar)]


def make_pairs(
    policies: Any,
    attackers: Any,
    detectors: Any,
    sizes: Sizes,
    keywords: Mapping[str, Any],
    wrap: Wrap | None,
) -> list[Pair]:
    """The cells of a benchmark. Files are read here, once."""
    check.integer("runs", sizes.runs, 1)
    check.integer("horizon", sizes.horizon, 1)
    check.integer("seed", sizes.seed)
    check.one_of("method", sizes.method, ("auto", *METHODS))
    if sizes.mtbfa is not None and keywords.get("threshold") is not None:
        raise ValueError("give mtbfa or threshold, not both: calibration chooses the threshold")
    implied: dict[str, Any] = {} if attackers is None else {"attacker": "spoof"}
    if detectors is not None and len(detectors := labelled(detectors)) == 1:
        implied["detector"] = next(iter(detectors.values()))
    resolved, settings = resolve_all(labelled(policies), keywords, wrap, implied, networks=True)
    attackers = labelled([settings.attacker] if attackers is None else attackers)
    detectors = labelled([settings.detector] if detectors is None else detectors)
    attacks = {label: settings.but(attacker=each) for label, each in attackers.items()}
    if None in detectors.values() or not all(each.attacks() for each in attacks.values()):
        raise ValueError(
            "a benchmark needs an attacker and a detector; a network, attacked_nodes too"
        )
    return [
        Pair(name, each, label, {k: a.but(detector=detector) for k, a in attacks.items()}, sizes)
        for (name, each), (label, detector) in itertools.product(
            resolved.items(), detectors.items()
        )
    ]


def labelled(things: Any) -> dict[str, Any]:
    """One thing, a list or a dict, as a dict by label."""
    if isinstance(things, Mapping):
        return {str(label): thing for label, thing in things.items()}
    found: dict[str, Any] = {}
    for thing in (
        things if isinstance(things, Sequence) and not isinstance(things, str) else [things]
    ):
        named = thing.policy if isinstance(thing, Agent) else thing
        if isinstance(named, str | os.PathLike):
            label = os.fspath(named)
        elif isinstance(named, list | tuple):
            label = "+".join(labelled(named))
        else:
            label = getattr(named, "__name__", type(named).__name__)
        labels = (label if k == 1 else f"{label} ({k})" for k in itertools.count(1))
        found[next(each for each in labels if each not in found)] = thing
    return found
