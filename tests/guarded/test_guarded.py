"""`Guarded` and `GuardedVector`: their guarantee, their rules, and Gymnasium's conventions."""

import base64
import copy
import functools
import json
import math
import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils import EzPickle
from gymnasium.utils.env_checker import check_env
from helpers import ROOT, column, python

from wm_gym import wrappers
from wm_gym.wrappers import Guarded, GuardedVector, ReplayAttack

POLE = "CartPole-v1"
MODES = ["NextStep", "SameStep", "Disabled"]


def upright(seen):
    seen = np.asarray(seen)[..., :4]
    return (seen @ [0.01, 0.1, 1, 0.5] > 0).astype(int)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("guard") / "pole.json"
    env = Guarded(gym.make(POLE), 0.1)
    assert env.warm_up(upright, seed=0) <= 3000
    env.warm_up(upright, 4000, seed=1)
    env.save(path)
    return path


@pytest.fixture
def armed(saved):
    return lambda **keywords: Guarded.load(saved, gym.make(POLE), **{"learn": False} | keywords)


def play(env, steps, policy=upright, seed=0):
    """Across episodes: each step's info, with its observation, its reward and its end."""
    observation, _ = env.reset(seed=seed)
    infos = []
    for _ in range(steps):
        observation, reward, terminated, truncated, info = env.step(policy(observation))
        infos.append(
            info | {"seen": observation, "reward": reward, "done": terminated or truncated}
        )
        if terminated or truncated:
            observation, _ = env.reset()
    return {key: column(infos, key) for key in infos[0]}


def assert_same(first, second):
    for key in first:
        if key == "alarm_kind":
            np.testing.assert_array_equal(first[key], second[key])
        else:
            np.testing.assert_allclose(first[key], second[key], atol=1e-6, err_msg=key)


def assert_within(delays, promise):
    assert len(delays) >= 30
    assert np.mean(delays) <= promise + 3 * np.std(delays) / math.sqrt(len(delays))


def delays_in(run):
    forged = np.cumsum(run["under_attack"])[run["alarm"] & ~run["false_alarm"]]
    return np.diff(forged, prepend=0)


class Ledge(gym.Env):
    """It shows the applied action, and a 1 ends the episode."""

    observation_space = gym.spaces.Dict({"x": gym.spaces.Box(-9, 9, (1,))})
    action_space = gym.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return {"x": np.zeros(1, np.float32)}, {}

    def step(self, action):
        seen = np.array([action + self.np_random.normal(0, 0.1)], np.float32)
        return {"x": seen}, 1.0, bool(action), False, {"applied": int(action)}


def ledge_score(seen, action, next_seen):
    return -((next_seen[:, 0] - action) ** 2) / 0.02


def ledge(strength=0.3, **keywords):
    return Guarded(Ledge(), strength, model=ledge_score, leverage=0.1, delay=20, **keywords)


def test_cartpole_is_guarded_with_no_tuning_and_its_spaces_and_reward_stay(armed):
    env = armed()
    run = play(env, 3000)
    assert env.delay <= 2.5 * 30 and run["protected"].all() and not run["alarm"].any()
    assert (run["reward"] == 1).all() and env.action_space == env.unwrapped.action_space
    np.testing.assert_allclose(run["cusum"], env.delay - run["balance"])


@pytest.mark.parametrize(
    "attack", ["ReplayAttack", "FreezeAttack", "SpoofingAttack", "LikelyAttack"]
)
def test_no_blind_attacker_outlasts_the_delay_across_episodes(armed, attack):
    guarded = armed(on_alarm="terminate")
    run = play(getattr(wrappers, attack)(guarded, start=20), 3500)
    delays = delays_in(run)
    assert_within(delays, guarded.delay)
    assert not run["false_alarm"].any() and run["done"][run["alarm"]].all()
    np.testing.assert_array_equal(run["detection_delay"][run["alarm"]], delays)


