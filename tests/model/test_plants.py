"""The tank, the inventory, and plants from files."""

import io
import json
import re
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import scipy
from helpers import ROOT, random_mdp, tank_rows, to_csv

from wm_gym import FiniteMDP, Inventory, Tank, logs, theory
from wm_gym.evaluation import GradingWarning, analyze, simulate


@pytest.mark.parametrize(
    ("plant", "cost", "actions", "objective", "optimum"),
    [
        (Tank(), 0.792469, [1] * 32 + [0] * 34, 0.766150, "global"),
        (Inventory(), -9.109922, [3] * 5 + [2] + [0] * 30, -9.220212, "local"),
    ],
)
def test_the_reference_values(plant, cost, actions, objective, optimum):
    solution, design = theory.solve(plant), theory.design_for_weight(plant, 0.2)
    assert solution.cost == pytest.approx(cost, abs=1e-6)
    assert solution.policy.probabilities.argmax(axis=1).tolist() == actions
    assert theory.objective(plant, design.policy, 0.2) == pytest.approx(objective, abs=1e-6)
    assert design.figures["optimum"] == optimum


def test_the_inventory_by_brute_force():
    plant = Inventory(capacity=7, lot=3, max_lots=2, demand=2.5, holding_cost=0.7)
    for stock, lots in np.ndindex(8, 3):
        shelf, row, cost = min(7, stock + 3 * lots), np.zeros(8), 0.0
        for demand, chance in enumerate(scipy.stats.poisson.pmf(range(60), 2.5)):
            row[left := max(0, shelf - demand)] += chance
            cost += chance * (
                3 * (shelf > stock) + 2 * (shelf - stock) + 0.7 * left - 4 * (shelf - left)
            )
        assert [*plant.kernel[stock, lots], plant.cost[stock, lots]] == pytest.approx([*row, cost])


@pytest.mark.usefixtures("no_delay_bound")
def test_a_plants_keywords_work_wherever_its_name_does(cli):
    env = gym.make("WatermarkTank-v0", target=4, start_level=1)
    assert env.reset(seed=0)[1]["level"] == 1.0 and env.unwrapped.target == 4
    assert (env.unwrapped.detector, env.unwrapped.detection_weight) == ("watermark", 0.2)
    with pytest.raises(ValueError, match="target can't change"):
        env.unwrapped.target = 5
    with pytest.raises(ValueError, match="did you mean 'target'"):
        gym.make("WatermarkTank-v0", targt=4)
    assert gym.make_vec("WatermarkInventory-v0", 2, start_stock=9).reset()[1]["stock"].tolist() == [
        9,
        9,
    ]

    made = cli.json(
        "design", "--weight", 0.2, "--set", "mdp=tank", "--set", "target=0.3", "--out", "p.json"
    )
    assert made["average_cost"] != pytest.approx(0.81089, abs=1e-5)
    assert cli.json("analyze", "p.json")["average_cost"] == pytest.approx(made["average_cost"])
    assert analyze("p.json", mdp="tank", target=0.3)["average_cost"] == pytest.approx(
        made["average_cost"]
    )
    with pytest.warns(GradingWarning, match="made for the plant tank,target=0.3"):
        analyze("p.json", mdp=Tank())


@pytest.mark.parametrize("mdp", ["tank,height=1,target=0.5,start_level=0", "inventory,capacity=8"])
def test_the_worst_attacker_and_a_robust_design_on_the_plants(cli, mdp):
    sizes = ["--set", f"mdp={mdp}", "--mtbfa", 300]
    design = cli.json("design", "--robust", "--loss", 0.1, "--steps", 2, "--out", "p.json", *sizes)
    found = cli.json("exploit", "p.json", "--mtbfa", 300)
    assert found["late_worst_delay"] == pytest.approx(design["late_worst_delay"], rel=0.05)
    keywords = {"detector": "tilted", "threshold": found["threshold"], "attacker": "worst"}
    delay = simulate("p.json", runs=3000, attack_start=300, **keywords).mean_delay
    assert delay.value == pytest.approx(
        found["late_worst_delay"], abs=2 * (delay.high - delay.value)
    )


def test_a_plant_file_is_a_plant_on_the_command_line(cli):
    (mdp := random_mdp(0)).save("plant.json")
    assert FiniteMDP.load("plant.json")._identity() == mdp._identity()
    cli("design", "--weight", 2, "--set", "mdp=plant.json", "--out", "p.json")
    expected = theory.control_loss(mdp, theory.design_for_weight(mdp, 2).policy)
    assert cli.json("analyze", "p.json")["control_loss"] == pytest.approx(expected)
    random_mdp(1).save("plant.json", overwrite=True)
    assert "give that plant as mdp=" in cli("analyze", "p.json", status=2)
    assert "no plant file" in cli("analyze", "optimal", "--set", "mdp=p.json", status=2)


STORED = ROOT / "tests/data/plant-format-1.json"


def test_the_stored_plant_format_opens_whole():
    mdp = gym.make("WatermarkMDP-v0", mdp=STORED).unwrapped.mdp
    assert (mdp.kernel[1, 0].tolist(), mdp.cost[1, 1], mdp.start.tolist()) == (
        [0.1, 0.9],
        3,
        [0, 1],
    )


