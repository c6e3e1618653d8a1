"""Measuring an agent with a detector: first with no attack, then under each attacker."""

import contextlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from wm_gym._progress import Progress, part
from wm_gym._specs import plain
from wm_gym.agents.record import AgentRecord, warn_of
from wm_gym.envs.settings import Settings
from wm_gym.evaluation.running import intervals, overhead
from wm_gym.evaluation.running.calibration import (
    NoThresholdError,
    find_threshold,
    least_threshold,
    threshold_caveats,
)
from wm_gym.evaluation.running.grid_chains import Chains
from wm_gym.evaluation.running.intervals import Estimate, Row, flattened
from wm_gym.evaluation.running.runner import Runs, affordable, is_blind, make_runs
from wm_gym.evaluation.running.worst_case import SET_ON_THE_MODEL
from wm_gym.model.sensing import SensingNode
from wm_gym.theory.chains import AssumptionError, TooLargeError
from wm_gym.theory.costs import control_loss, scene_miss_rate

# What a row's intervals cover, by the way in which its threshold was found.
COMPUTED = (
    "95%, of the attacks' sampling. The threshold, the MTBFA and the control loss are computed, "
    "and their ranges are the grid's error"
)
EXACT = "95%, of the attacks' sampling. The threshold, the MTBFA and the control loss are exact"
SIMULATED = "95%, of the attacks' sampling and of the simulated threshold's error"
GIVEN = "95%, of the sampling at this threshold alone; they leave out any error of the threshold"

_QUIET_HORIZON = 300_000
_SHARES = ("missed", "right_node")


class Sizes(NamedTuple):
    """The arguments of `benchmark` that say how to measure."""

    mtbfa: float | None = None
    runs: Any = 2000  # None, in this and the horizon, until the task has given its own
    quiet_runs: int | None = None
    horizon: Any = 10_000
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
    quiet: Settings
    attacks: dict[str, Settings]
    sizes: Sizes

    def with_detector(self, label: str, detector: object, stated: bool = True) -> "Entry":
        """The same agent and attacks, under another detector, which the user may have `stated`."""
        quiet = self.quiet.but(detector=detector)
        attacks = {name: settings.but(detector=detector) for name, settings in self.attacks.items()}
        caveats = threshold_caveats(quiet, self.sizes.mtbfa) if stated else []
        warn_of(caveats, label, stacklevel=5)
        return self._replace(detector=label, quiet=quiet, attacks=attacks).with_notes(caveats)

    def with_notes(self, notes: Sequence[str]) -> "Entry":
        """The same, with more for its rows to say."""
        return self._replace(agent=self.agent.but(notes=(*self.agent.notes, *notes)))

    def try_out(self) -> None:
        """Take one step of each attack, so that a bad combination fails now and not minutes in."""
        for settings in self.attacks.values():
            if self.sizes.mtbfa is not None and not settings.countdown():
                settings = settings.but(threshold=0.1)
            make_runs(self.agent, settings, runs=1, horizon=1)

    def measure(self, progress: Progress | None = None) -> list[Row]:
        """Its rows."""
        if not self.attacks:
            return []
        if progress is not None:
            progress(0.0)
        if self.quiet.countdown():
            return _attack_rows(*_under_countdown(self), progress)
        if baseline := _computed(self):
            return _attack_rows(self, baseline, progress)
        baseline = simulated(self, part(progress, 0, 0.9))
        return _attack_rows(self, baseline, part(progress, 0.9, 1))

    def can_run(self, label: str) -> bool:
        """Whether the plant has any queue that this attack needs."""
        attackers = (each.attacker for each in self.attacks[label].attacks())
        needs_queue = any(getattr(each, "_needs_queue", False) for each in attackers)
        return isinstance(self.quiet.mdp, SensingNode) or not needs_queue

    def is_blind(self, label: str) -> bool:
        """Whether this attack is known to ignore the coin."""
        return is_blind(self.attacks[label])

    def about(self) -> Row:
        """What a suite's results say of the task and the attackers."""
        return {
            "keywords": shared_keywords(self.quiet),
            "plant": self.quiet.name,
            "state_shape": list(self.quiet.mdp.state_shape),
            "attackers": {label: _attacker_in_words(each) for label, each in self.attacks.items()},
        }


