"""A computed figure is right, or it is refused."""

import math
import re
import warnings

import numpy as np
import plain
import pytest
from helpers import random_mdp

from wm_gym import FiniteMDP, Policy
from wm_gym.detectors import Watermark
from wm_gym.evaluation import (
    SUITES,
    Agent,
    GradingWarning,
    benchmark,
    calibrate,
    exploit,
    run_suite,
    simulate,
)
from wm_gym.evaluation.running import worst_case as scoring
from wm_gym.evaluation.running.grid_chains import Chains
from wm_gym.evaluation.running.intervals import fading_caveats
from wm_gym.theory import AssumptionError
from wm_gym.theory.grid import Loop
from wm_gym.theory.settling import EarlyRun
from wm_gym.theory.solvers import mean_law
from wm_gym.theory.worst_attacker import QuietChain

ANSWER = np.array([[0.8, 0.2], [0.2, 0.8]])  # [action, next state]
COPY = FiniteMDP([ANSWER, ANSWER], [[0, 0.1]] * 2)
COIN = [[0.5, 0.5]] * 2
UNMARKED = [[1.0, 0.0]] * 2
FAINT = FiniteMDP([[[0.7, 0.3], [0.35, 0.65]]] * 2, COPY.cost)
LEANING = [[0.6, 0.4]] * 2
RISE = math.log(0.5 / 0.2)


def line_of(policy, mdp=COPY):
    """Its row in a ranked suite, under `watermark`."""
    sizes = {"mtbfa": 1000, "runs": 25, "quiet_runs": 20, "horizon": 300, "attack_start": 50}
    v3 = SUITES["v3"]
    suite = v3._replace(attackers={"spoof": "spoof"}, options=v3.options | sizes)
    with warnings.catch_warnings(action="ignore"):  # the notes repeat them
        (section,) = run_suite({"mine": policy}, suite, mdp=mdp, detector="watermark")["sections"]
    (row,) = section["rows"]
    return row | {"notes": "; ".join(row["notes"])}


def trap(spot):
    return Policy(COIN, [(spot - 1e-6, UNMARKED), (spot + 1e-6, COIN)])


def test_a_narrow_level_that_holds_the_statistic_gets_no_score_and_no_rank():
    with pytest.raises(AssumptionError, match="narrower than the grid"):
        exploit(trap(2 * RISE), 1000, mdp=COPY)
    line = line_of(trap(2 * RISE))
    assert line["place"] is None and line["at_least"] and "narrower" in line["notes"]


def test_a_narrow_level_that_the_simulation_never_meets_is_refused_too():
    with pytest.raises(AssumptionError, match="narrower than the grid"):
        exploit(trap(1.2345), 1000, mdp=COPY)
    assert line_of(trap(1.2345))["place"] is None


def test_a_narrow_level_that_changes_nothing_changes_nothing():
    split = Policy(COIN, [(RISE - 1e-6, COIN), (RISE + 1e-6, COIN)])
    assert line_of(split)["overhead"] == pytest.approx(line_of(COIN)["overhead"], rel=0.01)


def test_a_level_within_the_last_cell_is_seen():
    policy = Policy(LEANING, [(3.997, UNMARKED)])
    with pytest.warns(GradingWarning, match="in the long run alone"):
        found = exploit(policy, mdp=FAINT, threshold=4)
    assert found["late_worst_delay"] == math.inf


def test_a_hiding_place_just_under_the_threshold_is_refused_however_narrow():
    policy = Policy([[0.7, 0.3]] * 3, [(3.99999, [[1, 0]] * 3)])
    with pytest.raises(ValueError, match="narrower than the grid"):
        exploit(policy, mdp=random_mdp(0, n=3, m=2), threshold=4)


def test_the_simulation_contradicts_a_delay_that_is_too_short(monkeypatch):
    right = scoring.delays

    def too_short(*arguments):
        found = right(*arguments)
        return found._replace(values=0.6 * found.values)

    monkeypatch.setattr(scoring, "delays", too_short)
    with pytest.raises(AssumptionError, match="it says that the worst attacker lasts"):
        exploit(COIN, 1000, mdp=COPY)


@pytest.mark.parametrize("factor", [0.5, 2])
def test_the_simulation_contradicts_a_wrong_rate_of_false_alarms(monkeypatch, factor):
    right = QuietChain.first_false_alarm
    monkeypatch.setattr(QuietChain, "first_false_alarm", lambda chain: factor * right(chain))
    assert "it says that a false alarm comes after" in line_of(COIN)["notes"]


