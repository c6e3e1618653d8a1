"""Measuring an agent with a detector: first with no attack, then under each attacker."""

import contextlib
from collections.abc import Sequence
from typing import NamedTuple

from wm_gym._lookup import ON_A_GRID
from wm_gym.agents.record import AgentRecord, warn_of
from wm_gym.envs.task import Task
from wm_gym.evaluation.running import intervals, overhead
from wm_gym.evaluation.running.calibration import find_threshold
from wm_gym.evaluation.running.intervals import Estimate
from wm_gym.evaluation.running.least_threshold import (
    NoThresholdError,
    least_threshold,
    threshold_caveats,
)
from wm_gym.evaluation.running.rows import EXACT, GIVEN, SET_ON_THE_MODEL, SIMULATED, Row, flattened
from wm_gym.evaluation.running.runner import Progress, Runs, affordable, make_runs, part
from wm_gym.theory.chains import AssumptionError, TooLargeError
from wm_gym.theory.costs import control_loss, scene_miss_rate

_QUIET_HORIZON = 300_000
_SHARES = ("missed", "right_node")


class Sizes(NamedTuple):
    """The arguments of `benchmark` that say how to measure."""

    mtbfa: float | None = None
    runs: int = 2000
    quiet_runs: int | None = None
    horizon: int = 10_000
    late_start: int | None = None
    seed: int = 0
    threads: int | None = None
    method: str = "auto"
    threshold_error: bool = True  # whether the intervals have that of a simulated threshold


class Entry(NamedTuple):
    """An agent with a detector, and the task with no attack and with each attack, by label."""

    name: str
    agent: AgentRecord
    detector: str
    quiet: Task
    attacks: dict[str, Task]
    sizes: Sizes

    def with_detector(self, label: str, detector: object, stated: bool = True) -> "Entry":
        """The same agent and attacks, under another detector, which the user may have `stated`."""
        quiet = self.quiet.but(detector=detector)
        attacks = {name: task.but(detector=detector) for name, task in self.attacks.items()}
        caveats = threshold_caveats(quiet, self.sizes.mtbfa) if stated else []
        warn_of(caveats, label, stacklevel=5)
        return self._replace(detector=label, quiet=quiet, attacks=attacks).with_notes(caveats)

    def with_notes(self, notes: Sequence[str]) -> "Entry":
        """The same, with more for its rows to say."""
        return self._replace(agent=self.agent.but(notes=(*self.agent.notes, *notes)))


class Baseline(NamedTuple):
    """An entry's figures with no attack, and how they were found."""

    figures: dict[str, Estimate]
    quiet_runs: int
    quiet_horizon: int
    intervals: str
    caveats: Sequence[str] = ()


def try_out(entry: Entry) -> None:
    """Take one step of each attack, so that a bad combination fails now and not minutes in."""
    for task in entry.attacks.values():
        if entry.sizes.mtbfa is not None and not task.countdown():
            task = task.but(threshold=0.1)
        make_runs(entry.agent, task, runs=1, horizon=1)


def measure(entry: Entry, progress: Progress | None = None) -> list[Row]:
    """An entry's rows."""
    if not entry.attacks:
        return []
    if progress is not None:
        progress(0.0)
    if entry.quiet.countdown():
        return attack_rows(*under_countdown(entry), progress)
    if baseline := _computed(entry):
        return attack_rows(entry, baseline, progress)
    baseline = simulated(entry, part(progress, 0, 0.9))
    return attack_rows(entry, baseline, part(progress, 0.9, 1))


def _computed(entry: Entry) -> Baseline | None:
    """The baseline from a grid, if the entry has one and its method allows it."""
    if entry.sizes.mtbfa is None or entry.sizes.method == "simulate":
        return None
    try:
        return ON_A_GRID["benchmark"](entry, entry.sizes.mtbfa)
    except (AssumptionError, TooLargeError):
        if entry.sizes.method == "chain":
            raise
        return None


def under_countdown(entry: Entry) -> tuple[Entry, Baseline]:
    """The baseline, exact where that can be; and the entry, with any notes on its threshold."""
    task, sizes = entry.quiet, entry.sizes
    entry = entry.with_notes(overhead.other_bets_notes(entry.agent.table, task))
    threshold = Estimate.exact(task.value("threshold"))
    if sizes.mtbfa is not None:
        sampling = overhead.Sampling(sizes.quiet_runs, None, sizes.seed + 1, sizes.threads)
        try:
            threshold, _ = least_threshold(entry.agent, task, sizes.mtbfa, sampling)
        except NoThresholdError as error:
            entry = entry.with_notes([f"{error}, so it keeps its own threshold"])
    chain = None
    with contextlib.suppress(TooLargeError):
        chain = overhead.chain_of(entry.agent.table, task.but(threshold=threshold.value))
    if chain is None:
        return entry, simulated(entry, None, threshold)
    found = overhead.long_run(chain, task)
    shares = found.law.reshape(task.mdp.n_states, -1).sum(axis=1)
    figures = {
        "threshold": threshold,
        "control_loss": Estimate.exact(task.with_audits(found.figures.control_loss)),
        "scene_miss_rate": Estimate.exact(float(shares @ task.true_mdp._hook("miss_probability"))),
        "mtbfa": Estimate.exact(found.figures.mtbfa),
    }
    return entry.with_notes(overhead.caveats_about(chain, found)), Baseline(figures, 0, 0, EXACT)


