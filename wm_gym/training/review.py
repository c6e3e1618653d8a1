"""What `wm-gym train` ends with: the agent's rank, and advice if a simple rule beats it."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from wm_gym.agents.agent import Agent
from wm_gym.agents.guarded import guarded_task_of
from wm_gym.agents.record import AgentRecord, GradingWarning
from wm_gym.envs.task import Task
from wm_gym.evaluation.guarded import rank as guarded_rank
from wm_gym.evaluation.guarded.agents import opened
from wm_gym.evaluation.running.overhead import Sampling, overhead_of
from wm_gym.evaluation.suites.rank import grade, notes_of, rank_request, result_of
from wm_gym.evaluation.suites.standings import figure_of
from wm_gym.model.sensing import threshold_policy
from wm_gym.tasks import with_countdown
from wm_gym.training.recipes import RECIPES

STRENGTHS = (0.05, 0.1, 0.15, 0.2, 0.3, 0.4)
_SAMPLING = Sampling(runs=32, horizon=10_000)
_REMEDIES = {
    "control loss": "Its control is poor, so it may have settled early; try other seeds too.",
    "delay": "An attacker hides long from it, so it needs a watermark in more states.",
    "false alarms": "It has many false alarms, so the threshold may be too low for this plant.",
}


def review_of(
    model: Path, algo: str, steps: int | None, strengths: Sequence[float] | None = None
) -> dict[str, Any]:
    """The keys `rank`, `baseline` and `advice`. Each is None where there is none.

    The agent is saved by now, so a figure that is refused is only reported. `strengths` are those
    that it trained with, if they were not the usual ones.
    """
    review: dict[str, Any] = dict.fromkeys(("rank", "baseline", "advice"))
    if guarded := guarded_task_of(model, {}):  # it has no rule to beat but on the leaderboard
        review["rank"] = guarded_rank.grade(opened(Agent(model)), guarded, Sampling())
        del review["rank"]["caveats"]  # the notes repeat them
        return review
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", GradingWarning)  # the notes repeat them
            request = rank_request(model, {}, None, None, Sampling())
        if strengths is not None:
            request = request._replace(task=request.task.but(strengths=strengths))
        graded = grade(request, Sampling())
        review["rank"] = result_of(graded) | {"notes": notes_of(request, graded)}
        review["baseline"] = simple_baseline(graded.task)
    except ValueError as error:
        missing = "rank" if review["rank"] is None else "baseline"
        return review | {"advice": f"There is no {missing}: {error}."}
    if _least_figure(review["rank"]) > review["baseline"]["figure"]:
        review["advice"] = _advice(review["rank"], review["baseline"], graded.task, algo, steps)
    return review


def simple_baseline(task: Task) -> dict[str, Any]:
    """The rule to beat, with the best of `STRENGTHS`: its `policy`, `detector` and `figure`.

    The control is the model's optimum. In a network it is `threshold:1`, as the radio is shared,
    and the figure is the upper end of a simulation's 95% interval.
    """
    task = with_countdown(task)
    name, control = "optimal", task.but(truth=None).optimum.policy
    sampling = Sampling()
    if not task.exact:
        name, control = "threshold:1", threshold_policy(task.mdp, 1)
        sampling = _SAMPLING
    figures = {}
    for strength in STRENGTHS:
        agent = AgentRecord(control.watermarked(strength), task)
        figures[f"{name},beta={strength}"] = overhead_of(agent, task, sampling).total.high
    policy = min(figures, key=figures.__getitem__)
    countdown = task.countdown()
    assert countdown is not None
    return {"policy": policy, "detector": countdown.name(), "figure": figures[policy]}


def _least_figure(found: dict[str, Any]) -> float:
    """That the agent may have, given the noise of a simulation."""
    interval = found.get("total_interval") or found.get("overhead_interval")
    return interval[0] if interval else figure_of(found)


def _advice(
    found: dict[str, Any], baseline: dict[str, Any], task: Task, algo: str, steps: int | None
) -> str:
    sentences = [
        f"This is worse than the task's simple baseline, {baseline['policy']}, which has "
        f"{baseline['figure']:.4f} under {baseline['detector']}."
    ]
    if found["optimum"] is not None and found["optimum"] > baseline["figure"]:
        sentences.append("No agent with these strengths can beat it; give a wider range of them.")
        return " ".join(sentences)
    recipe = RECIPES[algo].for_task(task)
    if not recipe.ranked:
        sentences.append("The recipe that is tuned for this figure is --algo ppo-ranked.")
    if steps is not None and steps < recipe.steps:
        sentences.append(f"Train for longer: {algo} is tuned for {recipe.steps:,} steps.")
    elif recipe.ranked:
        sentences.append("Train for longer, with --steps.")
        if task.exact:  # a network has no control loss to compare
            sentences.append(_REMEDIES[found["largest_part"]])
    return " ".join(sentences)
