"""Control loss, false alarms and delay of policies, as rows of a table."""

import itertools
import os
from collections.abc import Mapping, Sequence
from typing import Any

from wm_gym import _checks as check
from wm_gym.envs.settings import Settings
from wm_gym.evaluation import intervals
from wm_gym.evaluation.agents import Agent, as_policy
from wm_gym.evaluation.calibration import calibrate
from wm_gym.evaluation.intervals import Estimate
from wm_gym.evaluation.runner import Progress, Runs, part, simulate
from wm_gym.model.mdp import FiniteMDP
from wm_gym.model.policy import Policy
from wm_gym.theory.costs import control_loss, scene_miss_rate

Row = dict[str, Any]

_QUIET_HORIZON = 300_000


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
    **keywords: Any,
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
        **keywords: the environment's.
    """
    settings = Settings.from_keywords(**keywords)
    if mtbfa is not None and settings.threshold is not None:
        raise ValueError("give mtbfa or threshold, not both: calibration chooses the threshold")
    attackers = labelled([settings.attacker] if attackers is None else attackers)
    detectors = labelled([settings.detector] if detectors is None else detectors)
    check.integer("runs", runs, 1)
    check.integer("horizon", horizon, 1)
    check.integer("seed", seed)
    pairs = []
    for (name, policy), (label, detector) in itertools.product(
        labelled(policies).items(), detectors.items()
    ):
        chosen = keywords | {"detector": detector}
        ready = as_policy(policy, Settings.from_keywords(**chosen))
        check_attacks(ready, attackers, chosen)
        pairs.append((name, label, ready, chosen | {"threads": threads}))

    rows = []
    for k, (name, label, policy, options) in enumerate(pairs):
        own = part(progress, k / len(pairs), (k + 1) / len(pairs))
        size = (50 if isinstance(policy, Agent) else 1000) if quiet_runs is None else quiet_runs
        threshold = Estimate.exact(_own_threshold(options))
        if mtbfa is not None:
            threshold = calibrate(
                policy, mtbfa, runs=size, seed=seed + 1, progress=part(own, 0, 0.6), **options
            ).threshold
        options["threshold"] = threshold.value
        quiet_horizon = _QUIET_HORIZON if mtbfa is None else int(2 * mtbfa)
        quiet = simulate(
            policy,
            runs=size,
            horizon=quiet_horizon,
            seed=seed + 2,
            progress=part(own, 0 if mtbfa is None else 0.6, 1),
            **options | {"attacker": None},
        )
        shared = {"threshold": threshold} | _quiet_figures(policy, settings.mdp, quiet)
        sizes = {"runs": runs, "horizon": horizon, "quiet_runs": size}
        for attacker_name, attacker in attackers.items():
            attack: Any = options | {
                "attacker": attacker,
                "runs": runs,
                "horizon": horizon,
                "seed": seed,
            }
            figures = _attack_figures(simulate(policy, **attack))
            if late_start is not None:
                late = _attack_figures(simulate(policy, **attack | {"attack_start": late_start}))
                figures |= {f"late_{key}": value for key, value in late.items()}
            names = {"policy": name, "attacker": attacker_name, "detector": label}
            rows.append(
                names | flattened(shared | figures) | sizes | {"quiet_horizon": quiet_horizon}
            )
    return rows


def check_attacks(
    policy: Policy | Agent, attackers: Mapping[str, Any], keywords: dict[str, Any]
) -> None:
    """Take one step of each attack, so that a bad combination fails now and not minutes in."""
    if keywords["detector"] is None or any(each in (None, [], ()) for each in attackers.values()):
        raise ValueError("a benchmark needs an attacker and a detector")
    for attacker in attackers.values():
        simulate(policy, runs=1, horizon=1, **keywords | {"attacker": attacker})


def labelled(things: Any) -> dict[str, Any]:
    """One thing, a list or a dict, as a dict by label."""
    if isinstance(things, Mapping):
        return {str(label): thing for label, thing in things.items()}
    found: dict[str, Any] = {}
    for thing in (
        things if isinstance(things, Sequence) and not isinstance(things, str) else [things]
    ):
        if isinstance(thing, str | os.PathLike):
            label = os.fspath(thing)
        elif isinstance(thing, list | tuple):
            label = "+".join(labelled(thing))
        else:
            label = getattr(thing, "__name__", type(thing).__name__)
        labels = (label if k == 1 else f"{label} ({k})" for k in itertools.count(1))
        found[next(each for each in labels if each not in found)] = thing
    return found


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


def _own_threshold(options: dict[str, Any]) -> float:
    keywords = {key: value for key, value in options.items() if key != "threads"}
    detector: Any = Settings.from_keywords(**keywords).made_detector()
    return float(detector.threshold)


def _quiet_figures(policy: Policy | Agent, mdp: FiniteMDP, quiet: Runs) -> dict[str, Estimate]:
    if isinstance(policy, Policy) and not policy.reactive:
        loss = Estimate.exact(control_loss(mdp, policy))
        misses = Estimate.exact(scene_miss_rate(mdp, policy))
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
        "attacked_scene_miss_rate": intervals.ratio(attacked.scene_misses, attacked.steps),
    }
