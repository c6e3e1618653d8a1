"""The GLR on its own."""

import math

import numpy as np
import pytest
from helpers import brute_glr, random_mdp

from wm_gym import FiniteMDP
from wm_gym.detectors import DetectorStream

COIN = FiniteMDP([[[0.7, 0.3]], [[0.7, 0.3]]], np.zeros((2, 1)))


def honest_moves(mdp, count, rng):
    states, actions = (
        rng.integers(mdp.n_states, size=count),
        rng.integers(mdp.n_actions, size=count),
    )
    draws = rng.random((count, 1))
    return states, actions, (mdp.kernel[states, actions].cumsum(axis=1)[:, :-1] < draws).sum(axis=1)


def direct_statistics(law, moves, min_samples, window, threshold):
    """Every candidate's S from cumulative counts, with restarts."""
    counts = np.zeros((len(moves[0]) + 1, *law.shape))
    counts[(np.arange(1, len(counts)), *moves)] = 1
    counts = counts.cumsum(axis=0)
    statistics, since = [], 0
    for n in range(1, len(counts)):
        cells = counts[n] - counts[max(since, n - (window or n)) : max(0, n - min_samples + 1)]
        expected = cells.sum(axis=3, keepdims=True) * law
        ratio = np.divide(cells, expected, out=np.ones_like(cells), where=cells > 0)
        statistics.append((cells * np.log(ratio)).sum(axis=(1, 2, 3)).max(initial=0))
        since = n if statistics[-1] > threshold else since
    return np.array(statistics)


@pytest.mark.parametrize("seed", range(12))
def test_skipping_blocks_changes_neither_statistics_nor_alarms(seed):
    rng = np.random.default_rng(seed)
    mdp = random_mdp(seed, n=2 + seed % 3, m=1 + seed % 2, sparse=True)
    moves = honest_moves(mdp, 1300, rng)
    options = {
        "min_samples": (1, 7, 40)[seed % 3],
        "window": (None, None, 45, 256)[seed % 4],
        "threshold": 5.0 + seed % 3 * 4,
    }
    expected = direct_statistics(mdp.kernel, moves, **options)
    exact = DetectorStream(mdp, **options).scan(*moves)
    np.testing.assert_allclose(exact.statistics, expected, atol=1e-8)
    quick = DetectorStream(mdp, report_statistic=False, **options).scan(*moves)
    np.testing.assert_array_equal(quick.alarms, expected > options["threshold"])


def test_pieces_of_a_long_stream_give_the_same_as_the_whole():
    moves = np.array(honest_moves(COIN, 20_000, np.random.default_rng(0)))
    whole = DetectorStream(COIN, threshold=11).scan(*moves)
    stream = DetectorStream(COIN, threshold=11, report_statistic=False)
    pieces = [stream.scan(*piece).alarms for piece in np.array_split(moves, 170, axis=1)]
    assert whole.alarms.any()
    np.testing.assert_array_equal(np.concatenate(pieces), whole.alarms)


def test_update_takes_one_transition():
    moves = list(zip(*honest_moves(COIN, 60, np.random.default_rng(1)), strict=True))
    stream = DetectorStream(COIN, min_samples=3)
    reading = [stream.update(*move) for move in moves][-1]
    assert reading.statistic == pytest.approx(brute_glr(moves, COIN.kernel, 3))


def test_a_constant_stream_has_a_finite_statistic():
    readings = DetectorStream(COIN, threshold=math.inf).scan(*np.zeros((3, 3000), int))
    assert readings.statistics[-1] == pytest.approx(-3000 * math.log(0.7))


@pytest.mark.parametrize("move", [(np.nan, 0, 0), (0, 1, 0), (0, 0, 2), (-1, 0, 0), (0.5, 0, 0)])
def test_a_bad_symbol_is_an_error(move):
    with pytest.raises(ValueError, match="must be an integer from 0 to"):
        DetectorStream(COIN).update(*move)


def test_one_change_gives_one_alarm():
    outcomes = np.tile([0, 0, 1, 0, 0, 1, 0, 0, 1, 0], 30)
    outcomes[100:115] = 1
    alarms = DetectorStream(COIN).scan(np.zeros(300), np.zeros(300), outcomes).alarms
    assert alarms.sum() == 1 and 100 < alarms.argmax() < 115


def test_a_ruled_out_transition_alarms_at_once(node):
    assert DetectorStream(node, "glr-full").update(0, 0, 9) == (math.inf, True)
    deaf = DetectorStream(node, "glr-full", threshold=math.inf, window=40)
    readings = deaf.scan(np.zeros(60), np.zeros(60), [9] + [0] * 59)
    assert not readings.alarms.any()
    assert np.isinf(readings.statistics).tolist() == [True] * 40 + [False] * 20
