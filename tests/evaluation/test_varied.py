"""Plants that vary: a list as `truth`, and `test_truth`."""

import functools
import pickle
import runpy
import sys

import gymnasium as gym
import numpy as np
import pytest
import scipy
from helpers import PAPER, ROOT, agrees, random_mdp, rollout
from stable_baselines3 import PPO

from wm_gym import FiniteMDP, SensingNode
from wm_gym._defaults import STRENGTHS
from wm_gym.cli import common
from wm_gym.engine.lanes import plant_of, with_plants_in_turn
from wm_gym.evaluation import Agent, analyze, benchmark, film, rank, simulate, standings, tabulate
from wm_gym.evaluation.running import intervals
from wm_gym.evaluation.running.intervals import estimate
from wm_gym.ids import VARIED
from wm_gym.theory.bets import Betting
from wm_gym.theory.countdown import DEFAULT_PRICES
from wm_gym.theory.countdown_design import _best_plan, _design
from wm_gym.training import WatermarkCallback, WatermarkVecEnv, train

NODE = "WatermarkPowerRanked-v0"
SMALL = {"n_queue": 3, "threshold": 12}
THREE = [{"p0": 0.05}, {"p1": 0.55, "rho": 5}, {"r_trans": 0.4, "p_scene": 0.1}]
OTHERS = [{"p0": 0.4}, {"p1": 0.95}]


def mean_rank(policy, plants, key="overhead", **task):
    return np.mean([rank(policy, truth=each, **task)[key] for each in plants])


def test_the_reference_rows(node):
    worse = SensingNode(p0=0.23, p1=0.77, r_trans=0.72)
    plan = _best_plan(node, Betting(160), STRENGTHS, worse, DEFAULT_PRICES)
    hedged = _design(node, plan, node.cost).policy
    rows = {hedged: 0.277897, "zoo:countdown": 0.298719, "threshold:3,beta=0.2": 1.275753}
    for policy, overhead in rows.items():
        found = rank(policy, env=VARIED)
        assert found["exact"] and found["overhead"] == pytest.approx(overhead, abs=1e-5)
        assert found["optimum"] == pytest.approx(0.165110, abs=1e-5)


def test_no_graded_plant_is_trained_on():
    env = gym.make(VARIED).unwrapped
    trained, graded = ({repr(plant) for plant in each} for each in (env.truth, env.test_truth))
    assert (len(trained), len(graded), len(trained & graded)) == (64, 27, 0)
    assert repr(SensingNode(p0=0.29, p1=0.71, r_trans=0.6)) in trained


def unlike_plants():
    """Their starts differ, and so do the numbers of their successors."""
    plants = [random_mdp(seed, n=6, sparse=seed != 2) for seed in range(1, 4)]
    return [FiniteMDP(each.kernel, each.cost, k) for k, each in enumerate(plants)]


@pytest.mark.parametrize(
    ("model", "plants"), [(SensingNode(3), THREE), (random_mdp(0, n=6), unlike_plants())]
)
def test_an_episode_is_that_of_its_plant_alone(model, plants):
    task = {"mdp": model, "detector": "countdown,threshold=12", "reward": "overhead"}
    task |= {"attacker": "replay", "attack_start": 60}
    env = gym.make("WatermarkMDP-v0", truth=plants, **task)
    met = set()
    for seed in range(12):
        seen, rewards, infos = rollout(env, 100, seed, lambda _: 5)
        (drawn,) = set(infos.pop("true_plant"))
        met.add(drawn)
        alone = gym.make("WatermarkMDP-v0", truth=plants[drawn], **task)
        np.testing.assert_equal((seen, rewards, infos), rollout(alone, 100, seed, lambda _: 5))
    assert met == {0, 1, 2}


@pytest.mark.parametrize("threads", [1, 2])
def test_the_vector_twin_draws_evenly_and_anew_for_each_episode(threads):
    task = {"truth": THREE, "max_episode_steps": 3, **SMALL}
    envs = gym.make_vec(NODE, 600, threads=threads, autoreset_mode="SameStep", **task)
    first = envs.reset(seed=0)[1]["true_plant"]
    envs = pickle.loads(pickle.dumps(envs))
    steps = [envs.step(np.full(600, 5)) for _ in range(3)]
    np.testing.assert_array_equal(steps[-1][4]["final_info"]["true_plant"], first)
    pairs = np.bincount(3 * first + steps[-1][4]["true_plant"], minlength=9)
    assert scipy.stats.chisquare(pairs).pvalue > 1e-3
    for copy in range(5):
        _, rewards, _ = rollout(gym.make(NODE, **task), 3, copy, lambda _: 5)
        np.testing.assert_array_equal(rewards, [step[1][copy] for step in steps])


