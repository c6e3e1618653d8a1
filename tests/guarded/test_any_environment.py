"""`Guarded` in the environments that users have, and the detectors that run beside it."""

import copy
import functools
import tracemalloc

import gymnasium as gym
import numpy as np
import pytest

from wm_gym.wrappers import BiasAttack, FreezeAttack, Guarded, GuardedVector, ReplayAttack


class Cart(gym.Env):
    """Two numbers that decay, and that the action pushes."""

    def __init__(self, actions=None, observations=None, show=np.copy, info=None):
        self.action_space = actions or gym.spaces.Box(-1, 1, (1,))
        self.observation_space = observations or gym.spaces.Box(-99, 99, (2,), float)
        self.show, self.info = show, info or {}

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x, self.time = self.np_random.normal(0, 0.1, 2), 0
        return self.show(self.x), {}

    def step(self, action):
        self.x = 0.8 * self.x + np.sum(action) + self.np_random.normal(0, 0.05, 2)
        self.time += 1
        return self.show(self.x), 0.0, False, self.time == 10, self.info

    def compute_reward(self, achieved, desired, info):
        return achieved - desired


def score(before, actions, after):
    return -200 * (after[:, -1] - 0.8 * before[:, -1] - actions.reshape(len(after), -1)[:, 0]) ** 2


ARMED = {"model": score, "leverage": 1, "delay": 25, "learn": False}


def still(seen):
    return np.zeros(1)


def steps(env, count, policy=still, seeds=(0,)):
    """Each step's observation and info. The episodes take the seeds in turn, and then none."""
    seeds, found = iter(seeds), []
    seen, _ = env.reset(seed=next(seeds))
    for _ in range(count):
        seen, _, terminated, truncated, info = env.step(policy(seen))
        found.append(info | {"seen": seen})
        if terminated or truncated:
            seen, _ = env.reset(seed=next(seeds, None))
    return found


def same_step(make, copies=2):
    return gym.vector.SyncVectorEnv([make] * copies, autoreset_mode="SameStep")


def test_a_seed_for_each_episode_hides_no_attack_and_one_seed_replays():
    env = FreezeAttack(Guarded(Cart(), 0.1, **ARMED), start=3)
    run = steps(env, 1500, seeds=range(1000))
    forged, alarms = (sum(info[key] for info in run) for key in ("under_attack", "alarm"))
    assert 10 < forged / alarms < 28
    balances = [info["balance"] for info in steps(env, 30, seeds=[7] * 4)]
    assert balances[10:20] == balances[20:]
    assert env.env.reset(seed=8)[1]["balance"] == 25


def test_a_seed_hides_no_attack_on_a_copy_that_the_user_resets():
    inner = gym.vector.SyncVectorEnv([Cart], autoreset_mode="Disabled")
    envs, alarms = GuardedVector(inner, 0.1, attacker="freeze", attack_start=3, **ARMED), 0
    for seed in range(30):
        envs.reset(seed=seed)
        alarms += sum(envs.step(np.zeros((1, 1)))[4]["alarm"].sum() for _ in range(10))
    assert alarms >= 5


class Masked(gym.Wrapper):
    """Allows the action 0 and, but for every third step, one that changes."""

    def __init__(self, by_method=True):
        super().__init__(Cart(gym.spaces.Discrete(4)))
        if by_method:
            self.action_masks = self.mask

    def mask(self):
        return np.isin(range(4), [0, self.env.time % 3])

    def reset(self, **keywords):
        return self.env.reset(**keywords)[0], self.info()

    def step(self, action):
        assert self.mask()[action]
        return *self.env.step(action)[:4], self.info()

    def info(self):
        return {} if hasattr(self, "action_masks") else {"action_mask": self.mask()}


@pytest.mark.parametrize("by_method", [True, False])
def test_the_watermark_keeps_to_the_masks_and_bets_on_their_law(by_method):
    env = Guarded(Masked(by_method), 0.4, **ARMED | {"leverage": 0.1})
    run = steps(env, 900, lambda seen: 0)
    flips = np.mean([info["applied_action"] > 0 for info in run])
    assert flips == pytest.approx(0.4 * 0.6, abs=0.05) and not any(info["alarm"] for info in run)
    steps(Guarded(Masked(by_method), 0.4, response=4, hold=2), 200, lambda seen: 0)
    envs = GuardedVector(same_step(functools.partial(Masked, by_method)), 0.4)
    envs.reset(seed=0)
    assert sum(envs.step(np.zeros(2, int))[4]["applied_action"].sum() for _ in range(50))


