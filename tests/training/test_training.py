import collections
import dataclasses
import functools
import json
import math
import runpy
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from helpers import PAPER, POWER, ROOT, rollout
from stable_baselines3 import PPO
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from wm_gym import Policy, theory
from wm_gym.attacks import TrainedAttacker
from wm_gym.evaluation import benchmark, exploit, simulate, tabulate
from wm_gym.training import WatermarkCallback, load_model, train
from wm_gym.training.recipes import RECIPES

pytestmark = pytest.mark.usefixtures("quick_grades")

TRAINED = ROOT / "agents" / "trained"


def test_ppo_learns(tmp_path, node):
    trained = train(tmp_path, steps=300_000)
    curve = trained.policy.notes["curve"]
    assert trained.grades["objective"] == theory.objective(
        node, Policy.load(tmp_path / "policy.json")
    )
    assert trained.grades["objective"] < -12.9 and curve["gap"][0] > 1
    assert curve["gap"][-1] == pytest.approx(trained.grades["objective"] + 13.30976, abs=1e-4)
    events = EventAccumulator(str(tmp_path / "logs" / "from-0")).Reload()
    for name in ("control_loss", "evidence_rate", "gap", "alarms", "delay"):
        logged = [event.value for event in events.Scalars(f"watermark/{name}")]
        assert logged == pytest.approx(curve[name], rel=1e-5, abs=1e-4)


@pytest.mark.parametrize("algo", ["a2c", "dqn", "sac", "ppo-adaptive"])
def test_a_saved_model_and_its_policy_file_act_alike(tmp_path, algo):
    train(tmp_path, algo, steps=22_000)
    model, policy = load_model(tmp_path / "model.zip"), Policy.load(tmp_path / "policy.json")
    assert type(model) is RECIPES[algo].algorithm
    keywords = RECIPES[algo].keywords | {"attack_start": 0, "on_alarm": "continue"}

    def from_file(seen):
        return policy.act(int(seen[0] * 21 + seen[1]), float(seen[2]) if len(seen) > 2 else 0.0)

    acts = (from_file, lambda seen: model.predict(seen, deterministic=True)[0])
    first, second = (rollout(gym.make(POWER, **keywords), 300, act=act) for act in acts)
    np.testing.assert_array_equal(first[0], second[0])
    np.testing.assert_allclose(first[1], second[1], atol=1e-4)


@pytest.mark.parametrize(("algo", "steps"), [("ppo", 100_000), ("dqn", 24_000)])
def test_training_resumes_after_an_interrupt(tmp_path, algo, steps):
    def interrupt(share):
        if share > 0.5:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        train(tmp_path, algo, steps=steps, progress=interrupt)
    with pytest.raises(FileExistsError, match="belongs to another run"):
        train(tmp_path, algo, steps=steps, seed=1)
    shares = []
    trained = train(tmp_path, algo, steps=steps, progress=shares.append)
    assert shares[0] > 0.5 and trained.policy.notes["curve"]["steps"][0] == 0
    assert steps <= trained.model.num_timesteps < 1.2 * steps
    assert algo != "dqn" or trained.model.replay_buffer.size() * 64 >= steps
    assert not (tmp_path / "checkpoint.zip").exists()


def test_dqn_trains_past_an_episodes_end_on_a_discrete_observation(tmp_path, monkeypatch):
    monkeypatch.setitem(RECIPES, "dqn", dataclasses.replace(RECIPES["dqn"], n_envs=1))
    monkeypatch.setattr("wm_gym.training.trainer._LOOKS", 1)
    trained = train(tmp_path, "dqn", steps=2001, env="WatermarkTank-v0")
    assert trained.model.replay_buffer.dones.any()


def test_the_callback_works_on_a_users_own_model(node):
    callback = WatermarkCallback(every=64)
    model = PPO("MlpPolicy", gym.make(POWER), n_steps=64, seed=0).learn(128, callback)
    assert callback.curve["steps"] == [0, 64, 128]
    assert callback.curve["control_loss"][-1] == pytest.approx(
        theory.control_loss(node, tabulate(model)), abs=1e-5
    )


