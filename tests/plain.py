"""A plain simulation of a watermarked loop, which shares no code with the package."""

import itertools
from typing import NamedTuple

import numba
import numpy as np

SPOOF = np.zeros((0, 0), np.int64)  # in place of a table of reports


class PlainLoop(NamedTuple):
    kernel: np.ndarray  # [state, action, successor]
    cost: np.ndarray
    start: np.ndarray
    cuts: np.ndarray
    tables: np.ndarray  # [level, state, action]
    rises: np.ndarray  # [level, state, action, report]
    threshold: float


def watermark_rises(kernel, tables):
    weights = (kernel[None] ** tables[..., None]).prod(axis=2)
    mixture = np.einsum("lxa,xay->lxy", tables, kernel)
    weights = np.where(weights.any(axis=2, keepdims=True), weights, mixture)
    forged = weights / weights.sum(axis=2, keepdims=True)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(kernel > 0, np.log(forged[:, :, None] / kernel), np.inf)


def least_average_cost(kernel, cost, start):
    """Over every deterministic policy."""
    states = np.arange(len(cost))
    choices = np.array(list(itertools.product(range(cost.shape[1]), repeat=len(cost))))
    powers = (np.eye(len(cost)) + kernel[states, choices]) / 2
    for _ in range(40):
        powers = powers @ powers
        powers /= powers.sum(axis=2, keepdims=True)
    return ((start @ powers) * cost[states, choices]).sum(axis=1).min()


@numba.njit(cache=True)
def _draw(rng, chances):
    left = rng.random()
    for index, chance in enumerate(chances):
        left -= chance
        if left < 0:
            return index
    return chances.argmax()


@numba.njit(cache=True)
def quiet_runs(loop, runs, warm_up, steps, rng):
    """For each run: alarms and cost per step after the warm-up; its last state and statistic."""
    alarms, costs, statistics = np.zeros(runs), np.zeros(runs), np.zeros(runs)
    states = np.zeros(runs, np.int64)
    for run in range(runs):
        state, statistic = _draw(rng, loop.start), 0.0
        begin = warm_up + run % 12  # so that a period favours no state
        for step in range(begin + steps):
            level = np.searchsorted(loop.cuts, statistic)
            action = _draw(rng, loop.tables[level, state])
            report = _draw(rng, loop.kernel[state, action])
            statistic = max(0.0, statistic + loop.rises[level, state, action, report])
            if step >= begin:
                alarms[run] += statistic > loop.threshold
                costs[run] += loop.cost[state, action]
            if statistic > loop.threshold:
                statistic = 0.0
            state = report
        states[run], statistics[run] = state, statistic
    return alarms / steps, costs / steps, states, statistics


@numba.njit(cache=True)
def attack_delays(loop, reports, states, statistics, horizon, rng):
    """One attack from each place. `reports[state, cell]` is the attacker, or else it is `SPOOF`."""
    delays = np.zeros(len(states))
    for run in range(len(states)):
        state, statistic = states[run], statistics[run]
        while statistic <= loop.threshold and delays[run] < horizon:
            level = np.searchsorted(loop.cuts, statistic)
            if reports.size:
                report = reports[state, round(statistic / loop.threshold * (reports.shape[1] - 1))]
            else:
                report = _draw(rng, loop.kernel[state, _draw(rng, loop.tables[level, state])])
            action = _draw(rng, loop.tables[level, state])
            statistic = max(0.0, statistic + loop.rises[level, state, action, report])
            state = report
            delays[run] += 1
    return delays


@numba.njit(cache=True)
def planned_reports(loop, cells, sweeps):
    """A blind attacker from value iteration, with the statistic rounded to a cell."""
    n_states, n_actions = loop.cost.shape
    step = loop.threshold / (cells - 1)
    values, reports = np.zeros((n_states, cells)), np.zeros((n_states, cells), np.int64)
    for _ in range(sweeps):
        for cell in range(cells):
            level = np.searchsorted(loop.cuts, cell * step)
            for state in range(n_states):
                best = -1.0
                for report in range(n_states):
                    ahead = 0.0
                    for action in range(n_actions):
                        after = max(0.0, cell * step + loop.rises[level, state, action, report])
                        if after <= loop.threshold:
                            chance = loop.tables[level, state, action]
                            ahead += chance * values[report, round(after / step)]
                    if ahead > best:
                        best, reports[state, cell] = ahead, report
                values[state, cell] = 1 + best
    return reports
