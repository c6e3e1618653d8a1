"""What an attack does on a guarded task: `simulate`, `benchmark` and `AttackerEnv`."""

import copy
import itertools
import json
import pickle
import runpy
import sys
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from helpers import ROOT

from wm_gym.agents.seeding import seed_for
from wm_gym.attacks import Bias
from wm_gym.evaluation import GradingWarning, Suite, benchmark, run_suite, simulate
from wm_gym.wrappers import Attack, AttackerEnv, FreezeAttack, Guarded

PENDULUM = "WatermarkPendulumRanked-v0"
FEW = {"runs": 6, "quiet_runs": 1}


class Ball(gym.Env):
    """It rolls off a hill, unless it is pushed back. A step earns 1, less the squared distance."""

    observation_space = gym.spaces.Box(-9, 9, (1,), float)
    action_space = gym.spaces.Box(-2, 2, (1,), float)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.place = self.np_random.normal(0, 0.1, 1)
        return self.place, {}

    def step(self, action):
        self.place = 1.2 * self.place + action + self.np_random.normal(0, 0.1)
        return self.place, 1 - self.place.item() ** 2, abs(self.place.item()) > 1.5, False, {}


def score(before, actions, after):
    return -50 * (after - 1.2 * before - actions)[:, 0] ** 2


def ball(limit=40, **keywords):
    env = gym.wrappers.TimeLimit(Ball(), limit) if limit else Ball()
    own = {"model": score, "leverage": 1, "delay": 12, "learn": False}
    return Guarded(env, 0.2, **own | keywords)


def push_back(seen):
    return -0.9 * seen[:1]


def episode(env, seed):
    """Its return, whether it terminated, and its infos."""
    seen, _ = env.reset(seed=seed)
    total, infos, terminated, truncated = 0, [], False, False
    while not (terminated or truncated):
        seen, reward, terminated, truncated, info = env.step(push_back(seen))
        total += reward
        infos.append(info)
    return total, terminated, infos


@pytest.fixture(autouse=True)
def short_quiet_runs(monkeypatch):
    monkeypatch.setattr("wm_gym.evaluation.running.guarded_attacks._QUIET_HORIZON", 100)


def test_harm_and_ended_first_are_those_of_a_plain_loop():
    runs = simulate(push_back, env=ball, attacker="freeze", attack_start=5, runs=40, seed=3)
    for run in range(40):
        twin, twin_fell, _ = episode(ball(), seed_for(3) + run)
        total, fell, infos = episode(FreezeAttack(ball(), start=5), seed_for(3) + run)
        was_found = infos[-2]["detection_delay"] > 0
        assert runs.harm[run] == pytest.approx(twin - total)
        assert runs.ended_first[run] == (fell and not twin_fell and not was_found)
        if was_found:
            assert runs.delays[run] == infos[-1]["detection_delay"]
        else:  # the delay goes on in the next episode
            assert runs.delays[run] >= len(infos) - 5
    assert runs.alarmed.all() and 0 < runs.ended_first.mean() < 1 and runs.mean_delay.low < 12
    cut = simulate(
        push_back, env=ball, attacker="freeze", attack_start=5, runs=40, seed=3, horizon=2
    )
    assert cut.delays.max() == 2 and (cut.harm == runs.harm).all()


def test_an_alarm_past_the_horizon_is_still_in_time():
    def careless(seen):
        return push_back(seen) if abs(seen[0]) < 0.6 else [0]

    attack = {"env": ball, "attacker": "freeze", "attack_start": 5, "runs": 40}
    whole, cut = (simulate(careless, horizon=steps, **attack) for steps in (100, 1))
    assert (whole.ended_first == cut.ended_first).all()
    assert ((whole.harm > 10) & ~whole.ended_first).any()  # some fell after their alarm


def test_an_attack_that_starts_in_a_later_episode_has_that_one_as_its_twin():
    early, late = (
        simulate(push_back, env=ball(), attacker=Bias(0.0), attack_start=start, runs=3, horizon=20)
        for start in (10, 50)
    )
    for runs in (early, late):
        assert not (runs.harm.any() or runs.alarmed.any() or runs.false_reports.any())
        assert runs.delays.tolist() == runs.steps.tolist() == [20] * 3


def test_with_no_time_limit_the_horizon_cuts_the_episode():
    runs = simulate(push_back, env=ball(None), attacker=Bias(0.01), runs=8, horizon=200)
    assert runs.harm.mean() == pytest.approx(200 * (0.009 / 0.7) ** 2, abs=0.1)
    assert runs.steps.tolist() == [200] * 8