def simulated(
    entry: Entry, progress: Progress | None, threshold: Estimate | None = None
) -> Baseline:
    """The baseline from runs that calibrate, unless `threshold` is known, and from fresh ones."""
    agent, task, sizes = entry.agent, entry.quiet, entry.sizes
    runs = sizes.quiet_runs
    if runs is None:
        runs = 50 if agent.table is None else affordable(1000, task)
    horizon = _QUIET_HORIZON if sizes.mtbfa is None else int(2 * sizes.mtbfa)
    if sizes.mtbfa is None:
        threshold = Estimate.exact(task.value("threshold"))
    elif threshold is None:
        bar = part(progress, 0, 0.6)
        seed = sizes.seed + 1
        found, _ = find_threshold(agent, task, sizes.mtbfa, runs, seed, sizes.threads, bar)
        threshold = found.threshold
        progress = part(progress, 0.6, 1)
    task = task.but(threshold=threshold.value)
    quiet = make_runs(agent, task, runs, horizon, sizes.seed + 2, sizes.threads, progress)
    figures = {
        "threshold": threshold,
        "control_loss": intervals.ratio(quiet.harm, quiet.steps),
        "scene_miss_rate": intervals.ratio(quiet.scene_misses, quiet.steps),
        "mtbfa": quiet.mtbfa,
    }
    figures |= extra_figures(quiet, task) | exact_figures(entry)
    covered = SIMULATED if sizes.mtbfa is not None and sizes.threshold_error else GIVEN
    caveats = intervals.fading_caveats(quiet.steps, quiet.alarmed, horizon)
    warn_of(caveats, entry.name, stacklevel=5)
    return Baseline(figures, runs, horizon, covered, caveats)


def extra_figures(quiet: Runs, task: Task) -> dict[str, Estimate]:
    """The `cost_figures`, for a task whose results have them."""
    figures = cost_figures(quiet, task)
    return {name: each for name, each in figures.items() if name in task.extra_figures}


def cost_figures(quiet: Runs, task: Task) -> dict[str, Estimate]:
    """The mean cost and objective."""
    cost = quiet.harm + task.optimal_cost * quiet.steps
    totals = {"cost": cost, "objective": cost - task.detection_weight * quiet.evidence}
    return {name: intervals.ratio(total, quiet.steps) for name, total in totals.items()}


def attack_rows(entry: Entry, baseline: Baseline, progress: Progress | None = None) -> list[Row]:
    """A row for each of the entry's attacks."""
    sizes = entry.sizes
    notes = [*entry.agent.notes, *baseline.caveats]
    mtbfa = baseline.figures["mtbfa"]
    if sizes.mtbfa is not None and entry.quiet.truth is not None:
        notes.append(SET_ON_THE_MODEL)
    elif sizes.mtbfa is not None and not mtbfa.low / 2 <= sizes.mtbfa <= mtbfa.high * 2:
        notes.append(
            f"no threshold gives {entry.detector} this MTBFA, so its delays do not compare"
        )
    method = {
        "runs": sizes.runs,
        "horizon": sizes.horizon,
        "quiet_runs": baseline.quiet_runs,
        "quiet_horizon": baseline.quiet_horizon,
        "plant": entry.quiet.name,
        "intervals": baseline.intervals,
        "notes": "; ".join(notes),
    }
    rows = []
    for label, task in entry.attacks.items():
        figures = baseline.figures | _under_attack(entry, task, baseline)
        if sizes.late_start is not None:
            late = _under_attack(entry, task.but(attack_start=sizes.late_start), baseline)
            figures |= {f"late_{key}": value for key, value in late.items()}
        names = {"policy": entry.name, "attacker": label, "detector": entry.detector}
        rows.append(names | flattened(figures) | method)
        if progress is not None:
            progress(len(rows) / len(entry.attacks))
    return rows


def exact_figures(entry: Entry) -> dict[str, Estimate]:
    """Those that need no detector, for a stationary table on one plant."""
    table, task = entry.agent.table, entry.quiet
    if table is None or table.reactive or not task.exact:
        return {}
    return {
        "control_loss": Estimate.exact(task.with_audits(control_loss(task.true_mdp, table))),
        "scene_miss_rate": Estimate.exact(scene_miss_rate(task.true_mdp, table)),
    }


def _under_attack(entry: Entry, task: Task, baseline: Baseline) -> dict[str, Estimate]:
    """The same attacks at the ends of a simulated threshold's interval give that error's share."""
    sizes = entry.sizes

    def figures_at(threshold: float) -> dict[str, Estimate]:
        attacked = task.but(threshold=threshold)
        runs = make_runs(
            entry.agent, attacked, sizes.runs, sizes.horizon, sizes.seed, sizes.threads
        )
        return _attack_figures(runs)

    threshold = baseline.figures["threshold"]
    ends = []
    if baseline.intervals == SIMULATED:
        ends = [figures_at(end) for end in {threshold.low, threshold.high} - {threshold.value}]
    figures = {}
    for key, figure in figures_at(threshold.value).items():
        figure = figure.widened([end[key].value for end in ends])
        if key in _SHARES:
            figure = Estimate(figure.value, max(0.0, figure.low), min(1.0, figure.high))
        figures[key] = figure
    return figures


def _attack_figures(attacked: Runs) -> dict[str, Estimate]:
    figures = {}
    if len(attacked.right_node):  # of all attacks, so that a miss names no node
        figures["right_node"] = intervals.share(int(attacked.right_node.sum()), len(attacked))
    return figures | {
        "mean_delay": attacked.mean_delay,
        "mean_steps": attacked.cut_mean,
        "median_delay": attacked.delay_quantile(0.5),
        "p90_delay": attacked.delay_quantile(0.9),
        "missed": intervals.share(int((~attacked.alarmed).sum()), len(attacked)),
        "harm": intervals.mean(attacked.harm),
        "false_reports": intervals.mean(attacked.false_reports),
        "attacked_scene_miss_rate": intervals.ratio(attacked.scene_misses, attacked.steps),
    }
