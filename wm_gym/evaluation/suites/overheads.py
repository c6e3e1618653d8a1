"""Suite v3: each policy's rank on its task, checked against simulated blind attackers."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from wm_gym import _checks as check
from wm_gym._defaults import PENDULUM, STRENGTHS, __version__
from wm_gym._files import PathLike
from wm_gym._specs import plain
from wm_gym.agents.agent import Agent
from wm_gym.agents.guarded import GuardedTask, guarded_task_of
from wm_gym.agents.record import Wrap, warn_of
from wm_gym.agents.resolving import history_of, open_agent
from wm_gym.envs.task import Task
from wm_gym.evaluation.guarded import rank as guarded
from wm_gym.evaluation.guarded.agents import opened
from wm_gym.evaluation.guarded.attacks import checked_attacks as pendulum_attacks
from wm_gym.evaluation.reports.results import report_paths, write_results
from wm_gym.evaluation.running.benchmarking import labelled
from wm_gym.evaluation.running.intervals import Estimate
from wm_gym.evaluation.running.measuring import Entry, Sizes, simulated
from wm_gym.evaluation.running.overhead import Overhead, Sampling
from wm_gym.evaluation.running.rows import Row, estimate
from wm_gym.evaluation.running.runner import Progress, part
from wm_gym.evaluation.suites import rank
from wm_gym.evaluation.suites.attack_check import Attacks, checked_attacks
from wm_gym.evaluation.suites.seed_rows import as_one_row, seeds_in
from wm_gym.evaluation.suites.standings import figure_of, in_order
from wm_gym.evaluation.suites.sweep import Sweep
from wm_gym.tasks import ranked_id_of, with_countdown
from wm_gym.theory.countdown import overhead

_RELEASED = ("v1", "v2", "v3")
_OPTIONS = ("ranked_by", "runs", "horizon", "attack_start", "mtbfa", "quiet_runs")
# A task's optimum does not depend on the detector or the actions of its first row.
_USUAL = {"detector": "watermark", "reward": "evidence", "strengths": STRENGTHS}
_ONLY_OF_RANK = ("place", "place_interval", "shipped_rows", "optimum", "optimum_strengths", "plant")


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
V3 = Suite(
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
)


class SuiteFailedError(ValueError):
    """A blind attacker outlasted a row's stated delay, by more than chance explains."""


class RunOptions(NamedTuple):
    """The arguments of `run_suite` that say how to run."""

    out: PathLike | None
    overwrite: bool
    seed: int
    scheduler: str | None
    progress: Progress | None


class _Seed(NamedTuple):
    """One agent of an entry. An `Agent` alone is the request of one for the ranked pendulum."""

    request: rank.RankRequest | Agent
    names: Row

    @property
    def task(self) -> Task | None:
        return None if isinstance(self.request, Agent) else self.request.task


