"""On random plants and policies, `exploit` agrees with a plain simulation, or says that it may not.

`WM_GYM_CASES=3000 pytest tests/evaluation/test_random_plants.py -s` runs more cases.
"""

import collections
import os
import warnings

import numpy as np
import plain
import pytest

from wm_gym import FiniteMDP, Policy
from wm_gym.evaluation import exploit
from wm_gym.theory import AssumptionError

CASES = int(os.environ.get("WM_GYM_CASES", 24))
KINDS = ("dense", "sparse", "uneven", "periodic", "classes", "phases")
RUNS = 600
HORIZON = 2000


def random_plant(rng, kind):
    n, m = rng.integers(2, 6), rng.integers(2, 4)
    allowed = np.ones((n, m, n), bool)
    if kind == "sparse":
        allowed &= rng.random((n, 1, n)) < 0.5
    if kind == "uneven":  # the actions reach different states
        allowed &= rng.random((n, m, n)) < 0.7
    if kind in ("sparse", "uneven"):
        allowed[np.arange(n), :, rng.integers(n, size=n)] = True
    odd = np.arange(n) % 2
    if kind == "periodic":
        allowed &= odd[:, None, None] != odd
    if kind == "classes":
        allowed[1:] &= odd[1:, None, None] == odd
    kernel = allowed * (0.03 + rng.dirichlet(np.full(n, 0.5), (n, m)))
    if kind == "phases":  # the first half of the states is left once in a million steps
        kernel[: n // 2, :, n // 2 :] *= 1e-6
        kernel[n // 2 :, :, : n // 2] = 0
    cost = rng.random((n, m)) * 10.0 ** rng.integers(-6, 10)
    return kernel / kernel.sum(axis=2, keepdims=True), cost, np.eye(n)[0]


def random_loop(rng, kind):
    kernel, cost, start = random_plant(rng, kind)
    n, m = cost.shape
    threshold = rng.uniform(1.5, 5)
    cuts = list(rng.uniform(0, threshold, rng.integers(3)))
    tables = 0.1 + rng.dirichlet(np.ones(m), (5, n))
    tables /= tables.sum(axis=2, keepdims=True)
    unmarked = rng.random((5, n)) < 0.1
    if rng.random() < 0.5:  # a narrow level, where the statistic lands or next to the alarm
        rises = plain.watermark_rises(kernel, tables[:1]).ravel()
        spots = [*rises[(rises > 0.02) & (rises < threshold - 0.02)], 0.999 * threshold]
        spot, width = rng.choice(spots), 10 ** rng.uniform(-7, -2.9)
        cuts += [spot - width, spot + width]
        unmarked[np.searchsorted(np.sort(cuts), spot)] |= rng.random() < 0.4
    cuts = np.sort(cuts)
    tables[unmarked] = np.eye(m)[tables[unmarked].argmax(axis=1)]
    tables = tables[: len(cuts) + 1]
    rises = plain.watermark_rises(kernel, tables)
    return plain.PlainLoop(kernel, cost, start, cuts, tables, rises, threshold)


def leeway(sample, computed):
    return 0.1 * abs(computed) + 5 * sample.std() / np.sqrt(len(sample))


def disagreements(loop, found, rng):
    alarms, costs, states, statistics = plain.quiet_runs(loop, RUNS, 720, 360, rng)
    losses = costs - plain.least_average_cost(loop.kernel, loop.cost, loop.start)
    rate, loss = 1 / found["mtbfa"], found["control_loss"]
    if abs(alarms.mean() - rate) > leeway(alarms, rate) + 10 / (RUNS * 360):
        yield "mtbfa", 1 / max(alarms.mean(), 1e-12)
    if abs(losses.mean() - loss) > leeway(losses, loss) + 1e-6 * loop.cost.max():
        yield "control_loss", losses.mean()

    planned = plain.planned_reports(loop, 3000, 200)
    at_zero = states[statistics == 0]
    attacks = {
        "spoof_delay": (plain.SPOOF, np.zeros(RUNS, np.int64), np.zeros(RUNS)),
        "late_spoof_delay": (plain.SPOOF, states, statistics),
        "late_worst_delay": (planned, states, statistics),
        "waiting_worst_delay": (planned, at_zero, np.zeros(len(at_zero))),
        "worst_delay": (planned, np.full(RUNS, states[0]), np.zeros(RUNS)),
    }
    for key, (reports, *places) in attacks.items():
        computed = found[key]
        if computed > HORIZON or len(places[0]) < 30:  # no run of this length can exceed it
            continue
        delays = plain.attack_delays(loop, reports, *places, HORIZON, rng)
        excess = delays.mean() - computed
        attained = key not in ("waiting_worst_delay", "worst_delay") and computed < HORIZON / 20
        if (abs(excess) if attained else excess) > leeway(delays, computed):
            yield key, delays.mean()


def outcome(seed):
    rng = np.random.default_rng(seed)
    kind = KINDS[seed % len(KINDS)]
    loop = random_loop(rng, kind)
    mdp = FiniteMDP(loop.kernel, loop.cost, loop.start)
    policy = Policy(loop.tables[0], list(zip(loop.cuts, loop.tables[1:], strict=True)))
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        try:
            found = exploit(policy, mdp=mdp, threshold=loop.threshold, cells=240)
        except AssumptionError:
            return "refused"
    if said:
        return "warned"
    if wrong := [(key, found[key], value) for key, value in disagreements(loop, found, rng)]:
        slow = "slow to forget" if kind == "phases" else "statistic is slow"
        if slow in str(found["notes"]):
            return "noted"  # its figures are of the long run, which no simulation reaches
        return f"case {seed} disagrees: {wrong}"
    return "agrees"


@pytest.mark.parametrize("seed", [66, 135, 139])
def test_a_level_that_holds_the_statistic_is_not_passed_over(seed):
    assert outcome(seed) in ("refused", "warned", "noted")


def test_each_figure_agrees_with_a_plain_simulation_or_the_call_says_why_not():
    counts = collections.Counter(map(outcome, range(CASES)))
    print(counts)
    assert set(counts) <= {"agrees", "refused", "warned", "noted"}
    assert counts["agrees"] >= 0.5 * CASES