def test_a_rank_is_the_mean_over_the_list_exactly_and_in_simulation():
    task = {"env": NODE, **SMALL}
    exact = rank(PAPER, truth=THREE, **task)
    for key in ("overhead", "optimum", "delay"):
        assert exact[key] == pytest.approx(mean_rank(PAPER, THREE, key, **task))
    assert exact["place"] is None

    agent = Agent(factory=lambda: lambda seen: 3)
    found = rank(agent, truth=THREE, runs=20, horizon=2000, **task)
    assert found["runs"] == 21 and not found["exact"]
    for key in ("overhead", "control_loss", "mtbfa"):
        assert agrees(estimate(found, key), exact[key])
    each = [rank(PAPER, truth=plant, **task)["control_loss"] for plant in THREE]
    assert np.ptp(found["control_loss_interval"]) < np.std(each) / 5  # their spread is no noise


@pytest.mark.parametrize("n_plants", [1, 3, 27, 4096])
def test_runs_take_the_plants_in_turn(n_plants):
    keys = np.random.default_rng(0).bit_generator.random_raw(9000)
    keys[:4] = [0, 2**32, 2**64 - 1, 2**64 - 1]
    in_turn = with_plants_in_turn(keys, n_plants)
    np.testing.assert_array_equal(plant_of(in_turn, n_plants), np.arange(9000) % n_plants)
    assert n_plants > 1 or (in_turn == keys).all()


def test_a_stratified_interval_covers_as_often_as_it_says():
    rng = np.random.default_rng(0)
    found = [intervals.stratified_mean(rng.normal([-9, 0, 9] * 2), 3) for _ in range(3000)]
    assert np.mean([low < 0 < high for _, low, high in found]) == pytest.approx(0.95, abs=0.015)


def test_simulate_runs_each_episode_on_its_plant():
    task = {"env": NODE, "attacker": None, "runs": 30, "horizon": 50, **SMALL}
    env = gym.make(NODE, truth=THREE, **SMALL)
    drawn = [env.reset(seed=None if k else 0)[1]["true_plant"] for k in range(30)]
    alone = np.array([simulate(PAPER, truth=plant, **task).harm for plant in THREE])
    np.testing.assert_allclose(simulate(PAPER, truth=THREE, **task).harm, alone[drawn, range(30)])


def test_a_rank_is_on_the_test_plants_unless_the_call_names_a_truth():
    task = {"env": NODE, **SMALL}
    agent = Agent(PAPER, truth=THREE, test_truth=OTHERS, **task)
    on_others, on_three = (mean_rank(PAPER, each, **task) for each in (OTHERS, THREE))
    found = rank(PAPER, truth=THREE, test_truth=OTHERS, **task)
    assert found["overhead"] == pytest.approx(on_others)
    assert rank(agent, threshold=12)["overhead"] == pytest.approx(on_others)
    assert rank(agent, threshold=12, test_truth=None)["overhead"] == pytest.approx(on_three)
    assert rank(PAPER, env=VARIED, truth=THREE, **SMALL)["overhead"] == pytest.approx(on_three)
    assert rank(agent, threshold=12, truth=None)["overhead"] == rank(PAPER, **task)["overhead"]


def test_training_looks_at_its_own_plants_and_its_files_keep_the_test_plants(tmp_path):
    lists = {"truth": THREE, "test_truth": OTHERS}
    trained = train(tmp_path, "ppo-ranked", steps=1, **lists, **SMALL)
    on_others = mean_rank(trained.policy, OTHERS)
    for agent in (trained.model, tmp_path / "model.zip", tmp_path / "policy.json"):
        assert rank(agent)["overhead"] == pytest.approx(on_others)
    assert trained.grades["overhead"] == pytest.approx(on_others)
    looked = trained.policy.notes["curve"]["overhead"][-1]
    assert looked == pytest.approx(mean_rank(trained.policy, THREE), abs=1e-5) != on_others


@pytest.mark.usefixtures("quick_grades")
def test_a_list_works_with_no_countdown_too(tmp_path):
    env = WatermarkVecEnv(n_envs=8, truth=THREE, n_queue=3, detector="watermark")
    watcher = WatermarkCallback()
    model = PPO("MlpPolicy", env, n_steps=8, seed=0).learn(64, watcher)
    assert np.isfinite(watcher.curve["control_loss"]).all()
    assert len(tabulate(model).notes["task_keywords"]["truth"]) == 3
    assert "objective" in train(tmp_path, "a2c", steps=1, truth=THREE, n_queue=3).grades


def test_an_attack_on_the_id_is_filmed(tmp_path):
    assert film("optimal", tmp_path / "a.gif", env=VARIED, threshold=6, attack_start=0) == 6


def test_a_file_that_cannot_hold_its_plants_asks_for_them(tmp_path):
    model, plants = random_mdp(0, n=6), unlike_plants()
    tabulate(lambda seen: 4, mdp=model, truth=plants).save(tmp_path / "policy.json")
    task = {"detector": "countdown,threshold=9"}
    with pytest.raises(ValueError, match="give them as truth="):
        rank(Agent(tmp_path / "policy.json", mdp=model), **task)
    assert rank(tmp_path / "policy.json", mdp=model, truth=plants, **task)["exact"]


