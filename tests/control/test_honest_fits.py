"""A fit says what the plant did: its actions, its lines, its delays and its clock."""

import enum
import json
import warnings

import numpy as np
import pytest
from helpers import Room

from wm_gym import Controller, FiniteMDP, Probe, logs, theory


class Valve(enum.Enum):
    SHUT = "s"
    OPEN = "o"


class Speed(enum.IntEnum):
    SLOW = 3
    FAST = 7


class Mode(str, enum.Enum):  # noqa: UP042, since its str() is not its value
    REST = "Rest"
    HEAT = "Heat"


class Relays(enum.IntFlag):
    FAN = 1
    COIL = 2


def probed(path, actions=(0, 1), count=1500, seed=0):
    with Probe(lambda x: actions[Room.rule(x)], actions, 0.2, path, seed=seed) as probe:
        Room(seed).run(lambda x: actions.index(probe.step(x)), count)
    return path


def channel_of(path, **options):
    return logs.fit(path, "state:action", **options).channels[0]


def typed(actions):
    return {(type(each), each) for each in actions}


@pytest.mark.parametrize(
    "actions",
    [
        ("OFF", "Full  On"),
        (False, True),
        (0, 1),
        (0.0, 1.0),
        (0, 1 / 3),
        (Relays(0), Relays.FAN | Relays.COIL),
        *map(tuple, (Valve, Speed, Mode)),
    ],
    ids=str,
)
def test_actions_come_back_as_given_through_every_file(actions, tmp_path):
    logs.fit(probed(tmp_path / "probe.csv", actions), "state:action").save(tmp_path / "model.json")
    (channel,) = logs.LogModel.load(tmp_path / "model.json").channels
    costed = []
    plant = channel.to_mdp(
        lambda x, u: costed.append(u) or Room.cost(x, u == actions[1]), Room.EDGES
    )
    assert typed(costed) == typed(actions)
    plant.save(tmp_path / "plant.json")
    policy = theory.solve(plant).policy.watermarked(0.2)
    controller = Controller(policy, tmp_path / "plant.json", log=tmp_path / "run.csv", seed=0)
    assert typed([controller.step(5)]) == typed(actions[1:])
    assert typed([controller.step(99)]) == typed(actions[:1])

    Room().run(lambda x: actions.index(controller.step(x)), 300)
    assert channel_of(tmp_path / "run.csv").survey.action_types == channel.survey.action_types


def test_an_enum_that_the_program_lacks_is_named_and_never_imported(tmp_path):
    log = probed(tmp_path / "probe.csv", tuple(Valve))
    log.write_text(log.read_text().replace(f"{__name__}:Valve", "this:Valve"))
    with pytest.warns(UserWarning, match="'enum this:Valve'.*actions="):
        plant = channel_of(log).to_mdp(lambda x, u: (x - 14) ** 2, Room.EDGES)
    policy = theory.solve(plant).policy.watermarked(0.2)
    assert Controller(policy, plant, actions=Valve).step(5) is Valve.OPEN
    with pytest.warns(UserWarning, match="this:Valve"):
        assert Controller(policy, plant).step(5) == "OPEN"


def test_a_log_of_booleans_with_no_type_column_is_continued(tmp_path):
    probed(tmp_path / "probe.csv", (0, 1), 300)
    log = probed(tmp_path / "probe.csv", (False, True), 300)
    assert logs.fit(log, "state:action").notes["transitions"] == [598]


def test_a_cost_for_another_spelling_is_warned_of(tmp_path):
    channel = channel_of(probed(tmp_path / "probe.csv", ("OFF", "ON")))
    with pytest.warns(UserWarning, match=r"which are \['OFF', 'ON'\]"):
        channel.to_mdp(lambda x, u: u == "on", Room.EDGES)
    plant = channel.to_mdp(lambda x, u: {"OFF": 0, "ON": 3}[u], Room.EDGES)
    assert plant.cost[0].tolist() == [0, 3]


