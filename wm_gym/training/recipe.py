"""What a recipe is: an algorithm's settings, the problem that it poses, and where it learns."""

import copy
import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import gymnasium as gym
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.utils import LinearSchedule
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv

from wm_gym._defaults import PENDULUM, RANKED_KEYWORDS
from wm_gym.envs import zip_record
from wm_gym.envs.keywords import TaskKeywords
from wm_gym.envs.parameters import DETECTOR_OPTIONS
from wm_gym.envs.settings import Settings
from wm_gym.evaluation.attack_env import PowerAttackEnv
from wm_gym.ids import ATTACK, POWER, countdown_of, is_guarded, make_settings
from wm_gym.model.sensing import SensingNode
from wm_gym.theory.costs import average_cost
from wm_gym.training import pendulum
from wm_gym.training.adversarial import AttackPool
from wm_gym.training.entropy import FadingEntropy
from wm_gym.training.features import StepFeatures
from wm_gym.training.grading import DefenderGrader, ScoreGrader
from wm_gym.training.ramps import RampFeatures
from wm_gym.training.teams import TeamBuffer
from wm_gym.training.vec_env import vec_env_of

_ONLY_THE_PENDULUM = (
    f"the only guarded task with a recipe is {PENDULUM} with no keywords, for ppo-ranked; on any "
    "other, train with Stable-Baselines3 itself"
)


class TrainingKeywords(TaskKeywords, total=False):
    """The environment's keywords, with those that only the attacker's takes."""

    defender: Any
    observe_state: bool


class Problem(NamedTuple):
    """What a recipe's environment is made from, with every file read.

    Attributes:
        recipe: the one that suits it.
        given: the user's keywords, on top of the recipe's.
        settings: those of a finite task.
        stored: the keywords for its files.
        notes: what else a policy's file must say.
    """

    recipe: "Recipe"
    given: dict[str, Any]
    settings: Any
    stored: dict[str, Any]
    notes: dict[str, Any]

    def _content(self) -> Any:
        return self.settings, self.stored, self.given.get("defender")


@dataclasses.dataclass(frozen=True)
class Recipe:
    """An algorithm with its budget and arguments, and its environment with default keywords."""

    algorithm: Any
    steps: int
    n_envs: int
    learning_rate: float
    arguments: dict[str, Any]
    keywords: dict[str, Any]
    env_id: str = POWER
    policy: Any = "MlpPolicy"
    grader: Any = DefenderGrader
    fades_entropy: bool = False
    ranked: bool = False  # it learns the overhead under the task's countdown, on any id
    reward_scale: float | None = None  # None normalises the rewards
    on_network: "Recipe | None" = None  # other settings for a network
    on_pendulum: "Recipe | None" = None  # likewise

    def problem(self, keywords: Mapping[str, Any]) -> Problem:
        """The user's `env` replaces the recipe's, and the user's keywords the recipe's."""
        given = self.keywords | dict(keywords)
        env_id = given.pop("env", None) or self.env_id
        if is_guarded(env_id):
            if self.on_pendulum is None or env_id not in (PENDULUM, f"wm_gym:{PENDULUM}") or given:
                raise ValueError(_ONLY_THE_PENDULUM)
            return Problem(self.on_pendulum, {}, None, {"env": env_id}, {})
        settings = make_settings(given | {"env": env_id})
        if settings.truth is not None and not settings.varies:
            raise ValueError(
                "train takes no truth but a list of plants, which its agent then keeps; for one "
                "plant alone, give a list of one"
            )
        if self.ranked:
            settings = _ranked_twin(settings, keywords)
        name = self.algorithm.__name__
        if name == ("DQN" if settings.continuous else "SAC"):
            raise ValueError(f"{name} can't run with continuous={settings.continuous}")
        recipe = self._suited_to(settings)
        return Problem(recipe, given, settings, settings.keywords(), settings.table_notes)

    def vec_env(self, problem: Problem) -> VecEnv:
        """Its copies, without what the reward does not need. An attack only adds noise to that."""
        settings, given = problem.settings, problem.given
        unneeded: dict[str, Any] = {"report_statistic": False}
        if settings.reward not in ("alarm", "rise"):
            unneeded["attacker"] = None
            needs_detector = settings.observe_statistic or settings.countdown()
            if not needs_detector and given.keys().isdisjoint(DETECTOR_OPTIONS):
                unneeded["detector"] = None
        changes = {key: value for key, value in unneeded.items() if key not in given}
        return vec_env_of(settings.but(**changes), self.n_envs)

    def new_model(self, env: VecEnv, seed: int) -> Any:
        """With the inputs and the buffer that suit the environment."""
        arguments = copy.deepcopy(self.arguments)
        settings = env.get_attr("settings", 0)[0]
        if self.ranked and settings.layout:
            arguments["rollout_buffer_class"] = TeamBuffer
            arguments["rollout_buffer_kwargs"] = {"team_size": settings.size, "centred": True}
        elif isinstance(env.observation_space, gym.spaces.Box):
            features = RampFeatures if self.ranked else StepFeatures
            if not settings.thermometer_observation:
                arguments.setdefault("policy_kwargs", {})["features_extractor_class"] = features
        model = self._model(env, seed, arguments)
        zip_record.mark_as_recipe(model, settings)
        return model

    def callbacks(self, copies: Any) -> list[BaseCallback]:
        """What changes as it learns."""
        return [FadingEntropy(self.arguments["ent_coef"])] if self.fades_entropy else []

    def _model(self, env: VecEnv, seed: int, arguments: dict[str, Any]) -> Any:
        rate = LinearSchedule(self.learning_rate, 0.0, 1.0)
        return self.algorithm(self.policy, env, rate, seed=seed, device="cpu", **arguments)

    def _suited_to(self, settings: Settings) -> "Recipe":
        if settings.layout and self.on_network is not None:
            return self.on_network
        if self.ranked and self.reward_scale:
            return dataclasses.replace(self, reward_scale=self.reward_scale / _cost_size(settings))
        if settings.reward == "rise":  # whichever algorithm learns it
            return dataclasses.replace(self, grader=ScoreGrader)
        return self


