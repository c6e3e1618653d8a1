"""The calls that simulate policies on a finite task: `simulate`, `calibrate` and `benchmark`."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, Unpack

from wm_gym import _checks as check
from wm_gym._progress import Progress, part, shows_progress
from wm_gym.agents.agent import Agent, Wrap
from wm_gym.agents.door import open_agent
from wm_gym.agents.record import warn_of
from wm_gym.agents.tables import table_of
from wm_gym.detectors.names import make_detector, short_name
from wm_gym.envs.keywords import TaskKeywords, spelled_out
from wm_gym.evaluation.reports.benchmark import Rows
from wm_gym.evaluation.running.calibration import METHODS, Calibration, find_threshold
from wm_gym.evaluation.running.grid_chains import Chains
from wm_gym.evaluation.running.measuring import Entry, Sizes, measure, try_out
from wm_gym.evaluation.running.overhead import has_chain
from wm_gym.evaluation.running.runner import Runs, affordable, make_runs
from wm_gym.evaluation.tasks.choosing import (
    check_wrap,
    default_detector,
    make_task,
    task_keywords,
    under_own_detector,
)

_QUIET_RUNS = 100  # with no threshold to set. They give an MTBFA to about 20%


@spelled_out
@shows_progress
def simulate(
    policy: Any,
    *,
    runs: int = 1000,
    horizon: int = 10_000,
    seed: int = 0,
    threads: int | None = None,
    progress: Progress | None = None,
    wrap: Wrap | None = None,
    **keywords: Unpack[TaskKeywords],
) -> Runs:
    """Run a policy to its first alarm, many times.

    Run `i` depends only on the seed and `i`. It is episode `i` of an environment that was reset
    with `seed`, so different policies and attackers meet the same plant noise.

    Args:
        policy: a POLICY, a `Policy`, an SB3 model, an `Agent`, or a function from an observation
            to an action, or to its probabilities over the discrete actions.
        runs: how many.
        horizon: the most steps in a run; under attack, counted from its start.
        seed: of all the draws.
        threads: by default one per core. Python attackers, detectors and agents use one.
        progress: called with the share of the runs that are done.
        wrap: a function that wraps an environment as in training, to run the agent through.
        **keywords: the environment's. The attack is certain, and starts at `attack_start` or 0.
            False alarms before it restart the detector. `attacker=None` measures false alarms.
            `env` names the task by its id. Without that it is the policy's own; a function has
            none. A keyword of the network asks for one.
    """
    agent, settings = under_own_detector(policy, keywords, wrap)
    return make_runs(agent, settings, runs, horizon, seed, threads, progress)


@spelled_out
@shows_progress
def calibrate(
    policy: Any,
    mtbfa: float,
    *,
    runs: int | None = None,
    seed: int = 0,
    threads: int | None = None,
    progress: Progress | None = None,
    wrap: Wrap | None = None,
    method: str = "simulate",
    **keywords: Unpack[TaskKeywords],
) -> Calibration:
    """The least threshold at which false alarms are `mtbfa` steps apart on average.

    Args:
        policy: as for `simulate`.
        mtbfa: the target, from 10 to 10 million.
        runs: of twice `mtbfa` steps each. The achieved MTBFA has a standard error of about
            `1.1 / sqrt(runs)`. By default 2,400, or 100 for an agent in Python.
        seed: of all the draws.
        threads: as for `simulate`.
        progress: as for `simulate`.
        wrap: as for `simulate`.
        method: `"chain"` computes the threshold with no sampling, as `exploit` does. That needs a
            table, and the detector `watermark`, `minimax` or `tilted`. A countdown's threshold is
            computed wherever it can be, with either method; it is whole, and at most 2,000.
        **keywords: the environment's, such as `detector`.
    """
    agent, settings = under_own_detector(policy, keywords, wrap)
    settings.check_no_truth("calibrate")
    if settings.mdp._fit is not None:
        warn_of(settings.mdp._fit.caveats, stacklevel=3)
    if check.one_of("method", method, METHODS) == "chain" and not has_chain(agent.table, settings):
        chains = Chains.confirmed(table_of(agent), settings, mtbfa)
        return Calibration(*chains.threshold_and_mtbfa(), 0, 0)
    found, caveats = find_threshold(agent, settings, mtbfa, runs, seed, threads, progress)
    warn_of(caveats, stacklevel=3)
    return found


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
    agents = {
        label: open_agent(each, wrap)._replace(name=label)
        for label, each in labelled(policies).items()
    }
    check_wrap(wrap, agents.values())
    implied: dict[str, Any] = {} if attackers is None else {"attacker": "spoof"}
    if detectors is not None and len(labelled(detectors)) == 1:
        (implied["detector"],) = labelled(detectors).values()
    task = make_task(implied | task_keywords(agents.values(), keywords), keywords)
    settings = task.settings
    if attackers is None:  # a ranked id has none
        attackers = [keywords.get("attacker", settings.attacker or "spoof")]
    attackers = labelled(attackers)
    is_named = detectors is not None
    detectors = labelled([settings.detector] if detectors is None else detectors)
    attacks = {label: settings.but(attacker=attacker) for label, attacker in attackers.items()}
    if None in detectors.values() or not all(attack.attacks() for attack in attacks.values()):
        raise ValueError(
            "a benchmark needs an attacker and a detector; a network, attacked_nodes too"
        )
    entries = []
    for name, opened in agents.items():
        try:
            agent = task.adapt(opened)
        except ValueError as error:
            error.args = (f"{name}: {error}",)
            raise
        entry = Entry(name, agent, "", settings.but(attacker=None), attacks, sizes)
        if sizes.mtbfa is None and sizes.quiet_runs is None and agent.table is not None:
            entry = entry._replace(
                sizes=sizes._replace(quiet_runs=affordable(_QUIET_RUNS, settings))
            )
        if (own := default_detector(opened, keywords)) and not is_named:
            made = make_detector(own)
            entries.append(
                entry.with_detector(short_name(made), made, settings.threshold is not None)
            )
        else:
            entries += [entry.with_detector(label, each) for label, each in detectors.items()]
    return entries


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
