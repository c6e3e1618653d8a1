"""The rule that any trained agent should beat: plain control with a constant watermark."""

from typing import Any

from wm_gym.agents.record import AgentRecord
from wm_gym.envs.task import Task
from wm_gym.evaluation.running.overhead import Sampling, overhead_of
from wm_gym.model.sensing import threshold_policy
from wm_gym.tasks import with_countdown

STRENGTHS = (0.05, 0.1, 0.15, 0.2, 0.3, 0.4)
_SAMPLING = Sampling(runs=32, horizon=10_000)


def simple_baseline(task: Task) -> dict[str, Any]:
    """The best of `STRENGTHS` under the task's countdown: its `policy`, `detector` and `figure`.

    The control is the plant's optimum. In a network it is `threshold:1`, as the radio is shared,
    and the figure is the upper end of a simulation's 95% interval.
    """
    task = with_countdown(task)
    name, control = "optimal", task.optimum.policy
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