def test_a_threshold_that_misses_the_stated_mtbfa_gets_no_rank(monkeypatch):
    right = Chains.of
    monkeypatch.setattr(Chains, "of", lambda table, task, mtbfa, *_: right(table, task, mtbfa / 9))
    line = line_of(COIN)
    assert line["place"] is None and "no threshold gives an MTBFA of 1,000" in line["notes"]


def test_classes_with_their_own_false_alarms_have_no_one_mtbfa():
    kernel = np.zeros((4, 2, 4))
    kernel[:2, :, :2] = ANSWER
    kernel[2:, :, 2:] = [[0.54, 0.46], [0.46, 0.54]]
    mdp = FiniteMDP(kernel, [[0, 0.1]] * 4, start=[0.5, 0, 0.5, 0])
    for target in ({"threshold": 3}, {"mtbfa": 1000}):
        with pytest.raises(AssumptionError, match="2 recurrent classes"):
            exploit(COIN * 2, mdp=mdp, **target)
    with pytest.raises(AssumptionError, match="2 recurrent classes"):
        calibrate(COIN * 2, 1000, mdp=mdp, detector="watermark", method="chain")


def test_a_first_phase_that_matters_a_little_is_noted_and_not_ranked():
    kernel = np.zeros((4, 2, 4))
    kernel[:2, :, :2] = 0.5 * (1 - 1 / 150)  # no action matters here, so no alarm comes
    kernel[:2, :, 2] = 1 / 150
    kernel[2:, :, 2:] = [[0.7, 0.3], [0.35, 0.65]]
    mdp = FiniteMDP(kernel, [[0, 0.1]] * 4)
    found = exploit(COIN * 2, 1000, mdp=mdp, detector="watermark")
    assert f"comes after {found['mtbfa'] + 150:,.0f} steps" in found["notes"][-1]
    assert line_of(COIN * 2, mdp)["place"] is None


def test_a_long_first_phase_is_simulated_and_not_ranked():
    kernel = np.zeros((4, 2, 4))
    kernel[:2, :, :2] = ANSWER * (1 - 1e-8)
    kernel[:2, :, 2] = 1e-8
    kernel[2:, :, 2:] = [[0.51, 0.49], [0.49, 0.51]]
    mdp = FiniteMDP(kernel, [[0, 0.1]] * 4)
    line = line_of(Agent(COIN * 2, detector="watermark"), mdp)
    assert line["place"] is None and "long first phase" in line["notes"]

    threshold = float(re.search("threshold=([^,]+)", line["detector"])[1])
    tables = np.array([COIN * 2])
    rises = plain.watermark_rises(kernel, tables)
    loop = plain.PlainLoop(
        kernel, mdp.cost.copy(), mdp.start.copy(), np.zeros(0), tables, rises, threshold
    )
    alarms, *_ = plain.quiet_runs(loop, 100, 0, 5000, np.random.default_rng(0))
    assert 500 < 1 / alarms.mean() < 2000


@pytest.mark.parametrize("detector", ["watermark,threshold=12", Watermark(threshold=12)])
def test_a_detectors_own_threshold_is_used_or_said_to_be_replaced(detector):
    found = exploit(COIN, mdp=COPY, detector=detector)
    assert found["threshold"] == 12 and found["mtbfa"] > math.exp(12)
    with pytest.warns(GradingWarning, match="threshold of 12 is replaced"):
        (row,) = benchmark(Policy(COIN), "spoof", detector, mtbfa=1000, runs=10, mdp=COPY)
    assert row["threshold"] < 7 and "is replaced" in row["notes"]


def test_two_detectors_of_one_kind_are_two_statistics(tmp_path):
    faint, strong = tmp_path / "faint.json", tmp_path / "strong.json"
    Policy([[0.99, 0.01]] * 2).save(faint)
    Policy(COIN).save(strong)
    policy = Policy([[0.9, 0.1]] * 2, [(0.5, COIN)], detector=f"minimax,policy={strong}")
    with pytest.raises(AssumptionError, match="one statistic"):
        exploit(policy, mdp=COPY, detector=f"minimax,policy={faint}", threshold=4)
    assert exploit(policy, mdp=COPY, threshold=4)["spoof_delay"] < 100


@pytest.mark.usefixtures("quick_grades")
def test_exploit_takes_the_better_detector_and_says_so():
    found = exploit("zoo:ppo", 1000)
    assert found["detector"] == "minimax" and "under minimax" in found["notes"][-1]
    assert found["score"] < exploit("zoo:ppo", 1000, detector="watermark")["score"]


