"""What a model has learned: its table, and that table's figures."""

import dataclasses
from typing import Any

import numpy as np
import torch

from wm_gym import theory
from wm_gym.attacks.trained import TrainedAttacker
from wm_gym.envs.attack import PowerAttackEnv
from wm_gym.envs.settings import Settings
from wm_gym.evaluation import intervals
from wm_gym.evaluation.agents import as_policy
from wm_gym.evaluation.benchmarking import benchmark, flattened
from wm_gym.evaluation.runner import simulate
from wm_gym.model.policy import Policy
from wm_gym.theory.named import PAPER_MTBFA

_ATTACKS, _HORIZON = 64, 2000


def tabulate_attacker(model: Any, env: Any) -> TrainedAttacker:
    """An SB3 model from `WatermarkPowerAttack-v0`, as an attacker that plugs in like any other.

    The table holds the model's action probabilities, since an attacker needs its randomness, at the
    mixes that `env`'s defender announces while it suspects nothing.
    """
    core: PowerAttackEnv = env.unwrapped
    if core.settings.observe_statistic:
        raise ValueError("an attacker on the channel does not see the statistic, and this one must")
    mixes, n = core.defender.probabilities, core.mdp.n_states
    states = range(n if core.observe_state else 1)
    seen = np.array([core.observation(y, mixes[y], x) for x in states for y in range(n)])
    if hasattr(model.policy, "get_distribution"):
        with torch.no_grad():
            law = model.policy.get_distribution(model.policy.obs_to_tensor(seen)[0]).distribution
        moves = law.probs.double().cpu().numpy().round(5)
    else:
        moves = np.eye(4)[model.predict(seen, deterministic=True)[0]]
    moves[np.arange(len(moves)), moves.argmax(axis=1)] += 1 - moves.sum(axis=1)
    return TrainedAttacker(moves.round(5).reshape(len(states), n, 4))


class Grader:
    """Grades models of one environment, single or vector, wrapped or not."""

    def __init__(self, env: Any) -> None:
        self._env = env.unwrapped
        self._settings: Settings = self._env.settings
        self._attacking = isinstance(self._env, PowerAttackEnv)
        self._best: float | None = None
        self._keywords = {
            f.name: getattr(self._settings, f.name) for f in dataclasses.fields(Settings)
        }
        self._keywords |= {"attacker": self._settings.attacker or "spoof", "attack_start": 0}
        if self._settings.detector is None:
            self._keywords |= {"detector": "watermark", "threshold": 8.0}

    def table(self, model: Any) -> Any:
        """The model as a `Policy` or a `TrainedAttacker`. A recurrent one stays as it is."""
        if self._attacking:
            return tabulate_attacker(model, self._env)
        return as_policy(model, self._settings)

    def quick(self, table: Any) -> dict[str, float]:
        """Exact figures where they exist, and else the means of a few short runs."""
        options: Any = self._keywords | {"runs": _ATTACKS, "horizon": _HORIZON, "threads": 1}
        if self._attacking:
            runs = simulate(self._env.defender, **options | {"attacker": table})
            return {
                "harm": runs.harm.mean(),
                "delay": runs.delays.mean(),
                "alarms": runs.alarmed.mean(),
            }
        attacked, quiet = (
            simulate(table, **options),
            simulate(table, **options | {"attacker": None}),
        )
        figures = {
            "control_loss": quiet.harm.sum() / quiet.steps.sum(),
            "evidence_rate": quiet.evidence.sum() / quiet.steps.sum(),
            "delay": attacked.delays.mean(),
            "alarms": attacked.alarmed.mean(),
            "false_alarms": quiet.alarmed.mean(),
        }
        return figures | self._exact(table)

    def final(self, table: Any) -> dict[str, Any]:
        """Exact figures for a stationary policy, and else measured ones with their intervals."""
        if self._attacking:
            options: Any = self._keywords | {"attacker": table, "runs": 1000, "horizon": _HORIZON}
            runs = simulate(self._env.defender, threads=1, **options)
            figures = {"harm": intervals.mean(runs.harm), "mean_delay": runs.mean_delay}
            return flattened(figures | {"alarm_share": runs.alarm_share}) | {"runs": 1000}
        if exact := self._exact(table):
            return exact
        options = self._keywords | {"threshold": None}
        (row,) = benchmark([table], mtbfa=PAPER_MTBFA, quiet_runs=200, threads=1, **options)
        kept = ("control_loss", "mean_delay", "threshold", "mtbfa", "runs", "quiet_runs")
        return {key: value for key, value in row.items() if key.startswith(kept)}

    def _exact(self, table: Any) -> dict[str, float]:
        if not isinstance(table, Policy) or table.reactive or self._settings.observe_statistic:
            return {}
        mdp, weight = self._settings.mdp, self._settings.detection_weight
        if self._best is None:
            self._best = theory.objective(mdp, theory.design_for_weight(mdp, weight).policy, weight)
        objective = theory.objective(mdp, table, weight)
        return {
            "objective": objective,
            "gap": objective - self._best,
            "control_loss": theory.control_loss(mdp, table),
            "evidence_rate": theory.evidence_rate(mdp, table),
        }
