"""The recipe `ppo-ranked`, its parts, and what `train` ends with."""

import json
import runpy
import sys

import gymnasium as gym
import numpy as np
import pytest
import torch
from helpers import ROOT, random_mdp
from stable_baselines3 import DQN, PPO

from wm_gym import FiniteMDP, Policy
from wm_gym.evaluation import rank
from wm_gym.ids import RANKED, make_settings
from wm_gym.training import (
    RampFeatures,
    RankedPolicy,
    ScaledRewards,
    TeamBuffer,
    WatermarkVecEnv,
    train,
)
from wm_gym.training.recipes import RECIPES
from wm_gym.training.review import STRENGTHS, review_of, simple_baseline

NODE, TANK, INVENTORY, NETWORK, VARIED = RANKED
NODE_V0, TANK_V0 = "WatermarkPowerRanked-v0", "WatermarkTankRanked-v0"
RESULTS = ROOT / "benchmarks/results/training"


def test_it_learns_from_rewards_and_logs_the_three_parts(tmp_path):
    trained = train(tmp_path, "ppo-ranked", steps=1_000_000, n_queue=5)
    curve = trained.policy.notes["curve"]
    parts = np.sum([curve[key] for key in ("control_loss", "delay_cost", "false_alarm_cost")], 0)
    np.testing.assert_allclose(parts, curve["overhead"], atol=3e-5)
    found = rank(tmp_path / "policy.json")
    assert curve["overhead"][-1] == pytest.approx(found["overhead"], abs=1e-5)
    review = review_of(tmp_path / "model.zip", RECIPES["ppo-ranked"].problem({}), 1_000_000)
    assert review["rank"]["overhead"] == pytest.approx(found["overhead"])
    assert found["overhead"] < review["baseline"]["figure"] < curve["overhead"][0]
    assert review["advice"] is None


@pytest.mark.parametrize(
    ("keywords", "detector"),
    [
        ({"env": TANK}, "countdown,threshold=60,boldness=0.2"),
        ({"env": "WatermarkInventory-v0"}, "countdown,threshold=50,boldness=0.4"),
        ({"mdp": random_mdp(0), "threshold": 20}, "countdown,threshold=20,boldness=0.3"),
        ({"strengths": (0, 0.3), "detector": "countdown,boldness=1"}, "boldness=1"),
    ],
)
def test_any_plant_is_posed_as_its_ranked_task(tmp_path, keywords, detector):
    trained = train(tmp_path, "ppo-ranked", steps=1, **keywords)
    settings = trained.policy.notes["settings"]
    assert (settings["reward"], settings["attacker"]) == ("overhead", None)
    plant = {"mdp": keywords["mdp"]} if "mdp" in keywords else {}
    for name in ("model.zip", "policy.json"):
        found = rank(tmp_path / name, **plant)
        assert detector in found["detector"]
        assert found["overhead"] == pytest.approx(trained.grades["overhead"])


def test_dear_costs_scale_the_rewards_down_and_the_tuned_plants_keep_their_scale():
    def scale(**keywords):
        return RECIPES["ppo-ranked"].problem(keywords).recipe.reward_scale

    assert {scale(env=each) for each in (NODE, TANK, INVENTORY, VARIED)} == {0.05}
    mdp = random_mdp(0)
    dear, dearer = (scale(mdp=FiniteMDP(mdp.kernel, factor * mdp.cost)) for factor in (100, 1000))
    assert dear == pytest.approx(10 * dearer) and dear < 0.01


def test_it_resumes_after_an_interrupt(tmp_path):
    def interrupt(share):
        if share > 0.5:
            raise KeyboardInterrupt

    options = {"steps": 60_000, "n_queue": 2, "threshold": 10}
    with pytest.raises(KeyboardInterrupt):
        train(tmp_path, "ppo-ranked", progress=interrupt, **options)
    shares = []
    trained = train(tmp_path, "ppo-ranked", progress=shares.append, **options)
    assert shares[0] > 0.5 and trained.policy.notes["curve"]["steps"][0] == 0


def test_a_network_trains_in_teams(tmp_path, monkeypatch):
    monkeypatch.setattr("wm_gym.evaluation.running.overhead._usual_size", lambda *_: (4, 100))
    layout = {"n_nodes": 4, "channels": 3, "n_queue": 3, "threshold": 8}
    trained = train(tmp_path, "ppo-ranked", steps=1, env=NETWORK, **layout)
    assert trained.model.rollout_buffer.team_size == 4 and "total" in trained.grades
    assert trained.model.rollout_buffer.centred
    assert trained.model.batch_size == RECIPES["ppo-ranked"].on_network.arguments["batch_size"]
    assert trained.policy.notes["settings"]["reward"] == "quiet-overhead"


