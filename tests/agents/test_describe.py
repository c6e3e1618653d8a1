"""The record of an agent says what was stated and what was inferred."""

import dataclasses
from pathlib import Path

import gymnasium as gym
import pytest
from helpers import PAPER, POWER, ROOT, paper_action
from stable_baselines3 import PPO

from wm_gym.evaluation import Agent, GradingWarning, describe

MODELS = ROOT / "tests/data/release-0.3.0/models"


def stated(record):
    return {name for name, fact in record.facts.items() if fact.stated}


def test_a_name_has_the_defaults_and_a_statement_replaces_them():
    assert stated(describe(PAPER)) == {"policy", "memory"}
    agent = Agent(
        factory=lambda: paper_action,
        wrap=gym.wrappers.FlattenObservation,
        env=POWER,
        rho=5,
        strengths=[0.1, 0.2],
        observe_statistic=True,
        detector="watermark",
    )
    record = describe(agent)
    assert stated(record) == set(record.facts)
    for name, part in {
        "task": "rho=5.0",
        "actions": "[0.1, 0.2]",
        "observations": "statistic of watermark",
        "wrappers": "FlattenObservation",
        "memory": "fresh agent",
    }.items():
        assert part in record.facts[name].value and part in str(record)
    with pytest.raises(dataclasses.FrozenInstanceError):
        record.notes = ()


@pytest.mark.parametrize(
    ("name", "fact", "part"),
    [
        ("a2c", "actions", "[0.1, 0.3]"),
        ("ppo", "task", "tank,height=1"),
        ("sac", "actions", "continuous"),
        ("ppo-network", "task", "n_nodes=3, channels=2"),
        ("normalised", "wrappers", "VecNormalize"),
        ("watermarked", "actions", "beta=0.3"),
    ],
)
def test_a_saved_models_facts_come_from_its_record(name, fact, part):
    found = describe(MODELS / f"{name}.zip").facts[fact]
    assert part in found.value and not found.stated and "saved with the model" in found.source


def test_each_other_source_is_named():
    assert "environment" in describe(PPO("MlpPolicy", gym.make(POWER))).facts["task"].source
    assert "notes" in describe("zoo:robust").facts["task"].source
    assert "defaults" in describe(PAPER).facts["task"].source
    assert "call's" in describe(PAPER, p0=0.3).facts["task"].source


def test_a_report_shows_the_facts(cli):
    Path("<b>.zip").write_bytes((MODELS / "a2c.zip").read_bytes())
    cli("benchmark", "<b>.zip", "--runs", 2, "--quiet-runs", 1, "--mtbfa", 20, "--out", "out")
    page = Path("out/report.html").read_text("utf-8")
    assert "strengths=[0.1, 0.3]" in page and "inferred from the record" in page
    assert ">&lt;b&gt;.zip<" in page


def test_a_task_may_be_stated_in_parts():
    agent = Agent(paper_action, env="WatermarkNetwork-v0", n_nodes=3, fusion="sum")
    with pytest.warns(GradingWarning, match="made for the network"):
        task = describe(agent, overlap=0.1).facts["task"]
    assert "n_nodes=3, channels=5, overlap=0.1, attacked_nodes=1, fusion=sum" in task.value
    with pytest.warns(GradingWarning, match="made for the plant"):
        task = describe(MODELS / "ppo.zip", pump_cost=2).facts["task"]
    assert "height=1" in task.value and "pump_cost=2" in task.value


@pytest.mark.parametrize("agent", [Agent(paper_action, env=POWER), MODELS / "a2c.zip"])
def test_an_agent_of_one_plant_is_not_shown_a_networks_observations(agent):
    with pytest.raises(ValueError, match="tabulate it for one plant"):
        describe(agent, n_nodes=3)