def test_masks_cover_each_strength_and_may_be_around_the_guard():
    env = Guarded(Masked(), 0.4, choose_strength=True, **ARMED)
    env.reset(seed=0)
    assert env.get_wrapper_attr("action_masks")().tolist() == [True, False, False, False] * 4

    class Outside(gym.Wrapper):
        def action_masks(self):
            return [True, False]

    run = steps(Outside(Guarded(Cart(gym.spaces.Discrete(2)), 0.4)), 50, lambda seen: 0)
    assert not any(info["applied_action"] for info in run)
    with pytest.raises(ValueError, match="goes inside Guarded"):
        Outside(Guarded(Cart(gym.spaces.Discrete(2)), 0.4, choose_strength=True, **ARMED)).reset()


def test_the_environments_own_keys_stay():
    make = functools.partial(Cart, info={"balance": 731.25, "alarm": True})
    with pytest.warns(UserWarning, match="alarm is guard_alarm, balance is guard_balance"):
        run = steps(Guarded(make(), 0.1, on_alarm="terminate", **ARMED), 12)
        envs = GuardedVector(same_step(make), 0.1, **ARMED)
        envs.reset(seed=0)
        infos = envs.step(np.zeros((2, 1)))[4]
    assert all(info["balance"] == 731.25 and not info["guard_alarm"] for info in run)
    assert (infos["balance"] == 731.25).all() and (infos["guard_balance"] <= 25).all()


def test_the_info_has_the_truth_and_a_bias_leaves_discrete_parts_alone():
    space = gym.spaces.Dict(
        {"gear": gym.spaces.Discrete(5), "x": gym.spaces.Box(-9, 9, (2,), float)}
    )
    cart = Cart(observations=space, show=lambda x: {"gear": 3, "x": x})
    for keywords in ({"shift": -1}, {"shift": 0.05}, {"shift": [1, 0, 0, -1, 0, 2, 2]}):
        (info,) = steps(BiasAttack(Guarded(cart, 0.1, **ARMED), start=0, **keywords), 1)
        assert info["seen"]["gear"] == 3 and abs(info["applied_action"]) == np.float32(0.1)
        np.testing.assert_array_equal(info["true_observation"]["x"], cart.x)
        np.testing.assert_allclose(info["seen"]["x"] - cart.x, np.ravel(keywords["shift"])[-1])
    cart.show = lambda x: {"gear": cart.time, "x": x}
    (info,) = steps(FreezeAttack(Guarded(cart, 0.1, **ARMED), start=0, sensors=[0, 5]), 1)
    assert info["seen"]["gear"] == 1


def test_a_locked_action_gets_no_watermark():
    space = gym.spaces.Box(np.float32([-1, 0.5]), np.float32([1, 0.5]))
    for strength in (0.1, [0.1, 0]):
        (info,) = steps(Guarded(Cart(space), strength), 1, lambda seen: [0, 0])
        np.testing.assert_allclose(abs(info["applied_action"]), [0.1, 0.5])


