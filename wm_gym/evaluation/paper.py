"""The paper's experiments."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Unpack

import numpy as np

from wm_gym import _checks as check, theory
from wm_gym._defaults import __version__
from wm_gym._files import PathLike, check_free, new_folder, to_json, write_text
from wm_gym._progress import Progress, part, shows_progress
from wm_gym.agents.record import AgentRecord
from wm_gym.engine.lanes import episode_keys
from wm_gym.envs.keywords import TaskKeywords, spelled_out
from wm_gym.envs.settings import Settings
from wm_gym.evaluation.running import intervals
from wm_gym.evaluation.running.intervals import flattened
from wm_gym.evaluation.running.runner import make_runs
from wm_gym.ids import make_settings
from wm_gym.model.policy import Policy
from wm_gym.model.sensing import as_sensing_node, threshold_policy

BETAS = (0.0, 0.02, 0.05, 0.1, 0.15, 0.2)
FULL_RUNS = 100_000
HORIZON = 10_000
DISCOUNT = 0.5
TRACE_BETA = 0.05
TRACE_ONSET = 5000


@spelled_out
@shows_progress
def reproduce(
    out: PathLike | None = None,
    *,
    runs: int = 2000,
    betas: Sequence[float] = BETAS,
    seed: int = 0,
    overwrite: bool = False,
    progress: Progress | None = None,
    **keywords: Unpack[TaskKeywords],
) -> dict[str, Any]:
    """Run the paper's Section V, and write `paper.png` and `paper.json` to the folder `out`.

    For each beta there are `runs` attacks from the first step, and as many runs with no attack.
    The paper has 100,000. The result is the content of `paper.json`.
    """
    from wm_gym.evaluation.reports import paper_figure, style  # matplotlib loads only for a picture

    settings = make_settings(keywords)
    settings.check_exact("reproduce")
    settings.check_no_truth("reproduce")
    node = as_sensing_node(settings.mdp, "the paper")
    detector = settings.made_detector()
    if detector is None or not settings.attacks():
        raise ValueError("the paper's experiments need an attacker and a detector")
    betas = sorted({check.number("beta", beta, 0, 1) for beta in betas})
    out = new_folder("paper") if out is None else out
    picture, numbers = Path(out, "paper.png"), Path(out, "paper.json")
    check_free(picture, numbers, overwrite=overwrite)

    levels = []
    for level in range(1, 11):
        levels.append({"level": level} | _costs(settings, threshold_policy(node, level)))
    best = int(min(levels, key=lambda row: row["average_cost"])["level"])
    plain = threshold_policy(node, best)
    slope = theory.control_loss_slope(node, plain, DISCOUNT)

    rows = []
    for k, beta in enumerate(betas):
        bar = part(progress, k / len(betas), (k + 1) / len(betas))
        rows.append({"beta": beta} | _figures(settings, plain.watermarked(beta), runs, seed, bar))

    result = {
        "format": 1,
        "version": __version__,
        "keywords": settings.keywords(),
        "runs": runs,
        "horizon": HORIZON,
        "seed": seed,
        "threshold": detector.threshold,
        "picture": str(picture),
        "levels": levels,
        "best_level": best,
        "printed_slope": float(node.start @ slope.printed),
        "full_slope": float(node.start @ slope.full),
        "betas": rows,
    }
    marked = plain.watermarked(TRACE_BETA)
    traces = {
        "watermark, no attack": (_trace(settings, marked, None, seed), None),
        "watermark and attack": (_trace(settings, marked, TRACE_ONSET, seed), TRACE_ONSET),
        "attack, no watermark": (_trace(settings, plain, TRACE_ONSET, seed), TRACE_ONSET),
    }
    write_text(numbers, to_json(result), overwrite=overwrite)
    style.save(paper_figure.draw(result, traces), picture, overwrite=overwrite)
    return result


def _costs(settings: Settings, policy: Policy) -> dict[str, Any]:
    return {
        "average_cost": theory.average_cost(settings.mdp, policy),
        "discounted_cost": theory.discounted_cost(settings.mdp, policy, DISCOUNT),
    }


def _figures(
    settings: Settings, policy: Policy, runs: int, seed: int, progress: Progress | None
) -> dict[str, Any]:
    agent = AgentRecord(policy, settings)
    attacked = make_runs(agent, settings, runs, HORIZON, seed, progress=part(progress, 0, 0.3))
    calm = settings.but(attacker=None)
    quiet = make_runs(agent, calm, runs, HORIZON, seed, progress=part(progress, 0.3, 1))
    estimates = {
        "mean_delay": attacked.mean_delay,
        "missed": intervals.share(int((~attacked.alarmed).sum()), runs),
        "false_alarm_share": quiet.alarm_share,
        "cut_mean": quiet.cut_mean,
        "mtbfa": quiet.mtbfa,
    }
    figures = {"control_loss": settings.with_audits(theory.control_loss(settings.mdp, policy))}
    figures |= _costs(settings, policy) | flattened(estimates)
    percentiles = np.percentile(attacked.delays, [5, 25, 50, 75, 95]).tolist()
    return figures | {"delay_percentiles_5_25_50_75_95": percentiles}


def _trace(settings: Settings, policy: Policy, onset: int | None, seed: int) -> np.ndarray:
    """One run's statistic, with no threshold to stop it."""
    settings = settings.but(
        attack_start=onset, attack_probability=0, threshold=math.inf, report_statistic=True
    )
    simulation = settings.table_simulation(1, policy)
    simulation.begin([0], episode_keys(np.random.default_rng(seed), 1))
    statistics = np.zeros(HORIZON)
    for t in range(HORIZON):
        simulation.step()
        statistics[t] = simulation.lanes["cusum"][0]
    return statistics
