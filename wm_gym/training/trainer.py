"""Training one agent by a recipe, with a checkpoint to resume from."""

import contextlib
import copy
import importlib.util
import json
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
import torch
from stable_baselines3.common import logger
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.utils import LinearSchedule
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv, VecNormalize

from wm_gym import _checks as check
from wm_gym._files import PathLike, atomic, check_free
from wm_gym.envs.attack import ATTACK_KEYWORDS
from wm_gym.envs.settings import KEYWORDS, Settings
from wm_gym.evaluation.runner import Progress
from wm_gym.training.callback import WatermarkCallback
from wm_gym.training.features import StepFeatures
from wm_gym.training.models import saved_attributes
from wm_gym.training.recipes import ATTACK, RECIPES, Recipe
from wm_gym.training.vec_env import WatermarkVecEnv

CHECKPOINT_SECONDS = 15.0
_LOOKS = 25


class Trained(NamedTuple):
    """The SB3 model, its table (a `Policy`, or a `TrainedAttacker`), and that table's grades."""

    model: Any
    policy: Any
    grades: dict[str, Any]


def result_paths(out: PathLike, algo: str) -> tuple[Path, Path]:
    """Where the model and its table go."""
    attacking = RECIPES[check.one_of("algo", algo, RECIPES)].env_id == ATTACK
    return Path(out, "model.zip"), Path(out, "attacker.json" if attacking else "policy.json")