def test_a_teams_advantage_is_that_of_its_mean_value():
    rng = np.random.default_rng(0)
    space = gym.spaces.Discrete(2)
    buffer = TeamBuffer(5, space, space, gamma=0.9, gae_lambda=0.6, n_envs=6, team_size=3)
    rewards, values = rng.normal(size=(5, 2)), rng.normal(size=(6, 6)).astype(np.float32)
    buffer.rewards[:], buffer.values[:] = rewards.repeat(3, axis=1), values[:5]
    buffer.compute_returns_and_advantage(torch.tensor(values[5]), np.zeros(6, bool))

    team_values = values.reshape(6, 2, 3).mean(axis=2)
    errors = rewards + 0.9 * team_values[1:] - team_values[:-1]
    expected = np.array([0.54 ** np.arange(5 - t) @ errors[t:] for t in range(5)]).repeat(3, axis=1)
    np.testing.assert_allclose(buffer.advantages, expected, atol=1e-5)
    np.testing.assert_allclose(buffer.returns, expected + values[:5], atol=1e-5)
    with pytest.raises(ValueError, match="no whole number of teams"):
        TeamBuffer(5, space, space, n_envs=7, team_size=3)


def test_centred_advantages_keep_their_differences_and_ignore_a_constant_reward():
    rewards = np.random.default_rng(0).normal(size=(1, 6))

    def filled(offset, **options):
        space = gym.spaces.Discrete(2)
        buffer = TeamBuffer(1, space, space, n_envs=6, team_size=1, **options)
        buffer.rewards[:] = rewards + offset
        buffer.compute_returns_and_advantage(torch.zeros(6), np.zeros(6, bool))
        return buffer

    centred = filled(3.0, centred=True)
    np.testing.assert_allclose(centred.advantages, rewards - rewards.mean(), atol=1e-5)
    np.testing.assert_allclose(centred.returns, centred.advantages, atol=1e-5)
    np.testing.assert_allclose(filled(3.0).advantages, rewards + 3, atol=1e-5)


def test_ramps_count_each_number_and_tell_every_balance_apart():
    features = RampFeatures(gym.make(NODE_V0).observation_space)
    seen = torch.tensor([[1, 7 / 20, 1 - balance / 160] for balance in range(1, 161)])
    inputs = features(seen)
    np.testing.assert_allclose(inputs[0, :21], [1] * 8 + [0] * 13, atol=1e-5)
    assert (inputs.sum(axis=1).diff() < 0).all()
    with pytest.raises(ValueError, match="scale_observation=True"):
        RampFeatures(gym.make("WatermarkPower-v0", observe_statistic=True).observation_space)


def test_a_strength_has_one_logit_for_all_the_plants_actions():
    env = gym.make(INVENTORY)
    policy = PPO(RankedPolicy, env, seed=0).policy
    torch.nn.init.normal_(policy.action_net.weight)
    logits = policy.get_distribution(torch.rand(1, 43)).distribution.logits.detach().numpy()[0]
    mixes = env.unwrapped.interface.choices[:, 0]
    table = np.zeros((4, 4))
    strengths = np.unique(mixes.max(axis=1).round(6), return_inverse=True)[1]
    table[strengths, mixes.argmax(axis=1)] = logits
    np.testing.assert_allclose(table - table[:1] - table[:, :1] + table[0, 0], 0, atol=1e-5)
    assert np.ptp(table[0]) > 0.01 and np.ptp(table[:, 0]) > 0.01
    with pytest.raises(ValueError, match="needs the discrete actions"):
        PPO(RankedPolicy, gym.make(NODE, continuous=True))


