"""Suites like v3: each policy's rank on its task, checked against simulated blind attackers.

The suite fails if one outlasts the stated delay by more than 4.5 standard errors, and any error of
that delay. A row has the keys of `rank`, and these:

| Key | Meaning |
|---|---|
| `place` | among its section's rows with a countdown, or among the others; if it is `rankable` |
| `origin`, `steps` | `designed` or `learned`, and the steps of training, where those are known |
| `ratio` | its overhead over the section's `optimum`. A section with none may have a `bound` |
| `seeds`, `median_interval`, `worst_seed`, `by_seed` | for a row of several seeds |
| `attacks` | each one's `mean_delay`, `missed`; whether it is `blind`, and `outlasts` the delay |
| `at_least` | the detector has no computed delay, so this is the longest that was met |
"""

import itertools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from wm_gym import _checks as check
from wm_gym._defaults import MTBFA, __version__
from wm_gym._progress import Progress, part
from wm_gym._specs import plain
from wm_gym.agents.agent import Wrap
from wm_gym.agents.door import open_agent
from wm_gym.agents.record import AgentRecord, warn_of
from wm_gym.attacks.names import make_attacker
from wm_gym.evaluation.labels import labelled
from wm_gym.evaluation.ranking import grade, result_of
from wm_gym.evaluation.running import intervals
from wm_gym.evaluation.running.intervals import Estimate, Row, estimate, flattened
from wm_gym.evaluation.running.measuring import Entry, Sizes, simulated
from wm_gym.evaluation.running.overhead import Overhead, Sampling
from wm_gym.evaluation.standings import as_one_row, figure_of, in_order, is_classic, seeds_in
from wm_gym.evaluation.suites.suite import SUITES, Plan, Suite
from wm_gym.evaluation.tasks.choosing import ranked_task
from wm_gym.evaluation.tasks.task import NoDelayError, Task
from wm_gym.theory.countdown import overhead

_OPTIONS = ("ranked_by", "runs", "horizon", "attack_start", "mtbfa", "quiet_runs")
_ONLY_OF_RANK = ("place", "place_interval", "shipped_rows", "optimum", "optimum_strengths", "plant")
_MOMENTS = 25
_A_BOUND = (
    "So the row has the longest among the suite's blind attackers. That is a lower bound, and its "
    "interval takes the threshold as given"
)


class Attacks(NamedTuple):
    """Attackers by label, and how many attacks each makes, how long, and after how many steps."""

    attackers: Mapping[str, Any]
    runs: int
    horizon: int
    attack_start: int
    seed: int


class _Seed(NamedTuple):
    """One agent of a row."""

    agent: AgentRecord
    task: Task
    names: Row
    section: Row


def plan(
    policies: Any,
    suite: Suite,
    attackers: Mapping[str, Any],
    keywords: Mapping[str, Any],
    wrap: Wrap | None,
    seed: int,
    beside: Mapping[str, Any] | None = None,
) -> Plan:
    """Its result has format 2. The rows join the sections of the result `beside`, if any."""
    check.keywords(f"suite {suite.name}", suite.options, _OPTIONS)
    options = {**SUITES["v3"].options, **suite.options}
    runs, horizon = (check.integer(name, options[name], 1) for name in ("runs", "horizon"))
    start = check.integer("attack_start", options["attack_start"])
    attacks = Attacks(attackers, runs, horizon, start, seed)
    for attacker in attackers.values():
        if isinstance(attacker, str):
            make_attacker(attacker)  # to refuse a mistyped name now
    rows = [
        _seeds(label, entry, {**keywords, **detector}, wrap)
        for label, entry in labelled(policies).items()
        for detector in [{"detector": each} for each in suite.detectors.values()] or [{}]
    ]
    if not (rows and attackers):
        raise ValueError("a suite needs a policy and an attacker")
    sampling = Sampling(options.get("quiet_runs"), seed=seed).checked()
    for each in itertools.chain(*rows):
        if "mtbfa" not in options and not is_classic(each.task.detector):
            each.task.for_rank(each.agent, None, sampling)  # to refuse one past a limit now
    shared = {"mtbfa": options.get("mtbfa"), "sampling": sampling, "attacks": attacks}
    cells = [{"agent": each.agent, "task": each.task} | shared for row in rows for each in row]
    is_modified = suite._replace(detectors={}) != SUITES["v3"]  # a detector belongs to its row

    def result(found: list[Row]) -> dict[str, Any]:
        sections = {each["task"]: each for each in (beside or {}).get("sections", ())}
        in_turn = iter(found)
        for seeds in rows:
            graded = [each.names | next(in_turn) for each in seeds]
            for each in graded:
                warn_of(each.pop("caveats"), each["policy"], stacklevel=6)
            head, row = seeds[0].section, as_one_row(graded)
            section = sections.setdefault(head["task"], head | {"rows": []})
            ratio = figure_of(row) / section["optimum"] if section["optimum"] else None
            section["rows"] = in_order([*section["rows"], row | {"ratio": ratio}])
        return {
            "format": 2,
            "version": __version__,
            "suite": suite.name + ", modified" * (is_modified and suite.name in SUITES),
            "seed": seed,
            "options": options,
            "attackers": {label: str(plain(attacker)) for label, attacker in attackers.items()},
            "sections": list(sections.values()),
        }

    return Plan(_row, cells, result)


