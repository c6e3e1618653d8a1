"""What users of Gymnasium and Stable-Baselines3 do."""

import copy
import functools
import pickle
import random

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import check_env
from gymnasium.vector import AutoresetMode
from helpers import CONTINUOUS, POWER, paper_action, python, rollout
from plugins import PlainGLR, Virtual
from stable_baselines3 import A2C, DQN, PPO, SAC
from stable_baselines3.common import env_checker
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv

import wm_gym
from wm_gym import wrappers
from wm_gym.ids import is_guarded
from wm_gym.training import WatermarkVecEnv

IDS = [name for name in gym.registry if name.startswith("Watermark") and not is_guarded(name)]
VECTOR_IDS = [name for name in IDS if gym.spec(name).vector_entry_point]
BUSY = {"attack_start": 15, "threshold": 4.0, "max_episode_steps": 60}


def test_the_id_works_with_no_import_and_loads_nothing_heavy():
    python(
        "import sys, gymnasium as gym\n"
        "import wm_gym\n"
        "assert not {'torch', 'matplotlib', 'numba'} & set(sys.modules)\n"
    )
    python(
        "import sys, gymnasium as gym\n"
        f"env = gym.make('wm_gym:{POWER}'); env.reset(); env.step(0)\n"
        "assert not {'torch', 'matplotlib'} & set(sys.modules)\n"
    )


@pytest.mark.parametrize("method", ["spawn", "forkserver"])
def test_subprocesses(method):
    envs = SubprocVecEnv([functools.partial(gym.make, f"wm_gym:{POWER}")], start_method=method)
    envs.seed(5)
    envs.reset()
    seen = [envs.step([5])[0][0] for _ in range(30)]
    envs.close()
    np.testing.assert_array_equal(seen, rollout(gym.make(POWER), 30, 5, lambda _: 5)[0][1:])


@pytest.mark.parametrize("env_id", IDS)
@pytest.mark.parametrize("observe", [False, True])
def test_both_checkers_pass(env_id, observe):
    check_env(gym.make(env_id, observe_statistic=observe).unwrapped, skip_render_check=observe)
    env_checker.check_env(gym.make(env_id, observe_statistic=observe))


@pytest.mark.parametrize("env_id", IDS)
def test_sb3_makes_the_env_from_its_id(env_id):
    assert make_vec_env(env_id, 2).render_mode == "rgb_array"
    assert PPO("MlpPolicy", env_id).get_env().render_mode == "rgb_array"


@pytest.mark.parametrize(
    ("algorithm", "env_id"), [(PPO, POWER), (A2C, POWER), (DQN, POWER), (SAC, CONTINUOUS)]
)
def test_sb3_learns_with_no_warning(algorithm, env_id):
    short = {"n_steps": 128} if algorithm is PPO else {}
    model = algorithm("MlpPolicy", gym.make(env_id), seed=0, **short)
    assert model.learn(120).num_timesteps >= 120


def test_all_kinds_of_integer_are_actions():
    runs = [
        rollout(gym.make(POWER), 20, act=lambda _, k=kind: k(5))
        for kind in (int, np.int64, np.array)
    ]
    np.testing.assert_equal(runs[1:], runs[:-1])


@pytest.mark.parametrize(
    ("env_id", "good", "bad"),
    [(POWER, 5, bad) for bad in (8, -1, np.nan, 1.5, None, "1", [1, 2], 2**70)]
    + [(CONTINUOUS, [0.5], bad) for bad in ([np.nan], [1.1], [0, 0], None, [np.inf])],
)
def test_a_bad_action_raises_and_changes_nothing(env_id, good, bad):
    for make, shape in ((gym.make, lambda a: a), (gym.make_vec, lambda a: [a])):
        env, twin = make(env_id), make(env_id)
        for each in (env, twin):
            each.reset(seed=0)
            each.step(shape(good))
        with pytest.raises(ValueError, match="action"):
            env.step(shape(bad))
        np.testing.assert_equal(env.step(shape(good)), twin.step(shape(good)))


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
@pytest.mark.parametrize("parts", [{}, {"attacker": Virtual(), "detector": PlainGLR()}])
def test_a_copy_continues_identically(clone, parts):
    make = BUSY | parts | {"render_mode": "rgb_array", "on_alarm": "continue"}
    for env, action in ((gym.make(POWER, **make), 5), (gym.make_vec(POWER, 2, **make), [5, 4])):
        env.reset(seed=0)
        for _ in range(25):
            env.step(action)
        twin = clone(env)
        np.testing.assert_equal(*([each.step(action) for _ in range(300)] for each in (env, twin)))
        np.testing.assert_equal(env.reset(), twin.reset())