def run_by_overhead(
    policies: Any,
    suite: Suite,
    attackers: Mapping[str, Any],
    keywords: Mapping[str, Any],
    wrap: Wrap | None,
    job: RunOptions,
    beside: Sequence[dict[str, Any]] = (),
) -> dict[str, Any]:
    """The result, in format 2. Each policy runs on its own task, unless `keywords` name one.

    The rows join the sections `beside`, if there are any.
    """
    if "late_start" in suite.options:
        raise ValueError(f"suite {suite.name} takes no late_start: all its attacks start late")
    check.keywords(f"suite {suite.name}", suite.options, _OPTIONS)
    options = {**V3.options, **suite.options}
    attacks = Attacks(
        attackers,
        check.integer("runs", options["runs"], 1),
        check.integer("horizon", options["horizon"], 1),
        check.integer("attack_start", options["attack_start"]),
        job.seed,
    )
    sampling = Sampling(options.get("quiet_runs"), seed=job.seed).checked()
    entries = []
    for label, entry in labelled(policies).items():
        for detector in [{"detector": each} for each in suite.detectors.values()] or [{}]:
            posed = {**keywords, **detector}
            agents = seeds_in(label, entry)
            seeds = [_seed(label, each, posed, wrap, options, sampling) for each in agents]
            _check_entry(label, seeds, attackers)
            entries.append(seeds)
    requests = [seed.request for seeds in entries for seed in seeds]
    if not (requests and attackers):
        raise ValueError("a suite needs a policy and an attacker")

    cells = [{"request": each, "sampling": sampling, "attacks": attacks} for each in requests]
    sweep = Sweep(_row, cells, None if job.out is None else Path(job.out, "cells"))
    overwrite = job.overwrite
    if job.out is not None:
        overwrite = sweep.claim(report_paths(job.out), overwrite)
    found = iter(sweep.run(scheduler=job.scheduler, progress=job.progress))
    by_entry = [[seed.names | next(found) for seed in seeds] for seeds in entries]
    all_seeds = [row for rows in by_entry for row in rows]
    for row in all_seeds:
        warn_of(row.pop("caveats"), row["policy"], stacklevel=5)
    tasks = [seeds[0].task for seeds in entries]

    released = suite._replace(detectors={}) == V3  # a detector belongs to its row
    result = {
        "format": 2,
        "version": __version__,
        "suite": f"{suite.name}, modified"
        if suite.name in _RELEASED and not released
        else suite.name,
        "seed": job.seed,
        "options": options,
        "attackers": {label: str(plain(attacker)) for label, attacker in attackers.items()},
        "sections": _sections(list(map(as_one_row, by_entry)), tasks, beside),
    }
    if job.out is not None:
        write_results(result, job.out, overwrite)
        sweep.clear()
    _check_passed(all_seeds)
    return result


def _seed(
    label: str,
    policy: Any,
    keywords: Mapping[str, Any],
    wrap: Wrap | None,
    options: Mapping[str, Any],
    sampling: Sampling,
) -> _Seed:
    if task := guarded_task_of(policy, keywords):
        agent = opened(Agent(policy, wrap))
        if not guarded.is_ranked(agent, task) or "mtbfa" in options:
            raise ValueError(
                f"{label}: the only guarded task in a suite is {PENDULUM} as it is, with no "
                "keywords, detector, mtbfa or wrap; use rank"
            )
        return _Seed(agent, {"policy": label} | history_of(agent))
    request = rank.rank_request(policy, keywords, wrap, options.get("mtbfa"), sampling)
    if not request.task.varies:
        request.task.check_no_truth("a ranked suite")
    if request.agent.stated_detector is not None:
        request = request._replace(fallback=None)
    return _Seed(request, {"policy": label} | history_of(open_agent(policy)))


def _check_entry(label: str, seeds: Sequence[_Seed], attackers: Mapping[str, Any]) -> None:
    """Fail before the long work."""
    tables = {(_name_of(seed.task), seed.task and not seed.task.countdown()) for seed in seeds}
    if len(tables) > 1:
        tasks = " and ".join(sorted({name for name, _ in tables}))
        raise ValueError(
            f"{label}: the seeds of a row need one task, and a countdown for all or for none; "
            f"these are for {tasks}"
        )
    if task := seeds[0].task:
        for attacker in attackers.values():
            task.but(attacker=attacker)  # which refuses a mistyped name


def _row(
    request: rank.RankRequest | Agent,
    sampling: Sampling,
    attacks: Attacks,
    progress: Progress | None = None,
) -> Row:
    """The figures of `rank`, and the attacks."""
    if isinstance(request, Agent):
        return _pendulum_row(request, sampling, attacks, progress)
    try:
        graded = rank.grade(request, sampling._replace(progress=part(progress, 0, 0.3)))
    except rank.NoDelayError:
        at_least = True
        graded, checks, notes = _lower_bound(request, sampling, attacks)
    else:
        at_least = False
        stated = graded.figures.delay.high + graded.delay_error
        rest = part(progress, 0.3, 1)
        checks, notes = checked_attacks(request.agent, graded.task, stated, attacks, rest)
    return _for_a_row(rank.result_of(graded)) | {
        "at_least": at_least,
        "rankable": graded.rankable,
        "attacks": checks,
        "notes": [*graded.notes, *notes],
        "caveats": graded.figures.caveats,
    }