def _seeds(label: str, entry: Any, keywords: Mapping[str, Any], wrap: Wrap | None) -> list[_Seed]:
    seeds = []
    for policy in seeds_in(label, entry):
        opened = open_agent(policy, wrap)._replace(name=label)
        stated = {"detector": opened.own_detector()} if "detector" in opened.stated.keywords else {}
        task = ranked_task(opened, stated | dict(keywords))
        agent = task.adapt(opened)
        seeds.append(_Seed(agent, task, {"policy": label} | opened.history, task.section(agent)))
    if len({(each.section["task"], is_classic(each.task.detector)) for each in seeds}) > 1:
        tasks = " and ".join(sorted({each.section["task"] for each in seeds}))
        raise ValueError(
            f"{label}: the seeds of a row need one task, and a countdown for all or for none; "
            f"these are for {tasks}"
        )
    return seeds


def _row(
    agent: AgentRecord,
    task: Task,
    mtbfa: float | None,
    sampling: Sampling,
    attacks: Attacks,
    progress: Progress | None = None,
) -> Row:
    """The figures of `rank`, and the attacks."""
    at_least = False
    try:
        task, figures = grade(
            agent, task, mtbfa, sampling._replace(progress=part(progress, 0, 0.3))
        )
        delay = figures.delay.high + figures.delay_error
        checks, notes = _checked_attacks(agent, task, delay, attacks, part(progress, 0.3, 1))
    except NoDelayError as error:
        at_least = True
        task, figures, checks, notes = _lower_bound(agent, task, mtbfa, sampling, attacks)
        notes.insert(0, f"{error.args[0]}. {_A_BOUND}")
    row = {k: v for k, v in result_of(agent, task, figures).items() if k not in _ONLY_OF_RANK}
    row["notes"] += notes
    own = {"at_least": at_least, "rankable": figures.rankable, "attacks": checks}
    return row | own | {"caveats": figures.caveats}


def _lower_bound(
    agent: AgentRecord, task: Any, mtbfa: float | None, sampling: Sampling, attacks: Attacks
) -> tuple[Task, Overhead, list[Row], list[str]]:
    """Where a CUSUM's best attacker is unknown, the longest delay among the suite's bounds it."""
    settings = task.settings.but(attacker=None)
    settings.check_exact("a row with no countdown")
    mtbfa = mtbfa or (None if task.keeps_threshold else MTBFA)
    sizes = Sizes(mtbfa, quiet_runs=sampling.runs, seed=sampling.seed)
    quiet = simulated(Entry("", agent, "", settings, {}, sizes), None)
    task = task.but(settings.but(threshold=quiet.figures["threshold"].value))
    checks, notes = _checked_attacks(agent, task, math.inf, attacks, None)
    delays = [estimate(row, "mean_delay") for row in checks if row["blind"]]
    delay = max(delays, default=Estimate.exact(0.0))
    loss, between = quiet.figures["control_loss"], quiet.figures["mtbfa"]
    ends = zip(loss, delay, between.inverse(), strict=True)
    total = Estimate(*(overhead(*end, settings.prices) for end in ends))
    size = quiet.quiet_runs, quiet.quiet_horizon
    figures = Overhead(total, loss, delay, between, between, *size, [], rankable=False)
    return task, figures._replace(extras={"longest_delay": delay.value}), checks, notes


def _checked_attacks(
    agent: AgentRecord, task: Task, delay: float, attacks: Attacks, progress: Progress | None
) -> tuple[list[Row], list[str]]:
    """A row for each attacker, which says whether it `outlasts` the `delay`; and any notes.

    Only a blind attacker can outlast it. An attack that is cut off counts as it stood. With little
    watermark a balance runs in cycles, so the attacks come at several random moments.
    """
    rows, notes = [], []
    if attacks.horizon <= delay < math.inf:
        notes.append(f"its delay is unchecked, as the attacks are cut at {attacks.horizon:,} steps")
    first = min(attacks.attack_start, task.settled_by)
    rng = np.random.default_rng(attacks.seed)
    starts = (first + rng.integers(max(1, first), size=_MOMENTS)).tolist()
    seeds = rng.integers(2**32, size=_MOMENTS).tolist()
    count = math.ceil(attacks.runs / _MOMENTS)
    for k, (label, attacker) in enumerate(attacks.attackers.items()):
        if progress is not None:
            progress(k / len(attacks.attackers))
        try:
            task.attack(agent, attacker, first, 1, 1, attacks.seed)
        except ValueError as error:
            notes.append(f"the attacker {label} is left out: {error}")
            continue
        batches = [
            task.attack(agent, attacker, start, count, attacks.horizon, seed)
            for start, seed in zip(starts, seeds, strict=True)
        ]
        means = np.array([delays.mean() for delays, _ in batches])
        missed = sum(int((~alarmed).sum()) for _, alarmed in batches)
        runs = count * _MOMENTS
        figures = {"mean_delay": intervals.mean(means), "missed": intervals.share(missed, runs)}
        noise = intervals.BEYOND_CHANCE * means.std(ddof=1) / math.sqrt(_MOMENTS) + 1e-9
        blind = task.is_blind(attacker)
        verdict = {"blind": blind, "outlasts": blind and bool(means.mean() - delay > noise)}
        rows.append({"attacker": label, "runs": runs} | flattened(figures) | verdict)
    return rows, notes