def test_many_levels_stay_levels_and_too_many_are_warned_of(tmp_path):
    levels, rng, reading = [k / 40 for k in range(41)], np.random.default_rng(0), 14.0
    with Probe(lambda x: 0.5, levels, 0.9, tmp_path / "probe.csv", seed=0) as probe:
        for _ in range(2000):
            reading = 2 + 0.8 * reading + 1.5 * probe.step(reading) + rng.normal(0, 0.4)
    plant = channel_of(tmp_path / "probe.csv").to_mdp(lambda x, u: u, Room.EDGES)
    assert plant.cost[0].tolist() == levels
    with pytest.warns(UserWarning, match="at most 200 actions"):
        Probe(lambda x: 0, range(201), log=tmp_path / "many.csv")


def test_levels_that_were_never_tried_are_named(tmp_path):
    with pytest.raises(ValueError, match="never tried, such as .*probe for longer"):
        channel_of(probed(tmp_path / "probe.csv", tuple(range(40)), 100))


def simulated(path, move, seed=0, count=2000, read=lambda step, x: x, rule=Room.rule):
    """The plant from a probe of `move(reading, actions so far, noise)`, and its warnings."""
    rng, reading, actions = np.random.default_rng(seed), 14.0, [0] * 10
    with Probe(rule, (0, 1), 0.2, path, seed=seed) as probe:
        for step in range(count):
            actions.append(probe.step(read(step, reading)))
            reading = move(reading, actions, rng.normal())
    with warnings.catch_warnings(action="ignore"):
        plant = channel_of(path).to_mdp(Room.cost, np.arange(4, 24.1, 0.5))
    return plant, " ".join(plant._fit.warnings)


def room(x, actions, noise):
    return 2 + 0.8 * x + 1.5 * actions[-1] + 0.4 * noise


def effects(plant):
    """For each state, how far the action raises the mean next reading."""
    return (plant.kernel[:, 1] - plant.kernel[:, 0]) @ np.arange(plant.n_states) / 2


@pytest.mark.parametrize("wild", [0.0, 23.0, -40.0])
def test_a_few_wild_readings_do_not_bend_a_line_and_many_are_warned_of(wild, tmp_path):
    clean, _ = simulated(tmp_path / "a.csv", room)
    few, said = simulated(tmp_path / "b.csv", room, read=lambda t, x: x if t % 500 != 9 else wild)
    assert abs(few.kernel - clean.kernel)[16:24].max() < 0.03 and not said
    many, said = simulated(tmp_path / "c.csv", room, read=lambda t, x: x if t % 50 != 9 else wild)
    assert abs(many.kernel - clean.kernel)[16:24].max() < 0.05 and "4% of the log's moves" in said


@pytest.mark.parametrize("seed", range(10))
def test_heating_heats_a_slow_room_far_from_its_log_too(seed, tmp_path):
    noise = np.random.default_rng(100 + seed).normal(0, 0.2, 2000)
    plant, said = simulated(
        tmp_path / "probe.csv",
        lambda x, actions, noise: 0.98 * x + 0.56 * actions[-1] + 0.3 * noise,
        seed,
        read=lambda step, x: x + noise[step],
    )
    assert effects(plant)[4:-4].min() > 0.4 and "coin" not in said


def test_slopes_that_differ_are_kept_unless_they_cross_where_the_log_has_not_been(tmp_path):
    def with_slopes(crossing, change):
        return lambda x, u, noise: 7 + 0.5 * x + u[-1] * change * (crossing - x) + 0.4 * noise

    seen, said = simulated(tmp_path / "a.csv", with_slopes(14, 0.45), rule=lambda x: 0)
    assert effects(seen)[10] > 1 > -1 > effects(seen)[30] and "slopes" not in said
    unseen, said = simulated(tmp_path / "b.csv", with_slopes(20, 0.3))
    assert effects(unseen).min() > 0 and "would change sign at" in said


def test_a_step_test_has_a_line_for_its_one_stretch(tmp_path):
    steps = iter(range(2000))
    readings, actions = Room().run(lambda x: int(50 <= next(steps) < 350), 2000)
    np.savetxt(
        tmp_path / "log.csv",
        np.c_[readings, actions],
        "%.4f",
        ",",
        header="state,action",
        comments="",
    )
    line = channel_of(tmp_path / "log.csv").survey.lines[1]
    assert line.moves == 300 and line.at(17.5) == pytest.approx(17.5, abs=0.1)


