"""The recipe `ppo-robust`, which trains behind an `AttackPool`, and is graded by its score."""

import math
from collections.abc import Mapping
from typing import Any

from stable_baselines3 import PPO

from wm_gym._defaults import MTBFA
from wm_gym.agents.record import AgentRecord, warn_of
from wm_gym.classic.grid.scoring import best_scored
from wm_gym.classic.training.adversarial import AttackPool, RobustPolicy
from wm_gym.envs.task import Task
from wm_gym.model.policy import Policy
from wm_gym.model.sensing import SensingNode
from wm_gym.theory.chains import AssumptionError
from wm_gym.training.grading import DefenderGrader
from wm_gym.training.recipes import PPO_ARGUMENTS, Recipe
from wm_gym.training.vec_env import vec_env_of

_EPISODE_STEPS = 500
_KEYS = (
    "score",
    "control_loss",
    "late_worst_delay",
    "worst_delay",
    "late_spoof_delay",
    "threshold",
)
_ARGUMENTS = PPO_ARGUMENTS | {"policy_kwargs": {"net_arch": {"pi": [32], "vf": [64]}}}
# An attack's steps cost `attack_penalty` each. Paying for the rise only brings that news sooner.
_ATTACKED = {
    "continuous": True,
    "observe_statistic": True,
    "detector": "tilted,policy=zoo:robust",
    "threshold": 8.4,
    "attack_start": 0,
    "on_alarm": "terminate",
    "reward": "rise",
    "shaping": False,
    "detection_weight": 3.6,
    "attack_penalty": 0.3,
}


class _ScoreGrader(DefenderGrader):
    def _measured(self, agent: AgentRecord, table: Policy, task: Task) -> dict[str, Any]:
        """Those of `exploit`. Where it refuses they are NaN, so that the agent is still saved."""
        if task.reward != "rise":
            return super()._measured(agent, table, task)
        try:
            found = best_scored(table, [task], MTBFA)
        except AssumptionError as error:
            warn_of([f"the agent has no score, as {error}"], stacklevel=5)
            return dict.fromkeys((*_KEYS, "grid_error"), math.nan)
        warn_of(found.caveats, stacklevel=5)
        figures = {key: found.figures[key] for key in _KEYS}
        return figures | {"grid_error": found.grid_error["score"]}


class _RobustRecipe(Recipe):
    def check(self, task: Task, keywords: Mapping[str, Any]) -> None:
        if "detector" not in keywords and task.mdp._identity() != SensingNode()._identity():
            raise ValueError(
                "the tilts of ppo-robust's detector are for the default plant; for this one, make "
                "a robust design, and give detector=tilted,policy=FILE"
            )
        if "attacker" in keywords or task.mdp.n_actions != 2:
            raise ValueError(
                "ppo-robust brings its own attackers, and needs a plant with 2 actions"
            )

    def vec_env(self, task: Task, given: Mapping[str, Any]) -> AttackPool:
        return AttackPool(vec_env_of(task.but(attacker=None), self.n_envs, _EPISODE_STEPS))

    def callbacks(self, copies: AttackPool) -> list[Any]:
        return [copies.callback()]


ROBUST = _RobustRecipe(
    PPO,
    20_000_000,
    512,
    0.01,
    _ARGUMENTS,
    _ATTACKED,
    adversarial=True,
    policy=RobustPolicy,
    grader=_ScoreGrader,
)
