"""Training one agent by a recipe, with a checkpoint to resume from."""

import contextlib
import copy
import importlib.util
import numbers
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Unpack

import gymnasium as gym
import torch
from stable_baselines3.common import logger
from stable_baselines3.common.utils import LinearSchedule
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv, VecNormalize

import wm_gym
from wm_gym import _checks as check
from wm_gym._content import content_key
from wm_gym._files import PathLike, atomic, check_free
from wm_gym._specs import plain
from wm_gym.agents.attack_env import ATTACK_KEYWORDS, PowerAttackEnv
from wm_gym.agents.plants import is_home
from wm_gym.envs.keywords import spelled_out
from wm_gym.envs.settings import KEYWORDS, Settings
from wm_gym.evaluation.running.runner import Progress
from wm_gym.model.sensing import PLANT_KEYWORDS, SensingNode
from wm_gym.network.settings import NETWORK_KEYWORDS, NetworkSettings
from wm_gym.training.adversarial import AttackPool, RobustPolicy
from wm_gym.training.callback import WatermarkCallback
from wm_gym.training.checkpoints import Checkpoint, Run
from wm_gym.training.entropy import FadingEntropy
from wm_gym.training.features import StepFeatures
from wm_gym.training.network_env import NetworkVecEnv
from wm_gym.training.recipes import ATTACK, NETWORK, RECIPES, Recipe, TrainingKeywords
from wm_gym.training.vec_env import WatermarkVecEnv

_LOOKS = 25


class Problem(NamedTuple):
    """What a recipe's environment is made from, with every file read."""

    settings: Settings
    attacker_side: dict[str, Any]  # the other keywords of the attack environment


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
    own = {ATTACK: ATTACK_KEYWORDS, NETWORK: (*KEYWORDS, *NETWORK_KEYWORDS)}
    return own.get(RECIPES[algo].env_id, KEYWORDS)


def problem_of(algo: str, keywords: Any) -> Problem:
    """The problem that a recipe and the user's keywords pose."""
    recipe = RECIPES[algo]
    if recipe.adversarial and "detector" not in keywords:
        plant = {key: keywords[key] for key in ("mdp", *PLANT_KEYWORDS) if key in keywords}
        if not is_home(SensingNode(), Settings.from_keywords(**plant).mdp):
            raise ValueError(
                f"the tilts of {algo}'s detector are for the default plant; for this one, make a "
                "robust design, and give detector=tilted,policy=FILE"
            )
    if recipe.env_id != ATTACK:
        kind = NetworkSettings if recipe.env_id == NETWORK else Settings
        return Problem(kind.from_keywords(**recipe.keywords | keywords), {})
    env = PowerAttackEnv(**recipe.keywords | keywords)
    return Problem(env.settings, {"defender": env.defender, "observe_state": env.observe_state})


