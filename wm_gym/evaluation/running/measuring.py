"""Measuring a policy with a detector: first with no attack, then under each attacker."""

from typing import Any, NamedTuple

from wm_gym.agents.actor import Actor
from wm_gym.agents.plants import task_name
from wm_gym.agents.resolving import Resolved
from wm_gym.envs.settings import Settings
from wm_gym.evaluation.running import intervals
from wm_gym.evaluation.running.calibration import computed_threshold, find_threshold
from wm_gym.evaluation.running.exploiting import Chained
from wm_gym.evaluation.running.intervals import Estimate
from wm_gym.evaluation.running.rows import COMPUTED, GIVEN, SIMULATED, Row, flattened
from wm_gym.evaluation.running.runner import Progress, Runs, affordable, make_runs, part
from wm_gym.model.policy import Policy
from wm_gym.theory.attacked import TooLargeError
from wm_gym.theory.chains import AssumptionError
from wm_gym.theory.costs import control_loss, scene_miss_rate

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
    method: str = "auto"
    threshold_error: bool = True  # whether the intervals have that of a simulated threshold


class Pair(NamedTuple):
    """A policy with a detector, and the settings of each attack on them, by label."""

    name: str
    resolved: Resolved
    detector: str
    attacks: dict[str, Settings]
    sizes: Sizes

    @property
    def quiet(self) -> Settings:
        """The settings with no attack."""
        return next(iter(self.attacks.values())).but(attacker=None)


class Baseline(NamedTuple):
    """A pair's figures with no attack, and how they were found."""

    figures: dict[str, Estimate]
    quiet_runs: int
    quiet_horizon: int
    intervals: str


def try_out(pair: Pair) -> None:
    """Take one step of each attack, so that a bad combination fails now and not minutes in."""
    for settings in pair.attacks.values():
        settings = settings if pair.sizes.mtbfa is None else settings.but(threshold=0.1)
        make_runs(pair.resolved.policy, settings, runs=1, horizon=1)


def measure(pair: Pair, progress: Progress | None = None) -> list[Row]:
    """A pair's rows."""
    if not pair.attacks:
        return []
    if progress is not None:
        progress(0.0)
    chained = chain_of(pair)
    found = computed(pair, chained) if chained else simulated(pair, part(progress, 0, 0.9))
    return attack_rows(pair, found, part(progress, 0 if chained else 0.9, 1))


def chain_of(pair: Pair) -> Chained | None:
    """The calibrated chain, if the pair has one and its method allows it."""
    if pair.sizes.mtbfa is None or pair.sizes.method == "simulate":
        return None
    try:
        return Chained.of(pair.resolved.policy, pair.quiet, pair.sizes.mtbfa)
    except (AssumptionError, TooLargeError):
        if pair.sizes.method == "chain":
            raise
        return None


def computed(pair: Pair, chained: Chained) -> Baseline:
    """The baseline from the chain."""
    settings, calibration = pair.quiet, computed_threshold(chained)
    misses = settings.mdp._hook("miss_probability")
    fine, coarse = (
        (
            each.control_loss + settings.audit_loss,
            each.shares.reshape(len(misses), -1).sum(axis=1) @ misses,
        )
        for each in chained
    )
    loss, missed = (Estimate.around(x, abs(x - y)) for x, y in zip(fine, coarse, strict=True))
    figures = {"threshold": calibration.threshold, "control_loss": loss, "scene_miss_rate": missed}
    return Baseline(figures | _exact(pair) | {"mtbfa": calibration.mtbfa}, 0, 0, COMPUTED)


def simulated(pair: Pair, progress: Progress | None) -> Baseline:
    """The baseline from runs that calibrate, and from as many on fresh seeds."""
    policy, settings, sizes = pair.resolved.policy, pair.quiet, pair.sizes
    runs = sizes.quiet_runs
    runs = (
        (50 if isinstance(policy, Actor) else affordable(1000, settings)) if runs is None else runs
    )
    threshold, horizon, split = Estimate.exact(settings.value("threshold")), _QUIET_HORIZON, 0.0
    if sizes.mtbfa is not None:
        horizon, split, bar = int(2 * sizes.mtbfa), 0.6, part(progress, 0, 0.6)
        found = find_threshold(
            policy, settings, sizes.mtbfa, runs, sizes.seed + 1, sizes.threads, bar
        )
        threshold = found.threshold
    settings, bar = settings.but(threshold=threshold.value), part(progress, split, 1)
    quiet = make_runs(policy, settings, runs, horizon, sizes.seed + 2, sizes.threads, bar)
    figures = {
        "threshold": threshold,
        "control_loss": intervals.ratio(quiet.harm, quiet.steps),
        "scene_miss_rate": intervals.ratio(quiet.scene_misses, quiet.steps),
        "mtbfa": quiet.mtbfa,
    }
    if settings.size > 1:
        figures |= network_figures(quiet, settings)
    covered = SIMULATED if sizes.mtbfa is not None and sizes.threshold_error else GIVEN
    return Baseline(figures | _exact(pair), runs, horizon, covered)


