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


def drifting_moves(mdp, count, rng):
    """Stretches of honest moves, and stretches from a plant that is a little or very different."""
    pieces = []
    while sum(piece.shape[1] for piece in pieces) < count:
        share = rng.choice([0, 0, 0.02, 0.5])
        other = (mdp.kernel > 0) * rng.random(mdp.kernel.shape)
        kernel = (1 - share) * mdp.kernel + share * other / other.sum(axis=2, keepdims=True)
        pieces.append(np.array(honest_moves(FiniteMDP(kernel, mdp.cost), rng.integers(1500), rng)))
    return np.hstack(pieces)[:, :count]


@pytest.mark.parametrize(
    ("n", "m", "count", "min_samples", "window"),
    [
        (2, 2, 36_000, 10, None),  # past two changes of the segments' length
        (2, 1, 12_000, 1, 5000),
        (3, 2, 6000, 100, 700),
        (2, 1, 3000, 3, 20),
        (9, 2, 3000, 10, None),
        (14, 3, 1500, 10, None),  # too many cells for segments
    ],
)
def test_the_value_is_the_largest_of_all_candidates_on_long_histories(
    n, m, count, min_samples, window
):
    mdp = random_mdp(n, n, m)
    moves = drifting_moves(mdp, count, np.random.default_rng(count))
    options = {"min_samples": min_samples, "window": window, "threshold": math.inf}
    found = DetectorStream(mdp, **options).scan(*moves).statistics
    counts = np.zeros((count + 1, *mdp.kernel.shape))
    counts[(np.arange(1, count + 1), *moves)] = 1
    counts = counts.cumsum(axis=0)
    for t in {*np.linspace(min_samples, count, 60, dtype=int), *range(8190, min(count, 8196))}:
        cells = counts[t] - counts[max(0, t - (window or t)) : t - min_samples + 1]
        expected = cells.sum(axis=3, keepdims=True) * mdp.kernel
        ratio = np.divide(cells, expected, out=np.ones_like(cells), where=cells > 0)
        assert found[t - 1] == pytest.approx((cells * np.log(ratio)).sum(axis=(1, 2, 3)).max())


@pytest.mark.parametrize("seed", range(6))
def test_the_value_agrees_with_the_other_search_at_every_step(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    chance = [0.3, 0.02, 1e-30][seed % 3]
    mdp = FiniteMDP([[[1 - chance, chance, 0], [0.2, 0.3, 0.5]]] * 3, np.zeros((3, 2)))
    moves = drifting_moves(mdp, 9000, rng)
    moves[1:, 2000 + seed] = 0, 2 if seed > 2 else 1  # impossible, or just unlikely
    options = {"window": (None, 900)[seed > 1], "threshold": (math.inf, 12.0)[seed == 5]}
    found = DetectorStream(mdp, **options).scan(*moves).statistics
    monkeypatch.setattr("wm_gym.detectors.glr.MAX_CELLS", 0)
    np.testing.assert_allclose(found, DetectorStream(mdp, **options).scan(*moves)[0], atol=1e-8)