def test_the_control_loss_is_the_return_that_the_watermark_costs_with_no_prices():
    env = ball(delay_price=1.0, alarm_price=5.0, on_alarm="terminate")
    with pytest.warns(GradingWarning, match='for on_alarm="recover"'):
        (row,) = benchmark(push_back, "freeze", env=env, **FEW)
    bare, seeds = gym.wrappers.TimeLimit(Ball(), 40), range(seed_for(0), seed_for(0) + 6)
    losses = [episode(bare, seed)[0] - episode(ball(), seed)[0] for seed in seeds]
    assert row["control_loss"] == pytest.approx(np.mean(losses)) and min(losses) > 0
    np.testing.assert_allclose(simulate(push_back, env=env, runs=6, horizon=5).harm, losses)
    assert (
        row["harm"]
        == benchmark(push_back, "freeze", env=ball(delay_price=1.0, alarm_price=5.0), **FEW)[0][
            "harm"
        ]
    )
    for key in ("control_loss", "harm", "ended_first", "mean_delay", "missed", "mtbfa"):
        low, high = row[f"{key}_interval"]
        assert low <= row[key] <= high and low < high


def test_false_alarms_are_counted_from_quiet_runs():
    def unmarked(seen):
        return [*push_back(seen), -1]

    (row,) = benchmark(unmarked, "freeze", env=ball(choose_strength=True), runs=2, quiet_runs=3)
    assert row["mtbfa"] == row["mean_delay"] == row["longest_delay"] == 12


def test_the_environments_own_attacker_is_the_default_and_is_left_as_it_was():
    env = FreezeAttack(ball(), start=5)
    named = simulate(push_back, env=ball(), attacker="freeze", attack_start=5, runs=4)
    np.testing.assert_array_equal(simulate(push_back, env=env, runs=4).harm, named.harm)
    assert benchmark(push_back, env=env, runs=4, quiet_runs=1)[0]["harm"] == named.harm.mean()
    assert not simulate(push_back, env=env, attacker=None, runs=2, horizon=20).attacked
    assert episode(env, 0)[2][5]["under_attack"]


def test_a_report_from_python_and_from_the_command_line(cli, tmp_path):
    suite = Suite("mine", {"replay": "replay"}, {}, FEW | {"late_start": 9})
    (row,) = run_suite(push_back, suite, env=ball, out="mine")["rows"]
    assert "a freeze" in row["notes"] and row["late_harm"] != row["harm"]
    assert "Ended first" in (tmp_path / "mine/report.html").read_text()
    words = ["benchmark", f"{__file__}:push_back", "--env", f"{__file__}:ball", "--runs", "6"]
    text = cli(*words, "--attacker", "replay", "--quiet-runs", "1", "--out", "run")
    assert f"{row['harm']:.2f}" in text and "ended first" in text
    assert json.loads((tmp_path / "run/results.json").read_text())["rows"][0]["harm"] == row["harm"]
    assert "ended_first_high" in (tmp_path / "run/results.csv").read_text()
    (tmp_path / "mine.py").write_text("from wm_gym.attacks import Replay")
    (own,) = cli.json(*words, "--attacker", "mine.py:Replay", "--quiet-runs", "1")
    assert own["harm"] == row["harm"]
    words = ["benchmark", "swing-up", "--runs", "2", "--quiet-runs", "1", "--set", "checks=true"]
    assert cli.json(*words, "--attacker", "bias")[0]["mean_delay"] == 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: benchmark(push_back, env=ball, mtbfa=1000), "own threshold"),
        (lambda: benchmark(push_back, None, ["glr", "watermark"], env=ball), "is the detector"),
        (lambda: benchmark(push_back, "stealth", env=ball), "needs a plant's table"),
        (lambda: simulate(push_back, env=ball, runs=0), "runs"),
        (lambda: simulate(push_back, env=ball, attack_start=5), "no attacker"),
        (lambda: simulate(push_back, env=ball, attacker="bias,shift=[1,2]"), "one shift"),
        (lambda: simulate(push_back, env=ball, attacker=Bias([1, 2])), "one shift"),
        (lambda: simulate(push_back, env=ball(10**6)), "time limit"),
        (lambda: simulate(push_back, env=Guarded(Ball(), 0.2)), "not armed"),
        (lambda: AttackerEnv(ball(), push_back, -1), "reach"),
        (lambda: AttackerEnv(ball(), push_back, np.nan), "reach"),
        (lambda: AttackerEnv(ball(), push_back, [1, 1]), "reach"),
        (lambda: AttackerEnv(ball(), "swing-up", 1), "defender does not fit"),
        (lambda: AttackerEnv(ball(), lambda seen: [0, 0], 1), "defender does not fit"),
        (lambda: AttackerEnv(gym.make("CartPole-v1"), push_back, 1), "Guarded"),
        (lambda: AttackerEnv(lake(), lambda seen: 0, 1), "must be a Box"),
        (lambda: Attack(lake(), "bias"), "not all Discrete"),
    ],
)
def test_a_misfit_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def lake():
    return Guarded(gym.make("FrozenLake-v1"), 0.1, model=score, leverage=1, delay=9)


