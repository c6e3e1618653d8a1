"""What `wm-gym train` ends with: the agent's rank, and advice if a simple rule beats it."""

from pathlib import Path
from typing import Any

from wm_gym.agents.door import open_agent
from wm_gym.agents.record import AgentRecord
from wm_gym.envs.settings import Settings
from wm_gym.evaluation.ranking import grade, other_detector_notes, result_of
from wm_gym.evaluation.running.overhead import Sampling, overhead_of
from wm_gym.evaluation.tasks.choosing import ranked_task
from wm_gym.ids import with_countdown
from wm_gym.model.sensing import threshold_policy
from wm_gym.training.recipe import Problem

STRENGTHS = (0.05, 0.1, 0.15, 0.2, 0.3, 0.4)
_SAMPLING = Sampling(runs=32, horizon=10_000)


def review_of(model: Path, problem: Problem, steps: int | None) -> dict[str, Any]:
    """The keys `rank`, `baseline` and `advice`. Each is None where there is none.

    The agent is saved by now, so a figure that is refused is only reported.
    """
    review: dict[str, Any] = dict.fromkeys(("rank", "baseline", "advice"))
    try:
        opened = open_agent(model)
        own = {key: problem.given[key] for key in problem.given.keys() & {"strengths"}}
        task = ranked_task(opened, own)
        agent = task.adapt(opened)
        task, figures = grade(agent, task, None, Sampling())
        review["rank"] = found = result_of(agent, task, figures)
        found["notes"] += other_detector_notes(opened, task.detector)
        if problem.settings is None:  # the pendulum has no rule to beat but on the leaderboard
            return review
        review["baseline"] = simple_baseline(task.settings)
    except ValueError as error:
        missing = "rank" if review["rank"] is None else "baseline"
        return review | {"advice": f"There is no {missing}: {error}."}
    if figures.total.low > review["baseline"]["figure"]:
        review["advice"] = _advice(found, review["baseline"], problem, steps)
    return review


def simple_baseline(settings: Settings) -> dict[str, Any]:
    """The rule to beat, with the best of `STRENGTHS`: its `policy`, `detector` and `figure`.

    The control is the model's optimum. In a network it is `threshold:1`, as the radio is shared,
    and the figure is the upper end of a simulation's 95% interval.
    """
    settings = with_countdown(settings)
    name, control = "optimal", settings.but(truth=None).optimum.policy
    sampling = Sampling()
    if not settings.exact:
        name, control = "threshold:1", threshold_policy(settings.mdp, 1)
        sampling = _SAMPLING
    figures = {}
    for strength in STRENGTHS:
        agent = AgentRecord(control.watermarked(strength), settings)
        figures[f"{name},beta={strength}"] = overhead_of(agent, settings, sampling).total.high
    policy = min(figures, key=figures.__getitem__)
    countdown = settings.countdown()
    assert countdown is not None
    return {"policy": policy, "detector": countdown.name(), "figure": figures[policy]}


def _advice(
    found: dict[str, Any], baseline: dict[str, Any], problem: Problem, steps: int | None
) -> str:
    sentences = [
        f"This is worse than the task's simple baseline, {baseline['policy']}, which has "
        f"{baseline['figure']:.4f} under {baseline['detector']}."
    ]
    if found["optimum"] is not None and found["optimum"] > baseline["figure"]:
        sentences.append("No agent with these strengths can beat it; give a wider range of them.")
        return " ".join(sentences)
    recipe = problem.recipe
    if not recipe.ranked:
        sentences.append("The recipe that is tuned for this figure is --algo ppo-ranked.")
    if steps is not None and steps < recipe.steps:
        sentences.append(f"Train for longer: this recipe is tuned for {recipe.steps:,} steps.")
    elif recipe.ranked:
        sentences.append("Train for longer, with --steps, or try other seeds.")
    return " ".join(sentences)