def test_the_belief_reward():
    keywords = RECIPES["ppo-adaptive"].keywords | {"attack_start": 0, "on_alarm": "continue"}
    seen, rewards, info = rollout(gym.make(POWER, **keywords), 400, act=lambda _: 5)
    odds = 3 / 37 * np.exp(seen[:-1, 2])
    weight, par = 40 * odds / (1 + odds), -math.log(0.8) / 2
    expected = -13.123333 - info["cost"] + weight * info["evidence"] - (weight - 3) * par
    assert weight.max() > 39
    np.testing.assert_allclose(rewards, expected, atol=1e-4)


def test_a_trained_attacker_plugs_in(cli):
    cli("train", "--algo", "attacker", "--steps", 1, "--set", "observe_state=true", "--out", "a")
    assert TrainedAttacker.load("a/attacker.json").moves.shape == (42, 42, 4)
    (row,) = cli.json("benchmark", PAPER, "--attacker", "a/attacker.json", "--quiet-runs", 1)
    assert row["missed"] == 0


NO_RECIPE = ("train_varied", "train_observation_attacker")  # which have tests of their own


@pytest.mark.parametrize(
    "script",
    [path for path in sorted(ROOT.glob("agents/train_*.py")) if path.stem not in NO_RECIPE],
    ids=lambda path: path.stem,
)
def test_each_script_runs_with_its_recipes_settings(script, monkeypatch):
    monkeypatch.setattr(sys, "argv", [str(script), "1"])
    monkeypatch.setattr("wm_gym.evaluation.exploit", functools.partial(exploit, mtbfa=100))
    monkeypatch.setattr("wm_gym.evaluation.rank", lambda model, **_: collections.defaultdict(int))
    model = runpy.run_path(str(script))["model"]
    name = script.stem.removeprefix("train_")
    recipes = {**RECIPES, "pendulum": RECIPES["ppo-ranked"].on_pendulum}
    recipes["ranked_network"] = RECIPES["ppo-ranked"].on_network
    recipe = recipes.get(name) or recipes[f"ppo-{name}"]
    assert (type(model), model.n_envs) == (recipe.algorithm, recipe.n_envs)
    assert (
        model.lr_schedule(1.0) == recipe.learning_rate and f"{recipe.steps:_}" in script.read_text()
    )
    assert getattr(model.get_env(), "scale", 1.0) == (recipe.reward_scale or 1.0)
    for key, value in recipe.arguments.items():
        if key == "policy_kwargs":
            assert value.items() <= model.policy_kwargs.items()
        elif key not in ("train_freq", "use_rms_prop"):
            assert getattr(model, key) == value


@pytest.mark.parametrize(
    ("name", "most"), [("ppo", -13.27), *((n, -13.1233) for n in ("a2c", "dqn", "sac"))]
)
def test_the_shipped_agents_are_the_median_seeds_and_meet_their_targets(node, name, most):
    objective = theory.objective(node, Policy.load(TRAINED / f"{name}.json"))
    sweep = json.loads(Path(ROOT, "benchmarks/results/training", f"{name}.json").read_text())
    seeds = [agent["objective"] for agent in sweep["agents"]]
    assert len(seeds) == 5 and objective == pytest.approx(np.median(seeds)) and objective <= most


def test_the_shipped_adaptive_agent_meets_its_targets():
    (row,) = benchmark(
        TRAINED / "ppo-adaptive.json", "spoof", "watermark", mtbfa=140_000, quiet_runs=200
    )
    assert row["control_loss_interval"][1] <= 0.15 and row["mean_delay_interval"][1] <= 110


@pytest.mark.parametrize("name", ["blind", "informed"])
def test_the_shipped_attackers_do_more_harm_than_spoof(name):
    options = {"detector": "watermark", "threshold": 8, "runs": 200, "horizon": 2000}
    defender = ROOT / "agents/designed/reactive.json"
    trained = simulate(defender, attacker=TRAINED / f"attacker-{name}.json", **options)
    assert trained.harm.mean() > 10 * simulate(defender, **options).harm.mean()
