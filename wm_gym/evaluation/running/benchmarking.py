"""Control loss, false alarms and delay of policies, as rows of a table."""

import itertools
import os
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Unpack

from wm_gym import _checks as check
from wm_gym.agents.actor import Actor, Wrap
from wm_gym.agents.plants import plant_name
from wm_gym.agents.resolving import Agent, Resolved, resolve_all
from wm_gym.envs.keywords import Keywords, spelled_out
from wm_gym.envs.settings import Settings
from wm_gym.evaluation.running import intervals
from wm_gym.evaluation.running.calibration import find_threshold
from wm_gym.evaluation.running.intervals import Estimate
from wm_gym.evaluation.running.runner import Progress, Runs, make_runs, part
from wm_gym.model.policy import Policy
from wm_gym.theory.costs import control_loss, scene_miss_rate

Row = dict[str, Any]

_QUIET_HORIZON = 300_000


class Sizes(NamedTuple):
    """The arguments of `benchmark` that say how to measure."""

    mtbfa: float | None = None
    runs: int = 2000
    quiet_runs: int | None = None
    horizon: int = 10_000
    late_start: int | None = None
    seed: int = 0
    threads: int | None = None


class Pair(NamedTuple):
    """A policy with a detector, and the settings of each attack on them, by label."""

    name: str
    resolved: Resolved
    detector: str
    attacks: dict[str, Settings]
    sizes: Sizes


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
    **keywords: Unpack[Keywords],
) -> list[Row]:
    """One row for each policy, detector and attacker, all on common random numbers.

    Each estimate `x` in a row comes with its 95% interval `x_interval`.

    Args:
        policies: one, a list, or a dict by label. Each is as for `simulate`.
        attackers: likewise; by default the environment's.
        detectors: likewise.
        mtbfa: calibrate each pair of policy and detector to this mean time between false alarms.
            Without it the detectors keep their thresholds, and delays are not comparable.
        runs: attacks per row.
        quiet_runs: runs with no attack, to calibrate, and as many again on fresh seeds to measure
            the false alarms. By default 1,000, or 50 for an agent in Python.
        horizon: an attack that lasts this many steps counts as missed.
        late_start: also attack after this many quiet steps, for the keys `late_*`.
        seed: of all the draws.
        threads: as for `simulate`.
        progress: called with the share of the work that is done.
        wrap: as for `simulate`, for each model and function.
        **keywords: the environment's. All policies run on one plant: by default, their own.
    """
    sizes = Sizes(mtbfa, runs, quiet_runs, horizon, late_start, seed, threads)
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
    if sizes.mtbfa is not None and keywords.get("threshold") is not None:
        raise ValueError("give mtbfa or threshold, not both: calibration chooses the threshold")
    implied: dict[str, Any] = {} if attackers is None else {"attacker": "spoof"}
    if detectors is not None and len(detectors := labelled(detectors)) == 1:
        implied["detector"] = next(iter(detectors.values()))
    resolved, settings = resolve_all(labelled(policies), keywords, wrap, implied)
    attackers = labelled([settings.attacker] if attackers is None else attackers)
    detectors = labelled([settings.detector] if detectors is None else detectors)
    attacks = {label: settings.but(attacker=each) for label, each in attackers.items()}
    if None in detectors.values() or not all(each.attacks() for each in attacks.values()):
        raise ValueError("a benchmark needs an attacker and a detector")
    return [
        Pair(name, each, label, {k: a.but(detector=detector) for k, a in attacks.items()}, sizes)
        for (name, each), (label, detector) in itertools.product(
            resolved.items(), detectors.items()
        )
    ]


def try_out(pair: Pair) -> None:
    """Take one step of each attack, so that a bad combination fails now and not minutes in."""
    for settings in pair.attacks.values():
        settings = settings if pair.sizes.mtbfa is None else settings.but(threshold=0.1)
        make_runs(pair.resolved.policy, settings, runs=1, horizon=1)