class Baseline(NamedTuple):
    """An entry's figures with no attack, and how they were found."""

    figures: dict[str, Estimate]
    quiet_runs: int
    quiet_horizon: int
    intervals: str
    caveats: Sequence[str] = ()


def _computed(entry: Entry) -> Baseline | None:
    """The baseline from a grid, if the entry has one and its method allows it."""
    settings, sizes = entry.quiet, entry.sizes
    if sizes.mtbfa is None or sizes.method == "simulate":
        return None
    try:
        chains = Chains.confirmed(entry.agent.table, settings, sizes.mtbfa)
    except (AssumptionError, TooLargeError):
        if sizes.method == "chain":
            raise
        return None
    threshold, mtbfa = chains.threshold_and_mtbfa()
    if settings.truth is not None:  # where the two grids were not set to agree
        mtbfa = mtbfa.widened([chains.coarse.mtbfa])
    loss, rough_loss = (settings.with_audits(chain.control_loss) for chain in chains)
    misses, rough_misses = (_scene_miss_rate(chain.shares, settings) for chain in chains)
    figures = {
        "threshold": threshold,
        "control_loss": Estimate.around(loss, abs(loss - rough_loss)),
        "scene_miss_rate": Estimate.around(misses, abs(misses - rough_misses)),
        "mtbfa": mtbfa,
    }
    return Baseline(figures | _exact_figures(entry), 0, 0, COMPUTED)


def _scene_miss_rate(law: np.ndarray, settings: Settings) -> float:
    """From a chain's law, whose states start with the plant's."""
    chances = settings.true_mdp._hook("miss_probability")
    return float(law.reshape(len(chances), -1).sum(axis=1) @ chances)


def _under_countdown(entry: Entry) -> tuple[Entry, Baseline]:
    """The baseline, exact where that can be; and the entry, with any notes on its threshold."""
    settings, sizes = entry.quiet, entry.sizes
    entry = entry.with_notes(overhead.other_bets_notes(entry.agent.table, settings))
    threshold = Estimate.exact(settings.threshold_in_force)
    if sizes.mtbfa is not None:
        sampling = overhead.Sampling(sizes.quiet_runs, None, sizes.seed + 1, sizes.threads)
        try:
            threshold, _ = least_threshold(entry.agent, settings, sizes.mtbfa, sampling)
        except NoThresholdError as error:
            entry = entry.with_notes([f"{error}, so it keeps its own threshold"])
    chain = None
    with contextlib.suppress(TooLargeError):
        chain = overhead.chain_of(entry.agent.table, settings.but(threshold=threshold.value))
    if chain is None:
        return entry, simulated(entry, None, threshold)
    found = overhead.long_run(chain, settings)
    figures = {
        "threshold": threshold,
        "control_loss": Estimate.exact(settings.with_audits(found.figures.control_loss)),
        "scene_miss_rate": Estimate.exact(_scene_miss_rate(found.law, settings)),
        "mtbfa": Estimate.exact(found.figures.mtbfa),
    }
    return entry.with_notes(overhead.caveats_about(chain, found)), Baseline(figures, 0, 0, EXACT)


def simulated(
    entry: Entry, progress: Progress | None, threshold: Estimate | None = None
) -> Baseline:
    """The baseline from runs that calibrate, unless `threshold` is known, and from fresh ones."""
    agent, settings, sizes = entry.agent, entry.quiet, entry.sizes
    runs = sizes.quiet_runs
    if runs is None:
        runs = 50 if agent.table is None else affordable(1000, settings)
    horizon = _QUIET_HORIZON if sizes.mtbfa is None else int(2 * sizes.mtbfa)
    if sizes.mtbfa is None:
        threshold = Estimate.exact(settings.threshold_in_force)
    elif threshold is None:
        bar = part(progress, 0, 0.6)
        seed = sizes.seed + 1
        found, _ = find_threshold(agent, settings, sizes.mtbfa, runs, seed, sizes.threads, bar)
        threshold = found.threshold
        progress = part(progress, 0.6, 1)
    settings = settings.but(threshold=threshold.value)
    quiet = make_runs(agent, settings, runs, horizon, sizes.seed + 2, sizes.threads, progress)
    figures = {
        "threshold": threshold,
        "control_loss": intervals.ratio(quiet.harm, quiet.steps),
        "scene_miss_rate": intervals.ratio(quiet.scene_misses, quiet.steps),
        "mtbfa": quiet.mtbfa,
    }
    figures |= extra_figures(quiet, settings) | _exact_figures(entry)
    covered = SIMULATED if sizes.mtbfa is not None and sizes.threshold_error else GIVEN
    caveats = intervals.fading_caveats(quiet.steps, quiet.alarmed, horizon)
    warn_of(caveats, entry.name, stacklevel=5)
    return Baseline(figures, runs, horizon, covered, caveats)


