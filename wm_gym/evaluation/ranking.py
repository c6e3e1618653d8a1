"""One figure for any agent on any task, and its place among the shipped ones."""

import math
from typing import Any, Unpack

from wm_gym import _checks as check
from wm_gym._defaults import MAX_MTBFA
from wm_gym._progress import Progress, shows_progress
from wm_gym.agents.agent import Wrap
from wm_gym.agents.door import OpenedAgent, open_agent
from wm_gym.agents.record import AgentRecord, warn_of
from wm_gym.detectors.names import short_name
from wm_gym.envs.keywords import TaskKeywords, spelled_out
from wm_gym.evaluation.running.intervals import Row, flattened
from wm_gym.evaluation.running.overhead import Overhead, Sampling, estimate_overhead
from wm_gym.evaluation.standings import is_classic, places, rivals, rows_on
from wm_gym.evaluation.tasks.choosing import check_wrap, ranked_task
from wm_gym.evaluation.tasks.task import Task


@spelled_out
@shows_progress
def rank(
    policy: Any,
    *,
    mtbfa: float | None = None,
    runs: int | None = None,
    horizon: int | None = None,
    seed: int = 0,
    threads: int | None = None,
    progress: Progress | None = None,
    wrap: Wrap | None = None,
    **keywords: Unpack[TaskKeywords],
) -> dict[str, Any]:
    """An agent's overhead: `control_loss + delay_price * delay + alarm_price / mtbfa`.

    Lower is better. It is computed for whatever can be a table on one plant, and else simulated.
    For a list of true plants it is the mean over those, and `optimum` the mean of each one's own.

    Args:
        policy: as for `simulate`.
        mtbfa: set the threshold for this mean time between false alarms. By default a countdown
            keeps its own, and any other detector is set for 140,000, unless its threshold is given.
        runs, horizon: of a simulation, and the steps that count in each run. By default, as many
            as take some seconds.
        seed: of its draws.
        threads, progress, wrap: as for `simulate`.
        **keywords: the environment's. `detector` is by default the agent's own, and else the
            countdown of the task's ranked id. So are the prices, and else 0.001 and 1,000. Unless
            the call gives `truth`, any `test_truth` takes its place. `env` may also be a guarded
            task: an id, an environment with a `Guarded`, or a function that makes one.

    Returns:
        `overhead`, `control_loss`, `delay`, `longest_delay` and `mtbfa`. A network has `total` in
        place of the first, and `cost`; all are a node's. Unless `exact`, each estimate `x` has its
        95% interval in `x_interval`, as has `place`. `optimum` is the least overhead under that
        `detector` with the task's `optimum_strengths`, and `place` is among `shipped_rows` others;
        each may be None. `largest_part` and `too_weak` say what to work on, and `notes` what to
        bear in mind. A guarded task has `total`, `cost` and `episode_return`, under its own prices.
    """
    sampling = Sampling(runs, horizon, seed, threads, progress).checked()
    opened = open_agent(policy, wrap)
    check_wrap(wrap, [opened])
    task = ranked_task(opened, keywords)
    agent = task.adapt(opened)
    task, figures = grade(agent, task, mtbfa, sampling)
    if figures.drift and horizon is None:
        raise ValueError(f"{figures.drift}, so it has no long-run figure here; give a horizon")
    warn_of(figures.caveats, stacklevel=3)
    result = result_of(agent, task, figures)
    result["notes"] += other_detector_notes(opened, task.detector)
    return result


def grade(
    agent: AgentRecord, task: Task, mtbfa: float | None, sampling: Sampling
) -> tuple[Task, Overhead]:
    """The task with the detector and the threshold of the rank, and the agent's figures there."""
    if mtbfa is not None:
        check.number("mtbfa", mtbfa, 10, MAX_MTBFA)
    task = task.for_rank(agent, mtbfa, sampling)
    figures = task.exact(agent) or estimate_overhead(task.sample(agent, sampling))
    caveats = [*task.caveats, *figures.caveats]
    if figures.drift:
        caveats.append(f"{figures.drift}, so the figures are for this horizon, and have no place")
    return task, figures._replace(caveats=caveats)


def result_of(agent: AgentRecord, task: Task, figures: Overhead) -> Row:
    """That of `rank`."""
    about = task.about(agent, figures) | dict(figures.extras)
    others = rivals(rows_on(task.ranked_id(agent)), task.detector)
    placed = places(others if figures.rankable else [], figures.total)
    estimates = task.totals(figures) | {"delay": figures.delay, "mtbfa": figures.mtbfa}
    result: Row = {name: each.value for name, each in estimates.items()}
    if figures.runs or agent.draws:  # one that samples has intervals even where it is exact
        result = flattened(estimates) | {"runs": figures.runs, "horizon": figures.horizon} | placed
    parts = task.parts(figures)
    too_weak = parts["false alarms"] > parts["delay"]
    return (result | about) | {
        "detector": task.detector,
        "exact": figures.runs == 0,
        "place": placed["place"],
        "shipped_rows": len(others),
        "largest_part": max(parts, key=parts.__getitem__) if any(parts.values()) else None,
        "too_weak": math.isinf(parts["delay"]) if is_classic(task.detector) else too_weak,
        "notes": list(dict.fromkeys([*agent.notes, *figures.caveats, *about["notes"]])),
    }


def other_detector_notes(agent: OpenedAgent, detector: str) -> list[str]:
    """If it is ranked under another kind of detector than it is known to have trained under."""
    if "detector" not in agent.origin.trained_under:
        return []
    made = agent.origin.training_detector()
    trained_under = short_name(made) if made else agent.origin.trained_under["detector"]
    ranked_under = "+".join(part.partition(",")[0] for part in detector.split("+"))
    if trained_under == ranked_under:
        return []
    return [
        f"it trained under {trained_under or 'no detector'}, and is ranked under {ranked_under}"
    ]
