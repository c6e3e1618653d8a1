"""From a log to a plant, and how far a design for it can be trusted."""

import dataclasses
import json
import warnings

import numpy as np
import pytest
import scipy
from helpers import ROOT, Room

from wm_gym import FiniteMDP, Policy, Probe, logs, theory
from wm_gym.evaluation import GradingWarning, calibrate, rank


def channel_of(path, strength=0.2, count=6000):
    Room().run(Probe(Room.rule, (0, 1), strength, path, seed=0).step, count)
    return logs.fit(path, "state:action").channels[0]


@pytest.fixture(scope="module")
def channel(tmp_path_factory):
    return channel_of(tmp_path_factory.mktemp("probe") / "probe.csv")


def test_the_lines_give_the_plants_own_kernel_even_where_the_log_has_never_been(channel):
    plant = channel.to_mdp(Room.cost, edges=Room.EDGES)
    middles = Room.EDGES[:-1] + 0.25
    np.testing.assert_allclose(plant.cost, Room.cost(middles[:, None], np.arange(2)))
    starts = middles[:, None, None, None] + np.linspace(-0.245, 0.245, 50)
    means = 2 + 0.8 * starts + 1.5 * np.arange(2)[:, None, None]
    below = scipy.stats.norm.cdf(Room.EDGES[1:-1, None], means, 0.4).mean(axis=3)
    exact = np.diff(below, prepend=0, append=1)
    assert abs(plant.kernel - exact)[12:20].max() < 0.02
    assert abs(plant.kernel - exact).max() < 0.1
    assert abs(plant._fit.held_out_kernel - exact)[12:20].max() < 0.03


def test_a_plant_file_and_a_model_file_keep_all_of_it(tmp_path):
    Room().run(Probe(Room.rule, (0, 1), 0.2, tmp_path / "probe.csv", seed=0).step, 400)
    model = logs.fit(tmp_path / "probe.csv", "state:action")
    model.save(tmp_path / "model.json")
    loaded = logs.LogModel.load(tmp_path / "model.json")
    assert loaded.notes == model.notes
    model.channels[0].to_mdp(Room.cost, Room.EDGES).save(tmp_path / "first.json")
    loaded.channels[0].to_mdp(Room.cost, Room.EDGES).save(tmp_path / "second.json")
    FiniteMDP.load(tmp_path / "second.json").save(tmp_path / "third.json")
    first, third = (json.loads((tmp_path / f"{k}.json").read_text()) for k in ("first", "third"))
    for key in ("kernel", "held_out_kernel"):
        np.testing.assert_allclose(first.pop(key), third.pop(key), atol=1e-12)
    assert first == third and (first["format"], first["actions"]) == (2, [0, 1])

    readings, actions = np.loadtxt(tmp_path / "probe.csv", delimiter=",", skiprows=1).T[2:4, :-1]
    counts, *_ = np.histogram2d(readings - 1e-9, actions, [Room.EDGES, [0, 0.5, 1]])
    assert first["visits"] == counts.tolist()


def test_a_stored_plant_of_format_2_opens():
    plant = FiniteMDP.load(ROOT / "tests/data/plant-format-2.json")
    assert plant._fit.units.edges == (10, 12, 14, 16, 18) and plant._fit.randomised


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"edges": [1, 2, 3]}, "for the shape"),
        ({"edges": [5, 4, 3, 2, 1]}, "edges must rise"),
        ({"actions": [0, 0]}, "actions must differ"),
        ({"visits": [[1, 2]]}, "visits"),
        ({"warnings": "none"}, "a list of texts"),
    ],
)
def test_a_damaged_plant_file_is_refused(tmp_path, change, message):
    content = json.loads((ROOT / "tests/data/plant-format-2.json").read_text())
    (tmp_path / "plant.json").write_text(json.dumps(content | change))
    with pytest.raises(ValueError, match=f"plant.json: .*{message}"):
        FiniteMDP.load(tmp_path / "plant.json")