class PendulumRecipe(Recipe):
    """It learns from shaped rewards."""

    def vec_env(self, problem: Problem) -> VecEnv:
        return pendulum.training_env(self.n_envs)

    def new_model(self, env: VecEnv, seed: int) -> Any:
        return self._model(env, seed, copy.deepcopy(self.arguments))


class AttackerRecipe(Recipe):
    """It learns to forge."""

    def problem(self, keywords: Mapping[str, Any]) -> Problem:
        given = self.keywords | dict(keywords)
        if (env_id := given.pop("env", None) or ATTACK) != ATTACK:
            raise ValueError(f"an attacker trains in {ATTACK}, and not in {env_id}")
        env = PowerAttackEnv(**given)
        given |= {"defender": env.defender}
        return Problem(self, given, env.settings, env.settings.keywords(), {})

    def vec_env(self, problem: Problem) -> VecEnv:
        return DummyVecEnv([lambda: gym.make(ATTACK, **problem.given)] * self.n_envs)


class RobustRecipe(Recipe):
    """It learns behind an `AttackPool`, whose attackers adapt to it."""

    def problem(self, keywords: Mapping[str, Any]) -> Problem:
        problem = super().problem(keywords)
        mdp = problem.settings.mdp
        if "detector" not in keywords and mdp._identity() != SensingNode()._identity():
            raise ValueError(
                "the tilts of ppo-robust's detector are for the default plant; for this one, make "
                "a robust design, and give detector=tilted,policy=FILE"
            )
        if "attacker" in keywords or mdp.n_actions != 2:
            raise ValueError(
                "ppo-robust brings its own attackers, and needs a plant with 2 actions"
            )
        return problem

    def vec_env(self, problem: Problem) -> AttackPool:
        quiet = problem.settings.but(attacker=None)
        return AttackPool(vec_env_of(quiet, self.n_envs, max_episode_steps=500))

    def callbacks(self, copies: AttackPool) -> list[Any]:
        return [copies.callback()]


def _ranked_twin(settings: Settings, keywords: Mapping[str, Any]) -> Settings:
    """The task as the newest ranked id poses it, but for what the user's keywords say.

    An id that scales its observation already keeps that one, so that the model can act in it.
    """
    posed = RANKED_KEYWORDS | {"detector": countdown_of(settings.detector, settings.mdp)}
    if settings.layout:
        posed["reward"] = "quiet-overhead"
    else:
        posed["shaping"] = True
        if not settings.scale_observation:
            posed["thermometer_observation"] = True
    return settings.but(**{key: value for key, value in posed.items() if key not in keywords})


def _cost_size(settings: Settings) -> float:
    """How many times as dear a watermark is as on the plants that were tuned on; at least 1."""
    optimum = settings.but(truth=None).optimum
    loss = average_cost(settings.mdp, optimum.policy.watermarked(0.2)) - optimum.cost
    return max(1.0, loss / 1.5)
