"""The countdown straight from its definition, with dense arrays and no code of the package."""

import itertools
import math

import numpy as np
import scipy


def next_balances(model, mix, state, report, balance, threshold, boldness, doubt):
    """`[action, next balance]`: the law of the next balance."""
    weights = (model[state, :, report] + doubt) ** boldness
    stakes = np.full(len(mix), balance - 1.0)
    if mix @ weights > 0:
        stakes = (balance - 1) * weights / (mix @ weights)
    laws = np.zeros((len(mix), threshold + 1))
    for action, stake in enumerate(stakes):
        whole = math.floor(stake)
        laws[action, min(whole, threshold)] += 1 - (stake - whole)
        laws[action, min(whole + 1, threshold)] += stake - whole
    return laws


def one_step(kernel, mixes, threshold, *options, model=None):
    """For `mixes[state, balance - 1]`: the transition matrix, and each state's chance of alarm."""
    n, model = len(kernel), kernel if model is None else model
    moves = np.zeros((n, threshold, n, threshold + 1))
    for state, k, report in itertools.product(range(n), range(threshold), range(n)):
        mix = mixes[state, k]
        laws = next_balances(model, mix, state, report, k + 1, threshold, *options)
        moves[state, k, report] = (mix * kernel[state, :, report]) @ laws
    alarms = moves[..., 0].sum(axis=2).ravel()
    moves[..., -1] += moves[..., 0]
    return moves[..., 1:].reshape(n * threshold, -1), alarms


def long_run_figures(kernel, cost, mixes, threshold, *options):
    """The mean cost, the mean balance and the rate of alarms."""
    matrix, alarms = one_step(kernel, mixes, threshold, *options)
    (law,) = scipy.linalg.null_space(matrix.T - np.eye(len(matrix))).T
    law /= law.sum()
    costs = np.einsum("xba,xa->xb", mixes, cost).ravel()
    return law @ costs, law @ np.tile(np.arange(1, threshold + 1), len(kernel)), law @ alarms


def least_total(kernel, cost, choices, threshold, *options, model=None):
    """The least mean of `cost + balance / 1000 + 1000 * alarm`, by linear programming."""
    n = len(kernel)
    flows, prices = [], []
    for mix in choices:
        mixes = np.broadcast_to(mix, (n, threshold, len(mix)))
        matrix, alarms = one_step(kernel, mixes, threshold, *options, model=model)
        flows.append(matrix.T - np.eye(len(matrix)))
        balances = np.tile(np.arange(1, threshold + 1), n)
        prices.append((cost @ mix).repeat(threshold) + balances / 1000 + 1000 * alarms)
    flows = np.hstack(flows)
    equations = np.vstack([flows, np.ones(flows.shape[1])])
    right = np.arange(len(equations)) == len(flows)
    return scipy.optimize.linprog(np.concatenate(prices), A_eq=equations, b_eq=right).fun


def longest_times(laws):
    """The best blind attacker's mean time, `[state, balance]`, by value iteration from 0.

    `laws[state, balance - 1, report, next balance]` has the coin summed out.
    """
    n, threshold = laws.shape[:2]
    times = np.zeros((n, threshold + 1))
    for _ in range(100 * threshold):
        times[:, 1:] = 1 + np.einsum("xbyc,yc->xby", laws, times).max(axis=2)
    return times