def test_a_forger_is_found_where_a_flip_ends_the_episode():
    class Calm:
        def forge(self, intercept):
            assert intercept.mix.tolist() == [0.7, 0.3]
            return np.zeros(1)

    run = play(wrappers.Attack(ledge(), Calm(), start=0), 3000, lambda seen: 0)
    assert_within(delays_in(run), 20)
    assert np.mean(delays_in(run)) > 5  # which is longer than an episode
    assert not play(ledge(), 1000, lambda seen: 0)["alarm"].any()


def test_the_balance_outlives_a_reset_but_not_a_seed_and_pays_its_prices():
    env = ledge(choose_strength=True, delay_price=0.01, alarm_price=7)
    run = play(env, 45, lambda seen: 1)  # no watermark, and each step ends an episode
    before = 20 - np.arange(45) % 20
    np.testing.assert_allclose(run["reward"], 1 - 0.01 * before - 7 * (before == 1))
    np.testing.assert_allclose(run["seen"][:, -1], 1 - run["balance"] / 20, atol=1e-6)
    np.testing.assert_array_equal(run["cusum"], 21 - before)
    assert env.reset()[1]["balance"] == 15 and env.reset(seed=0)[1]["balance"] == 20


@pytest.mark.parametrize(("k", "share"), list(enumerate([0, 1 / 8, 1 / 2, 1])))
def test_a_discrete_action_chooses_its_strength(k, share):
    run = play(ledge(0.8, choose_strength=True), 1500, lambda seen: 2 * k)
    assert run["applied"].mean() == pytest.approx(0.8 * share, abs=0.04)


def test_a_box_action_chooses_its_strength_and_stays_within_its_limits():
    def score(seen, action, next_seen):
        return next_seen[:, 2] * action[:, 0]

    terms = {"model": score, "leverage": 1, "delay": 50, "choose_strength": True}
    env = Guarded(gym.make("Pendulum-v1"), 1.0, **terms)
    env.reset(seed=0)
    for action, torques in ([0.5, -1], {0.5}), ([0.5, 0], {0, 1}), ([9, 1], {0, 2}):
        assert {env.step(action) and float(env.unwrapped.last_u) for _ in range(30)} == torques


def test_until_it_is_armed_it_shows_zeros_and_takes_no_prices():
    env = Guarded(gym.make(POLE), 0.1)
    run = play(env, 50)
    assert not (run["balance"].any() or run["cusum"].any() or run["protected"].any())
    assert env.delay == math.inf and "still learning" in env.report()
    with pytest.warns(UserWarning, match="not armed"):
        play(ReplayAttack(env, start=3), 5)
    for keywords in ({"choose_strength": True}, {"delay_price": 1}, {"alarm_price": 1}):
        with pytest.raises(RuntimeError, match="need an armed guard"):
            play(Guarded(gym.make(POLE), 0.1, **keywords), 1)


def test_warming_up_takes_a_plain_policy_or_says_why_it_fails():
    env = Guarded(gym.make(POLE), 0.1, choose_strength=True, attacker="freeze", attack_start=0)
    env.warm_up(upright, seed=0)
    with pytest.raises(gym.error.ResetNeeded):
        env.step(0)
    assert play(env, 5)["under_attack"].all()
    deaf = gym.wrappers.TransformObservation(gym.make(POLE), np.zeros_like, None)
    with pytest.raises(RuntimeError, match="nothing to bet on"):
        Guarded(deaf, 0.1).warm_up(upright, most=2100)
    with pytest.raises(ValueError, match="learn=False"):
        Guarded(gym.make(POLE), 0.1, learn=False).warm_up(upright)


def test_a_slow_plant_is_guarded_across_resets():
    late = gym.wrappers.DelayObservation(gym.make("Pendulum-v1", max_episode_steps=51), 2)
    guarded = Guarded(late, 0.5, response=4, hold=2, delay=60, on_alarm="terminate")
    guarded.warm_up(lambda seen: [0.0], seed=0)
    guarded.learn = False
    run = play(ReplayAttack(guarded, start=30), 4000, lambda seen: [0.0])
    assert_within(delays_in(run), guarded.delay)


