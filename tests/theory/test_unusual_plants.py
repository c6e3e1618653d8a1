"""Costs of any size, actions that reach different states, and episodic tasks."""

import gymnasium as gym
import numpy as np
import plain
import pytest
import scipy.sparse
from helpers import random_mdp, random_table

from wm_gym import FiniteMDP, theory
from wm_gym.evaluation import analyze, exploit
from wm_gym.theory.rates import delay_allowance

CLIFF = "CliffWalking-v1"


@pytest.mark.parametrize(("scale", "offset"), [(1e-6, 0), (1e9, 0), (1, 1e9), (1e-6, 1)])
def test_the_unit_and_the_zero_of_costs_change_no_design(scale, offset):
    mdp = random_mdp(0, n=4)
    scaled = FiniteMDP(mdp.kernel, scale * mdp.cost + offset, mdp.start)
    best = theory.solve(scaled).policy.probabilities
    least = plain.least_average_cost(mdp.kernel, mdp.cost, mdp.start)
    assert theory.average_cost(mdp, best) == pytest.approx(least)
    pairs = [
        (theory.design_for_rate(mdp, 0.02), theory.design_for_rate(scaled, 0.02)),
        (theory.design_for_loss(mdp, 0.02), theory.design_for_loss(scaled, 0.02 * scale)),
        (theory.design_for_weight(mdp, 2), theory.design_for_weight(scaled, 2 * scale)),
    ]
    for usual, found in pairs:
        assert found.control_loss / scale == pytest.approx(usual.control_loss, rel=0.01)
        assert found.certified_rate == pytest.approx(usual.certified_rate, rel=0.01)


def test_a_huge_cost_forbids_an_action_as_a_large_one_does():
    mdp = random_mdp(0, n=4)
    designs = []
    for penalty in (30, 1e6, 1e9):
        cost = mdp.cost.copy()
        cost[0, 2] = penalty
        designs.append(theory.design_for_rate(FiniteMDP(mdp.kernel, cost, mdp.start), 0.02))
    for design in designs:
        assert design.policy.probabilities[0, 2] < 1e-6
        assert design.average_cost == pytest.approx(designs[0].average_cost, abs=1e-3)


def test_a_robust_design_takes_a_small_unit_and_a_forbidden_action():
    mdp = random_mdp(0, n=3, m=2)
    cost = 1e-6 * mdp.cost
    cost[0, 1] = 1e3
    design = theory.design_robust(FiniteMDP(mdp.kernel, cost), 3e-8, 1000, steps=10)
    assert design.control_loss <= 3e-8 and design.late_worst_delay < 1000


def test_a_design_with_a_threshold_needs_one_rate_of_false_alarms():
    kernel = np.zeros((4, 2, 4))
    kernel[:2, :, :2] = [[0.8, 0.2], [0.2, 0.8]]
    kernel[2:, :, 2:] = [[0.6, 0.4], [0.45, 0.55]]
    mdp = FiniteMDP(kernel, [[0, 0.1]] * 4, start=[0.5, 0, 0.5, 0])
    with pytest.raises(theory.AssumptionError, match="2 recurrent classes"):
        theory.design_robust(mdp, 0.03, 1000, steps=5)


@pytest.mark.parametrize("seed", range(4))
def test_the_certified_rate_bounds_the_delay_from_any_moment(seed):
    mdp = random_mdp(seed, n=3, m=2)
    table = random_table(seed, mdp)
    bound = (4 + delay_allowance(mdp, table)) / theory.certified_rate(mdp, table)
    found = exploit(table, mdp=mdp, detector="minimax", threshold=4)
    assert found["worst_delay"] < bound


def test_a_rate_that_bounds_no_delay_is_not_shown():
    mdp = FiniteMDP([[[0.5, 0.5, 0], [0.5, 0, 0.5]]] * 3, [[0, 1]] * 3)
    faint = [[0.999, 0.001]] * 3
    found = analyze(faint, mdp=mdp)
    assert found["certified_rate"] is None and "bounds no delay" in str(found["notes"])
    with pytest.warns(UserWarning, match="bounds no delay"):
        theory.certified_rate(mdp, faint)
    with pytest.warns(UserWarning, match="bounds no delay"):
        theory.design_for_rate(mdp, 0.1)
    # The forger who repeats report 1 is found when action 1 is applied.
    assert exploit(faint, mdp=mdp, threshold=8)["worst_delay"] >= 999


