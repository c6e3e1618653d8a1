"""A callback that logs how good the agent is."""

import math

from stable_baselines3.common.callbacks import BaseCallback

from wm_gym import _checks as check
from wm_gym.training.grading import Grader


class WatermarkCallback(BaseCallback):
    """Logs the deterministic policy's figures under `watermark/`, so to TensorBoard too.

    `control_loss`, `evidence_rate`, `objective` and `gap` (to the exact optimum) are exact for a
    policy that sees only the state; for any other the first two are simulated. `delay`, `alarms`
    (the share of attacks found) and `false_alarms` (the share of quiet runs with one) come from 64
    runs of 2,000 steps, with the environment's attacker and detector, or else with `spoof` and
    `watermark` at threshold 8. In the attack environment it logs `harm`, `delay` and `alarms`.

    Args:
        every: the steps between two looks. There is one more at the end.

    Attributes:
        curve: all that was logged, as lists by name, with `steps`.
    """

    def __init__(self, every: int = 100_000) -> None:
        super().__init__()
        self.every = check.integer("every", every, 1)
        self.curve: dict[str, list[float]] = {"steps": []}

    def _on_training_start(self) -> None:
        self.grader = Grader(self.training_env.get_attr("unwrapped", 0)[0])

    def _on_step(self) -> bool:
        return True

    def _on_rollout_start(self) -> None:
        if self.model.num_timesteps >= max(self.curve["steps"], default=-math.inf) + self.every:
            self._look()

    def _on_training_end(self) -> None:
        self._look()

    def _look(self) -> None:
        self.curve["steps"].append(self.model.num_timesteps)
        for name, value in self.grader.quick(self.grader.table(self.model)).items():
            self.logger.record(f"watermark/{name}", float(value))
            self.curve.setdefault(name, []).append(round(float(value), 5))
        self.logger.dump(self.model.num_timesteps)
