"""Training an agent by a recipe."""

import copy
from pathlib import Path
from typing import Any, NamedTuple

import torch
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.utils import LinearSchedule
from stable_baselines3.common.vec_env import VecNormalize

from wm_gym import _checks as check
from wm_gym._files import PathLike, atomic, check_free
from wm_gym.envs.settings import Settings
from wm_gym.evaluation.agents import tabulate
from wm_gym.evaluation.runner import Progress
from wm_gym.model.policy import Policy
from wm_gym.theory.costs import control_loss
from wm_gym.theory.rates import evidence_rate, objective
from wm_gym.training.recipes import RECIPES
from wm_gym.training.vec_env import WatermarkVecEnv


class Trained(NamedTuple):
    """The SB3 model, the table of its deterministic actions, and that table's exact grades."""

    model: Any
    policy: Policy
    grades: dict[str, float]


def train(
    out: PathLike,
    algo: str = "ppo",
    *,
    seed: int = 0,
    steps: int | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
    **keywords: Any,
) -> Trained:
    """Train an agent on one core, and save `model.zip` and `policy.json` in the folder `out`."""
    recipe = RECIPES[check.one_of("algo", algo, RECIPES)]
    steps = recipe.steps if steps is None else check.integer("steps", steps, 1)
    model_path, policy_path = Path(out, "model.zip"), Path(out, "policy.json")
    check_free(model_path, policy_path, overwrite=overwrite)
    keywords = {"attacker": None, "detector": None} | keywords
    settings = Settings.from_keywords(**keywords)

    torch.set_num_threads(1)
    env = WatermarkVecEnv(n_envs=recipe.n_envs, step_infos=False, **keywords)
    arguments = copy.deepcopy(recipe.arguments)
    model = recipe.algorithm(
        "MlpPolicy",
        VecNormalize(env, norm_obs=False, gamma=arguments["gamma"]),
        learning_rate=LinearSchedule(recipe.learning_rate, 0.0, 1.0),
        seed=seed,
        device="cpu",
        **arguments,
    )
    model.wm_gym_interface = {"strengths": list(settings.strengths)}
    model.learn(steps, _Progress(progress, steps))

    policy = tabulate(model, **keywords)
    grades = {
        "objective": objective(settings.mdp, policy, settings.detection_weight),
        "control_loss": control_loss(settings.mdp, policy),
        "evidence_rate": evidence_rate(settings.mdp, policy),
    }
    with atomic(model_path, overwrite=overwrite) as scratch:
        model.save(scratch)
    policy.save(policy_path, overwrite=overwrite)
    return Trained(model, policy, grades)


class _Progress(BaseCallback):
    def __init__(self, progress: Progress | None, steps: int) -> None:
        super().__init__()
        self._progress, self._steps = progress, steps

    def _on_step(self) -> bool:
        if self._progress is not None:
            self._progress(self.num_timesteps / self._steps)
        return True