@pytest.mark.parametrize(
    ("path", "value", "message"),
    [
        (("kernel", 1, 0), [0.5, 0.6], r"kernel row \[1, 0\] sums to 1.1"),
        (
            ("kernel", 1, 1),
            [1],
            r"kernel row \[1, 1\] must be a list of 2, one for each next state",
        ),
        (("kernel", 0, 1, 0), "0,5", r"kernel row \[0, 1\] has '0,5'"),
        (("cost", 1), [1, 2, 3], r"cost row \[1\] must be a list of 2"),
        (("cost", 1, 0), None, r"cost row \[1\] has None"),
        (("start",), 2, "start must be an integer from 0 to 1"),
    ],
)
def test_an_error_in_a_plant_file_names_the_row(tmp_path, path, value, message):
    content = place = json.loads(STORED.read_text())
    for key in path[:-1]:
        place = place[key]
    place[path[-1]] = value
    Path(file := tmp_path / "plant.json").write_text(json.dumps(content))
    with pytest.raises(ValueError, match=f"plant.json: {message}"):
        FiniteMDP.load(file)


def test_pymdptoolboxs_forest(tmp_path):
    P = np.array([[[0.1, 0.9, 0], [0.1, 0, 0.9], [0.1, 0, 0.9]], [[1, 0, 0]] * 3])
    R = np.array([[0, 0], [0, 1], [4, 2]])
    mdp = FiniteMDP.from_mdptoolbox(P, R)
    assert theory.solve(mdp).cost == pytest.approx(-4 * 0.9**2)  # always wait
    by_move = np.repeat(R.T[:, :, None], 3, axis=2)
    np.savez(tmp_path / "forest.npz", P=P, R=R)
    sparse = [[scipy.sparse.csr_matrix(each) for each in array] for array in (P, by_move)]
    for other in (FiniteMDP.from_mdptoolbox(*sparse), FiniteMDP.load(tmp_path / "forest.npz")):
        np.testing.assert_allclose(other.cost, mdp.cost)
        np.testing.assert_array_equal(other.kernel, mdp.kernel)
    with pytest.raises(ValueError, match=r"P must have shape \(actions, states, states\)"):
        FiniteMDP.from_mdptoolbox(P.transpose(1, 0, 2), R)


def test_a_fitted_channel_becomes_the_plant_that_made_its_log():
    true, rng, rows, state = random_mdp(3, 4, 2), np.random.default_rng(0), [["x", "u"]], 0
    for action in rng.integers(2, size=8000).tolist():
        rows.append([10 * state, ["off", "on"][action]])
        state = rng.choice(4, p=true.kernel[state, action])
    (channel,) = logs.fit(io.BytesIO(to_csv(rows)), "x:u").channels
    with pytest.warns(UserWarning, match="no action probabilities"):
        mdp = channel.to_mdp(lambda x, u: x + (u == "on"))
    np.testing.assert_allclose(mdp.kernel, true.kernel, atol=0.06)
    assert mdp.cost.tolist() == [[0, 1], [10, 11], [20, 21], [30, 31]]
    with pytest.raises(ValueError, match=r"the actions \['off', 'on'\], must have shape \(4, 2\)"):
        channel.to_mdp(np.zeros((5, 3)))


def test_moves_that_a_log_never_shows_are_a_warning():
    (channel,) = logs.fit(io.BytesIO(to_csv(tank_rows(2000))), "level:pump").channels
    with pytest.warns(UserWarning) as caught:
        channel.to_mdp(lambda level, pump: pump)
    assert re.search("fewer than 10 moves .* under 0", str(caught[-1].message))


@pytest.mark.usefixtures("quick_grades")
def test_a_suite_leaves_out_the_attackers_that_need_a_queue(cli):
    quick = ["--runs", 5, "--quiet-runs", 3, "--mtbfa", 100, "--horizon", 100, "--out", "out"]
    text = cli(
        "benchmark",
        "optimal,beta=0.3",
        "--suite",
        "v1",
        "--set",
        "mdp=inventory,capacity=6",
        *quick,
    )
    assert "The suite is v1, modified" in text and "are left out" in text
    assert set(json.loads(Path("out/results.json").read_text())["left_out"]) == {
        "bias",
        "shadow",
        "pausing",
    }


@pytest.mark.parametrize("start", [3, [0.1, 0, 0.2, 0.3, 0.4]])
def test_a_saved_plant_keeps_its_start(tmp_path, start):
    mdp = FiniteMDP(random_mdp(0).kernel, random_mdp(0).cost, start)
    mdp.save(tmp_path / "plant.json")
    np.testing.assert_array_equal(FiniteMDP.load(tmp_path / "plant.json").start, mdp.start)


def test_policies_keep_what_they_agree_on_of_their_plant_and_its_detector(cli):
    for target in (2, 4):
        cli(
            "design",
            "--weight",
            0.2,
            "--out",
            f"{target}.json",
            "--set",
            f"mdp=tank,target={target},pump_cost=3",
        )
    quick = ["--runs", 3, "--quiet-runs", 2, "--set", "threshold=2"]
    assert "target=2.0 and target=4.0" in cli("benchmark", "2.json", "4.json", *quick, status=2)
    rows = cli.json("benchmark", "2.json", "4.json", *quick, "--set", "target=2")
    expected = "tank,target=2.0,pump_cost=3.0", "watermark"
    assert {(row["plant"], row["detector"]) for row in rows} == {expected}