def test_design_shows_what_the_log_supports_and_never_the_models_mtbfa(channel, cli):
    plant = channel.to_mdp(Room.cost, edges=Room.EDGES)
    plant.save("plant.json")
    words = "--set", "mdp=plant.json", "--set", "detector=countdown,threshold=40"
    found = cli.json("design", "--countdown", *words, "--out", "policy.json")
    assert (found["mtbfa"], found["warnings"]) == (5999 // 3, [])
    assert Policy.load("policy.json").notes["mtbfa"] == found["mtbfa"]
    assert found["average_cost"] == pytest.approx(theory.solve(plant).cost + found["control_loss"])
    assert found["held_out_cost"] == pytest.approx(found["average_cost"], rel=0.05)

    ranked = rank("policy.json")
    assert ranked["mtbfa"] > 10 * found["mtbfa"] and "no promise" in ranked["notes"][0]
    with pytest.warns(GradingWarning, match="no promise"):
        calibrate("policy.json", 1000, detector="countdown,threshold=40")


def test_held_out_errors_that_are_not_normal_lower_the_supported_mtbfa(tmp_path):
    room, probe = Room(), Probe(Room.rule, (0, 1), 0.3, tmp_path / "probe.csv", seed=0)
    rng = np.random.default_rng(1)
    for _ in range(20_000):
        room.run(probe.step, 1)
        room.reading += rng.choice([0, -1.5, 1.5], p=[0.98, 0.01, 0.01])
    (channel,) = logs.fit(tmp_path / "probe.csv", "state:action").channels
    plant = channel.to_mdp(Room.cost, edges=Room.EDGES)
    design = theory.design_countdown(plant, 20, boldness=1)
    supported = theory.trust(plant, design.policy).mtbfa
    assert supported < 0.8 * design.mtbfa < 20_000 / 3


def test_a_log_with_no_probe_is_warned_of_everywhere(cli, tmp_path):
    channel = channel_of(tmp_path / "rule.csv", strength=0)
    with pytest.warns(UserWarning, match="not randomised in 100%.*Probe"):
        channel.to_mdp(Room.cost, edges=Room.EDGES).save("plant.json")
    words = "design", "--countdown", "--set", "mdp=plant.json", "--set", "threshold=30"
    found = cli.json(*words, "--out", "policy.json")
    assert found["mtbfa"] is None and "held_out_cost" not in found
    assert "not randomised" in found["warnings"][0] and "seldom or never" in found["warnings"][1]
    assert Policy.load("policy.json").notes["warnings"] == found["warnings"]


def test_a_design_that_leaves_the_logs_states_is_warned_of(channel):
    plant = channel.to_mdp(lambda reading, action: (reading - 17.5) ** 2, edges=Room.EDGES)
    found = theory.trust(plant, theory.design_countdown(plant, 30).policy)
    assert found.mtbfa is None and "seldom or never" in found.warnings[0]
    assert "17..17.5 under 1" in found.warnings[0]


def test_narrow_edges_are_warned_of(channel):
    with pytest.warns(UserWarning, match="readings are outside the edges"):
        plant = channel.to_mdp(Room.cost, edges=[13, 13.5, 14, 14.5, 15])
    assert "outer bins" in theory.trust(plant, theory.solve(plant).policy).warnings[-1]


def test_without_edges_a_bin_stands_for_the_logs_mean_in_it(channel, tmp_path):
    with pytest.warns(UserWarning, match="coarse|fewer than"):
        plant = channel.to_mdp(lambda reading, action: reading)
    readings, _ = Room().run(Probe(Room.rule, (0, 1), 0.2, seed=0).step, 6000)
    bins = np.searchsorted(channel.state.edges, readings)
    means = np.bincount(bins, readings) / np.bincount(bins)
    np.testing.assert_allclose(plant.cost[:, 0], means, atol=0.01)


@pytest.mark.parametrize(
    ("edges", "message"),
    [
        ([1, 2], "3 or more"),
        ([1, 3, 2], "must rise"),
        ([1, 1, 2], "must rise"),
        ([90, 91, 92], "no reading"),
    ],
)
def test_bad_edges_are_named(channel, edges, message):
    with pytest.raises(ValueError, match=message):
        channel.to_mdp(Room.cost, edges=edges)


def test_an_older_model_still_gives_a_plant_but_no_lines():
    channel = logs.LogModel.load(ROOT / "tests/data/model-format-2.json").channels[0]
    with warnings.catch_warnings(record=True, action="always") as caught:
        assert channel.to_mdp(lambda state, action: 0).n_actions == 2
    assert "fit it again" in str(caught[0].message)
    with pytest.raises(ValueError, match="fit the log again"):
        channel.to_mdp(lambda state, action: 0, edges=[0, 1, 2])


@pytest.mark.parametrize(
    ("delay", "weather", "cause"), [(1, 0, "almost no effect"), (0, 0.6, "slow disturbance")]
)
def test_a_plant_that_no_line_describes_supports_no_mtbfa(delay, weather, cause, tmp_path):
    rng, reading, actions = np.random.default_rng(0), 14.0, [0]
    with Probe(Room.rule, (0, 1), 0.5, tmp_path / "probe.csv", seed=0) as probe:
        for step in range(3000):
            actions.append(probe.step(reading))
            noise = rng.normal(weather * np.sin(step / 100), 0.4)
            reading = 2 + 0.8 * reading + 1.5 * actions[-1 - delay] + noise
    logs.fit(tmp_path / "probe.csv", "state:action").save(tmp_path / "model.json")
    (channel,) = logs.LogModel.load(tmp_path / "model.json").channels
    with pytest.warns(UserWarning, match=cause):
        plant = channel.to_mdp(Room.cost, edges=Room.EDGES)
    plant.save(tmp_path / "plant.json")
    theory.design_best_bets(plant, threshold=10).policy.save(tmp_path / "policy.json")
    found = theory.trust(tmp_path / "plant.json", tmp_path / "policy.json")
    assert found.mtbfa is None and cause in found.warnings[0]


def test_a_truth_with_other_edges_is_refused(channel):
    model, shifted = (channel.to_mdp(Room.cost, edges=Room.EDGES + k) for k in (0, 1))
    with pytest.raises(ValueError, match="fitted with other edges"):
        rank("optimal,beta=0.1", mdp=model, truth=shifted)


def test_the_held_out_cost_is_that_of_the_plant_with_the_held_out_errors(channel):
    plant = channel.to_mdp(Room.cost, edges=Room.EDGES)
    higher = np.minimum(np.arange(plant.n_states) + 1, plant.n_states - 1)
    kernel = plant.kernel @ np.eye(plant.n_states)[higher]  # each error is a bin too high
    plant._fit = dataclasses.replace(plant._fit, held_out_kernel=kernel)
    table = theory.solve(plant).policy.watermarked(0.2).probabilities
    found = theory.trust(plant, Policy(table, detector="countdown,threshold=20"))
    held_out = FiniteMDP(kernel, plant.cost, plant.start)
    assert found.held_out_cost == pytest.approx(theory.average_cost(held_out, table))
    assert found.average_cost == pytest.approx(theory.average_cost(plant, table))
    assert found.held_out_cost > 1.1 * found.average_cost