def test_attackers_stack_forge_their_sensors_pause_and_end_at_the_alarm(armed):
    bias = wrappers.BiasAttack(armed(), start=2, shift=0.25, sensors=[0], on=2, off=1)
    env = wrappers.FreezeAttack(bias, start=7, sensors=[1, 2, 3])
    env.reset(seed=0)
    reports, errors, infos = [], [], []
    while not (infos and infos[-1]["alarm"]):
        seen, _, terminated, _, info = env.step(upright(env.unwrapped.state))
        reports.append(seen), errors.append(seen - env.unwrapped.state), infos.append(info)
    np.testing.assert_allclose(
        np.array(errors)[:7, 0], [0, 0, 0.25, 0.25, 0, 0.25, 0.25], atol=1e-6
    )
    assert (np.array(reports)[7:, 1:] == reports[6][1:]).all() and not terminated
    assert infos[-1]["detection_delay"] == sum(column(infos, "under_attack"))
    seen, *_, info = env.step(0)
    assert not info["under_attack"] and np.allclose(seen, env.unwrapped.state)


def test_a_group_of_forged_coordinates_is_found_beside_true_ones():
    guarded = Guarded(gym.make(POLE), 0.2, groups=[[0, 1], [2, 3]], on_alarm="terminate")
    guarded.warm_up(upright, 2500, seed=0)
    guarded.learn = False
    run = play(ReplayAttack(guarded, start=10, sensors=[0, 1]), 2000)
    assert_within(delays_in(run), guarded.delay)


def test_an_environment_whose_copy_loses_its_state_is_refused_a_virtual_plant():
    class Forgetful(gym.envs.classic_control.PendulumEnv, EzPickle):
        def __init__(self):
            super().__init__()
            EzPickle.__init__(self)
            self.state = np.zeros(2)

    with pytest.raises(ValueError, match="takes another step"):
        play(wrappers.SpoofingAttack(Guarded(Forgetful(), 0.2), start=3), 5, lambda seen: [0])