def extra_figures(quiet: Runs, settings: Settings) -> dict[str, Estimate]:
    """The `cost_figures`, for a task whose results have them."""
    figures = cost_figures(quiet, settings)
    return {name: each for name, each in figures.items() if name in settings.extra_figures}


def cost_figures(quiet: Runs, settings: Settings) -> dict[str, Estimate]:
    """The mean cost and objective."""
    cost = quiet.harm + settings.optimal_cost * quiet.steps
    totals = {"cost": cost, "objective": cost - settings.detection_weight * quiet.evidence}
    return {name: intervals.ratio(total, quiet.steps) for name, total in totals.items()}


def _attack_rows(entry: Entry, baseline: Baseline, progress: Progress | None = None) -> list[Row]:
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
    for label, settings in entry.attacks.items():
        figures = baseline.figures | _under_attack(entry, settings, baseline)
        if sizes.late_start is not None:
            late = _under_attack(entry, settings.but(attack_start=sizes.late_start), baseline)
            figures |= {f"late_{key}": value for key, value in late.items()}
        names = {"policy": entry.name, "attacker": label, "detector": entry.detector}
        rows.append(names | flattened(figures) | method)
        if progress is not None:
            progress(len(rows) / len(entry.attacks))
    return rows


def _exact_figures(entry: Entry) -> dict[str, Estimate]:
    """Those that need no detector, for a stationary table on one plant."""
    table, settings = entry.agent.table, entry.quiet
    if table is None or table.reactive or not settings.exact:
        return {}
    return {
        "control_loss": Estimate.exact(
            settings.with_audits(control_loss(settings.true_mdp, table))
        ),
        "scene_miss_rate": Estimate.exact(scene_miss_rate(settings.true_mdp, table)),
    }


def _under_attack(entry: Entry, settings: Settings, baseline: Baseline) -> dict[str, Estimate]:
    """The same attacks at the ends of a simulated threshold's interval give that error's share."""
    sizes = entry.sizes

    def figures_at(threshold: float) -> dict[str, Estimate]:
        attacked = settings.but(threshold=threshold)
        runs = make_runs(
            entry.agent, attacked, sizes.runs, sizes.horizon, sizes.seed, sizes.threads
        )
        return attack_figures(runs)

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


def attack_figures(attacked: Runs) -> dict[str, Estimate]:
    """Those that this kind of task has."""
    figures = {
        "mean_delay": attacked.mean_delay,
        "mean_steps": attacked.cut_mean,
        "median_delay": attacked.delay_quantile(0.5),
        "p90_delay": attacked.delay_quantile(0.9),
        "missed": intervals.share(int((~attacked.alarmed).sum()), len(attacked)),
        "harm": intervals.mean(attacked.harm),
        "false_reports": intervals.mean(attacked.false_reports),
    }
    if len(attacked.scene_misses):
        figures["attacked_scene_miss_rate"] = intervals.ratio(attacked.scene_misses, attacked.steps)
    for name in ("right_node", "ended_first"):  # of all attacks, so that a miss names no node
        if len(flags := getattr(attacked, name)):
            figures[name] = intervals.share(int(flags.sum()), len(attacked))
    return figures


def _attacker_in_words(settings: Settings) -> str:
    if len(settings.attacks()) == 1:
        return str(plain(settings.attacks()[0].attacker))
    return str(plain(settings.attacker))


def shared_keywords(settings: Settings) -> dict[str, Any]:
    """All but those that differ from row to row."""
    keywords = settings.keywords()
    del keywords["attacker"], keywords["detector"]
    return keywords
