"""`rank`, for a guarded task."""

import contextlib
from collections.abc import Iterator
from typing import Any

import gymnasium as gym

from wm_gym._defaults import GUARD, PENDULUM
from wm_gym.agents.agent import Agent
from wm_gym.agents.guarded import GuardedTask
from wm_gym.agents.inference.findings import Findings
from wm_gym.agents.policies import ModelPolicy
from wm_gym.agents.record import warn_of
from wm_gym.evaluation.guarded.agents import opened, policy_of
from wm_gym.evaluation.guarded.runs import Tally, run_in_turn, run_pendulums
from wm_gym.evaluation.running import intervals
from wm_gym.evaluation.running.intervals import Estimate
from wm_gym.evaluation.running.overhead import MAX_SIMULATED_THRESHOLD, Sampling, drift_caveats
from wm_gym.evaluation.running.rows import flattened
from wm_gym.evaluation.suites.standings import places, rivals, rows_on
from wm_gym.guarded.options import Options
from wm_gym.guarded.single import Guarded, guard_in

_FEW_ALARMS = 5
_GAMED = "a total per step can be gamed by ending them, so read the return too; it has no place"


def rank(agent: Agent, task: GuardedTask, mtbfa: Any, sampling: Sampling) -> dict[str, Any]:
    """The result of the public `rank`."""
    if mtbfa is not None:
        raise ValueError("a guard has its own threshold, so give mtbfa or delay to Guarded")
    result = grade(opened(agent), task, sampling)
    warn_of(result.pop("caveats"), stacklevel=4)
    return result


def is_ranked(agent: Agent, task: GuardedTask) -> bool:
    """Whether the task is the one on the leaderboard."""
    return task.is_pendulum and not task.given and agent.wrap is None


def grade(agent: Agent, task: GuardedTask, sampling: Sampling) -> dict[str, Any]:
    """That result for an opened agent, with the `caveats` that the user must be warned of."""
    findings = Findings()
    with _made(task, agent) as (env, guard):
        options = guard._batch.options
        policy = policy_of(agent, env, findings)
        has_batches = task.is_pendulum and agent.wrap is None and options.on_alarm != "terminate"
        runs, horizon = _usual_size(has_batches, isinstance(policy, ModelPolicy))
        tally = Tally(
            sampling.runs or runs, sampling.horizon or horizon, guard.delay, sampling.seed
        )
        if has_batches and options.attacker is None:
            run_pendulums(policy, task, tally, sampling)
        else:
            run_in_turn(policy, env, guard, tally, sampling)
        name = env.spec.id if env.spec else type(env.unwrapped).__name__
        notes = _notes(guard, tally, has_batches)

    result, caveats = _figures(tally, options)
    caveats += findings.caveats
    if not isinstance(policy, ModelPolicy):
        caveats += policy.caveats_after_runs()
    if tally.has_terminated:
        caveats.append(f"its episodes terminate, and {_GAMED}")
    others = rivals(rows_on(PENDULUM), GUARD) if is_ranked(agent, task) else []
    seen_rate = result["false_alarms"] / (tally.runs * tally.horizon)
    parts = {"delay": result["delay_cost"], "false alarms": options.alarm_price * seen_rate}
    return result | {
        "runs": tally.runs,
        "horizon": tally.horizon,
        "longest_delay": guard.delay,
        "detector": GUARD,
        "exact": False,
        "optimum": None,
        "optimum_strengths": [],
        **places(others, Estimate(result["total"], *result["total_interval"])),
        "shipped_rows": len(others),
        "largest_part": max(parts, key=parts.__getitem__) if any(parts.values()) else None,
        "too_weak": parts["false alarms"] > parts["delay"],
        "plant": name,
        "notes": caveats + notes,
        "caveats": caveats,
    }


@contextlib.contextmanager
def _made(task: GuardedTask, agent: Agent) -> Iterator[tuple[gym.Env, Guarded]]:
    """The environment and its armed guard. One that is made from an id is closed afterwards."""
    if isinstance(task.env, str):
        env = gym.make(task.env, **task.given)
    elif task.given:
        raise ValueError(f"only an id takes keywords, such as {next(iter(task.given))}")
    else:
        env = task.env() if callable(task.env) else task.env
    if agent.wrap is not None:
        env = agent.wrap(env)
    guard = guard_in(env) if isinstance(env, gym.Env) else None
    if guard is None:
        raise ValueError(
            f"env must be one environment with a Guarded among its wrappers, or for a finite task "
            f"an id, with its keywords beside it; got {env}"
        )
    if not guard.protected:
        raise ValueError("the guard is not armed; call warm_up, or load a saved model")
    if guard.delay > MAX_SIMULATED_THRESHOLD:
        raise ValueError(f"the limit for a rank is a delay of {MAX_SIMULATED_THRESHOLD:,} steps")
    with contextlib.closing(env) if isinstance(task.env, str) else contextlib.nullcontext():
        yield env, guard


def _usual_size(has_batches: bool, takes_batches: bool) -> tuple[int, int]:
    """Runs, and steps in each, that take about half a minute."""
    if not has_batches:
        return 16, 5000
    return 1024 if takes_batches else 64, 10_000


def _figures(tally: Tally, options: Options) -> tuple[dict[str, Any], list[str]]:
    """Alarms are rare and dear, so the figures count one more than the runs have had."""
    rewards, balances, alarms = tally.halves()
    horizon, price = tally.horizon, options.alarm_price
    steps = tally.runs * horizon
    costs = -rewards - options.delay_price * balances - price * alarms
    balance = intervals.mean(balances.sum(axis=1) / horizon)
    rate = intervals.rare_rate(alarms.sum(axis=1), steps)
    rate = rate._replace(value=rate.value + 1 / steps)

    seen = intervals.mean(-rewards.sum(axis=1) / horizon)
    unseen = max(1 / steps, rate.high - intervals.mean(alarms.sum(axis=1) / horizon).high)
    estimates = {
        "total": Estimate(seen.value + price / steps, seen.low, seen.high + price * unseen),
        "cost": intervals.mean(costs.sum(axis=1) / horizon),
        "delay": Estimate(*map(options.terms.timing.delay, balance)),
        "mtbfa": rate.inverse(),
    }
    if not tally.in_episode.any():
        estimates["episode_return"] = intervals.ratio(tally.returns, tally.episodes)
    result = flattened(estimates) | {
        "delay_cost": options.delay_price * balance.value,
        "false_alarm_cost": price * rate.value,
        "false_alarms": int(alarms.sum()),
    }
    result.setdefault("episode_return", None)
    return result, drift_caveats(-2 * rewards / horizon)


def _notes(guard: Guarded, tally: Tally, never_ends: bool) -> list[str]:
    options = guard._batch.options
    notes = []
    if not (options.delay_price or options.alarm_price):
        notes.append("the guard has no delay_price or alarm_price, so the total is only the cost")
    if len(guard._batch.groups) > 1:
        notes.append(
            "the delay is that of a forger of all coordinates; one of a group may last longer"
        )
    if tally.in_episode.any():
        notes.append("there is no return, as an episode outlasted its run")
    if options.alarm_price and (alarms := tally.halves()[2].sum()) < _FEW_ALARMS:
        notes.append(
            f"the runs had {alarms:.0f} false alarms, and the figures count one more, to be safe; "
            "more runs would make that count less"
        )
    if not (never_ends or tally.has_terminated):
        notes.append(f"if its episodes can terminate, {_GAMED}")
    return notes
