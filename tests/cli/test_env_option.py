"""`--env ID` is the task of `gym.make(ID)`."""

import gymnasium as gym
import pytest
import release
from helpers import PAPER

from wm_gym import Policy
from wm_gym.evaluation import Agent, GradingWarning, describe, simulate
from wm_gym.ids import make_settings

TASK_IDS = [
    n
    for n in gym.registry
    if n.startswith("Watermark") and "Attack" not in n and "Pendulum" not in n
]
TANK, NETWORK = "WatermarkTank-v0", "WatermarkNetwork-v0"


def test_every_command_with_set_has_env():
    assert all(("--env" in flags) == ("--set" in flags) for flags in release.flags().values())


@pytest.mark.parametrize("env_id", TASK_IDS)
def test_an_id_names_the_task_of_its_environment(env_id):
    expected = gym.make(env_id, threshold=3).unwrapped.settings
    task = make_settings({"env": f"wm_gym:{env_id}", "threshold": 3})
    assert type(task) is type(expected) and task.keywords() == expected.keywords()


@pytest.mark.usefixtures("quick_grades")
def test_the_commands_run_the_task_that_is_named(cli):
    small = ("--set", "resolution=0.5", "--set", "target=4")
    named, spelled = ("--env", TANK, *small), ("--set", "mdp=tank", *small)
    for command in (
        ("analyze", "optimal,beta=0.1"),
        ("exploit", "optimal,beta=0.3", "--cells", 16, "--set", "threshold=2"),
        ("calibrate", "optimal,beta=0.1", "--mtbfa", 50, "--runs", 5),
        ("benchmark", "optimal,beta=0.1", "--mtbfa", 50, "--runs", 5, "--detector", "glr"),
        ("design", "--weight", 0.2, "--out", "tank.json", "--overwrite"),
    ):
        assert cli.json(*command, *named) == cli.json(*command, *spelled)
    cli("design", "--weight", 0.2, "--out", "named.json", *named)
    assert cli.json("analyze", "named.json")["plant"] == "tank,resolution=0.5,target=4.0"


@pytest.mark.usefixtures("quick_grades")
def test_any_recipe_trains_on_the_network(cli):
    cli("train", "--algo", "a2c", "--env", NETWORK, "--set", "n_nodes=2", "--steps", 1)
    assert Policy.load("runs/a2c/policy.json").notes["network"]["n_nodes"] == 2


def test_an_id_comes_before_a_policys_own_task_and_that_is_said():
    with pytest.warns(GradingWarning, match="made for the plant"):
        assert (
            "rho=20" in describe(Agent(PAPER, rho=5), env="WatermarkPower-v0").facts["task"].value
        )
    with pytest.warns(GradingWarning, match="made for the network .* runs on one plant"):
        runs = simulate(Agent(PAPER, n_nodes=3), env="WatermarkPower-v0", runs=1)
    assert not len(runs.right_node)
    assert describe(Agent(lambda level: 0, env=TANK)).facts["task"].value == "tank"
    assert "n_nodes=8" in describe(Agent(PAPER, env=NETWORK)).facts["task"].value


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("analyze", "optimal", "--env", "WatermarkTank"), "did you mean 'WatermarkTank-v0'"),
        (("analyze", "optimal", "--env", "CartPole-v1"), "unknown env"),
        (("analyze", "optimal", "--env", "WatermarkPowerAttack-v0"), "attacker's side"),
        (("analyze", "optimal", "--env", TANK, "--set", "mdp=inventory"), "plant is the tank"),
        (("analyze", "optimal", "--env", TANK, "--set", "n_nodes=3"), "unknown keyword 'n_nodes'"),
        (("design", "--weight", 1, "--env", NETWORK), "design is for one plant"),
        (("reproduce", "--env", NETWORK), "for one plant"),
        (("train", "--algo", "attacker", "--env", TANK), "an attacker trains in"),
    ],
)
def test_a_task_that_does_not_fit_is_refused(cli, arguments, message):
    assert message in cli(*arguments, status=2)
