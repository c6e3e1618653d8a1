"""A figure is about the agent as it really acts, which `really` measures in its own environment."""

import copy
import functools
import json
import shutil
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import sb3_contrib
import torch
from gymnasium import wrappers as stock
from helpers import CONTINUOUS, PAPER, POWER, ROOT, paper_action, random_mdp
from sb3_contrib.common.wrappers import ActionMasker
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecFrameStack, VecNormalize

from wm_gym import Policy, SensingNode, theory
from wm_gym.evaluation import (
    Agent,
    GradingWarning,
    analyze,
    benchmark,
    calibrate,
    load_policy,
    simulate,
    tabulate,
)
from wm_gym.training import (
    StepFeatures,
    WatermarkCallback,
    load_model,
    tabulate_attacker,
)
from wm_gym.wrappers import DynamicWatermark, ShadowAttack

pytestmark = pytest.mark.usefixtures("quick_grades", "no_delay_bound")

STORED = ROOT / "tests/data/release-0.1.0"
STEPS = 150
RUN = {"attack_start": 0, "threshold": np.inf}
WATCHING = {"observe_statistic": True, "detector": "watermark"}
QUICK = {"runs": 8, "quiet_runs": 2, "horizon": 60, "mtbfa": 20}


@pytest.fixture
def short_visits(monkeypatch):
    """For a model that has no memory to find."""
    monkeypatch.setattr("wm_gym.agents.tables._LONG_VISIT", 300)
    monkeypatch.setattr("wm_gym.agents.tables._SHORT_VISITS", 1)


def trained(env, algorithm=PPO):
    """A model with large random weights, whose action depends on all that it observes."""
    options = {"n_steps": 32, "batch_size": 32, "n_epochs": 1, "policy_kwargs": {"net_arch": [16]}}
    model = algorithm("MlpPolicy", env, seed=0, **options).learn(64)
    with torch.no_grad():
        for weights in model.policy.parameters():
            weights.normal_(0, 1.0 if weights.ndim > 1 else 0.1)
    return model


def really(model):
    """The evidence and the scene misses of episode 0, with SB3's own calls."""
    venv, masked = model.get_env(), isinstance(model, sb3_contrib.MaskablePPO)
    if isinstance(venv, VecNormalize):
        venv.training = False
    venv.env_method("set_wrapper_attr", "update_running_mean", False)
    venv.seed(0)
    seen, infos = venv.reset(), []
    for _ in range(STEPS):
        masks = {"action_masks": np.array(venv.env_method("action_masks"))} if masked else {}
        seen, _, _, info = venv.step(model.predict(seen, deterministic=True, **masks)[0])
        infos.append(info[0])
    return [sum(info[key] for info in infos) for key in ("evidence", "scene_miss")]


def graded(agent, **keywords):
    runs = simulate(agent, runs=3, horizon=STEPS, **RUN | keywords)
    return pytest.approx([runs.evidence[0], runs.scene_misses[0]], abs=1e-5)


def make(env_id=POWER, **keywords):
    return gym.make(env_id, **RUN | keywords)


def one(env):
    return DummyVecEnv([lambda: env])


def masked(env):
    return ActionMasker(env, lambda e: (np.arange(8) % 2 == 0) | (e.unwrapped.reported_state < 2))


class Repeat(gym.Wrapper):
    def step(self, action):
        self.env.step(action)
        return self.env.step(action)


class Suspicious(gym.Wrapper):
    def reset(self, **options):
        self.cusum = 0
        return self.env.reset(**options)

    def step(self, action):
        *rest, info = self.env.step(7 if self.cusum > 0.5 else action)
        self.cusum = info["cusum"]
        return *rest, info