def test_spaces_that_change_and_sizes_past_the_limits_are_refused():
    env = Guarded(cart := Cart(gym.spaces.Discrete(5)), 0.2)
    cart.action_space = gym.spaces.Discrete(3)
    with pytest.raises(ValueError, match="spaces have changed"):
        env.reset()
    tracemalloc.start()
    with pytest.raises(ValueError, match="512 numbers"):
        Guarded(Cart(observations=gym.spaces.Discrete(10**8)), 0.1)
    with pytest.raises(ValueError, match="shorter response"):
        Guarded(Cart(observations=gym.spaces.Box(-1, 1, (512,))), 0.1, response=13, hold=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10**7


def test_what_is_set_from_outside_is_taken_up_or_refused():
    env = ReplayAttack(guarded := Guarded(Cart(), 0.1))
    env.learn = False
    env.reset()
    assert not guarded.learn
    for owner in (env, guarded):
        owner.strength = 0.5
        with pytest.raises(ValueError, match="strength can't change"):
            env.reset()


def test_sb3_reaches_the_guard_its_copies_and_its_episodes():
    vec_env = pytest.importorskip("stable_baselines3.common.vec_env")
    from wm_gym.training import WatermarkVecEnv

    guards = [Guarded(Cart(), 0.1) for _ in range(2)]
    venv = vec_env.DummyVecEnv([functools.partial(ReplayAttack, each) for each in guards])
    venv.learn = False
    venv.reset()
    assert not any(each.learn for each in guards)
    inner = same_step(Masked)
    inner.metadata = {"autoreset_mode": gym.vector.AutoresetMode.NEXT_STEP}  # as before 1.4
    guarded = GuardedVector(inner, 0.1, choose_strength=True, **ARMED | {"learn": True})
    venv = WatermarkVecEnv(gym.wrappers.vector.RecordEpisodeStatistics(guarded))
    venv.learn = False
    venv.reset()
    infos = [venv.step(np.zeros(2, int))[3][1] for _ in range(10)]
    assert not guarded.learn and infos[-1]["episode"]["l"] == 10 and "alarm" in infos[-1]
    assert venv.env_method("compute_reward", 5, 3, None, indices=[0]) == [2]
    assert venv.has_attr("action_masks") and not venv.has_attr("nothing")
    assert np.shape(venv.env_method("action_masks")) == (2, 16)


class Stillness:
    """Counts the reports in a row that do not move."""

    threshold, count = 2.5, 0

    def update(self, observation, action, next_observation):
        assert abs(action) == np.float32(0.1)
        self.count = (self.count + 1) * np.array_equal(observation, next_observation)
        return self.count


def test_a_users_detector_runs_beside_the_countdown_with_a_state_for_each_copy():
    keywords = ARMED | {"detector": Stillness(), "attacker": "freeze", "attack_start": 2}
    run = steps(Guarded(Cart(), 0.1, **keywords), 20)
    assert [info["alarm_kind"] for info in run] == ([""] * 4 + ["detector"] + [""] * 5) * 2
    assert run[4]["detection_delay"] == 3 and run[4]["balance"] == 25
    envs = GuardedVector(same_step(Cart), 0.1, **keywords)
    envs.reset(seed=0)
    kinds = [envs.step(np.zeros((2, 1)))[4]["alarm_kind"].tolist() for _ in range(6)]
    assert kinds == [["", ""]] * 4 + [["detector"] * 2, ["", ""]]
    run = steps(Guarded(Cart(), 0.1, **keywords | {"detector": None}), 200)
    assert {info["alarm_kind"] for info in run} == {"", "countdown"}
    for bad in (Stillness, "glr"):
        with pytest.raises(ValueError, match="instance of a class with a threshold"):
            Guarded(Cart(), 0.1, detector=bad)


@pytest.fixture(scope="module")
def checked():
    env = Guarded(Cart(), 0.1, checks=True)
    assert env.warm_up(still, seed=0) > 10_000
    return env


def test_checks_find_a_jump_of_four_times_the_largest_error_and_are_saved(checked, tmp_path):
    checked.save(tmp_path / "cart.json")
    loaded = Guarded.load(tmp_path / "cart.json", Cart(), learn=False)
    for env in (copy.deepcopy(checked), loaded):  # the largest error is about 4 sigma, or 0.2
        assert not any(info["alarm"] for info in steps(BiasAttack(env, start=4, shift=0.4), 5))
        run = steps(BiasAttack(env, start=4, shift=2.5), 9, seeds=[1])
        assert [info["alarm_kind"] for info in run] == [""] * 4 + ["surprise"] + [""] * 4
    assert not any(info["alarm"] for info in steps(loaded, 500))
    Guarded(Cart(), 0.1, **ARMED).save(tmp_path / "bare.json")
    with pytest.raises(RuntimeError, match="checks are never armed"):
        steps(Guarded.load(tmp_path / "bare.json", Cart(), checks=True, **ARMED), 1)


def test_checks_find_a_jump_though_the_model_has_erred_wildly(checked):
    env = copy.deepcopy(checked)
    model = env._batch.core.countdowns[0].model
    sound, model.trend = model.trend, model.trend + 1000
    steps(env, 3)
    model.trend = sound
    assert steps(BiasAttack(env, start=4, shift=5), 5)[4]["alarm_kind"] == "surprise"


def test_a_file_says_that_it_lacks_your_detector(tmp_path):
    Guarded(Cart(), 0.1, detector=Stillness(), **ARMED).save(tmp_path / "cart.json")
    with pytest.warns(UserWarning, match="give detector= again"):
        Guarded.load(tmp_path / "cart.json", Cart(), **ARMED)


def test_an_attack_that_is_found_does_not_widen_the_checks(checked):
    run = steps(BiasAttack(copy.deepcopy(checked), start=4, shift=2.5), 50)
    assert [info["alarm_kind"] for info in run].count("surprise") == 5


def test_the_pendulums_checks_pass_any_torque_and_no_large_jump():
    envs = gym.make_vec("WatermarkPendulumRanked-v0", 64, checks=True, delay=1e6)
    envs.reset(seed=0)
    assert not any(envs.step(envs.action_space.sample())[4]["alarm"].any() for _ in range(100))
    env = BiasAttack(gym.make("WatermarkPendulumRanked-v0", checks=True), 0, shift=[0, 0, 1.6])
    assert steps(env, 1, lambda seen: [0, 0])[0]["alarm_kind"] == "surprise"


def test_a_choice_that_is_never_wanted_gets_no_huge_weight():
    def swing(seen):
        return 2 * int(seen[0] < 1)

    env = Guarded(Cart(gym.spaces.Discrete(3)), 0.1)
    env.warm_up(swing, seed=0)
    assert abs(env._batch.core.countdowns[0].model.trend).max() < 1000
