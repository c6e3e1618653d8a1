"""A callback that logs how good the agent is."""

import math

from stable_baselines3.common.callbacks import BaseCallback

from wm_gym import _checks as check
from wm_gym.agents.agent import Wrap
from wm_gym.envs import zip_record
from wm_gym.envs.live import snapshots_of, what_differs
from wm_gym.training.grading import grader_for


class WatermarkCallback(BaseCallback):
    """Logs the deterministic policy's figures under `watermark/`, so to TensorBoard too.

    `control_loss`, `evidence_rate`, `objective` and `gap` (to the exact optimum) are exact for a
    policy that sees only the state; for any other the first two are simulated. `delay`, `alarms`
    (the share of attacks found) and `false_alarms` (the share of quiet runs with one) come from 64
    runs of 2,000 steps, with the environment's attackers (from the first step) and detector, or
    else with `spoof` and `watermark` at threshold 8. In the attack environment it logs `harm`,
    `delay` and `alarms`.

    `score` is that of `exploit`, on 120 cells. It is NaN for an agent that has none.

    With a countdown, as on a ranked id, it logs the `overhead` instead, with its three parts
    `control_loss`, `delay_cost` and `false_alarm_cost`, and the `delay`. A network has `total` and
    `cost`. They are exact where `rank`'s are, and else from 16 runs of 5,000 steps. For a list of
    true plants they are means over `truth`, and never over `test_truth`. The ranked pendulum has
    the network's keys, from 64 runs of 100 steps.

    Args:
        every: the steps between two looks. There is one more at the end.
        wrap: a function that wraps an environment as in training, to run the agent through.

    Attributes:
        curve: all that was logged, as lists by name, with `steps`.
    """

    def __init__(self, every: int = 100_000, wrap: Wrap | None = None) -> None:
        super().__init__()
        self.every = check.integer("every", every, 1)
        self._wrap = wrap
        self.curve: dict[str, list[float]] = {"steps": []}

    def _on_training_start(self) -> None:
        last = self.curve["steps"][-1] if self.curve["steps"] else math.inf
        self._due = last + self.every if last <= self.model.num_timesteps else 0
        self.grader = grader_for(self.model, self._wrap)
        # An environment in another process can't leave its record with the model.
        if snapshots := snapshots_of(self.training_env):
            record = snapshots[0].record
            record["differing"] = what_differs(each.settings for each in snapshots)
            zip_record.put_on_model(record, self.model)

    def _on_step(self) -> bool:
        return True

    def _on_rollout_start(self) -> None:
        if self.model.num_timesteps >= self._due:
            self._look()

    def _on_training_end(self) -> None:
        self._look()

    def _look(self) -> None:
        self._due = self.model.num_timesteps + self.every
        figures = self.grader.quick()
        self.curve["steps"].append(self.model.num_timesteps)
        for name, value in figures.items():
            self.logger.record(f"watermark/{name}", float(value))
            self.curve.setdefault(name, []).append(round(float(value), 5))
        self.logger.record("time/total_timesteps", self.model.num_timesteps)
        self.logger.dump(self.model.num_timesteps)