def test_the_barrier_and_the_prior_are_the_terms_that_they_are_said_to_be():
    env = gym.make(NODE, strengths=(0.4, 0, 0.1))
    seen, actions = torch.rand(5, 29), torch.arange(5)
    prior = torch.tensor([-4.0, -4, 0, 0, -2, -2]).log_softmax(0)

    def gradient(log_barrier, stated):
        options = {"log_barrier": log_barrier, "weak_prior": 2}
        policy = PPO(RankedPolicy, env, seed=0, policy_kwargs=options).policy
        _, log_chances, entropy = policy.evaluate_actions(seen, actions)
        logits = policy.action_dist.distribution.logits
        np.testing.assert_allclose(logits.detach()[0], prior, atol=0.05)
        divergence = (logits.exp() * (logits - prior)).sum(1)
        np.testing.assert_allclose((entropy + divergence).detach(), -prior.max(), atol=1e-5)
        (log_chances.mean() - stated * logits.mean()).backward()
        return policy.action_net.weight.grad

    np.testing.assert_allclose(gradient(0.5, 0), gradient(0, 0.5), atol=1e-6)
    assert abs(gradient(0.5, 0) - gradient(0, 0)).max() > 0.01


def test_training_is_held_to_the_optimum_of_its_own_strengths(cli, tmp_path):
    task = ["--env=WatermarkTankRanked-v0", "--set=threshold=20", "--set=strengths=[0,0.01]"]
    found = cli.json("train", "--algo", "ppo-ranked", "--steps", "1", *task)
    designed = cli.json("design", "--countdown", *task)
    assert found["rank"]["optimum"] == found["optimum"] == pytest.approx(designed["overhead"])
    assert found["rank"]["optimum_strengths"] == [0, 0.01]
    assert "No agent with these strengths" in found["advice"]
    (log,) = tmp_path.glob("runs/*/logs/*/progress.csv")
    assert "time/total_timesteps" in log.read_text()


def test_scaled_rewards_are_not_clipped():
    plain, scaled = (WatermarkVecEnv(NODE_V0, 2, seed=0, threshold=1) for _ in range(2))
    scaled = ScaledRewards(scaled, 0.5)
    plain.reset(), scaled.reset()
    rewards = [env.step(np.array([0, 1]))[1] for env in (plain, scaled)]
    assert (rewards[0] < -1000).all() and (rewards[1] == rewards[0] / 2).all()


def test_the_simple_baseline_is_the_best_constant_watermark():
    found = simple_baseline(make_settings({"env": "WatermarkTank-v0", "threshold": 8}))
    figures = [rank(f"optimal,beta={beta}", env=TANK)["overhead"] for beta in STRENGTHS]
    assert found["figure"] == pytest.approx(min(figures))
    assert rank(found["policy"], env=TANK)["overhead"] == pytest.approx(found["figure"])


@pytest.mark.usefixtures("quick_grades")
@pytest.mark.parametrize(
    ("algo", "advice"), [("ppo-ranked", "tuned for 10,000,000 steps"), ("a2c", "--algo ppo-ranked")]
)
def test_train_ends_with_the_rank_and_says_what_to_change(cli, algo, advice):
    text = " ".join(cli("train", "--algo", algo, "--steps", 1, "--set", "n_queue=3").split())
    overhead = rank(f"runs/{algo}/policy.json")["overhead"]
    assert f"The rank of the agent: overhead {overhead:.4f}" in text
    assert "worse than the task's simple baseline, optimal,beta=" in text and advice in text


def test_the_plain_ppo_learns_and_bootstraps_at_the_horizon(monkeypatch):
    make_vec = gym.make_vec
    monkeypatch.setattr(gym, "make_vec", lambda *a, **k: make_vec(*a, max_episode_steps=300, **k))
    monkeypatch.setattr(sys, "argv", ["script", "700000"])
    names = runpy.run_path(str(ROOT / "agents/plain_ppo.py"))
    # A random policy has 4 or more, and control with no watermark 6.
    assert names["found"]["exact"] and names["found"]["overhead"] < 3


@pytest.mark.parametrize("suffix", ["", "-tank", "-inventory"])
def test_the_shipped_agents_are_the_median_seeds(suffix):
    sweep = json.loads((RESULTS / f"ppo-ranked{suffix}.json").read_text())
    notes = Policy.load(ROOT / f"agents/trained/ppo-ranked{suffix}.json").notes
    figures = sorted(agent["overhead"] for agent in sweep["agents"])
    assert [agent["seed"] for agent in sweep["agents"]] == list(range(5))
    assert notes["steps"] == sweep["steps"] == RECIPES["ppo-ranked"].steps
    found = rank(f"zoo:ppo-ranked{suffix}")
    assert found["overhead"] == pytest.approx(figures[2], abs=1e-9)
    assert found["overhead"] <= (1.03 if suffix else 1.05) * found["optimum"]
    cells = " | ".join(f"{figure / found['optimum'] - 1:.1%}" for figure in figures[::2])
    assert cells in (RESULTS.parent / "recipes.md").read_text()