def _pendulum_row(
    agent: Agent, sampling: Sampling, attacks: Attacks, progress: Progress | None
) -> Row:
    sampling = sampling._replace(progress=part(progress, 0, 0.3))
    found = guarded.grade(agent, GuardedTask(PENDULUM, {}), sampling)
    stated = estimate(found, "delay").high
    checks, notes = pendulum_attacks(agent, stated, attacks, part(progress, 0.3, 1))
    own = {"at_least": False, "rankable": True, "attacks": checks, "notes": found["notes"] + notes}
    return _for_a_row(found) | own


def _for_a_row(result: dict[str, Any]) -> Row:
    return {key: value for key, value in result.items() if key not in _ONLY_OF_RANK}


def _lower_bound(
    request: rank.RankRequest, sampling: Sampling, attacks: Attacks
) -> tuple[rank.Graded, list[Row], list[str]]:
    """Where the best attacker is unknown, the longest delay among the suite's bounds it.

    It also gives the attacks' rows and notes. No delay is stated, so no attack can outlast one.
    """
    agent, task = request.agent, request.task.but(attacker=None)
    task.check_exact("a row with no countdown")
    sizes = Sizes(request.grid_mtbfa, quiet_runs=sampling.runs, seed=sampling.seed)
    quiet = simulated(Entry("", agent, "", task, {}, sizes), sampling.progress)
    task = task.but(threshold=quiet.figures["threshold"].value)
    checks, attack_notes = checked_attacks(agent, task, math.inf, attacks)
    delays = [estimate(row, "mean_delay") for row in checks if row["blind"]]
    delay = max(delays, default=Estimate.exact(0.0))
    loss, mtbfa = quiet.figures["control_loss"], quiet.figures["mtbfa"]
    ends = zip(loss, delay, mtbfa.inverse(), strict=True)
    figures = Overhead(
        total=Estimate(*(overhead(*end, task.prices) for end in ends)),
        cost=loss,
        delay=delay,
        mtbfa=mtbfa,
        whole_mtbfa=mtbfa,
        runs=quiet.quiet_runs,
        horizon=quiet.quiet_horizon,
        caveats=request.caveats,
    )
    note = (
        "no delay can be computed under its detector, so the row has the longest among the suite's "
        "blind attackers. That is a lower bound, and its interval takes the threshold as given"
    )
    notes = [*agent.notes, *request.caveats, note]
    return rank.Graded(task, figures, delay.value, notes, rankable=False), checks, attack_notes


def _sections(
    rows: Sequence[Row],
    tasks: Sequence[Task | None],
    beside: Sequence[dict[str, Any]],
) -> list[dict[str, Any]]:
    """One for each task. A ratio is to the optimum under the task's own countdown."""
    sections = {section["task"]: dict(section) for section in beside}
    for row, task in zip(rows, tasks, strict=True):
        name = _name_of(task)
        if name not in sections:
            optimum = task and rank.optimum_of(with_countdown(task.but(**_USUAL)))
            sections[name] = {"task": name, "optimum": optimum, "rows": []}
            if task and task.varies:  # no agent is told its plant
                sections[name]["bound"] = optimum
        section = sections[name]
        ratio = figure_of(row) / section["optimum"] if section["optimum"] else None
        section["rows"] = in_order([*section["rows"], row | {"ratio": ratio}])
    return list(sections.values())


def _name_of(task: Task | None) -> str:
    if task is None:
        return PENDULUM
    name = task.name + task.prices.clause()
    if task.audit_rate:
        return f"{name}, with audits at the rate {task.audit_rate:g}"
    return ranked_id_of(task) or name


def _check_passed(rows: Sequence[Row]) -> None:
    failures = []
    for row in rows:
        for attack in row["attacks"]:
            if attack["outlasts"]:
                failures.append(
                    f"{row['policy']} states a delay of {row['delay']:,.1f} steps, but "
                    f"{attack['attacker']} lasts {estimate(attack, 'mean_delay'):,.1f}"
                )
    if failures:
        raise SuiteFailedError(f"the suite fails: {'; '.join(failures)}")
