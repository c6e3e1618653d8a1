import itertools
import json

import numpy as np
import pytest
from helpers import ROOT

from wm_gym import FiniteMDP, Policy, SensingNode, theory, threshold_policy


def test_the_kernel_follows_the_stated_dynamics():
    node = SensingNode(n_queue=3, p0=0.3, p1=0.6, r_trans=0.7, rho=2)
    expected = np.zeros((8, 2, 8))
    for s, q, a, awake, d in itertools.product((0, 1), range(4), (0, 1), (0, 1), (0, 1)):
        p = (0.3, 0.6)[a]
        chance = (p if awake else 1 - p) * (0.7 if d else 0.3)
        expected[s * 4 + q, a, awake * 4 + min(max(q - d, 0) + s, 3)] += chance
        assert node.cost[s * 4 + q, a] == pytest.approx(q - 2 * p)
    np.testing.assert_allclose(node.kernel, expected)


@pytest.mark.parametrize(
    ("level", "beta", "cost"),
    [
        (1, 0, -12.167619),
        (2, 0, -13.028718),
        (3, 0, -13.030175),
        (4, 0, -12.790933),
        (5, 0, -12.450753),
        (10, 0, -10.278251),
        (3, 0.02, -12.953616),
        (3, 0.05, -12.822374),
        (3, 0.1, -12.561722),
    ],
)
def test_reference_average_costs(node, level, beta, cost):
    assert theory.average_cost(node, threshold_policy(node, level, beta)) == pytest.approx(
        cost, abs=1e-6
    )


def test_the_reference_optimum(node):
    best = theory.solve(node)
    assert best.cost == pytest.approx(-13.123333, abs=1e-6)
    np.testing.assert_array_equal(best.policy.probabilities[:, 1], node.queue + node.sensor <= 3)


@pytest.mark.parametrize(
    ("row", "fault"),
    [([0.5, 0.4], "sums to 0.9"), ([1.5, -0.5], "has a negative"), ([np.nan, 1], "has a NaN")],
)
def test_a_bad_kernel_row_is_named(row, fault):
    kernel = np.full((2, 3, 2), 0.5)
    kernel[1, 2] = row
    with pytest.raises(ValueError, match=rf"kernel row \[1, 2\] {fault}"):
        FiniteMDP(kernel, np.zeros((2, 3)))


def test_the_watermark_mixes_in_nu():
    plain = Policy.deterministic([0, 2], 3)
    np.testing.assert_allclose(
        plain.watermarked(0.2).probabilities, [[0.8, 0.1, 0.1], [0.1, 0.1, 0.8]]
    )
    np.testing.assert_allclose(
        plain.watermarked(0.2, [0.5, 0.5, 0]).probabilities, [[0.9, 0.1, 0], [0.1, 0.1, 0.8]]
    )


def test_a_policy_file_round_trips_and_is_not_overwritten(tmp_path):
    rng = np.random.default_rng(0)
    tables = rng.dirichlet(np.ones(3), (2, 7))
    policy = Policy(tables[0], [(0.5, tables[1])], notes={"about": "é"})
    policy.save(tmp_path / "p.json")
    with pytest.raises(FileExistsError):
        Policy(tables[1]).save(tmp_path / "p.json")
    loaded = Policy.load(tmp_path / "p.json")
    np.testing.assert_array_equal(loaded.tables, tables)
    assert (loaded.cuts.tolist(), loaded.notes) == ([0.5], {"about": "é"})
    assert [path.name for path in tmp_path.iterdir()] == ["p.json"]


def test_a_large_table_is_saved_by_its_changes(tmp_path):
    stored = Policy.load(ROOT / "tests/data/policy-format-5.json")
    chances = [[0, 1, 0.5], [0.2, 1, 0.7], [0.2, 1, 0.7], [0.2, 0.6, 0.7]]
    assert stored.tables[..., 1].tolist() == chances and stored.notes == {"author": "me"}

    rises = np.random.default_rng(0).integers(200, size=300)
    tables = np.eye(2)[(np.arange(100)[:, None] > rises).astype(int)]
    Policy(tables[0], list(enumerate(tables[1:]))).save(tmp_path / "large.json")
    loaded = Policy.load(tmp_path / "large.json")
    assert (loaded.tables == tables).all() and loaded.cuts.tolist() == list(range(99))
    assert len((tmp_path / "large.json").read_text().splitlines()) < 1500


def with_changes(rows, probabilities):
    level = {"above": 1, "rows": rows, "probabilities": probabilities}
    return {"format": 5, "probabilities": [[1]], "detector": "watermark", "levels": [level]}


def test_stored_policy_formats_open_whole():
    first = Policy.load(ROOT / "tests/data/policy-format-1.json")
    assert first.probabilities.tolist() == [[0.25, 0.75], [1, 0]]
    assert first.notes == {"about": "a stationary policy"}
    second = Policy.load(ROOT / "tests/data/policy-format-2.json")
    assert second.act(1, statistic=0.5).probabilities.tolist() == [1, 0]
    assert second.act(1, statistic=0.6).probabilities.tolist() == [0.6, 0.4]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ({"format": 6, "probabilities": [[1]]}, "format 6 is unknown"),
        (with_changes([1], [[1]]), "each of a level's rows"),
        (with_changes([-1], [[1]]), "each of a level's rows"),
        (with_changes([0, 0], [[1], [1]]), "twice"),
        (with_changes([0], [[1], [1]]), "a level's probabilities"),
        ({"probabilities": [[1]]}, '"format" key'),
        ({"format": 1}, "'probabilities' is missing"),
        ({"format": 1, "probabilities": [[1, 0], [0.5, 0.6]]}, r"row \[1\] sums to 1.1"),
        ({"format": 1, "probabilities": [[1, 0], [1]]}, "equal length"),
        ({"format": 1, "probabilities": [[1]], "levels": []}, 'needs "format": 2'),
    ],
)
def test_a_bad_policy_file_is_explained(tmp_path, content, message):
    (tmp_path / "p.json").write_text(json.dumps(content))
    with pytest.raises(ValueError, match=f"p.json.*{message}"):
        Policy.load(tmp_path / "p.json")
