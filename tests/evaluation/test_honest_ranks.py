"""A rank is right, or says why not."""

import json
import random
import time
import types
import zipfile

import gymnasium as gym
import numpy as np
import pytest
import scipy
from helpers import agrees

from wm_gym import FiniteMDP, Policy, _progress, theory
from wm_gym.evaluation import (
    Agent,
    GradingWarning,
    benchmark,
    describe,
    exploit,
    leaderboard,
    rank,
    simulate,
    tabulate,
)
from wm_gym.evaluation.running.intervals import estimate
from wm_gym.evaluation.standings import figure_of, shipped
from wm_gym.theory import chains, solvers, solvers as reduction

RANKED = "WatermarkPowerRanked-v0"


def two_pairs(out, back):
    """Two pairs of states, which leak into each other with these chances."""
    chain = np.kron(np.eye(2), np.full((2, 2), 0.5))
    chain[1, 2], chain[2, 1] = out, back
    return chain


@pytest.mark.parametrize("leak", [1e-14, 1e-17, 1e-100, 1e-290])
def test_a_chain_that_all_but_splits_has_its_true_law(leak):
    law = chains.stationary_distribution(two_pairs(3 * leak, leak))
    np.testing.assert_allclose(law, [1 / 8, 1 / 8, 3 / 8, 3 / 8], rtol=1e-9)


@pytest.mark.parametrize("leak", [1e-3, 1e-14, 1e-17, 1e-200])
@pytest.mark.parametrize("kind", [np.array, scipy.sparse.csr_array])
@pytest.mark.filterwarnings("ignore::scipy.sparse.linalg.MatrixRankWarning")
def test_a_slow_leak_into_two_traps_is_shared_by_its_chances(leak, kind):
    chain = np.eye(4)
    chain[:2] = [0.5 - 2 * leak, 0.5 - 2 * leak, leak, 3 * leak]
    law = chains.long_run_distribution(kind(chain), np.eye(4)[0])
    np.testing.assert_allclose(law, [0, 0, 0.25, 0.75], rtol=1e-6)


def test_reduction_agrees_with_the_solvers_and_refuses_the_smallest_floats():
    chain = np.random.default_rng(0).dirichlet(np.ones(9), 9)
    law = np.linalg.matrix_power(chain, 200)[0]
    np.testing.assert_allclose(reduction.balance_by_reduction(chain), law)
    chain[7:] = np.eye(9)[7:]
    exits = reduction.exits_by_reduction(chain, np.arange(7), np.eye(7))
    np.testing.assert_allclose(exits, np.linalg.matrix_power(chain, 2000)[:7], atol=1e-12)
    with pytest.raises(theory.AssumptionError, match="smallest float"):
        chains.stationary_distribution(two_pairs(1e-320, 1e-322))


def test_a_sparse_solvers_wrong_answer_is_refused(monkeypatch):
    monkeypatch.setattr(solvers, "iterated", lambda *_: np.array([0.9, 0.1]))
    with pytest.raises(theory.AssumptionError, match="badly conditioned"):
        solvers.long_run_law(scipy.sparse.csr_array(np.full((2, 2), 0.5)), np.array([1.0, 0]))


def test_the_fallback_for_relative_values_is_checked(monkeypatch):
    chain, costs = scipy.sparse.csr_array([[0.9, 0.1], [0.3, 0.7]]), np.array([0.0, 1.0])
    monkeypatch.setattr(solvers, "iterated", lambda *_: None)
    values = solvers.relative_values(chain, costs, np.zeros(2))
    assert values[1] - values[0] == pytest.approx(1 / 0.4)
    broken = types.SimpleNamespace(solve=lambda right: right)
    monkeypatch.setattr(scipy.sparse.linalg, "splu", lambda _: broken)
    with pytest.raises(theory.AssumptionError, match="badly conditioned"):
        solvers.relative_values(chain, costs, np.zeros(2))


def leaky_plant(leak):
    """Two states that answer the action, and a dear trap."""
    kernel = np.zeros((3, 2, 3))
    kernel[:2] = np.array([[0.8, 0.2, 0], [0.2, 0.8, 0]]) * (1 - leak) + [0, 0, leak]
    kernel[2, :, 2] = 1
    return FiniteMDP(kernel, [[0, 0], [1, 1], [9, 9]])


def test_a_long_first_phase_is_warned_of():
    policy = Policy(np.full((3, 2), 0.5))
    assert not rank(policy, mdp=leaky_plant(0.01), threshold=10)["notes"]
    with pytest.warns(GradingWarning, match="first phase is long"):
        rank(policy, mdp=leaky_plant(1e-4), threshold=10)
    with pytest.warns(GradingWarning, match="first phase is long"):
        exploit(policy, mdp=leaky_plant(1e-4), detector="countdown,threshold=10")
    (row,) = benchmark(policy, mdp=leaky_plant(1e-4), detector="countdown,threshold=10", runs=2)
    assert "first phase is long" in row["notes"]


