"""What a model has learned: its table, and that table's figures."""

import contextlib
import math
import warnings
from typing import Any

import numpy as np
import torch

from wm_gym import theory
from wm_gym.agents.actor import Wrap, transformed
from wm_gym.agents.attack_env import PowerAttackEnv
from wm_gym.agents.background import background, live_origins
from wm_gym.agents.fitting import require_known
from wm_gym.agents.names import PAPER_MTBFA
from wm_gym.agents.resolving import GradingWarning, Resolved, resolve
from wm_gym.attacks.trained import TrainedAttacker
from wm_gym.envs.settings import Settings
from wm_gym.evaluation.running import intervals
from wm_gym.evaluation.running.exploiting import SCORE_MTBFA, Chained, loop_of, score, scored
from wm_gym.evaluation.running.measuring import Pair, Sizes, measure, network_figures
from wm_gym.evaluation.running.rows import flattened
from wm_gym.evaluation.running.runner import Runs, affordable, make_runs
from wm_gym.model.policy import Policy
from wm_gym.theory.exploitation import calibrated, delays
from wm_gym.theory.statistic import check_size

_ATTACKS, _HORIZON = 64, 2000
_SCORE_CELLS = 120
_NETWORK_RUNS, _NETWORK_HORIZON = 100, 50_000


def tabulate_attacker(model: Any, env: Any) -> TrainedAttacker:
    """An SB3 model from `WatermarkPowerAttack-v0`, as an attacker that plugs in like any other.

    The table holds the model's action probabilities, since an attacker needs its randomness, at the
    mixes that `env`'s defender announces while it suspects nothing. The model's normalisation of
    observations is applied; other wrappers that change them are refused.
    """
    core: PowerAttackEnv = env.unwrapped
    if core.settings.observe_statistic:
        raise ValueError("an attacker on the channel does not see the statistic, and this one must")
    mixes, n = core.defender.probabilities, core.mdp.n_states
    states = range(n if core.observe_state else 1)
    seen = np.array([core.observation(y, mixes[y], x) for x in states for y in range(n)])
    known = background(model)
    layers = [*(known.layers or []), *known.outer]
    for doubt in require_known(layers, "an attacker's table can't follow that"):
        warnings.warn(f"the attacker: {doubt}", GradingWarning, stacklevel=2)
    seen = transformed(seen, layers)
    if hasattr(model.policy, "get_distribution"):
        with torch.no_grad():
            law = model.policy.get_distribution(model.policy.obs_to_tensor(seen)[0]).distribution
        moves = law.probs.double().cpu().numpy().round(5)
    else:
        moves = np.eye(4)[model.predict(seen, deterministic=True)[0]]
    moves[np.arange(len(moves)), moves.argmax(axis=1)] += 1 - moves.sum(axis=1)
    return TrainedAttacker(moves.round(5).reshape(len(states), n, 4))


