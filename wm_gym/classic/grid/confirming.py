"""Checking a grid's figures against a seeded simulation, which uses the exact statistic.

A policy can be made to suit a grid. So a figure stands only if the simulation does not contradict
it, by more than both a margin for the grid and one for noise.
"""

import math
from typing import Any

import numpy as np

from wm_gym._content import remembered
from wm_gym.agents.record import AgentRecord
from wm_gym.attacks.library import Worst
from wm_gym.classic.grid.chains import Chains
from wm_gym.classic.grid.exploitation import FOR_EVER, Delays
from wm_gym.classic.grid.settling import settles
from wm_gym.envs.task import Task
from wm_gym.evaluation.running import intervals
from wm_gym.evaluation.running.intervals import Estimate
from wm_gym.evaluation.running.runner import Runs, make_runs
from wm_gym.model.policy import Policy
from wm_gym.theory.chains import AssumptionError

_MARGIN = 0.1
_SEED = 2111
_QUIET_STEPS = 20_000_000  # in all, at most
_QUIET_HORIZON = 200_000
_ATTACKS = 400
_ONSET = 500
_ATTACK_HORIZON = 20_000
# No blind attacker outlasts this many times the largest mean delay, but for once in 10**8.
_TAIL = 50
# All but the first know nothing of any grid, and that one has a grid of its own.
_ATTACKERS = {"worst": Worst(cells=173)} | {n: n for n in ("spoof", "likely", "stealth", "freeze")}


class ContradictedError(AssumptionError):
    """A simulation contradicts a grid's figure."""

    def __init__(self, finding: str) -> None:
        super().__init__(
            f"the grid's figures do not hold for this policy: {finding}. Its statistic takes few "
            "values, or a level is narrower than the grid can see; give more cells, or simulate"
        )


def confirm_quiet(table: Policy, task: Task, chains: Chains) -> None:
    """Raise unless runs with no attack have the chain's false alarms and control loss."""
    chain = chains.fine
    expected = chain.first_false_alarm()
    horizon = min(math.ceil(_TAIL * expected), _QUIET_HORIZON)
    count = int(np.clip(_QUIET_STEPS / 100 / min(expected, horizon), 100, 1000))
    runs = _runs(table, task, chains, None, count, horizon)

    steps, alarms = float(runs.steps.sum()), int(runs.alarmed.sum())
    # The variance of a Poisson count, or that of these runs if they are less even.
    variance = max(
        steps / expected, float(((runs.alarmed - runs.steps * alarms / steps) ** 2).sum())
    )
    miss = abs(alarms - steps / expected) - _MARGIN * steps / expected
    if miss > intervals.BEYOND_CHANCE * math.sqrt(variance) + 4:
        raise ContradictedError(
            f"it says that a false alarm comes after {expected:,.0f} steps, and {count:,} "
            f"simulated runs say {runs.mtbfa:,.0f}"
        )
    if table.reactive and expected > 2000 and settles(chain):  # or the start would weigh in
        loss = intervals.ratio(runs.harm, runs.steps)
        start_effect = np.ptp(task.optimum.values) * count / steps
        if abs(loss.value - chain.control_loss) > _leeway(loss, chain.control_loss) + start_effect:
            raise ContradictedError(
                f"it has a control loss of {chain.control_loss:.4g}, and {count:,} simulated runs "
                f"have {loss:.4g}"
            )


def confirm_delays(table: Policy, task: Task, chains: Chains, found: Delays) -> None:
    """Raise if a blind attacker lasts longer than the worst one is said to."""
    if math.isinf(found.late_worst):
        return
    promised = float(chains.fine.law_after(_ONSET) @ found.values)
    if promised > FOR_EVER:
        return
    never = _TAIL * found.worst
    horizon = math.ceil(min(never, max(_ATTACK_HORIZON, 2 * promised)))
    for name, attacker in _ATTACKERS.items():
        runs = _runs(table, task, chains, attacker, _ATTACKS, horizon)
        delay = runs.mean_delay
        missed = int((~runs.alarmed).sum())
        if delay.value - promised > _leeway(delay, promised) or (missed and horizon >= never):
            raise ContradictedError(
                f"it says that the worst attacker lasts {promised:,.0f} steps, but {name} lasts "
                f"{delay:,.0f} in {_ATTACKS} simulated attacks, of which {missed} were not found "
                f"in {horizon:,} steps"
            )


def _runs(
    table: Policy, task: Task, chains: Chains, attacker: Any, count: int, horizon: int
) -> Runs:
    threshold = chains.fine.grid.threshold
    task = task.but(attacker=attacker, attack_start=_ONSET, threshold=threshold, audit_rate=0.0)
    return _seeded_runs(table, task, count, horizon)


@remembered(last=64)
def _seeded_runs(table: Policy, task: Task, count: int, horizon: int) -> Runs:
    return make_runs(AgentRecord(table, task), task, count, horizon, _SEED)


def _leeway(simulated: Estimate, computed: float) -> float:
    standard_error = (simulated.high - simulated.low) / 4
    return _MARGIN * abs(computed) + intervals.BEYOND_CHANCE * standard_error