def keywords_of(algo: str) -> Sequence[str]:
    """The keywords that a recipe's environment takes."""
    return ATTACK_KEYWORDS if RECIPES[algo].env_id == ATTACK else KEYWORDS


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
    """Train an agent from interaction alone, on one core.

    The folder `out` gets `model.zip`, `policy.json` (or `attacker.json`) and `logs/`. While
    training runs it also has `checkpoint.zip`, from which the same call resumes.

    Args:
        out: the folder.
        algo: the name of a recipe.
        seed: of the network and the environments.
        steps: in place of the recipe's budget.
        overwrite: replace results, or a checkpoint of some other run.
        progress: called with the share of the steps that are done.
        **keywords: the environment's.
    """
    model_path, table_path = result_paths(out, algo)
    recipe, checkpoint = RECIPES[algo], Path(out, "checkpoint.zip")
    steps = recipe.steps if steps is None else check.integer("steps", steps, 1)
    run = {"algo": algo, "seed": check.integer("seed", seed, 0, 2**32 - 1), "steps": steps}
    run["keywords"] = json.loads(json.dumps(recipe.keywords | keywords, default=_describe))
    check_free(model_path, table_path, overwrite=overwrite)
    env = VecNormalize(
        _make_env(recipe, recipe.keywords | keywords),
        norm_obs=False,
        gamma=recipe.arguments["gamma"],
    )
    watcher = WatermarkCallback(max(1, steps // _LOOKS))

    with _one_thread():
        model = _resumed(recipe, checkpoint, env, run, watcher, overwrite) or _fresh(
            recipe, env, seed
        )
        # SB3 would give copy i the seed `seed + i`, and so give neighbouring seeds the same noise.
        env.seed(seed * 2**40 + model.num_timesteps * recipe.n_envs)
        formats = ["csv"] + ["tensorboard"] * bool(importlib.util.find_spec("tensorboard"))
        log = logger.configure(str(Path(out, "logs", f"from-{model.num_timesteps}")), formats)
        model.set_logger(log)
        keeper = _Keeper(checkpoint, run, watcher, progress)
        try:
            left = steps - model.num_timesteps
            model.learn(left, [watcher, keeper], log_interval=None, reset_num_timesteps=False)
        except KeyboardInterrupt:
            keeper.save(model)
            raise
        finally:
            log.close()
        table = watcher.grader.table(model)

    grades = watcher.grader.final(table)
    table.notes = run | grades | {"curve": watcher.curve}
    with atomic(model_path, overwrite=overwrite) as scratch:
        model.save(scratch, exclude=["wm_gym_checkpoint"])
    table.save(table_path, overwrite=overwrite)
    checkpoint.unlink(missing_ok=True)
    return Trained(model, table, grades)


def _make_env(recipe: Recipe, keywords: dict[str, Any]) -> VecEnv:
    if recipe.env_id == ATTACK:
        return DummyVecEnv([lambda: gym.make(ATTACK, **keywords)] * recipe.n_envs)
    # Leave out what the reward does not need: an attack only adds noise to the cost of an action.
    settings, unneeded = Settings.from_keywords(**keywords), dict[str, Any](report_statistic=False)
    if settings.reward != "alarm":
        unneeded["attacker"] = None
        if not (
            settings.observe_statistic or {"threshold", "min_samples", "window"} & set(keywords)
        ):
            unneeded["detector"] = None
    return WatermarkVecEnv(recipe.env_id, recipe.n_envs, step_infos=False, **unneeded | keywords)


def _fresh(recipe: Recipe, env: VecNormalize, seed: int) -> Any:
    arguments = copy.deepcopy(recipe.arguments)
    if isinstance(env.observation_space, gym.spaces.Box):
        arguments["policy_kwargs"]["features_extractor_class"] = StepFeatures
    probe = recipe.algorithm.__name__, isinstance(env.action_space, gym.spaces.Box)
    if probe in (("DQN", True), ("SAC", False)):
        raise ValueError(f"{probe[0]} can't run with continuous={probe[1]}")
    rate = LinearSchedule(recipe.learning_rate, 0.0, 1.0)
    model = recipe.algorithm("MlpPolicy", env, rate, seed=seed, device="cpu", **arguments)
    settings = env.get_attr("settings", 0)[0]
    model.wm_gym_interface = {"strengths": [float(strength) for strength in settings.strengths]}
    if settings.observe_statistic:
        model.wm_gym_interface["detector"] = settings.observed_statistic()
    return model


def _resumed(
    recipe: Recipe,
    checkpoint: Path,
    env: VecNormalize,
    run: dict[str, Any],
    watcher: WatermarkCallback,
    overwrite: bool,
) -> Any:
    """The model in this run's checkpoint, if there is one."""
    if not checkpoint.exists():
        return None
    saved = saved_attributes(checkpoint).get("wm_gym_checkpoint", {})
    if saved.get("run") != run:
        if overwrite:
            return None
        raise FileExistsError(
            f"{checkpoint} belongs to another run ({saved.get('run')}); repeat that run's "
            "arguments to resume it, choose another folder, or use --overwrite"
        )
    watcher.curve = saved["curve"]
    env.ret_rms.mean, env.ret_rms.var, env.ret_rms.count = saved["return_moments"]
    return recipe.algorithm.load(checkpoint, env, device="cpu")


class _Keeper(BaseCallback):
    """Moves the progress bar, and keeps a checkpoint."""

    def __init__(
        self, path: Path, run: dict[str, Any], watcher: WatermarkCallback, progress: Progress | None
    ) -> None:
        super().__init__()
        self._path, self._run, self._watcher, self._progress = path, run, watcher, progress
        self._saved_at = time.monotonic()

    def save(self, model: Any) -> None:
        returns = model.get_vec_normalize_env().ret_rms
        model.wm_gym_checkpoint = {
            "format": 1,
            "run": self._run,
            "curve": self._watcher.curve,
            "return_moments": [float(returns.mean), float(returns.var), float(returns.count)],
        }
        with atomic(self._path, overwrite=True) as scratch:
            model.save(scratch, include=["replay_buffer"])
        self._saved_at = time.monotonic()

    def _on_rollout_start(self) -> None:
        if time.monotonic() - self._saved_at > CHECKPOINT_SECONDS:
            self.save(self.model)
        if self._progress is not None:
            self._progress(self.model.num_timesteps / self._run["steps"])

    def _on_step(self) -> bool:
        return True


@contextlib.contextmanager
def _one_thread() -> Iterator[None]:
    """These networks are too small to gain from threads, and one gives the same sums anywhere."""
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def _describe(value: Any) -> str:
    """An object among the keywords, in words that stay the same from one process to the next."""
    return type(value).__name__ if " at 0x" in repr(value) else repr(value)
