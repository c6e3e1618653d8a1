"""A schedule for the entropy bonus, which Stable-Baselines3 keeps fixed."""

from typing import Any

from stable_baselines3.common.callbacks import BaseCallback


class FadingEntropy(BaseCallback):
    """Sets the model's bonus to `ent_coef` times the cube of the share of steps left.

    On the network, an agent with little bonus can settle early on full queues. One with a lasting
    bonus stays spread over actions of nearly equal value, and its likeliest is then a poor guide.
    """

    def __init__(self, ent_coef: float) -> None:
        super().__init__()
        self._start = ent_coef

    def _on_rollout_end(self) -> None:
        model: Any = self.model
        left = max(0.0, 1 - model.num_timesteps / self.locals["total_timesteps"])
        model.ent_coef = self._start * left**3

    def _on_step(self) -> bool:
        return True

    def _on_training_end(self) -> None:
        vars(self.model)["ent_coef"] = self._start