def test_an_attacker_who_waits_for_a_statistic_of_0_lasts_as_long_as_is_said():
    kernel = np.array([[[0.7, 0.3], [0.35, 0.65]], [[0.6, 0.4], [0.2, 0.8]]])
    tables = np.array([[[0.6, 0.4], [0.7, 0.3]]])
    mdp = FiniteMDP(kernel, COPY.cost)
    found = exploit(tables[0], mdp=mdp, threshold=3)

    rises = plain.watermark_rises(kernel, tables)
    loop = plain.PlainLoop(
        kernel, mdp.cost.copy(), mdp.start.copy(), np.zeros(0), tables, rises, 3.0
    )
    *_, states, statistics = plain.quiet_runs(loop, 40_000, 100, 1, np.random.default_rng(1))
    states = states[statistics == 0]
    reports = plain.planned_reports(loop, 300, 300)
    delays = plain.attack_delays(
        loop, reports, states, np.zeros(len(states)), 5000, np.random.default_rng(0)
    )
    assert found["waiting_worst_delay"] == pytest.approx(delays.mean(), rel=0.04)
    assert 1.08 * found["late_worst_delay"] < found["waiting_worst_delay"] < found["worst_delay"]


@pytest.mark.parametrize("levels", [[(3, UNMARKED)], [(3, UNMARKED), (3.001, LEANING)]])
def test_false_alarms_that_die_out_on_the_grid_are_simulated(levels):
    policy, keywords = Policy(LEANING, levels), {"mdp": FAINT, "mtbfa": 1000}
    with pytest.raises(AssumptionError, match="in the long run alone"):
        calibrate(policy, detector="watermark", method="chain", **keywords)
    with warnings.catch_warnings(action="ignore", category=GradingWarning):
        (row,) = benchmark(policy, "spoof", "watermark", runs=5, quiet_runs=50, **keywords)
    assert row["quiet_runs"] == 50 and 500 < row["mtbfa"] < 2000


@pytest.mark.parametrize("runs", [100, 800])
def test_a_simulated_mtbfa_that_grows_with_the_runs_length_is_doubted(runs):
    stuck, keywords = Policy(LEANING, [(2, UNMARKED)]), {"mdp": FAINT, "detector": "watermark"}
    with pytest.warns(GradingWarning, match="it is no rate"):
        threshold = calibrate(stuck, 3000, runs=runs, **keywords).threshold.value
    short, long = (
        simulate(stuck, attacker=None, threshold=threshold, horizon=horizon, **keywords).mtbfa
        for horizon in (3000, 30_000)
    )
    assert long.low > 5 * short.high
    with pytest.warns(GradingWarning, match="it is no rate"):
        (row,) = benchmark(stuck, mtbfa=3000, runs=5, quiet_runs=runs, **keywords)
    assert "it is no rate" in row["notes"]


def test_steady_false_alarms_are_never_doubted():
    rng = np.random.default_rng(0)
    for runs in rng.integers(1, 300, size=2000):
        times = rng.geometric(1 / rng.uniform(10, 3000), runs)
        assert not fading_caveats(times.clip(max=1000), times <= 1000, 1000)


def test_false_alarms_that_start_late_and_die_out_are_doubted():
    """The statistic creeps up for over 1,000 steps, and the top level holds it in the end."""
    creeping = FiniteMDP([[[0.503, 0.497], [0.497, 0.503]]] * 2, COPY.cost)
    policy = Policy(COIN, [(1.1995, UNMARKED)])
    chain = QuietChain.of(Loop.of(creeping, policy), 1.2, 480)
    assert chain.law_after(1000) @ chain.grid.mean(chain.grid.honest, chain.grid.alarms) < 1e-8
    assert chain.mtbfa == math.inf and "in the long run alone" in EarlyRun.of(chain).caveat


def test_a_grid_whose_false_alarms_rise_with_the_threshold_is_doubted(monkeypatch):
    def calibrated_to_none(loop, mtbfa, cells, guess=None):
        return QuietChain.of(loop, 3.5, cells)._replace(mtbfa=math.inf)

    monkeypatch.setattr("wm_gym.evaluation.running.grid_chains.calibrated", calibrated_to_none)
    policy = Policy(LEANING, [(2, COIN)])
    with pytest.raises(AssumptionError, match="in the long run alone"):
        calibrate(policy, 1000, mdp=FAINT, detector="watermark", method="chain")


@pytest.mark.parametrize("steps", [3, 200])
def test_the_mean_law_is_the_geometric_sum_of_the_laws(steps):
    chain = QuietChain.of(Loop.of(FAINT, Policy(LEANING, [(1, UNMARKED)])), 1.1, 16)
    moves = chain.grid.matrix(chain.grid.honest, restart=True)
    law, summed = chain.grid.start(), 0.0
    for step in range(30 * steps):
        summed += law * (1 - 1 / steps) ** step / steps
        law = law @ moves.toarray()
    found = mean_law(moves, chain.grid.start(), steps, chain.shares)
    np.testing.assert_allclose(found, summed, atol=1e-10)