@pytest.mark.parametrize(
    ("weights", "finding"),
    [
        ([1.5], None),
        ([1.3, 0.2], None),
        ([0.7, 0.8], "a lag: an action still moves the reading 2 steps after it"),
        ([0, 1.5], "first moves the one 2 steps after it"),
        ([0, 0, 0, 0, 1.5], "first moves the one 5 steps after it"),
    ],
)
def test_the_coin_names_a_lag_and_a_dead_time(weights, finding, tmp_path):
    def move(x, actions, noise):
        return 2 + 0.8 * x + np.dot(weights, actions[: -len(weights) - 1 : -1]) + 0.4 * noise

    _, said = simulated(tmp_path / "probe.csv", move)
    assert finding in said if finding else "coin" not in said


def test_the_coin_shows_a_rule_that_sees_more_than_the_reading(tmp_path):
    rng, sun = np.random.default_rng(1), [0]

    def rule(reading):
        sun[0] = int(rng.random() < 0.5)
        return sun[0]

    _, said = simulated(
        tmp_path / "p.csv", lambda x, u, e: room(x, sun, e) + 0.3 * u[-1], rule=rule
    )
    assert "another effect of the action" in said


def clocked(path, monkeypatch, periods):
    """A probe whose steps take so many minutes, each of which is a move of the room."""
    room, now = Room(), [1.7e9]
    monkeypatch.setattr("time.time", lambda: now[0])
    with Probe(Room.rule, (0, 1), 0.2, path, seed=0) as probe:
        for minutes in periods:
            action = probe.step(room.reading)
            room.run(lambda _, action=action: action, minutes)
            now[0] += 60 * minutes
    return logs.fit(path, "state:action")


def test_a_stall_is_a_break_for_the_fit_and_the_monitor(tmp_path, monkeypatch):
    model = clocked(tmp_path / "probe.csv", monkeypatch, ([1] * 7 + [10] + [1] * 12) * 100)
    assert (model.time, model.notes["transitions"]) == ("unix_time", [1899])
    assert [line.spread for line in model.channels[0].survey.lines] == pytest.approx([0.4] * 2, 0.1)
    assert logs.monitor(tmp_path / "probe.csv", model)["break_count"] == 100
    assert logs.fit(tmp_path / "probe.csv", "state:action", time="step").time == "step"


def test_two_periods_are_warned_of_in_the_plant_too(tmp_path, monkeypatch):
    model = clocked(tmp_path / "probe.csv", monkeypatch, [1] * 1000 + [3] * 1000)
    assert "from 60 to 180 s" in " ".join(model.notes["warnings"])
    with pytest.warns(UserWarning) as said:
        model.channels[0].to_mdp(Room.cost, Room.EDGES)
    assert any("no steady period" in str(each.message) for each in said)


@pytest.mark.parametrize("turn", [1, 20])
def test_no_move_is_read_from_one_writers_row_to_anothers(turn, tmp_path):
    log = tmp_path / "probe.csv"
    loops = [(Room(k), Probe(Room.rule, log=log, seed=k)) for k in (0, 1)]
    for _ in range(400 // turn):
        for room, probe in loops:
            room.run(probe.step, turn)
    if turn == 1:
        with pytest.raises(ValueError, match="two loops wrote"):
            logs.fit(log, "state:action")
    else:
        notes = logs.fit(log, "state:action").notes
        assert notes["transitions"] == [760] and "two loops wrote" in notes["warnings"][0]


def test_a_plant_with_a_bad_list_of_types_is_refused(tmp_path):
    plant = channel_of(probed(tmp_path / "p.csv", (False, True))).to_mdp(Room.cost, Room.EDGES)
    plant.save(path := tmp_path / "plant.json")
    path.write_text(json.dumps(json.loads(path.read_text()) | {"action_types": ["bool"]}))
    with pytest.raises(ValueError, match="a text for each action"):
        FiniteMDP.load(path)