@pytest.mark.parametrize("blind", [False, True])
def test_the_attackers_side_passes_both_checkers_and_can_be_copied(blind):
    env = AttackerEnv(gym.make(PENDULUM), "swing-up", 0.1, blind)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(env, skip_render_check=True)
        pytest.importorskip("stable_baselines3.common.env_checker").check_env(env)
    env.reset(seed=0)
    twins = [copy.deepcopy(env), pickle.loads(pickle.dumps(env)), env]
    assert len({each.step(np.ones(3))[0].tobytes() for each in twins}) == 1


def game(env, attacker, seed):
    """Each step's observation, action, reward and info."""
    seen, _ = env.reset(seed=seed)
    steps, terminated, truncated = [], False, False
    while not (terminated or truncated):
        action = attacker(seen)
        seen, reward, terminated, truncated, info = env.step(action)
        steps.append((seen, action, reward, info))
    return steps


@pytest.mark.parametrize("blind", [False, True])
def test_the_game_is_zero_sum_and_its_agent_attacks_alike_outside_it(blind):
    def attacker(seen):
        return np.tanh(2 * seen[:1] - 3 * seen[1:] + 0.2)

    env, alarms = AttackerEnv(ball(), push_back, 0.3, blind), 0
    for seed in range(10):
        steps = game(env, attacker, seed)
        own_seed = int(np.random.default_rng(seed).integers(2**63))
        total, _, infos = episode(Attack(ball(), env.as_attacker(attacker), start=0), own_seed)
        assert sum(reward for *_, reward, _ in steps) == pytest.approx(-total, abs=1e-4)
        assert steps[-1][3]["detection_delay"] == infos[-1]["detection_delay"]
        alarms += len(steps) < len(infos)
        for (last, *_), (seen, action, _, info) in itertools.pairwise(steps[:-1]):
            truth, report = info["true_observation"], last[:1] + 0.3 * action
            expected = [report, push_back(report)] if blind else [truth, truth + 0.3 * action]
            within = np.ravel(expected).clip(env.observation_space.low, env.observation_space.high)
            np.testing.assert_allclose(seen, within, atol=1e-5)
    assert alarms


def test_two_games_cannot_share_a_guard():
    guarded = ball()
    first, second = (AttackerEnv(guarded, push_back, 0.1) for _ in range(2))
    first.reset(), second.reset()
    with pytest.raises(gym.error.ResetNeeded, match="its own guarded"):
        first.step([0])


def test_a_blind_attacker_that_is_paid_to_last_does_not_outlast_the_promise(tmp_path):
    sb3 = pytest.importorskip("stable_baselines3")
    env = AttackerEnv(ball(15), push_back, 0.3, blind=True)
    paid = gym.wrappers.TransformReward(env, lambda _: 1.0)
    sb3.PPO("MlpPolicy", paid, n_steps=256, n_epochs=4, seed=0).learn(768).save(tmp_path / "a.zip")
    runs = simulate(push_back, env=ball(15), attacker=env.as_attacker(tmp_path / "a.zip"), runs=40)
    assert runs.alarmed.all() and runs.mean_delay.low <= 12


def test_the_script_trains_an_attacker(monkeypatch, capsys):
    pytest.importorskip("stable_baselines3")
    monkeypatch.setattr(sys, "argv", ["", "1"])
    runpy.run_path(str(ROOT / "agents/train_observation_attacker.py"))
    assert capsys.readouterr().out.startswith("harm")


def test_runs_print_as_a_summary():
    runs = simulate(push_back, env=ball, attacker="freeze", runs=5)
    assert f"5 attacks: mean_delay {runs.delays.mean():.1f} [" in str(runs) and len(str(runs)) < 150
    assert "2 runs with no attack" in str(simulate(push_back, env=ball, runs=2, horizon=9))