CARRIED = {
    "strengths": lambda: make(strengths=(0.3, 0.35, 0.4, 0.5)),
    "plant": lambda: make(n_queue=6, p0=0.4),
    "statistic": lambda: make(**WATCHING),
    "continuous": lambda: make(CONTINUOUS, r_trans=0.5),
    "toy text": lambda: make("WatermarkMDP-v0"),
    "flattened": lambda: stock.FlattenObservation(make(strengths=(0.1, 0.3))),
    "VecNormalize": lambda: VecNormalize(one(make(**WATCHING))),
    "NormalizeObservation": lambda: stock.NormalizeObservation(stock.FlattenObservation(make())),
    "DynamicWatermark": lambda: DynamicWatermark(make(), 0.3, [0.2, 0.8]),
}


@pytest.mark.parametrize("name", CARRIED)
def test_a_model_carries_its_environment_alive_and_saved(name, tmp_path):
    model = trained(CARRIED[name]())
    model.save(path := tmp_path / "m.zip")
    truth = really(model)
    # A table reads the statistic in bands, so the model is asked at each step for these.
    exact = {"wrap": Passing} if name in ("statistic", "VecNormalize") else {}
    for agent in (model, path, load_model(path)):
        assert graded(agent, **exact) == truth
    np.testing.assert_array_equal(tabulate(path).tables, tabulate(model).tables)


class Passing(gym.Wrapper):
    def step(self, action):
        return self.env.step(action)