def test_the_spec_of_a_wrapped_env_round_trips():
    env = wrappers.SpoofingAttack(gym.make(POWER, n_queue=9, threshold=6.0), start=10)
    env = wrappers.DynamicWatermark(wrappers.Attack(env, "spoof", 30), 0.4, np.array([0.5, 0.5]))
    expected = rollout(env, 200, act=lambda _: 1)
    for spec in (env.spec, EnvSpec.from_json(env.spec.to_json())):
        np.testing.assert_equal(rollout(gym.make(spec), 200, act=lambda _: 1), expected)


def test_envs_share_no_state_through_one_object():
    attacker, detector = Virtual(), PlainGLR()
    first, second = (gym.make(POWER, attacker=attacker, detector=detector, **BUSY) for _ in "12")
    first.reset(seed=1)
    second.reset(seed=1)
    for _ in range(50):
        np.testing.assert_equal(first.step(5), second.step(5))
    assert detector.moves == [] and vars(attacker) == {}


def test_monitor_finds_the_episode_totals():
    env = Monitor(
        gym.make(POWER, **BUSY), info_keywords=("alarms", "false_alarms", "detection_delay")
    )
    env.reset(seed=0)
    infos = [env.step(7)[4] for _ in range(60)]
    assert infos[-1]["episode"]["alarms"] == sum(info["alarm"] for info in infos) > 0


@pytest.mark.parametrize("env_id", VECTOR_IDS)
@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize("on_alarm", ["recover", "terminate"])
def test_the_vector_twin_equals_the_single_env(env_id, mode, on_alarm):
    make = BUSY | {"on_alarm": on_alarm}
    native = gym.make_vec(env_id, 3, autoreset_mode=mode, **make)
    sync = gym.make_vec(env_id, 3, "sync", {"autoreset_mode": mode}, **make)
    assert isinstance(native, wm_gym.WatermarkVectorEnv)
    assert native.metadata["autoreset_mode"] == mode
    same(native.reset(seed=7), sync.reset(seed=7))
    native.action_space.seed(0)
    for _ in range(200):
        actions = native.action_space.sample()
        result = native.step(actions)
        same(result, sync.step(actions))
        ended = result[2] | result[3]
        if mode == AutoresetMode.DISABLED and ended.any():
            same(*(envs.reset(options={"reset_mask": ended}) for envs in (native, sync)))


def same(ours, theirs):
    if isinstance(ours, dict):
        assert ours.keys() == theirs.keys()
        same(list(ours.values()), [theirs[key] for key in ours])
    elif isinstance(ours, tuple | list) or getattr(ours, "dtype", None) == np.dtype(object):
        for pair in zip(ours, theirs, strict=True):
            same(*pair)
    else:
        ours, theirs = np.asarray(ours), np.asarray(theirs)
        assert (ours.dtype, ours.shape) == (theirs.dtype, theirs.shape)
        assert ours.tolist() == theirs.tolist()


def test_alarm_totals_are_the_same_in_every_autoreset_mode_and_through_sb3():
    def totals(step):
        infos = [step() for _ in range(60)]
        return np.sum([info["alarm"] for info in infos], axis=0).tolist(), infos[-1][
            "alarms"
        ].tolist()

    def native(mode):
        envs = gym.make_vec(POWER, 4, autoreset_mode=mode, **BUSY)
        envs.reset(seed=0)
        return totals(lambda: (info := envs.step([7] * 4)[4]).get("final_info", info))

    def through_sb3():
        infos = vec.step(np.full(4, 7))[3]
        return {key: np.array([info[key] for info in infos]) for key in ("alarm", "alarms")}

    vec = WatermarkVecEnv(POWER, 4, seed=0, **BUSY)
    vec.reset()
    summed, last = totals(through_sb3)
    assert summed == last and sum(last) > 0
    assert [native(mode) for mode in AutoresetMode] == [(summed, last)] * 3