class Grader:
    """Grades a model in its own environment, as that stands at each call."""

    def __init__(self, model: Any, wrap: Wrap | None = None) -> None:
        origins = live_origins(model.get_env())
        if not origins:
            raise ValueError("the model's environment is not one of wm-gym's")
        self._model, self._wrap = model, wrap
        self._attacking = "attacking" in origins[0].record
        self._best: float | None = None
        if self._attacking and wrap is not None:
            raise ValueError("wrap is for defenders; an attacker is graded by its table")

    def table(self) -> Any:
        """The model as a `Policy` or a `TrainedAttacker`, or as an actor if it has no table."""
        if self._attacking:
            return tabulate_attacker(self._model, self._core())
        stated = {"attacker": "spoof"}  # `_settings` has the real one
        return resolve(self._model, stated, self._wrap, networks=True)[0].policy

    def quick(self, table: Any) -> dict[str, float]:
        """Exact figures where they exist, and else the means of a few short runs."""
        settings = self._settings()
        if self._attacking:
            runs = self._attack(table, _ATTACKS)
            return {
                "harm": runs.harm.mean(),
                "delay": runs.delays.mean(),
                "alarms": runs.alarmed.mean(),
            }
        attacked, quiet = (
            make_runs(table, each, _ATTACKS, _HORIZON, threads=1)
            for each in (settings, settings.but(attacker=None))
        )
        figures = {
            "control_loss": quiet.harm.sum() / quiet.steps.sum(),
            "evidence_rate": quiet.evidence.sum() / quiet.steps.sum(),
            "delay": attacked.delays.mean(),
            "alarms": attacked.alarmed.mean(),
            "false_alarms": quiet.alarmed.mean(),
        }
        if settings.size > 1:
            return figures | {k: v.value for k, v in network_figures(quiet, settings).items()}
        return figures | self._exact(table, settings) | {"score": _rough_score(table, settings)}

    def final(self, table: Any) -> dict[str, Any]:
        """Exact figures for a stationary policy, and else measured ones with their intervals."""
        if self._attacking:
            runs = self._attack(table, 1000)
            figures = {"harm": intervals.mean(runs.harm), "mean_delay": runs.mean_delay}
            return flattened(figures | {"alarm_share": runs.alarm_share}) | {"runs": 1000}
        settings = self._settings()
        if settings.size > 1:
            quiet = settings.but(attacker=None, threshold=math.inf)
            runs = make_runs(
                table, quiet, affordable(_NETWORK_RUNS, settings), _NETWORK_HORIZON, threads=1
            )
            sizes = {"runs": len(runs), "horizon": _NETWORK_HORIZON}
            return flattened(network_figures(runs, settings)) | sizes
        if exact := self._exact(table, settings):
            return exact
        if settings.reward == "rise" and isinstance(table, Policy):
            found = scored(Chained.of(table, settings, SCORE_MTBFA), settings)[0]
            kept = ("score", "control_loss", "late_worst_delay", "late_spoof_delay", "threshold")
            return {key: found[key] for key in kept} | {"grid_error": found["grid_error"]["score"]}
        how = Sizes(PAPER_MTBFA, quiet_runs=200, threads=1)
        (row,) = measure(Pair("", Resolved(table, []), "", {"": settings}, how))
        keys = ("control_loss", "mean_delay", "threshold", "mtbfa", "runs", "quiet_runs")
        return {key: value for key, value in row.items() if key.startswith(keys)}

    def _core(self) -> PowerAttackEnv:
        return self._model.get_env().get_attr("unwrapped", 0)[0]

    def _settings(self) -> Settings:
        settings = live_origins(self._model.get_env())[0].settings.but(attack_start=0)
        settings = settings if settings.attacks() else settings.but(attacker="spoof")
        if settings.detector is None:
            return settings.but(detector="watermark", threshold=8.0)
        return settings

    def _attack(self, attacker: TrainedAttacker, runs: int) -> Runs:
        settings = self._settings().but(attacker=attacker)
        return make_runs(self._core().defender, settings, runs, _HORIZON, threads=1)

    def _exact(self, table: Any, settings: Settings) -> dict[str, float]:
        if not isinstance(table, Policy) or table.reactive or settings.observe_statistic:
            return {}
        mdp, weight = settings.mdp, settings.detection_weight
        if self._best is None:
            self._best = theory.objective(mdp, theory.design_for_weight(mdp, weight).policy, weight)
        objective = theory.objective(mdp, table, weight)
        return {
            "objective": objective + settings.audit_loss,
            "gap": objective - self._best,
            "control_loss": theory.control_loss(mdp, table) + settings.audit_loss,
            "evidence_rate": theory.evidence_rate(mdp, table),
        }


def _rough_score(table: Any, settings: Settings) -> float:
    """Under the environment's detector if that has a chain, else the policy's own; else NaN."""
    for each in (
        settings,
        settings.but(
            detector=getattr(table, "detector", "watermark"), min_samples=None, window=None
        ),
    ):
        with contextlib.suppress(ValueError):
            check_size(loop := loop_of(table, each), 16 * _SCORE_CELLS)  # or a look would take long
            if (quiet := calibrated(loop, SCORE_MTBFA, _SCORE_CELLS)) is None:
                return math.inf
            return score(quiet.control_loss + each.audit_loss, delays(quiet).late_worst)
    return math.nan