def with_spaces(observed=None, acted_in=None):
    env = gym.Wrapper(gym.make(POLE))
    env.observation_space = observed or env.observation_space
    env.action_space = acted_in or env.action_space
    return env


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Guarded(with_spaces(gym.spaces.Box(0, 255, (8, 8, 3), np.uint8)), 0.1), "images"),
        (lambda: Guarded(with_spaces(gym.spaces.Sequence(gym.spaces.Discrete(2))), 0.1), "flatten"),
        (lambda: Guarded(with_spaces(None, gym.spaces.MultiBinary(2)), 0.1), "Discrete actions"),
        (lambda: Guarded(gym.make("Pendulum-v1"), 3), "does not fit the limits"),
        (lambda: Guarded(gym.make(POLE), 0.1, respons=2), "did you mean 'response'"),
        (lambda: Guarded(gym.make(POLE), 0.1, alarm_price=-1), "alarm_price must be"),
        (lambda: Guarded(ledge(), 0.1), "guarded already"),
        (lambda: Guarded(gym.wrappers.Autoreset(Ledge()), 0.1), "goes around Guarded"),
        (lambda: Guarded(ReplayAttack(gym.make("WatermarkPower-v0")), 0.1), "goes around"),
        (lambda: Guarded(gym.make_vec(POLE, 2), 0.1), "use GuardedVector"),
        (lambda: ReplayAttack(gym.make(POLE)), "wrap it in Guarded first"),
        (lambda: ReplayAttack(ledge(), sensors=[1]), "each of sensors"),
        (lambda: ReplayAttack(gym.make("WatermarkPower-v0"), sensors=[0]), "for a Guarded"),
        (lambda: wrappers.StealthAttack(ledge()), "needs a plant's table"),
        (lambda: ReplayAttack(ledge(), pause_above=0.1), "needs a plant's table"),
        (lambda: GuardedVector(gym.make_vec(POLE, 2), 0.1, on_alarm="terminate"), "DISABLED"),
        (lambda: GuardedVector(gym.make_vec(POLE, 2), 0.1, response=2), "SAME_STEP"),
    ],
)
def test_a_misfit_is_refused(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


def test_a_bad_action_is_refused_before_anything_changes(armed):
    env, pendulum = armed(), Guarded(gym.make("Pendulum-v1"), 0.2)
    for each, bad in ((env, [2, -1, math.nan, [0, 1]]), (pendulum, [[math.nan], [0, 0]])):
        each.reset(seed=0)
        before = pickle.dumps(each._batch)
        for action in bad:
            with pytest.raises(ValueError, match="action"):
                each.step(action)
        assert pickle.dumps(each._batch) == before
    for action in (1, np.int64(1), np.array(1)):
        env.step(action)


@pytest.mark.parametrize("fresh", [True, False])
def test_both_libraries_checkers_pass(armed, fresh):
    checker = pytest.importorskip("stable_baselines3.common.env_checker")
    for env in [Guarded(gym.make(POLE), 0.1)] if fresh else [armed(), armed(choose_strength=True)]:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*(different from the unwrapped|infinity)")
            check_env(env, skip_render_check=True)
            checker.check_env(env)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_goes_on_identically_while_it_learns_under_attack(armed, clone):
    env = wrappers.SpoofingAttack(armed(learn=True), start=150)
    play(env, 155)
    runs = [play(each, 300, seed=None) for each in (clone(env), env)]
    assert_same(*runs)
    assert runs[0]["alarm"].any()


def test_a_spec_makes_the_same_environment(armed):
    env = ReplayAttack(armed(delay_price=0.5), start=9, sensors=[0, 1, 2, 3])
    again = gym.make(gym.envs.registration.EnvSpec.from_json(env.spec.to_json()))
    assert_same(play(env, 100), play(again, 100))


def test_a_seed_gives_the_same_trace_in_another_process_and_another_seed_does_not(saved, armed):
    code = (
        "import gymnasium as gym; from wm_gym.wrappers import Guarded\n"
        f"env = Guarded.load({str(saved)!r}, gym.make('{POLE}'), learn=False); env.reset(seed=3)\n"
        "print([env.step(k % 2)[4]['balance'] for k in range(8)])"
    )
    env = armed()
    env.reset(seed=3)
    assert python(code).strip() == str([env.step(k % 2)[4]["balance"] for k in range(8)])
    flips = (play(ledge(), 50, lambda seen: 0, seed)["applied"].tolist() for seed in (1, 2))
    assert next(flips) != next(flips)


def test_a_saved_model_is_kept_and_fits_only_its_own_kind(saved, armed):
    with pytest.raises(FileExistsError):
        armed().save(saved)
    with pytest.raises(ValueError, match="size of an observation is 4"):
        Guarded.load(saved, gym.make("Acrobot-v1"))
    with pytest.raises(ValueError, match="its response is 1"):
        armed(response=2)
    assert armed(delay=100).delay == 100
    with pytest.warns(UserWarning, match="learned at a higher strength"):
        weak = armed(strength=0.01)
    assert f"so far: {play(weak, 300)['alarm'].sum()}." in weak.report()
    stored = Guarded.load(ROOT / "tests/data/guard-model-1.json", gym.make(POLE), learn=False)
    assert stored.delay == 36 and not play(stored, 500)["alarm"].any()


def play_vector(envs, steps):
    """For each copy, the infos of its true steps, as `play` has them."""
    mode = envs.metadata["autoreset_mode"].value
    observations, _ = envs.reset(seed=5)
    copies, idle = [[] for _ in range(envs.num_envs)], np.zeros(envs.num_envs, bool)
    while min(map(len, copies)) < steps:
        observations, rewards, terminated, truncated, infos = envs.step(upright(observations))
        done = terminated | truncated
        for k in np.flatnonzero(~idle):
            is_final = mode == "SameStep" and done[k]
            source = infos["final_info"] if is_final else infos
            info = {
                key: source[key][k] for key in source if f"_{key}" in source and "final" not in key
            }
            seen = infos["final_obs"][k] if is_final else observations[k]
            copies[k].append(info | {"seen": seen, "reward": rewards[k], "done": done[k]})
        assert not rewards[idle].any()
        if mode == "NextStep":
            idle = done
        if mode == "Disabled" and done.any():
            observations, _ = envs.reset(options={"reset_mask": done})
    return [{key: column(infos[:steps], key) for key in infos[0]} for infos in copies]


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize(
    "keywords",
    [{"attacker": "spoof"}, {"attacker": "replay", "choose_strength": True, "delay_price": 0.1}],
)
def test_each_copy_runs_as_a_single_environment_does_in_every_mode(saved, mode, keywords):
    keywords |= {"learn": False, "attack_start": 15, "alarm_price": 3}
    make = functools.partial(gym.make, POLE, max_episode_steps=23)
    inner = gym.vector.SyncVectorEnv([make] * 3, autoreset_mode=mode)
    runs = play_vector(GuardedVector.load(saved, inner, **keywords), 300)
    for k, run in enumerate(runs):
        assert_same(play(Guarded.load(saved, make(), **keywords), 300, seed=5 + k), run)
        assert run["alarm"].any() and run["done"].any()


def test_a_native_vector_environment_learns_one_model_for_all_copies():
    envs = GuardedVector(gym.make_vec(POLE, 16), 0.1, attacker="freeze", attack_start=50)
    assert envs.warm_up(upright, seed=0) <= 3000
    envs.learn = False
    runs = play_vector(pickle.loads(pickle.dumps(envs)), 900)
    assert_within(np.concatenate([delays_in(run) for run in runs]), envs.delay)


def test_sb3_gets_the_same_totals_and_learns(saved):
    sb3 = pytest.importorskip("stable_baselines3")
    from wm_gym.training import WatermarkVecEnv

    keywords = {"learn": False, "attacker": "freeze", "attack_start": 5}
    make = functools.partial(gym.make, POLE, max_episode_steps=12)
    inner = gym.vector.SyncVectorEnv([make] * 2, autoreset_mode="SameStep")
    envs = WatermarkVecEnv(GuardedVector.load(saved, inner, **keywords), seed=5)
    observations, infos = envs.reset(), []
    for _ in range(100):
        observations, _, done, both = envs.step(upright(observations))
        infos.append(both[1])
        assert done[1] == ("terminal_observation" in both[1])
    single = play(Guarded.load(saved, make(), **keywords), 100, seed=6)
    assert_same({key: column(infos, key) for key in ("alarms", "balance")}, single)
    assert column(infos, "TimeLimit.truncated").any() and single["alarms"].any()
    sb3.PPO("MlpPolicy", envs, n_steps=32, n_epochs=1).learn(64)
    with pytest.raises(ValueError, match="SAME_STEP"):
        WatermarkVecEnv(GuardedVector(gym.make_vec(POLE, 2), 0.1))


class Cart(gym.Env):
    """Each of two numbers follows its own action, the second faintly. A third is out of range."""

    action_space = gym.spaces.Box(-1, 1, (2,))
    observation_space = gym.spaces.Box(-np.inf, np.inf, (3,), float)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return np.zeros(3), {}

    def step(self, action):
        seen = action + self.np_random.normal(0, [0.01, 0.15])
        return np.append(seen, math.inf if seen[1] > 0.3 else 1), 0.0, False, False, {"u": action}


def still(seen):
    return np.zeros(2)


@pytest.fixture(scope="module")
def cart():
    env = Guarded(Cart(), 0.1, groups=[[0], [1, 2]])
    env.warm_up(still, 4000, seed=0)
    return env


def test_each_group_alarms_and_the_delay_is_the_longest(cart):
    clear, faint = (each.threshold for each in cart._batch.calibrations)
    assert 2 * clear < faint == cart.delay
    for sensors in ([0], [1, 2]):
        run = play(
            wrappers.FreezeAttack(copy.deepcopy(cart), start=50, sensors=sensors), 900, still
        )
        assert run["alarm"].sum() == 1 and not run["false_alarm"].any()
    marks = np.sign(run["u"][run["u"].any(axis=1)])
    assert abs(np.mean(marks[:, 0] * marks[:, 1])) < 0.3  # each actuator has its own coin


def test_nothing_is_learned_from_an_attack_that_was_found(cart):
    env = wrappers.FreezeAttack(guarded := copy.deepcopy(cart), start=40)
    env.reset(seed=0)
    while not env.step(np.zeros(2))[4]["alarm"]:
        lessons = [len(each.lesson) for each in guarded._batch.core.countdowns]
    assert min(lessons) and not any(each.lesson for each in guarded._batch.core.countdowns)


def test_an_unseeded_coin_is_no_fixed_sequence():
    first, second = (play(ledge(0.5), 64, lambda seen: 0, None)["applied"] for _ in range(2))
    assert (first != second).any()


def test_warming_up_hands_back_no_delay_that_its_bets_contradict():
    def pump(seen):
        return [np.sign(seen[1]) or 1]

    env = Guarded(gym.make("MountainCarContinuous-v0"), 0.1)
    env.warm_up(pump, seed=0)
    run = play(env, 3000, pump)
    assert env.delay <= 30 and not run["alarm"].any()
    with pytest.raises(RuntimeError, match="contradict"):
        Guarded(Cart(), 0.1, groups=[[0], [1, 2]], delay=8).warm_up(still, most=3500, seed=0)


def test_a_loaded_guard_bets_as_the_saved_one_and_a_damaged_file_is_refused(cart, tmp_path):
    cart.save(path := tmp_path / "cart.json")
    loaded = Guarded.load(path, Cart())
    assert [each.stakes for each in loaded._batch.calibrations] == [
        each.stakes for each in cart._batch.calibrations
    ]
    assert not play(loaded, 500, still)["alarm"].any()
    loaded.set_delay(300)
    assert loaded.delay == 300
    path.write_text(path.read_text().replace('"strength": 0.1', '"strength": 0.2'))
    with pytest.raises(ValueError, match=r"cart.json is damaged"):
        Guarded.load(path, Cart())
    content = json.loads((ROOT / "tests/data/guard-model-1.json").read_text())
    for terms in ([30, math.nan, 25], [30, 1, -3]):
        content["groups"][0]["terms"] = base64.b64encode(np.array(terms, "<f8").tobytes()).decode()
        path.write_text(json.dumps(content))
        with pytest.raises(ValueError, match=r"cart.json: it is damaged"):
            Guarded.load(path, gym.make(POLE))


class Beam(gym.Env):
    """Each step goes along it, and the action 1 falls off. So a reset shows the coin."""

    observation_space = gym.spaces.Box(-99, 99, (1,), float)
    action_space = gym.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.place = 0.0
        return np.zeros(1), {}

    def step(self, action):
        self.place += 1 + self.np_random.normal(0, 0.05)
        return np.array([self.place]), 1.0, bool(action) or self.place > 20, False, {}


def test_a_reset_tells_a_blind_attacker_nothing():
    guarded = Guarded(Beam(), 0.1, response=2)
    guarded.warm_up(lambda seen: 0, seed=0)
    guarded.learn = False
    guarded.set_delay(40)
    for attack in (wrappers.SpoofingAttack, wrappers.LikelyAttack, wrappers.FreezeAttack):
        run = play(attack(copy.deepcopy(guarded), start=5), 2500, lambda seen: 0)
        assert_within(delays_in(run), 40)
