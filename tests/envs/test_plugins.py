"""Users' attackers and detectors, as plain Python classes."""

import gymnasium as gym
import numpy as np
import pytest
from helpers import PAPER, POWER, paper_action, rollout
from plugins import AddOne, Constant, PlainGLR, Virtual

from wm_gym import wrappers
from wm_gym.evaluation import simulate


def test_a_python_detector_matches_the_compiled_one():
    ours = rollout(gym.make(POWER, threshold=4.0, attack_start=150), 300)[2]
    theirs = rollout(gym.make(POWER, detector=PlainGLR(), attack_start=150), 300)[2]
    assert ours["alarms"][-1] > 1
    for key in ours:
        np.testing.assert_allclose(theirs[key], ours[key], atol=1e-9)


def test_plug_ins_run_alike_in_the_env_the_vector_env_and_the_runner():
    keywords = {"attacker": Virtual(), "detector": PlainGLR(), "attack_start": 0}
    single = [rollout(gym.make(POWER, **keywords), 200, seed)[2] for seed in (3, 4)]
    delays = [info["detection_delay"][-1] for info in single]
    assert min(delays) > 0
    envs = gym.make_vec(POWER, 2, **keywords)
    seen, _ = envs.reset(seed=3)
    for _ in range(200):
        seen, _, _, _, info = envs.step([paper_action(each) for each in seen])
    assert info["detection_delay"].tolist() == delays
    assert [simulate(PAPER, runs=3, seed=s, **keywords).delays[0] for s in (3, 4)] == delays


def test_wrappers_stack_in_order_and_replace_the_default_attacker():
    def reports(first, second):
        env = wrappers.Attack(gym.make(POWER, detector=None, attack_start=0), first, start=5)
        seen, _, info = rollout(wrappers.Attack(env, second, start=8), 12)
        assert info["under_attack"].argmax() == 5
        return seen[6:, 1].tolist()

    assert reports(Constant(7), AddOne()) == [7, 7, 7, 8, 8, 8, 8]
    assert reports(AddOne(), Constant(7))[3:] == [7, 7, 7, 7]


def test_an_attacker_sees_the_steps_before_its_attack():
    class Echo:
        def observe(self, intercept):
            self.kept = intercept.state

        def forge(self, intercept):
            return self.kept

    seen, _, _ = rollout(gym.make(POWER, attacker=Echo(), attack_start=40, detector=None), 50)
    assert (seen[41:] == seen[40]).all()


@pytest.mark.parametrize("report", [42, -1, 1.5, None])
def test_a_bad_report_is_refused(report):
    with pytest.raises(ValueError, match="Constant.forge must be an integer from 0 to 41"):
        rollout(gym.make(POWER, attacker=Constant(report), attack_start=0), 1)


def test_a_nan_statistic_is_refused():
    class Broken(PlainGLR):
        def update(self, state, action, next_state, mix):
            return float("nan")

    with pytest.raises(ValueError, match="Broken.update must be a number"):
        rollout(gym.make(POWER, detector=Broken()), 1)


def test_a_threshold_that_cannot_be_overridden_is_an_error():
    class Fixed(PlainGLR):
        threshold = property(lambda self: 5.0)

    with pytest.raises(ValueError, match="Fixed.threshold can't be set"):
        gym.make(POWER, detector=Fixed(), threshold=1)
    info = rollout(gym.make(POWER, detector=PlainGLR(), threshold=0.1), 20)[2]
    assert 0.1 < info["cusum"][info["alarm"]][0] < PlainGLR.threshold
