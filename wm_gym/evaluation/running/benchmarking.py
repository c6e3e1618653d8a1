"""Control loss, false alarms and delay of policies, as rows of a table."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, Unpack

from wm_gym import _checks as check
from wm_gym._progress import shows_progress
from wm_gym.agents.agent import Agent
from wm_gym.agents.record import Wrap
from wm_gym.agents.resolving import resolve_all
from wm_gym.detectors.names import make_detector, short_name
from wm_gym.envs.keywords import TaskKeywords, spelled_out
from wm_gym.envs.task import Task
from wm_gym.evaluation.running.calibration import METHODS
from wm_gym.evaluation.running.measuring import Entry, Sizes, measure, try_out
from wm_gym.evaluation.running.runner import Progress, affordable, part
from wm_gym.evaluation.running.table import Rows

_NAMING_A_DETECTOR = ("detector", "min_samples", "window")
_QUIET_RUNS = 100  # with no threshold to set. They give an MTBFA to about 20%


@spelled_out
@shows_progress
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
    **keywords: Unpack[TaskKeywords],
) -> Rows:
    """One row for each policy, detector and attacker, all on common random numbers.

    The result is a list of dicts, which prints as a table. Each estimate `x` in a row comes with
    its interval `x_interval`, and `intervals` says what those cover.

    Args:
        policies: one, a list, or a dict by label. Each is as for `simulate`.
        attackers: likewise; by default the environment's.
        detectors: likewise; by default each policy's own, or else the environment's.
        mtbfa: calibrate each pair of policy and detector to this mean time between false alarms.
            Without it the detectors keep their thresholds, and delays are not comparable.
        runs: attacks per row.
        quiet_runs: unless the chain calibrates, runs with no attack to calibrate,
            and as many again on fresh seeds to measure the false alarms.
            By default 1,000; 100 with no `mtbfa`; and 50 for an agent in Python.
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
    entries = make_entries(policies, attackers, detectors, sizes, keywords, wrap)
    for entry in entries:
        try_out(entry)
    rows = Rows()
    for k, entry in enumerate(entries):
        rows += measure(entry, part(progress, k / len(entries), (k + 1) / len(entries)))
    return rows


def make_entries(
    policies: Any,
    attackers: Any,
    detectors: Any,
    sizes: Sizes,
    keywords: Mapping[str, Any],
    wrap: Wrap | None,
) -> list[Entry]:
    """Each policy with each detector. Files are read here, once."""
    check.integer("runs", sizes.runs, 1)
    check.integer("horizon", sizes.horizon, 1)
    check.integer("seed", sizes.seed)
    check.one_of("method", sizes.method, ("auto", *METHODS))
    defaults: dict[str, Any] = {}
    if attackers is not None:
        defaults["attacker"] = "spoof"
    if detectors is not None and len(labelled(detectors)) == 1:
        (defaults["detector"],) = labelled(detectors).values()
    agents, task, own_detectors = resolve_all(labelled(policies), keywords, wrap, defaults)

    if attackers is None:
        attackers = [attacker_to_meet(task, keywords)]
    attackers = labelled(attackers)
    is_named = detectors is not None or not keywords.keys().isdisjoint(_NAMING_A_DETECTOR)
    detectors = labelled([task.detector] if detectors is None else detectors)
    attacks = {label: task.but(attacker=attacker) for label, attacker in attackers.items()}
    if None in detectors.values() or not all(attack.attacks() for attack in attacks.values()):
        raise ValueError(
            "a benchmark needs an attacker and a detector; a network, attacked_nodes too"
        )
    entries = []
    for name, agent in agents.items():
        entry = Entry(name, agent, "", task.but(attacker=None), attacks, sizes)
        if sizes.mtbfa is None and sizes.quiet_runs is None and agent.table is not None:
            entry = entry._replace(sizes=sizes._replace(quiet_runs=affordable(_QUIET_RUNS, task)))
        if (own := own_detectors[name]) and not is_named:
            made = make_detector(own)
            entries.append(entry.with_detector(short_name(made), made, task.threshold is not None))
        else:
            entries += [entry.with_detector(label, each) for label, each in detectors.items()]
    return entries


def attacker_to_meet(task: Task, keywords: Mapping[str, Any]) -> Any:
    """For a call that needs an attack. A ranked id has no attacker, and then meets `spoof`."""
    if task.attacker is None and "attacker" not in keywords:
        return "spoof"
    return task.attacker


def labelled(things: Any) -> dict[str, Any]:
    """One thing, a list or a dict, as a dict by label."""
    if isinstance(things, Mapping):
        return {str(label): thing for label, thing in things.items()}
    if isinstance(things, str) or not isinstance(things, Sequence):
        things = [things]
    found: dict[str, Any] = {}
    for thing in things:
        label = name = _name_of(thing)
        count = 1
        while label in found:
            count += 1
            label = f"{name} ({count})"
        found[label] = thing
    return found


def _name_of(thing: Any) -> str:
    if isinstance(thing, Agent):
        return _name_of(thing.factory or thing.policy)
    if isinstance(thing, str | os.PathLike):
        return os.fspath(thing)
    if isinstance(thing, list | tuple):
        return "+".join(labelled(thing))
    return getattr(thing, "__name__", type(thing).__name__)