def measure(pair: Pair, progress: Progress | None = None) -> list[Row]:
    """A pair's rows."""
    if not pair.attacks:
        return []
    (policy, notes), (mtbfa, runs, size, horizon, late_start, seed, threads) = (
        pair.resolved,
        pair.sizes,
    )
    size = (50 if isinstance(policy, Actor) else 1000) if size is None else size
    base = next(iter(pair.attacks.values())).but(attacker=None)
    threshold = Estimate.exact(base.value("threshold"))
    if mtbfa is not None:
        bar = part(progress, 0, 0.6)
        threshold = find_threshold(policy, base, mtbfa, size, seed + 1, threads, bar).threshold
    base, quiet_horizon = (
        base.but(threshold=threshold.value),
        _QUIET_HORIZON if mtbfa is None else int(2 * mtbfa),
    )
    bar = part(progress, 0 if mtbfa is None else 0.6, 1)
    quiet = make_runs(policy, base, size, quiet_horizon, seed + 2, threads, bar)
    shared = {"threshold": threshold} | _quiet_figures(policy, base, quiet)
    about = {"runs": runs, "horizon": horizon, "quiet_runs": size, "quiet_horizon": quiet_horizon}
    if mtbfa is not None and not quiet.mtbfa.low / 2 <= mtbfa <= quiet.mtbfa.high * 2:
        notes = [
            *notes,
            f"no threshold gives {pair.detector} this MTBFA, so its delays do not compare",
        ]
    facts = {"plant": plant_name(base.mdp), "notes": "; ".join(notes)}

    rows = []
    for label, settings in pair.attacks.items():
        attack = settings.but(threshold=threshold.value)
        figures = _attack_figures(make_runs(policy, attack, runs, horizon, seed, threads))
        if late_start is not None:
            attack = attack.but(attack_start=late_start)
            late = _attack_figures(make_runs(policy, attack, runs, horizon, seed, threads))
            figures |= {f"late_{key}": value for key, value in late.items()}
        names = {"policy": pair.name, "attacker": label, "detector": pair.detector}
        rows.append(names | flattened(shared | figures) | about | facts)
    return rows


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


def notes_of(rows: Sequence[Row]) -> list[str]:
    """What the rows say of their policies, once for each."""
    return list(
        {f"Note on {row['policy']}: {row['notes']}.": 0 for row in rows if row.get("notes")}
    )


def flattened(figures: Mapping[str, Estimate]) -> Row:
    """Each estimate as `key` and `key_interval`."""
    row: Row = {}
    for key, figure in figures.items():
        row |= {key: figure.value, f"{key}_interval": [figure.low, figure.high]}
    return row


def estimate(row: Row, key: str) -> Estimate:
    """The estimate `key` of a row. JSON's null stands for infinity."""
    values = (row[key], *row[f"{key}_interval"])
    return Estimate(*(float("inf") if value is None else value for value in values))


def _quiet_figures(policy: Policy | Actor, settings: Settings, quiet: Runs) -> dict[str, Estimate]:
    if isinstance(policy, Policy) and not policy.reactive:
        loss = Estimate.exact(control_loss(settings.mdp, policy) + settings.audit_loss)
        misses = Estimate.exact(scene_miss_rate(settings.mdp, policy))
    else:
        loss = intervals.ratio(quiet.harm, quiet.steps)
        misses = intervals.ratio(quiet.scene_misses, quiet.steps)
    return {"control_loss": loss, "scene_miss_rate": misses, "mtbfa": quiet.mtbfa}


def _attack_figures(attacked: Runs) -> dict[str, Estimate]:
    return {
        "mean_delay": attacked.mean_delay,
        "mean_steps": attacked.cut_mean,
        "median_delay": attacked.delay_quantile(0.5),
        "p90_delay": attacked.delay_quantile(0.9),
        "missed": intervals.share(int((~attacked.alarmed).sum()), len(attacked)),
        "harm": intervals.mean(attacked.harm),
        "false_reports": intervals.mean(attacked.false_reports),
        "attacked_scene_miss_rate": intervals.ratio(attacked.scene_misses, attacked.steps),
    }
