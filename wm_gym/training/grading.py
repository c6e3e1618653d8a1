"""What a model has learned: its table, and that table's figures."""

import math
from typing import Any

import numpy as np
import torch

from wm_gym import theory
from wm_gym._defaults import EPISODE_STEPS, MTBFA
from wm_gym.agents.agent import Wrap
from wm_gym.agents.door import open_agent
from wm_gym.agents.record import AgentRecord, warn_of
from wm_gym.agents.tables import table_of
from wm_gym.attacks.trained import TrainedAttacker
from wm_gym.envs import zip_record
from wm_gym.envs.layers import UNKNOWN, names_of, of_kind, transformed
from wm_gym.envs.live import snapshots_of
from wm_gym.envs.settings import Settings
from wm_gym.evaluation.attack_env import PowerAttackEnv
from wm_gym.evaluation.ranking import grade, result_of
from wm_gym.evaluation.running import intervals
from wm_gym.evaluation.running.intervals import flattened
from wm_gym.evaluation.running.measuring import Entry, Sizes, cost_figures, extra_figures
from wm_gym.evaluation.running.overhead import Sampling, overhead_of
from wm_gym.evaluation.running.runner import Runs, affordable, make_runs
from wm_gym.evaluation.running.worst_case import best_scored, rough_score
from wm_gym.evaluation.tasks.finite import finite_task
from wm_gym.model.policy import Policy
from wm_gym.theory.chains import AssumptionError
from wm_gym.training.pendulum import PendulumGrader

_QUICK_RUNS = 64
_HORIZON = EPISODE_STEPS
_RANK_KEYS = (
    *("overhead", "total", "control_loss", "cost", "delay", "longest_delay", "mtbfa"),
    *("optimum", "optimum_strengths", "runs", "horizon"),
)
_SCORE_KEYS = (
    *("score", "control_loss", "late_worst_delay", "worst_delay", "late_spoof_delay", "threshold"),
)
_QUICK_SAMPLING = Sampling(runs=16, horizon=5000, threads=1)
_FINAL_ATTACKS = 1000
_LONG_RUNS = 100  # for a task that is not exact
_LONG_HORIZON = 50_000


def tabulate_attacker(model: Any, env: Any) -> TrainedAttacker:
    """An SB3 model from `WatermarkPowerAttack-v0`, as an attacker that plugs in like any other.

    The table holds the model's action probabilities, since an attacker needs its randomness, at the
    mixes that `env`'s defender announces while it suspects nothing. The model's normalisation of
    observations is applied; unknown wrappers are refused.
    """
    core: PowerAttackEnv = env.unwrapped
    if core.settings.observe_statistic:
        raise ValueError("an attacker on the channel does not see the statistic, and this one must")
    mixes = core.defender.probabilities
    n = core.mdp.n_states
    states = range(n if core.observe_state else 1)
    seen = np.array([core.observation(y, mixes[y], x) for x in states for y in range(n)])
    agent = open_agent(model)
    trained = [*(agent.origin.inner or ()), *(agent.origin.outer or ())]
    if unknown := of_kind(trained, *UNKNOWN):
        raise ValueError(f"an attacker's table can't follow the wrapper {names_of(unknown)}")
    policy: Any = agent.behind([])
    seen = transformed(seen, [*(agent.origin.inner or ()), *policy.layers])
    model = policy.model
    if hasattr(model.policy, "get_distribution"):
        with torch.no_grad():
            law = model.policy.get_distribution(model.policy.obs_to_tensor(seen)[0]).distribution
        moves = law.probs.double().cpu().numpy().round(5)
    else:
        moves = np.eye(4)[model.predict(seen, deterministic=True)[0]]
    moves[np.arange(len(moves)), moves.argmax(axis=1)] += 1 - moves.sum(axis=1)
    return TrainedAttacker(moves.round(5).reshape(len(states), n, 4))


def grader_for(model: Any, wrap: Wrap | None) -> Any:
    """What grades a model in its own environment, as that stands at each call."""
    record = zip_record.record_of(model) or {}
    if record.get("guarded") and "env" in record["keywords"]:
        return PendulumGrader(model, wrap)
    snapshots = snapshots_of(model.get_env())
    if record.get("guarded") or not snapshots:
        raise ValueError(
            "the callback needs a finite task of wm-gym's, or the ranked pendulum in this process; "
            "on any other guarded task, call rank"
        )
    if "attacking" not in snapshots[0].record:
        return DefenderGrader(model, wrap)
    if wrap is not None:
        raise ValueError("wrap is for defenders; an attacker is graded by its table")
    return AttackerGrader(model)