def test_a_normalised_models_table_has_its_actions_at_its_own_statistic():
    model = trained(env := CARRIED["VecNormalize"]())
    table = tabulate(model, detector="glr")
    assert table.detector == "watermark"
    for statistic in (0, 0.0625, 3.0625):
        seen = np.array([[*divmod(state, 21), statistic] for state in range(42)], np.float32)
        actions = model.predict(env.normalize_obs(seen), deterministic=True)[0]
        flips = np.array([0, 0.05, 0.2, 0.4])[actions // 2]
        ours = table.tables[table.cuts.searchsorted(statistic), :, 1]
        np.testing.assert_allclose(ours, abs(actions % 2 - flips))


def test_a_model_keeps_its_own_statistics(tmp_path):
    model = trained(CARRIED["VecNormalize"]())
    model.save(path := tmp_path / "m.zip")
    expected = tabulate(model).tables
    for agent in (path, PPO.load(path), model.policy):
        np.testing.assert_array_equal(tabulate(agent).tables, expected)
    np.testing.assert_array_equal(tabulate(PPO.load(path, make(**WATCHING))).tables, expected)
    model.get_env().obs_rms.mean += 1
    model.get_env().save(tmp_path / "vecnormalize.pkl")  # a stray file
    np.testing.assert_array_equal(tabulate(path).tables, expected)
    (raw := trained(CARRIED["statistic"]())).save(tmp_path / "raw.zip")
    np.testing.assert_array_equal(tabulate(tmp_path / "raw.zip").tables, tabulate(raw).tables)


def test_a_model_with_no_record_needs_its_task_and_its_statistics_named(cli):
    model = trained(env := CARRIED["VecNormalize"]())
    expected = tabulate(model)
    for carrier in (model, model.action_space, model.observation_space):
        del carrier.wm_gym
    model.save("m.zip")
    env.save("vecnormalize.pkl")
    with pytest.raises(ValueError, match="Give env="):
        tabulate("m.zip")
    agent = Agent("m.zip", env=POWER, **WATCHING)
    with pytest.raises(ValueError, match="VecNormalize.*normalizer=FILE"):
        tabulate(agent)
    for normalizer in ("vecnormalize.pkl", env):
        found = tabulate(Agent(agent, normalizer=normalizer))
        np.testing.assert_array_equal(found.tables, expected.tables)
    assert not np.array_equal(tabulate(Agent(agent, normalizer=False)).tables, expected.tables)
    with pytest.raises(ValueError, match="normalizer must be"):
        tabulate(Agent(agent, normalizer="m.zip"))
    flags = "--env", POWER, "--set", "observe_statistic=true", "--detector", "watermark"
    flags += "--runs", 3, "--quiet-runs", 2, "--set", "threshold=2"
    (row,) = cli.json("benchmark", "m.zip", "--normalizer", "vecnormalize.pkl", *flags)
    assert row["harm"] == simulate(expected, runs=3, detector="watermark", threshold=2).harm.mean()


def test_a_model_that_learns_on_elsewhere_is_saved_with_that_environment(tmp_path):
    trained(make()).save(path := tmp_path / "m.zip")
    model = PPO.load(path, make(p0=0.4, strengths=(0, 0.1, 0.3, 0.5)))
    model.learn(1).save(path)
    assert graded(path) == really(model)


WRAPS = {
    "frame stack": lambda env: stock.FrameStackObservation(stock.FlattenObservation(env), 3),
    "VecFrameStack": lambda env: VecFrameStack(one(stock.FlattenObservation(env)), 2),
    "normalised stack": lambda env: VecFrameStack(
        VecNormalize(one(stock.FlattenObservation(env))), 2
    ),
    "masks": masked,
    "time": lambda env: stock.TimeAwareObservation(stock.TimeLimit(env, 2000)),
    "actions": lambda env: stock.TransformAction(env, lambda a: 7 - a, env.action_space),
}


@pytest.mark.parametrize("name", WRAPS)
def test_other_wrappers_are_refused_until_they_are_handed_over(name, tmp_path):
    wrap, callback = WRAPS[name], WatermarkCallback()
    model = trained(wrap(make()), sb3_contrib.MaskablePPO if name == "masks" else PPO)
    model.save(tmp_path / "m.zip")
    for refused in (lambda: tabulate(model), lambda: tabulate(tmp_path / "m.zip")):
        with pytest.raises(ValueError, match="wrap="):
            refused()
    if name == "normalised stack":
        model.get_vec_normalize_env().training = False
    assert graded(model, wrap=wrap) == really(model) == graded(Agent(model, wrap))
    with pytest.raises(ValueError, match="wrap="):
        model.learn(1, callback)


@pytest.mark.parametrize("wrap", [None, Passing])
def test_a_models_table_keeps_its_plant(wrap, tmp_path, short_visits):
    tabulate(trained(make(rho=5)), wrap=wrap).save(tmp_path / "table.json")
    assert analyze(tmp_path / "table.json")["plant"] == repr(SensingNode(rho=5))


def test_a_wrapper_that_may_be_harmless_is_named():
    model = trained(Suspicious(make(detector="watermark")))
    with pytest.raises(ValueError, match="Suspicious .* may not be harmless; give wrap="):
        benchmark(model, **QUICK)
    assert graded(model, wrap=Suspicious, detector="glr") == really(model)
    assert really(model) != graded(model, wrap=lambda env: env)
    tabulate(trained(stock.TransformReward(ShadowAttack(make()), abs)))  # which are known to be


def test_wrapped_runs_are_the_runners_own():
    options = {"env": POWER, "runs": 70, "horizon": 150, "attack_start": 40, "threshold": 4.0}
    plain, wrapped = simulate(PAPER, **options), simulate(paper_action, wrap=Passing, **options)
    np.testing.assert_equal(vars(wrapped), vars(plain))
    found = calibrate(paper_action, 50, runs=20, wrap=Passing, env=POWER).threshold
    assert found == pytest.approx(calibrate(PAPER, 50, runs=20).threshold, abs=1e-9)

    def twice():
        held = []
        return lambda seen: held.pop() if held else held.append(paper_action(seen)) or held[0]

    repeated = simulate(paper_action, wrap=Repeat, **options)
    np.testing.assert_equal(vars(repeated), vars(simulate(Agent(factory=twice), **options)))


def test_an_attacker_in_wrap_does_not_replace_the_benchmarks():
    runs = simulate(paper_action, wrap=lambda env: Passing(ShadowAttack(env)), runs=3, env=POWER)
    assert runs.delays.tolist() == simulate(PAPER, runs=3).delays.tolist()


def test_a_wrap_that_cannot_be_right_is_refused():
    for wrap, message in (
        (lambda env: make(), "must return the environment that it is given"),
        (lambda env: stock.NormalizeObservation(env), "statistics .* are missing"),
        (lambda env: stock.TimeAwareObservation(env), "put TimeLimit first"),
    ):
        with pytest.raises(ValueError, match=message):
            simulate(paper_action, wrap=wrap, env=POWER)
    with pytest.raises(ValueError, match="a table acts on the state itself"):
        simulate(PAPER, wrap=Passing)
    with pytest.raises(ValueError, match="answers differently twice"):
        tabulate(paper_action, wrap=Repeat, env=POWER)


def test_masks_go_into_a_table_from_python_and_from_the_command_line(cli, node, short_visits):
    model = trained(masked(make()), sb3_contrib.MaskablePPO)
    table = tabulate(model, wrap=masked)
    assert graded(table) == really(model) and (table.probabilities[2:, 1] < 0.5).all()
    model.save("m.zip")
    Path("mine.py").write_text("from test_agents import masked")
    result = cli.json("analyze", "m.zip", "--wrap", "mine.py:masked")
    assert result["control_loss"] == theory.control_loss(node, table)
    assert "no function 'other'" in cli("analyze", "m.zip", "--wrap", "mine.py:other", status=2)


@pytest.mark.parametrize("name", ["QRDQN", "TQC", "TRPO", "CrossQ", "ARS", "MaskablePPO"])
def test_contribs_files_load(name, tmp_path):
    algorithm = getattr(sb3_contrib, name)
    small = {"buffer_size": 10} if name in ("QRDQN", "TQC", "CrossQ") else {}
    env = make(CONTINUOUS if name in ("TQC", "CrossQ") else POWER)
    (model := algorithm("MlpPolicy", env, seed=0, **small)).save(tmp_path / "m.zip")
    assert type(load_model(tmp_path / "m.zip")) is algorithm
    np.testing.assert_array_equal(tabulate(tmp_path / "m.zip").tables, tabulate(model).tables)


def test_a_model_in_another_process_is_known_too(tmp_path):
    env = SubprocVecEnv([lambda: DynamicWatermark(ShadowAttack(make(rho=5)), 0.2)], "spawn")
    model, callback = trained(env), WatermarkCallback()
    model.save(tmp_path / "unwatched.zip")
    with pytest.raises(ValueError, match="not on record.*wrap="):
        analyze(tmp_path / "unwatched.zip")
    wrap = functools.partial(DynamicWatermark, beta=0.2)
    assert analyze(tmp_path / "unwatched.zip", wrap=wrap) == analyze(model)
    model.learn(1, callback).save(tmp_path / "m.zip")
    live = analyze(model)
    env.close()
    assert live == analyze(model) == analyze(tmp_path / "m.zip") and "rho=5" in live["plant"]
    assert callback.curve["control_loss"][-1] == pytest.approx(live["control_loss"], abs=1e-5)
    assert live["evidence_rate"] == pytest.approx(
        -np.log(0.2**0.8 * 0.8**0.2 + 0.2**0.2 * 0.8**0.8)
    )


def test_the_command_line_feeds_a_model_its_own_statistic(cli):
    (model := trained(make(**WATCHING))).save("m.zip")
    flags = [word for key, value in QUICK.items() for word in (f"--{key.replace('_', '-')}", value)]
    for detector in ("watermark", "glr"):
        (row,) = cli.json("benchmark", "m.zip", "--detector", detector, *flags)
        for agent in (model, "m.zip", tabulate(model, **WATCHING)):
            (same,) = benchmark(agent, detectors=detector, **QUICK)
            assert (same["control_loss"], same["harm"]) == (row["control_loss"], row["harm"])


def test_a_model_of_the_first_release_is_graded_on_what_is_known_or_said():
    for name in ("plain.zip", "model.zip"):
        with pytest.raises(ValueError, match="Give env="):
            tabulate(STORED / name)
    stated = Agent(STORED / "plain.zip", env=POWER, **WATCHING)
    expected = Policy.load(STORED / "plain.json").tables
    np.testing.assert_array_equal(tabulate(stated).tables, expected)
    (model,) = benchmark(STORED / "model.zip", env=POWER, n_queue=3, rho=5, **QUICK)
    (policy,) = benchmark(STORED / "policy.json", env=POWER, n_queue=3, rho=5, **QUICK)
    assert model | {"policy": ""} == policy | {"policy": ""}


def test_stated_strengths_replace_a_models_own_and_that_is_said(node):
    model = trained(make(strengths=[0.3]))
    with pytest.warns(GradingWarning, match="strengths .* not its own"):
        assert tabulate(model, strengths=[0.1]).probabilities.min() == pytest.approx(0.1)


def test_a_policy_is_graded_on_its_own_plant_unless_another_is_given(cli):
    figures = cli.json("design", "--weight", 5, "--set", "rho=5", "--out", "p.json")
    assert cli.json("analyze", "p.json")["control_loss"] == pytest.approx(figures["control_loss"])
    other = cli.json("analyze", "p.json", "--set", "p0=0.3")
    plant = SensingNode(rho=5, p0=0.3)
    assert other["control_loss"] == theory.control_loss(plant, Policy.load("p.json"))
    assert "made for the plant" in other["notes"][0]
    rows = benchmark(["optimal", "p.json"], **QUICK)
    assert [row["plant"] for row in rows] == [repr(SensingNode(rho=5))] * 2
    with pytest.raises(ValueError, match="rho=20.0 and rho=5.0; give rho="):
        benchmark(["zoo:ppo", "p.json"], **QUICK)
    with pytest.warns(GradingWarning, match="p.json: it was made for the plant .*rho=5"):
        assert benchmark(["zoo:ppo", "p.json"], rho=20, **QUICK)[1]["plant"] == repr(SensingNode())
    assert gym.make("WatermarkPowerAttack-v0", defender="p.json").unwrapped.rho == 5


def test_a_plant_that_a_file_cannot_hold_is_asked_for(tmp_path):
    mdp, path = random_mdp(0), tmp_path / "p.json"
    design = theory.design_for_weight(mdp, 1)
    design.policy.save(path)
    assert analyze(design.policy) == analyze(path, mdp=copy.deepcopy(mdp))
    with pytest.raises(ValueError, match="give that plant as mdp="):
        analyze(path)
    with pytest.warns(GradingWarning, match="made for the plant"):
        analyze(path, mdp=random_mdp(1))


@pytest.mark.parametrize(
    "notes",
    [
        {"keywords": ["rl"]},
        {"plant": "a pump"},
        {"keywords": {"rho": "x"}},
        {"keywords": {"mdp": 3}},
    ],
)
def test_notes_of_a_users_own_stay_notes(notes):
    policy = Policy([[1, 0]] * 42, notes=notes)
    with pytest.raises(ValueError, match="Give env="):
        analyze(policy)
    assert analyze(policy, env=POWER)["plant"] == repr(SensingNode())


def test_probabilities_are_drawn_from_in_a_run_and_blended_in_a_table(node):
    def sampling(seen):
        return torch.tensor([0.25, 0, 0, 0, 0, 0.75, 0, 0], requires_grad=True)

    table = tabulate(sampling, env=POWER)
    np.testing.assert_allclose(table.probabilities, [[0.4, 0.6]] * 42)
    assert "stronger watermark" in analyze(table)["notes"][0]
    runs = simulate(sampling, env=POWER, attacker=None, detector=None, runs=40, horizon=100)
    drawn = runs.evidence.sum() / -np.log(0.2**0.8 * 0.8**0.2 + 0.2**0.2 * 0.8**0.8)
    assert abs(drawn - 3000) < 4 * np.sqrt(4000 * 0.75 * 0.25)
    with pytest.raises(ValueError, match="one action, or 8 probabilities"):
        tabulate(lambda seen: [0.5, 0.5], env=POWER)
    rng = np.random.default_rng(0)
    with pytest.raises(ValueError, match="factory="):
        tabulate(lambda seen: int(rng.random() < 0.01), env=POWER)


def test_a_table_follows_a_statistic_past_20():
    table = tabulate(
        lambda seen: int(seen[2] > 40), env=POWER, observe_statistic=True, detector="glr-full"
    )
    assert table.cuts.tolist() == pytest.approx([40], rel=0.03)


def test_the_callback_follows_its_environment_and_logs_in_each_learn():
    def curve(env, **options):
        callback = WatermarkCallback(64, **options)
        PPO("MlpPolicy", env, n_steps=64, seed=0).learn(64, callback).learn(64, callback)
        assert callback.curve["steps"] == [0, 64, 0, 64]
        return callback.curve["delay"][0], callback.curve["alarms"][0]

    keywords = {"detector": "watermark", "strengths": (0.2, 0.4)}
    shadowed = curve(gym.make(POWER, attacker="shadow", **keywords))
    assert curve(ShadowAttack(gym.make(POWER, **keywords))) == shadowed
    assert shadowed != curve(gym.make(POWER, **keywords))


def test_the_callback_runs_the_agent_through_wrap(monkeypatch, short_visits):
    monkeypatch.setattr("wm_gym.training.grading._HORIZON", 40)
    callback = WatermarkCallback(wrap=masked)
    model = trained(masked(make()), sb3_contrib.MaskablePPO).learn(1, callback)
    runs = simulate(tabulate(model, wrap=masked), attacker=None, runs=64, horizon=40)
    assert callback.curve["control_loss"][-1] == pytest.approx(runs.harm.mean() / 40, abs=1e-5)


def test_an_attackers_table_has_its_normalisation():
    env = gym.make("WatermarkPowerAttack-v0")
    model = trained(normalised := VecNormalize(one(env)))
    seen = [env.unwrapped.observation(y, env.unwrapped.defender.tables[0, y], 0) for y in range(42)]
    moves = model.predict(normalised.normalize_obs(np.array(seen)), deterministic=True)[0]
    np.testing.assert_array_equal(tabulate_attacker(model, env).moves[0].argmax(axis=1), moves)


@pytest.mark.parametrize(("env_id", "inputs"), [(POWER, 1013), ("WatermarkPowerAttack-v0", 2012)])
def test_a_queue_of_1000_is_not_taken_for_the_statistic(env_id, inputs):
    keywords = {"observe_statistic": True} if env_id == POWER else {"observe_state": True}
    with pytest.MonkeyPatch.context() as patch:  # the optimum of 2,002 states is not needed here
        patch.setattr(
            "wm_gym.envs.parameters.solve", lambda mdp: theory.Solution(None, 0.0, np.zeros(2002))
        )
        space = gym.make(env_id, n_queue=1000, detector="watermark", **keywords).observation_space
    assert StepFeatures(space).features_dim == inputs


def test_the_zoo(cli, node):
    assert load_policy("zoo:reactive", node).reactive
    stored = json.loads((ROOT / "agents/trained/ppo.json").read_text())
    assert cli.json("analyze", "zoo:ppo")["objective"] == pytest.approx(stored["objective"])
    shutil.copy(ROOT / "agents/trained/attacker-blind.json", "a,b=1.json")
    delays = [
        simulate(PAPER, attacker=f"{name},on=9,off=1", runs=5).delays.tolist()
        for name in ("zoo:attacker-blind", "a,b=1.json")
    ]
    assert delays[0] == delays[1]
    assert "did you mean 'ppo'" in cli("analyze", "zoo:pp", status=2)
