"""Training one agent by a recipe, with a checkpoint to resume from."""

import contextlib
import importlib.util
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple, Unpack

import torch
from stable_baselines3.common import logger
from stable_baselines3.common.vec_env import VecEnv, VecNormalize

from wm_gym import _checks as check
from wm_gym._content import content_key, release
from wm_gym._defaults import __version__
from wm_gym._files import PathLike, atomic, check_free
from wm_gym._progress import Progress, shows_progress
from wm_gym._specs import plain
from wm_gym.envs import zip_record
from wm_gym.envs.keywords import spelled_out
from wm_gym.ids import ATTACK
from wm_gym.training.callback import WatermarkCallback
from wm_gym.training.checkpoints import Checkpoint, Run
from wm_gym.training.recipe import TrainingKeywords
from wm_gym.training.recipes import RECIPES, Recipe, algo_for
from wm_gym.training.vec_env import ScaledRewards

_LOOKS = 25


class Trained(NamedTuple):
    """The SB3 model; what its JSON file holds, such as a `Policy`; and the grades of that."""

    model: Any
    policy: Any
    grades: dict[str, Any]


def result_paths(out: PathLike, algo: str) -> tuple[Path, Path]:
    """Where the model and its table go."""
    table = "attacker.json" if RECIPES[algo].env_id == ATTACK else "policy.json"
    return Path(out, "model.zip"), Path(out, table)


@spelled_out
@shows_progress
def train(
    out: PathLike,
    algo: str | None = None,
    *,
    seed: int = 0,
    steps: int | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
    **keywords: Unpack[TrainingKeywords],
) -> Trained:
    """Train an agent from interaction alone, on one core.

    The folder `out` gets `model.zip`, `policy.json` (or `attacker.json`) and `logs/`. While
    training runs it also has `checkpoint.zip`, from which the same call resumes.

    Args:
        out: the folder.
        algo: the name of a recipe; by default the one that suits the task.
        seed: of the network and the environments.
        steps: in place of the recipe's budget.
        overwrite: replace results, or a checkpoint of some other run.
        progress: called with the share of the steps that are done.
        **keywords: the environment's. `env` is the id of another task than the recipe's.
    """
    algo = algo_for(algo, keywords)
    model_path, table_path = result_paths(out, algo)
    problem = RECIPES[algo].problem(keywords)
    recipe = problem.recipe
    seed = check.integer("seed", seed, 0, 2**32 - 1)
    steps = recipe.steps if steps is None else check.integer("steps", steps, 1)
    given = {key: plain(value) for key, value in (recipe.keywords | dict(keywords)).items()}
    arguments = {"algo": algo, "seed": seed, "steps": steps, "keywords": given}
    run = Run(arguments, content_key((release(), problem)))
    checkpoint_path = Path(out, "checkpoint.zip")
    watcher = WatermarkCallback(max(1, steps // _LOOKS))
    checkpoint = Checkpoint(checkpoint_path, run, watcher, progress)
    # This run may have been stopped between its two results.
    replace = overwrite or (not table_path.exists() and run.is_saved_in(checkpoint_path))
    check_free(model_path, table_path, overwrite=replace)

    copies = recipe.vec_env(problem)
    env = _with_scaled_rewards(copies, recipe)
    callbacks = [watcher, checkpoint, *recipe.callbacks(copies)]
    with _one_thread():
        model = checkpoint.resume(recipe.algorithm, env, overwrite)
        model = model or recipe.new_model(env, seed)
        # SB3 would give copy i the seed `seed + i`, and so give neighbouring seeds the same noise.
        env.seed(seed * 2**40 + model.num_timesteps * recipe.n_envs)
        with _logging_to(Path(out, "logs"), model):
            try:
                left = max(0, steps - model.num_timesteps)
                model.learn(left, callbacks, log_interval=None, reset_num_timesteps=False)
            except KeyboardInterrupt:
                checkpoint.save(model)
                raise
        checkpoint.save(model)
        table, grades = recipe.grader(model).final()

    about = {"version": __version__, "settings": problem.stored}
    table.notes = run.arguments | about | problem.notes | grades
    table.notes["curve"] = watcher.curve
    with atomic(model_path, overwrite=replace) as scratch:
        model.save(scratch, exclude=[zip_record.CHECKPOINT])
    table.save(table_path, overwrite=replace)
    checkpoint_path.unlink(missing_ok=True)
    return Trained(model, table, grades)


def _with_scaled_rewards(copies: VecEnv, recipe: Recipe) -> VecEnv:
    if recipe.reward_scale is None:
        return VecNormalize(copies, norm_obs=False, gamma=recipe.arguments.get("gamma", 0.99))
    return ScaledRewards(copies, recipe.reward_scale)


@contextlib.contextmanager
def _logging_to(folder: Path, model: Any) -> Iterator[None]:
    formats = ["csv"]
    if importlib.util.find_spec("tensorboard"):
        formats.append("tensorboard")
    log = logger.configure(str(folder / f"from-{model.num_timesteps}"), formats)
    model.set_logger(log)
    try:
        yield
    finally:
        log.close()


@contextlib.contextmanager
def _one_thread() -> Iterator[None]:
    """These networks are too small to gain from threads, and one gives the same sums anywhere."""
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)