def test_the_shipped_network_agent_is_the_median_seed():
    sweep = json.loads((RESULTS / "ppo-ranked-network.json").read_text())
    agents = sorted(sweep["agents"], key=lambda agent: agent["total"])
    assert (
        Policy.load(ROOT / "agents/trained/ppo-ranked-network.json").notes["seed"]
        == agents[2]["seed"]
    )
    assert agents[2]["total"] <= -11.17 and agents[4]["total"] <= -11.15
    low, high = rank("zoo:ppo-ranked-network", runs=32, horizon=10_000, seed=1)["total_interval"]
    assert agents[2]["total"] == pytest.approx((low + high) / 2, abs=high - low)
    assert (ROOT / "agents/trained/ppo-ranked-network.json").stat().st_size < 300_000
    cells = "{0:.3f} to {4:.3f}".format(*(agent["total"] for agent in agents))
    assert cells in (RESULTS.parent / "recipes.md").read_text()


@pytest.mark.parametrize("name", ["ppo", "a2c", "dqn", "recurrent-ppo"])
def test_a_baseline_takes_its_budget(name):
    script = runpy.run_path(str(ROOT / "benchmarks/baselines.py"))
    script["COPIES"][1024] = 8
    assert script["ALGORITHMS"][name].train(TANK_V0, 1024, 0).num_timesteps == 1024


def test_counting_and_designing_gives_its_stored_figure():
    train_one = runpy.run_path(str(ROOT / "benchmarks/baselines.py"))["train_one"]
    name = "count-and-design:tank"
    stored = json.loads((RESULTS / "baselines.json").read_text())["baselines"][name][0]
    found = train_one(name, stored["steps"], stored["seed"])
    assert found["overhead"] == pytest.approx(stored["overhead"], rel=1e-4)


@pytest.mark.parametrize(
    ("keywords", "observations", "shaping"),
    [
        ({}, 29, True),
        ({"env": NODE_V0}, 3, True),
        ({"env": NODE, "shaping": False}, 29, False),
        ({"thermometer_observation": False}, 3, True),
    ],
)
def test_it_trains_with_shaping_and_keeps_a_v0s_observation(
    tmp_path, keywords, observations, shaping
):
    trained = train(tmp_path, "ppo-ranked", steps=1, threshold=10, **keywords)
    assert trained.model.observation_space.shape == (observations,)
    assert trained.policy.notes["settings"]["shaping"] == shaping
    assert isinstance(trained.model.policy.features_extractor, RampFeatures) == (observations == 3)


def test_dqn_at_its_defaults_learns_the_node_only_with_shaping():
    def control_loss(shaping):
        env = gym.make("WatermarkPower-v0", shaping=shaping)
        return rank(DQN("MlpPolicy", env, seed=0).learn(10_000))["control_loss"]

    assert control_loss(shaping=True) < 0.5 < control_loss(shaping=False)


def test_the_docs_have_the_stored_figures_of_sb3s_defaults():
    script = runpy.run_path(str(ROOT / "benchmarks/default_settings.py"))
    rows = json.loads(script["RESULTS"].read_text())["rows"]
    page = "".join(path.read_text() for path in RESULTS.parent.glob("sb3-*.md"))
    assert set(rows) == set(script["ROWS"]) and all(x in page for x in script["table_lines"](rows))
    for task, reference in {"node": 0.296, "tank": 0.059, "inventory": 0.061}.items():
        row = f"ranked-{task}/greedy"
        assert script["run_one"](row, 0) == pytest.approx(rows[row][0])
        assert rows[row][0]["overhead"] == pytest.approx(reference, abs=5e-4)


def test_the_docs_have_the_stored_baselines():
    table_line = runpy.run_path(str(ROOT / "benchmarks/baselines.py"))["table_line"]
    baselines = json.loads((RESULTS / "baselines.json").read_text())["baselines"]
    page = (RESULTS.parent / "baselines.md").read_text()
    assert len(baselines) == 15 and all(table_line(*each) in page for each in baselines.items())
    for seeds in baselines.values():
        assert [each["seed"] for each in seeds] == list(range(5)) * 3
        assert max(each["seconds"] for each in seeds) < 600