def network_figures(quiet: Runs, settings: Settings) -> dict[str, Estimate]:
    """A node's mean cost and objective."""
    cost = quiet.harm + settings.optimum.cost * quiet.steps
    objective = cost - settings.detection_weight * quiet.evidence
    return {
        "cost": intervals.ratio(cost, quiet.steps),
        "objective": intervals.ratio(objective, quiet.steps),
    }


def attack_rows(pair: Pair, baseline: Baseline, progress: Progress | None = None) -> list[Row]:
    """A row for each of the pair's attacks."""
    sizes, notes, mtbfa = pair.sizes, list(pair.resolved.notes), baseline.figures["mtbfa"]
    if sizes.mtbfa is not None and not mtbfa.low / 2 <= sizes.mtbfa <= mtbfa.high * 2:
        notes.append(f"no threshold gives {pair.detector} this MTBFA, so its delays do not compare")
    about = {"runs": sizes.runs, "horizon": sizes.horizon, "quiet_runs": baseline.quiet_runs}
    facts = {"quiet_horizon": baseline.quiet_horizon, "plant": task_name(pair.quiet)}
    rows = []
    for label, settings in pair.attacks.items():
        figures = baseline.figures | _under_attack(pair, settings, baseline)
        if sizes.late_start is not None:
            late = _under_attack(pair, settings.but(attack_start=sizes.late_start), baseline)
            figures |= {f"late_{key}": value for key, value in late.items()}
        names = {"policy": pair.name, "attacker": label, "detector": pair.detector}
        said = {"intervals": baseline.intervals, "notes": "; ".join(notes)}
        rows.append(names | flattened(figures) | about | facts | said)
        if progress is not None:
            progress(len(rows) / len(pair.attacks))
    return rows


def _exact(pair: Pair) -> dict[str, Estimate]:
    policy, settings = pair.resolved.policy, pair.quiet
    if not isinstance(policy, Policy) or policy.reactive or settings.size > 1:
        return {}
    loss = control_loss(settings.mdp, policy) + settings.audit_loss
    misses = scene_miss_rate(settings.mdp, policy)
    return {"control_loss": Estimate.exact(loss), "scene_miss_rate": Estimate.exact(misses)}


def _under_attack(pair: Pair, settings: Settings, baseline: Baseline) -> dict[str, Estimate]:
    """The same attacks at the ends of a simulated threshold's interval give that error's share."""
    threshold, sizes = baseline.figures["threshold"], pair.sizes
    how: Any = sizes.runs, sizes.horizon, sizes.seed, sizes.threads
    tried = dict.fromkeys(threshold if baseline.intervals == SIMULATED else threshold[:1])
    figures, *ends = (
        _attack_figures(make_runs(pair.resolved.policy, settings.but(threshold=each), *how))
        for each in tried
    )
    found = {key: each.widened([end[key].value for end in ends]) for key, each in figures.items()}
    shares = {key: found[key] for key in ("missed", "right_node") if key in found}
    return found | {
        k: s._replace(low=max(0.0, s.low), high=min(1.0, s.high)) for k, s in shares.items()
    }


def _attack_figures(attacked: Runs) -> dict[str, Estimate]:
    named = {}
    if len(attacked.right_node):  # of all attacks, so that a miss names no node
        named["right_node"] = intervals.share(int(attacked.right_node.sum()), len(attacked))
    return named | {
        "mean_delay": attacked.mean_delay,
        "mean_steps": attacked.cut_mean,
        "median_delay": attacked.delay_quantile(0.5),
        "p90_delay": attacked.delay_quantile(0.9),
        "missed": intervals.share(int((~attacked.alarmed).sum()), len(attacked)),
        "harm": intervals.mean(attacked.harm),
        "false_reports": intervals.mean(attacked.false_reports),
        "attacked_scene_miss_rate": intervals.ratio(attacked.scene_misses, attacked.steps),
    }