@pytest.mark.parametrize("on_alarm", ["recover", "terminate"])
def test_our_vec_env_equals_sb3s_own(on_alarm):
    make = BUSY | {"on_alarm": on_alarm}
    ours, theirs = (
        WatermarkVecEnv(POWER, 3, **make),
        DummyVecEnv([lambda: gym.make(POWER, **make)] * 3),
    )
    for envs in (ours, theirs):
        envs.seed(2)
    np.testing.assert_array_equal(ours.reset(), theirs.reset())
    for _ in range(130):
        np.testing.assert_equal(ours.step(np.array([7, 3, 0])), theirs.step(np.array([7, 3, 0])))
        assert ours.reset_infos == theirs.reset_infos


def test_the_horizon_only_truncates():
    env, envs, vec = (
        gym.make(POWER),
        gym.make_vec(POWER, 1),
        WatermarkVecEnv(POWER, 1, step_infos=False),
    )
    for each in (env, envs, vec):
        each.reset()
    for t in range(2000):
        expected = (False, t == 1999)
        assert env.step(1)[2:4] == expected
        assert tuple(flag[0] for flag in envs.step([1])[2:4]) == expected
        info = vec.step(np.array([1]))[3][0]
    assert info["TimeLimit.truncated"] and info["terminal_observation"] in env.observation_space


def test_helpers_take_a_wrapped_env():
    env = gym.wrappers.RecordEpisodeStatistics(Monitor(gym.make(POWER)))
    env = wrappers.DynamicWatermark(wrappers.SpoofingAttack(env, start=0), 0.4)
    assert rollout(env, 300, act=lambda _: 1)[2]["detection_delay"][-1] > 0
    with pytest.raises(TypeError, match="attacker as a keyword"):
        wrappers.SpoofingAttack(gym.make_vec(POWER, 2))


def test_a_seed_gives_one_trace_in_any_process_and_spares_the_global_generators():
    before = random.getstate(), np.random.get_state()  # noqa: NPY002
    cusums = rollout(gym.make(POWER, attack_start=9), 50, 11, lambda _: 5)[2]["cusum"].tolist()
    np.testing.assert_equal((random.getstate(), np.random.get_state()), before)  # noqa: NPY002
    code = (
        f"import gymnasium as gym; env = gym.make('wm_gym:{POWER}', attack_start=9)\n"
        "env.reset(seed=11); print([env.step(5)[4]['cusum'] for _ in range(50)])"
    )
    assert python(code).strip() == str(cusums)
    assert rollout(gym.make(POWER), 50, 12, paper_action)[2]["cusum"].tolist() != cusums


@pytest.mark.parametrize("make", [gym.make, gym.make_vec])
@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"treshold": 3}, "'treshold'.*did you mean 'threshold'.*n_queue"),
        ({"frameskip": 1}, "got an unexpected keyword argument 'frameskip'"),  # for TorchRL
        ({"attacker": "spof"}, "attacker 'spof'.*valid: spoof"),
        ({"attacker": Virtual}, "instance of a class"),
        ({"detector": "cusum"}, "detector 'cusum'.*valid: glr, glr-full"),
        ({"on_alarm": "stop"}, "on_alarm 'stop'.*valid: recover, continue, terminate"),
        ({"reward": "cost"}, "reward 'cost'.*valid: evidence, alarm"),
        ({"p0": 1.2}, "p0 must be a number from 0 to 1; got 1.2"),
        ({"threshold": np.nan}, "threshold must be"),
        ({"min_samples": 0}, "min_samples must be"),
        ({"attack_start": -1}, "attack_start must be"),
        ({"strengths": (0, 2)}, "strengths must be"),
        ({"n_queue": 10**9}, "n_queue must be an integer from 1 to 1,000"),
    ],
)
def test_a_bad_keyword_is_named_with_the_valid_values(make, keywords, message):
    with pytest.raises(ValueError, match=message):
        make(POWER, **keywords)
