"""The problem that a recipe and the user's keywords pose, and its environment for training."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import gymnasium as gym
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv

from wm_gym import _checks as check
from wm_gym._defaults import RANKED_KEYWORDS
from wm_gym.agents.attack_env import PowerAttackEnv
from wm_gym.agents.guarded import GuardedTask
from wm_gym.envs.settings import OVERHEAD_REWARDS
from wm_gym.envs.task import Task
from wm_gym.tasks import ATTACK, countdown_of, is_guarded, make_task
from wm_gym.training import pendulum
from wm_gym.training.recipes import RECIPES, Recipe


class Problem(NamedTuple):
    """What a recipe's environment is made from, with every file read."""

    task: Task | GuardedTask
    attacker_side: dict[str, Any]  # the other keywords of the attack environment


def algo_for(algo: str | None, keywords: Mapping[str, Any]) -> str:
    """The name of a recipe: `algo` if there is one, and else of the one that suits the task."""
    if algo is not None:
        return check.one_of("algo", algo, RECIPES)
    if keywords.get("env") == ATTACK:
        return "attacker"
    if is_guarded(keywords.get("env")):
        return "ppo-ranked"
    task = make_task(keywords)
    if task.reward in OVERHEAD_REWARDS:
        return "ppo-ranked"
    return "ppo-network" if task.layout else "ppo"


def problem_of(recipe: Recipe, keywords: Mapping[str, Any]) -> Problem:
    """The user's `env` replaces the recipe's, and the user's keywords the recipe's."""
    given = recipe.keywords | dict(keywords)
    env_id = given.pop("env", None) or recipe.env_id
    if recipe.env_id == ATTACK:
        if env_id != ATTACK:
            raise ValueError(f"an attacker trains in {ATTACK}, and not in {env_id}")
        env = PowerAttackEnv(**given)
        return Problem(env.settings, {"defender": env.defender, "observe_state": env.observe_state})
    if is_guarded(env_id):
        guarded = GuardedTask(env_id, given)
        recipe.for_task(guarded)  # to refuse a misfit now
        return Problem(guarded, {})
    task = make_task(given | {"env": env_id})
    if task.truth is not None and not task.varies:
        raise ValueError(
            "train takes no truth but a list of plants, which its agent then keeps; for one plant "
            "alone, give a list of one"
        )
    if recipe.ranked:
        task = _ranked_twin(task, keywords)
    recipe.check(task, keywords)
    return Problem(task, {})


def training_env(recipe: Recipe, problem: Problem, keywords: Mapping[str, Any]) -> VecEnv:
    """The copies that a recipe learns in."""
    given = recipe.keywords | dict(keywords)
    if recipe.env_id == ATTACK:
        given.pop("env", None)
        given |= problem.attacker_side
        return DummyVecEnv([lambda: gym.make(ATTACK, **given)] * recipe.n_envs)
    if isinstance(problem.task, GuardedTask):
        return pendulum.training_env(recipe.n_envs)
    return recipe.vec_env(problem.task, given)


def _ranked_twin(task: Task, keywords: Mapping[str, Any]) -> Task:
    """The task as the newest ranked id poses it, but for what the user's keywords say.

    An id that scales its observation already keeps that one, so that the model can act in it.
    """
    posed = RANKED_KEYWORDS | {"detector": countdown_of(task.detector, task.mdp)}
    if task.layout:
        posed["reward"] = "quiet-overhead"
    else:
        posed["shaping"] = True
        if not task.scale_observation:
            posed["thermometer_observation"] = True
    return task.but(**{key: value for key, value in posed.items() if key not in keywords})