@spelled_out
def train(
    out: PathLike,
    algo: str = "ppo",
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
        algo: the name of a recipe.
        seed: of the network and the environments.
        steps: in place of the recipe's budget.
        overwrite: replace results, or a checkpoint of some other run.
        progress: called with the share of the steps that are done.
        **keywords: the environment's.
    """
    model_path, table_path = result_paths(out, algo)
    recipe, problem = RECIPES[algo], problem_of(algo, keywords)
    steps = recipe.steps if steps is None else check.integer("steps", steps, 1)
    given: dict[str, Any] = {**recipe.keywords, **keywords}
    arguments = {"algo": algo, "seed": check.integer("seed", seed, 0, 2**32 - 1), "steps": steps}
    arguments["keywords"] = {key: plain(value) for key, value in given.items()}
    run = Run(arguments, content_key((recipe, problem)), all(map(_is_name, given.values())))
    watcher = WatermarkCallback(max(1, steps // _LOOKS))
    checkpoint = Checkpoint(Path(out, "checkpoint.zip"), run, watcher, progress)
    # This run may have been stopped between its two results.
    replace = overwrite or (not table_path.exists() and checkpoint.is_ours())
    check_free(model_path, table_path, overwrite=replace)
    pool: Any = _make_env(recipe, given, problem)
    env = VecNormalize(pool, norm_obs=False, gamma=recipe.arguments["gamma"])

    with _one_thread():
        model = checkpoint.resume(recipe.algorithm, env, overwrite) or _fresh(recipe, env, seed)
        # SB3 would give copy i the seed `seed + i`, and so give neighbouring seeds the same noise.
        env.seed(seed * 2**40 + model.num_timesteps * recipe.n_envs)
        formats = ["csv"] + ["tensorboard"] * bool(importlib.util.find_spec("tensorboard"))
        log = logger.configure(str(Path(out, "logs", f"from-{model.num_timesteps}")), formats)
        model.set_logger(log)
        try:
            left = max(0, steps - model.num_timesteps)
            callbacks = [watcher, checkpoint, *([pool.callback()] if recipe.adversarial else [])]
            if recipe.env_id == NETWORK:
                callbacks.append(FadingEntropy(recipe.arguments["ent_coef"]))
            model.learn(left, callbacks, log_interval=None, reset_num_timesteps=False)
        except KeyboardInterrupt:
            checkpoint.save(model)
            raise
        finally:
            log.close()
        checkpoint.save(model)
        table = watcher.grader.table()

    grades = watcher.grader.final(table)
    about = {"version": wm_gym.__version__, "settings": problem.settings.keywords()}
    about |= {key: table.notes[key] for key in ["network"] if key in table.notes}
    table.notes = arguments | about | grades | {"curve": watcher.curve}
    with atomic(model_path, overwrite=replace) as scratch:
        model.save(scratch, exclude=["wm_gym_checkpoint"])
    table.save(table_path, overwrite=replace)
    Path(out, "checkpoint.zip").unlink(missing_ok=True)
    return Trained(model, table, grades)


def _is_name(value: Any) -> bool:
    """Whether a keyword's value says all there is to it, as a file's name or an array does not."""
    if isinstance(value, list | tuple):
        return all(map(_is_name, value))
    if isinstance(value, str):
        return ".json" not in value.lower() and not os.path.isfile(value)
    return value is None or isinstance(value, numbers.Number) or type(value) is SensingNode


def _make_env(recipe: Recipe, keywords: dict[str, Any], problem: Problem) -> VecEnv:
    if recipe.env_id == ATTACK:
        read = problem.attacker_side
        return DummyVecEnv([lambda: gym.make(ATTACK, **keywords | read)] * recipe.n_envs)
    if recipe.adversarial:
        if "attacker" in keywords or problem.settings.mdp.n_actions != 2:
            raise ValueError(
                "ppo-robust brings its own attackers, and needs a plant with 2 actions"
            )
        short: Any = {"attacker": None, "step_infos": False, "max_episode_steps": 500}
        return AttackPool(WatermarkVecEnv(recipe.env_id, recipe.n_envs, **short | keywords))
    # Leave out what the reward does not need: an attack only adds noise to the cost of an action.
    settings, unneeded = problem.settings, dict[str, Any](report_statistic=False)
    if settings.reward not in ("alarm", "rise"):
        unneeded["attacker"] = None
        if not (
            settings.observe_statistic or {"threshold", "min_samples", "window"} & set(keywords)
        ):
            unneeded["detector"] = None
    if recipe.env_id == NETWORK:
        count = max(1, recipe.n_envs // settings.size)
        return NetworkVecEnv(count, step_infos=False, **unneeded | keywords)
    return WatermarkVecEnv(recipe.env_id, recipe.n_envs, step_infos=False, **unneeded | keywords)


def _fresh(recipe: Recipe, env: VecNormalize, seed: int) -> Any:
    arguments = copy.deepcopy(recipe.arguments)
    if isinstance(env.observation_space, gym.spaces.Box):
        arguments["policy_kwargs"]["features_extractor_class"] = StepFeatures
    probe = recipe.algorithm.__name__, isinstance(env.action_space, gym.spaces.Box)
    if probe in (("DQN", True), ("SAC", False)) or (recipe.adversarial and not probe[1]):
        raise ValueError(f"{probe[0]} can't run with continuous={probe[1]}")
    rate = LinearSchedule(recipe.learning_rate, 0.0, 1.0)
    model = recipe.algorithm(
        RobustPolicy if recipe.adversarial else "MlpPolicy",
        env,
        rate,
        seed=seed,
        device="cpu",
        **arguments,
    )
    settings = env.get_attr("settings", 0)[0]
    model.wm_gym_interface = {"strengths": [float(strength) for strength in settings.strengths]}
    if settings.observe_statistic:
        model.wm_gym_interface["detector"] = settings.statistic_record()
    return model


@contextlib.contextmanager
def _one_thread() -> Iterator[None]:
    """These networks are too small to gain from threads, and one gives the same sums anywhere."""
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)