class DefenderGrader:
    """Grades a policy."""

    def __init__(self, model: Any, wrap: Wrap | None = None) -> None:
        self._model = model
        self._wrap = wrap
        self._best_objective: float | None = None

    def quick(self) -> dict[str, float]:
        """Exact figures where they exist, and else the means of a few short runs."""
        agent = self._agent()
        settings = _grading_settings(self._model)
        if settings.countdown():
            return _overhead_and_parts(agent, settings)
        attacked = make_runs(agent, settings, _QUICK_RUNS, _HORIZON, threads=1)
        quiet = make_runs(agent, settings.but(attacker=None), _QUICK_RUNS, _HORIZON, threads=1)
        figures = {
            "control_loss": quiet.harm.sum() / quiet.steps.sum(),
            "evidence_rate": quiet.evidence.sum() / quiet.steps.sum(),
            "delay": attacked.delays.mean(),
            "alarms": attacked.alarmed.mean(),
            "false_alarms": quiet.alarmed.mean(),
        }
        figures |= {name: each.value for name, each in extra_figures(quiet, settings).items()}
        if settings.exact:
            figures |= self._exact(agent.table, settings)
            figures["score"] = rough_score(agent, settings)
        return figures

    def final(self) -> tuple[Policy, dict[str, Any]]:
        """The table; and its exact figures, or else measured ones with their intervals."""
        agent = self._agent()
        table = table_of(agent)
        settings = _grading_settings(self._model).as_tested()
        if settings.countdown():
            found = result_of(
                agent, *grade(agent, finite_task(settings), None, Sampling(threads=1))
            )
            kept = (key for key in found if key.removesuffix("_interval") in _RANK_KEYS)
            return table, {key: found[key] for key in kept}
        if not settings.exact or settings.varies:
            return table, _long_run_figures(agent, settings)
        if exact := self._exact(table, settings):
            return table, exact
        return table, self._measured(agent, table, settings)

    def _measured(self, agent: AgentRecord, table: Policy, settings: Settings) -> dict[str, Any]:
        """The figures of an agent that reacts to a statistic: those of a benchmark."""
        sizes = Sizes(MTBFA, quiet_runs=200, threads=1)
        (row,) = Entry("", agent, "", settings.but(attacker=None), {"": settings}, sizes).measure()
        keys = ("control_loss", "mean_delay", "threshold", "mtbfa", "runs", "quiet_runs")
        return {key: value for key, value in row.items() if key.startswith(keys)}

    def _agent(self) -> AgentRecord:
        """On the task of its first copy."""
        task = finite_task(snapshots_of(self._model.get_env())[0].settings)
        return task.adapt(open_agent(self._model, self._wrap))

    def _exact(self, table: Policy | None, settings: Settings) -> dict[str, float]:
        if (
            table is None
            or table.reactive
            or settings.observe_statistic
            or settings.truth is not None
        ):
            return {}
        mdp, weight = settings.mdp, settings.detection_weight
        if self._best_objective is None:
            best = theory.design_for_weight(mdp, weight).policy
            self._best_objective = theory.objective(mdp, best, weight)
        objective = theory.objective(mdp, table, weight)
        return {
            "objective": settings.with_audits(objective),
            "gap": objective - self._best_objective,
            "control_loss": settings.with_audits(theory.control_loss(mdp, table)),
            "evidence_rate": theory.evidence_rate(mdp, table),
        }


class AttackerGrader:
    """Grades an attacker, against the defender of its environment."""

    def __init__(self, model: Any) -> None:
        self._model = model

    def quick(self) -> dict[str, float]:
        """The means of a few attacks."""
        _, runs = self._attack(_QUICK_RUNS)
        return {
            "harm": runs.harm.mean(),
            "delay": runs.delays.mean(),
            "alarms": runs.alarmed.mean(),
        }

    def final(self) -> tuple[TrainedAttacker, dict[str, Any]]:
        """The table, and its figures with their intervals."""
        attacker, runs = self._attack(_FINAL_ATTACKS)
        figures = {
            "harm": intervals.mean(runs.harm),
            "mean_delay": runs.mean_delay,
            "alarm_share": runs.alarm_share,
        }
        return attacker, flattened(figures) | {"runs": _FINAL_ATTACKS}

    def _attack(self, runs: int) -> tuple[TrainedAttacker, Runs]:
        env = self._model.get_env().get_attr("unwrapped", 0)[0]
        attacker = tabulate_attacker(self._model, env)
        settings = _grading_settings(self._model).but(attacker=attacker)
        defender = AgentRecord(env.defender, settings)
        return attacker, make_runs(defender, settings, runs, _HORIZON, threads=1)


def _grading_settings(model: Any) -> Settings:
    """That of the model's environment, with an attack from the first step, and a detector."""
    settings = snapshots_of(model.get_env())[0].settings.but(attack_start=0)
    if not settings.attacks():
        settings = settings.but(attacker="spoof")
    if settings.detector is None:
        settings = settings.but(detector="watermark", threshold=8.0)
    return settings


def _overhead_and_parts(agent: AgentRecord, settings: Settings) -> dict[str, float]:
    """The three parts are at their prices, so they add up to the first figure."""
    found = overhead_of(agent, settings, _QUICK_SAMPLING)
    whole, cost = ("overhead", "control_loss") if settings.exact else ("total", "cost")
    return {
        whole: found.total.value,
        cost: found.cost.value,
        "delay_cost": settings.prices.of_delay(found.delay.value),
        "false_alarm_cost": settings.alarm_price / found.mtbfa.value,
        "delay": found.delay.value,
    }


def _long_run_figures(agent: AgentRecord, settings: Settings) -> dict[str, Any]:
    unwatched = settings.but(attacker=None, threshold=math.inf)
    runs = make_runs(agent, unwatched, affordable(_LONG_RUNS, settings), _LONG_HORIZON, threads=1)
    return flattened(cost_figures(runs, settings)) | {"runs": len(runs), "horizon": _LONG_HORIZON}


class ScoreGrader(DefenderGrader):
    """Grades an agent that was trained against the worst attacker."""

    def _measured(self, agent: AgentRecord, table: Policy, settings: Settings) -> dict[str, Any]:
        """Those of `exploit`. Where it refuses they are NaN, so that the agent is still saved."""
        try:
            found = best_scored(table, [settings], MTBFA)
        except AssumptionError as error:
            warn_of([f"the agent has no score, as {error}"], stacklevel=5)
            return dict.fromkeys((*_SCORE_KEYS, "grid_error"), math.nan)
        warn_of(found.caveats, stacklevel=5)
        figures = {key: found.figures[key] for key in _SCORE_KEYS}
        return figures | {"grid_error": found.grid_error["score"]}