def test_a_rate_that_bounds_the_delay_only_loosely_says_so():
    mdp = FiniteMDP([[[0.5, 0.5 - 1e-12, 1e-12], [0.5, 1e-12, 0.5 - 1e-12]]] * 3, [[0, 1]] * 3)
    with pytest.warns(UserWarning, match=r"threshold \+ 27"):
        theory.certified_rate(mdp, [[0.999, 0.001]] * 3)


def test_an_episodic_task_warns_until_its_end_is_paid_for():
    with pytest.warns(UserWarning, match="never ends an episode"):
        theory.solve(FiniteMDP.from_toy_text(CLIFF))
    paid = FiniteMDP.from_toy_text(CLIFF, end_reward=100)
    assert theory.solve(paid).cost == pytest.approx(1 - 100 / 13)  # the shortest way
    assert theory.control_loss(paid, np.eye(4)[[3] * 48]) == pytest.approx(100 / 13)


def test_reward_wrappers_are_applied_in_their_order():
    env = gym.wrappers.TransformReward(gym.make(CLIFF), lambda reward: 10 * reward)
    env = gym.wrappers.ClipReward(env, -50, 0)
    mdp = FiniteMDP.from_toy_text(env)
    for action in range(4):
        state, _ = env.reset(seed=0)
        assert mdp.cost[state, action] == -env.step(action)[1]


def test_a_reward_wrapper_may_read_the_state_but_not_remember_it():
    class Bonus(gym.RewardWrapper):
        def reward(self, reward):
            return reward + 5 * (self.unwrapped.s == 15)

    class Progress(gym.RewardWrapper):
        last = 0

        def reward(self, reward):
            gained = self.unwrapped.s - self.last
            self.last = self.unwrapped.s
            return reward + gained

    env = Bonus(gym.make("FrozenLake-v1", is_slippery=False))
    assert theory.solve(FiniteMDP.from_toy_text(env)).cost == pytest.approx(-1)  # 6 in 6 steps
    assert not hasattr(env.unwrapped, "s")  # it is as it was
    with pytest.warns(UserWarning, match="leaves out the wrapper Progress"):
        FiniteMDP.from_toy_text(Progress(env))


@pytest.mark.parametrize(
    "wrap", [gym.wrappers.NormalizeReward, lambda env: gym.wrappers.StickyAction(env, 0.2)]
)
def test_another_wrapper_is_named(wrap):
    env = wrap(gym.make(CLIFF))
    with pytest.warns(UserWarning, match=f"leaves out the wrapper {type(env).__name__}"):
        FiniteMDP.from_toy_text(env)


def test_an_environment_that_does_not_follow_its_table_is_refused():
    class Windy(type(gym.make(CLIFF).unwrapped)):
        def step(self, action):
            return super().step(0 if self.np_random.random() < 0.1 else action)

    with pytest.raises(ValueError, match="does not follow its table"):
        FiniteMDP.from_toy_text(Windy())
    taxi = max(name for name in gym.registry if name.startswith("Taxi-"))
    if hasattr(gym.make(taxi).unwrapped, "fickle_passenger"):  # since Gymnasium 1.2
        with pytest.raises(ValueError, match="fickle_passenger"):
            FiniteMDP.from_toy_text(gym.make(taxi, fickle_passenger=True))


@pytest.mark.parametrize("sparse", [(), (0,), (1,), (0, 1)])
@pytest.mark.parametrize("boxed", [False, True])
def test_each_form_of_pymdptoolbox_gives_the_same_plant(sparse, boxed):
    def form(matrices):
        held = np.empty(2, object) if boxed else [None, None]
        for action, matrix in enumerate(matrices):
            held[action] = scipy.sparse.csr_matrix(matrix) if action in sparse else matrix
        return held

    rng = np.random.default_rng(0)
    P, R = rng.dirichlet(np.ones(3), (2, 3)), rng.random((2, 3, 3))
    mdp = FiniteMDP.from_mdptoolbox(form(P), form(R))
    assert mdp.kernel == pytest.approx(P.transpose(1, 0, 2))
    assert mdp.cost == pytest.approx(-np.einsum("asy,asy->sa", P, R))