@pytest.mark.parametrize("leak", [1e-15, 1e-40])
def test_a_trap_that_no_run_meets_leaves_the_rank_as_it_is(leak):
    policy = Policy(np.full((3, 2), 0.5))
    with pytest.warns(UserWarning, match="no run meets"):
        found = rank(policy, mdp=leaky_plant(leak), threshold=10)
    assert found["control_loss"] == pytest.approx(0.5 - 0.2, rel=1e-4)
    with pytest.warns(UserWarning), pytest.raises(theory.AssumptionError, match="runs away"):
        rank(policy, mdp=leaky_plant(leak), detector="watermark")
    tight = rank(policy, mdp=leaky_plant(0), threshold=10)
    assert found["overhead"] == pytest.approx(tight["overhead"], rel=1e-4)


def sampling_agent(seen):
    """It announces no watermark, or a strong one."""
    chances = np.zeros(8)
    mode = int(seen[1] <= 0.1)
    chances[[mode, mode + 6]] = 0.8 - 0.6 * seen[2], 0.2 + 0.6 * seen[2]
    return chances


def test_a_function_that_samples_is_ranked_exactly_as_it_runs_and_not_as_its_blend():
    task = {"env": RANKED, "threshold": 20}
    exact = rank(sampling_agent, **task)
    assert exact["exact"] and exact["overhead_interval"] == [exact["overhead"]] * 2
    runs = rank(Agent(factory=lambda: sampling_agent), runs=32, horizon=1000, **task)
    for key in ("control_loss", "delay", "mtbfa"):
        assert agrees(estimate(runs, key), exact[key])
    blend = rank(tabulate(sampling_agent, **task), **task)
    assert not agrees(estimate(runs, "mtbfa"), blend["mtbfa"])


def test_a_softmax_over_all_of_the_inventorys_actions_is_ranked_exactly():
    assert rank(lambda seen: np.full(16, 1 / 16), env="WatermarkInventoryRanked-v0")["exact"]


def test_a_rank_past_a_limit_is_refused_before_any_work(monkeypatch):
    def never(*arguments):
        raise AssertionError("work has begun")

    monkeypatch.setattr("wm_gym.evaluation.running.overhead.collect", never)
    monkeypatch.setattr("wm_gym.evaluation.suites.ranked.grade", never)
    with pytest.raises(theory.TooLargeError, match="too long to settle"):
        rank(sampling_agent, env=RANKED, threshold=50_000)
    for bad in ({"runs": 10**12}, {"mtbfa": 1e12}):
        with pytest.raises(ValueError, match=f"{next(iter(bad))} must be"):
            rank(sampling_agent, env=RANKED, **bad)
    with pytest.raises(theory.TooLargeError, match="limit for exact figures"):
        leaderboard(["optimal", Agent("optimal", detector="countdown,threshold=50000")])
    with pytest.raises(theory.TooLargeError, match="too long to settle"):
        leaderboard(Agent(factory=lambda: lambda seen: 0), env=RANKED, threshold=20_000)


def test_long_work_shows_its_progress_once_unless_the_caller_does(monkeypatch, capsys):
    monkeypatch.delenv("WM_GYM_QUIET")
    monkeypatch.setattr(_progress, "_QUIET_SECONDS", 0.05)

    @_progress.shows_progress
    def inner():
        time.sleep(0.3)

    @_progress.shows_progress
    def outer(*, progress=None):
        progress(0.25)
        inner()

    outer(progress=lambda share: None)
    assert capsys.readouterr().err == ""
    outer()
    shown = capsys.readouterr().err
    assert "wm-gym outer:  25%" in shown and "inner" not in shown


def test_a_plant_that_runs_away_after_ages_is_warned_of_in_a_simulation_too():
    agent = Agent(factory=lambda: lambda observation: 6)
    with pytest.warns(UserWarning, match="no run meets"):
        found = rank(agent, mdp=leaky_plant(1e-15), threshold=10, runs=2, horizon=10)
    assert any("no run meets" in note for note in found["notes"])


def test_a_simulated_place_has_the_places_of_its_interval():
    agent = Agent(factory=lambda: lambda seen: int(seen[1] <= 0.1) + 2 * min(3, int(4 * seen[2])))
    found = rank(agent, env=RANKED, runs=4, horizon=200)
    (rows,) = (
        each["rows"] for each in shipped()["sections"] if each["task"] == RANKED.replace("v0", "v1")
    )
    figures = np.array([figure_of(row) for row in rows if "countdown" in row["detector"]])
    best, worst = (1 + (figures < end).sum() for end in found["overhead_interval"])
    assert found["place_interval"] == [best, worst] and best < worst
    assert "place_interval" not in rank("zoo:countdown")