def test_wrappers_are_said_to_see_too_much():
    def wrap(env):
        return gym.wrappers.FrameStackObservation(env, 2)

    found = rank(lambda seen: 5, wrap=wrap, env=NODE, truth=OTHERS, horizon=2, runs=2, **SMALL)
    assert any("give the plant away" in note for note in found["notes"])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gym.make(NODE, truth=[]), "number of plants in truth"),
        (lambda: gym.make(NODE, truth=[{}, {"n_queue": 2}]), r"truth\[1\]: truth must have"),
        (lambda: gym.make(NODE, truth=[None]), r"truth\[0\]: .*a dict"),
        (lambda: gym.make(NODE, truth=[{"p0": 2}]), r"truth\[0\]: p0 must"),
        (lambda: gym.make(NODE, test_truth=[{"p2": 0}]), r"test_truth\[0\].*p2"),
        (lambda: gym.make("WatermarkNetwork-v0", truth=THREE), "a network takes one plant"),
        (lambda: analyze(PAPER, truth=THREE), "takes no truth"),
        (lambda: benchmark(PAPER, truth=THREE, mtbfa=100, runs=2), "needs one true plant"),
        (lambda: rank(PAPER, truth=THREE, detector="watermark"), "needs one true plant"),
    ],
)
def test_what_cannot_take_the_list_says_so(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.fixture(scope="module")
def script():
    return runpy.run_path(str(ROOT / "agents/train_varied.py"))


@pytest.mark.parametrize("memory", ["estimates", "means"])
def test_the_script_trains_and_ranks(memory, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["script", "1", memory])
    monkeypatch.setattr("wm_gym.evaluation.rank", functools.partial(rank, runs=54, horizon=20))
    names = runpy.run_path(str(ROOT / "agents/train_varied.py"), run_name="__main__")
    assert names["model"].num_timesteps == 16 * 1024
    assert names["found"]["overhead"] > names["found"]["optimum"] == pytest.approx(0.16511, 1e-4)
    assert str(names["found"]["overhead"]) in capsys.readouterr().out


def test_the_running_estimates_find_the_plant(script):
    bare = WatermarkVecEnv(script["ENV_ID"], 40, seed=0, max_episode_steps=None)
    env = script["WithMemory"](bare, script["Estimates"]())
    seen = env.reset()
    for _ in range(3000):
        seen, _, _, infos = env.step(4 + (seen[:, 1] < 0.1))
    plants = [bare.env.truth[info["true_plant"]] for info in infos]
    truth = [[plant.p0, plant.p1, plant.r_trans] for plant in plants]
    errors = [0.2, 0.8, 0.8] + seen[:, 3:] / 10 - truth
    assert (errors.std(axis=0) < 0.03).all() and (abs(errors.mean(axis=0)) < 0.01).all()


def test_the_shipped_agents_with_a_memory_are_those_of_the_leaderboard():
    rows = {row["policy"]: row for row in standings.rows_on(VARIED)}
    agents = runpy.run_path(str(ROOT / "benchmarks/varied.py"))["shipped_agents"]()
    for label, agent in agents.items():
        row = rows[label]
        assert row["overhead"] == pytest.approx(sorted(row["by_seed"])[2], rel=1e-3)
        found = rank(agent, runs=54, horizon=3000, seed=1)
        assert agrees(estimate(found, "control_loss"), row["control_loss"], 0.002)
    assert rows["ppo-ranked with estimates"]["overhead"] <= 0.19
    assert rows["zoo:ppo-ranked-varied"]["overhead"] <= 0.29


@pytest.mark.parametrize("memory", ["estimates", "means"])
def test_a_memory_is_the_same_in_training_and_in_a_rank(script, memory):
    model = script["untrained"](memory)
    model.predict = lambda seen, **_: (shown.append(seen) or np.arange(4) * 3 % 8, None)
    bare = WatermarkVecEnv(script["ENV_ID"], 4, seed=0, max_episode_steps=20)
    env = script["WithMemory"](bare, script["MEMORIES"][memory])
    agent, shown = script["Remembering"](model), []
    seen, state, done = env.reset(), None, None
    for _ in range(50):
        actions, state = agent.predict(seen[:, :3], state, done)
        np.testing.assert_allclose(shown[-1], seen, atol=1e-6)
        seen, _, done, infos = env.step(actions)
        assert not done[0] or (infos[0]["terminal_observation"][3:] != seen[0, 3:]).any()


def test_the_flag_truth_replaces_a_list_and_says_so():
    with pytest.warns(UserWarning, match="--truth replaces"):
        found = common.keywords(['truth=[{"p0":0.1}]'], None, truth=["p1=0.7"])
    assert found == {"truth": {"p1": 0.7}}