def test_a_networks_delay_is_that_of_the_nodes_that_can_be_attacked():
    task = {"env": "WatermarkNetworkRanked-v0", "n_nodes": 2, "threshold": 20}
    agent = Agent(lambda seen: np.array([6, 0]), central=True, **task)
    first, second, both = (
        rank(agent, attacked_nodes=nodes, runs=4, horizon=200, **task)["delay"]
        for nodes in ([0], [1], 1)
    )
    assert second == pytest.approx(10.5)  # with no watermark, the balance counts down
    assert first > 11 and both == pytest.approx((first + second) / 2)


def test_a_keyword_with_no_effect_is_warned_of():
    with pytest.warns(UserWarning, match="false_alarm_penalty has no effect on reward='overhead'"):
        gym.make(RANKED, false_alarm_penalty=10)
    gym.make("WatermarkTank-v0", reward="alarm", false_alarm_penalty=10)
    with pytest.warns(GradingWarning, match="a rank does not use attacker or attack_start"):
        rank("zoo:countdown", attacker="shadow", attack_start=5)
    with pytest.warns(GradingWarning, match="use detection_weight or reward or audit_cost"):
        rank("zoo:countdown", reward="evidence", detection_weight=9, audit_cost=5)


def test_a_countdowns_agent_is_not_run_under_another_detector_unasked():
    own, named, glr = (
        simulate("zoo:countdown", runs=9, horizon=500, **detector).delays.tolist()
        for detector in ({}, {"detector": "countdown"}, {"detector": "glr"})
    )
    assert own == named != glr
    with pytest.warns(GradingWarning, match="made for a countdown"):
        gym.make("WatermarkPowerAttack-v0", defender="zoo:countdown")


def test_a_file_of_sbx_is_not_called_damaged(tmp_path):
    with zipfile.ZipFile(tmp_path / "model.zip", "w") as archive:
        archive.writestr("data", json.dumps({"policy_class": {"__module__": "sbx.ppo.policies"}}))
    with pytest.raises(ValueError, match="load it with sbx"):
        rank(tmp_path / "model.zip")


@pytest.fixture
def ppo():
    return pytest.importorskip("stable_baselines3").PPO


def test_ranking_a_file_leaves_the_global_generators_alone(ppo, tmp_path):
    import torch

    def states():
        numpy_state = np.random.get_state()  # noqa: NPY002
        return random.getstate(), numpy_state[1].tolist(), torch.get_rng_state().tolist()

    ppo("MlpPolicy", gym.make("WatermarkTankRanked-v0"), seed=7).save(tmp_path / "model.zip")
    random.random()
    torch.rand(1)
    before = states()
    describe(tmp_path / "model.zip")
    assert states() == before


def test_a_model_is_no_attacker_and_a_function_that_calls_one_is_asked_for_its_task(ppo):
    attacker = ppo("MlpPolicy", gym.make("WatermarkPowerAttack-v0"), n_steps=64).learn(64)
    with pytest.raises(ValueError, match="tabulate_attacker"):
        simulate("optimal", attacker=attacker, runs=1, horizon=5)
    model = ppo("MlpPolicy", gym.make("WatermarkPower-v0"))
    with pytest.raises(ValueError, match="Give env="):
        describe(lambda seen: model.predict(seen, deterministic=True)[0])


@pytest.mark.parametrize(
    ("odd", "message"),
    [({"truth": {"p0": 0.4}}, None), ({"p0": 0.4}, "give env="), ({"threshold": 40}, "threshold=")],
)
def test_copies_that_differ_need_their_task_named_live_and_saved(ppo, tmp_path, odd, message):
    from stable_baselines3.common.vec_env import DummyVecEnv

    envs = DummyVecEnv([lambda: gym.make(RANKED), lambda: gym.make(RANKED, **odd)])
    model = ppo("MlpPolicy", envs, n_steps=32, n_epochs=1).learn(64)
    model.save(tmp_path / "model.zip")
    for agent in (model, tmp_path / "model.zip"):
        if message is None:
            assert "different true plants" in describe(agent).notes[0]
            continue
        with pytest.raises(ValueError, match=message):
            describe(agent)
        assert "p0=0.4" in describe(Agent(agent, env=RANKED, p0=0.4)).facts["task"].value


def test_ramps_do_not_clamp_in_silence(ppo):
    import torch

    from wm_gym.training import RampFeatures

    ramps = RampFeatures(gym.make("WatermarkTankRanked-v0").observation_space)
    ramps(torch.tensor([[0.0, 1.0]]))
    for outside in (-0.1, 1.1):
        with pytest.warns(UserWarning, match="outside 0..1"):
            ramps(torch.tensor([[outside, 0.5]]))
