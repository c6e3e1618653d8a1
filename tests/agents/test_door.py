"""An agent acts alike in every call that takes one."""

import json

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import PPO, SAC, HerReplayBuffer
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from wm_gym import pendulum
from wm_gym.evaluation import Agent, benchmark, rank, simulate
from wm_gym.evaluation.tasks.choosing import make_task
from wm_gym.training import WatermarkCallback, WatermarkVecEnv
from wm_gym.wrappers import Guarded, GuardedVector

pytestmark = pytest.mark.filterwarnings("ignore:.*(Box observation|not within|infinity)")
PENDULUM = "WatermarkPendulumRanked-v0"
SMALL = {"runs": 2, "horizon": 20}


class Drifter(gym.Env):
    """Its actions are 5, 6 and 7. It shows a level and its age, and has a mask for each age."""

    action_space = gym.spaces.Discrete(3, start=5)
    observation_space = gym.spaces.Box(-99, 99, (2,), float)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.level, self.age = 0.0, 0
        return np.zeros(2), {}

    def step(self, action):
        assert action in self.action_space
        self.level = 0.5 * self.level + action - 6 + self.np_random.normal(0, 0.05)
        self.age += 1
        return np.array([self.level, self.age]), 0.0, False, self.age == 30, {}

    def action_masks(self):
        return np.arange(3) != self.age % 3


class Witness:
    """A recurrent model that takes masks. It checks all that it is given."""

    calls = 0

    def predict(self, seen, state=None, episode_start=None, deterministic=False, action_masks=None):
        ages = seen[:, 1].round().astype(int)
        assert deterministic and (action_masks.argmin(axis=1) == ages % 3).all()
        counts = np.zeros(len(seen)) if state is None else np.where(episode_start, 0, state)
        assert (counts == ages).all()
        self.calls += 1
        return 5 + action_masks.argmax(axis=1), counts + 1


def armed(env, policy):
    guarded = Guarded(env, 0.2, delay=30)
    guarded.warm_up(policy, seed=0)
    return guarded


def test_masks_a_state_and_a_first_action_reach_warm_up_and_rank():
    witness = Witness()
    agent = Agent(witness, normalizer=False)
    guarded = armed(Drifter(), agent)
    warming, witness.calls = witness.calls, 0
    rank(agent, env=guarded, **SMALL)
    assert warming > 500 and witness.calls > 1000


@pytest.mark.parametrize("mode", ["NextStep", "SameStep", "Disabled"])
def test_they_reach_a_vector_environments_warm_up(mode):
    envs = gym.vector.SyncVectorEnv([Drifter] * 2, autoreset_mode=mode)
    witness = Witness()
    steps = GuardedVector(envs, 0.2).warm_up(Agent(witness, normalizer=False), seed=0)
    assert witness.calls == steps


def test_a_normalizer_is_applied_or_asked_for(tmp_path):
    venv = VecNormalize(DummyVecEnv([lambda: gym.make("CartPole-v1")]))
    model = PPO("MlpPolicy", venv, n_steps=64, seed=0).learn(64)
    model.save(tmp_path / "model.zip")
    venv.save(tmp_path / "vecnormalize.pkl")

    def by_hand(observation):
        return model.predict(venv.normalize_obs(observation), deterministic=True)[0]

    def steps_seen(agent):
        env = Guarded(gym.make("CartPole-v1"), 0.1)
        with pytest.raises(RuntimeError, match="not armed"):
            env.warm_up(agent, most=60, seed=0)
        return env.unwrapped.state.tolist()

    named = Agent(tmp_path / "model.zip", normalizer=tmp_path / "vecnormalize.pkl")
    assert steps_seen(model) == steps_seen(named) == steps_seen(by_hand)
    assert steps_seen(Agent(model, normalizer=False)) != steps_seen(by_hand)
    with pytest.raises(ValueError, match="normalizer="):
        steps_seen(tmp_path / "model.zip")


class Goal(gym.Env):
    action_space = gym.spaces.Box(-1, 1, (1,))
    observation_space = gym.spaces.Dict(
        dict.fromkeys(["observation", "achieved_goal", "desired_goal"], gym.spaces.Box(-9, 9, (1,)))
    )

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return self.step(np.zeros(1))[0], {}

    def step(self, action):
        seen = np.float32(action + self.np_random.normal(0, 0.01))
        return dict.fromkeys(self.observation_space, seen), -abs(seen.item()), False, False, {}

    def compute_reward(self, achieved, desired, info):
        return -abs(achieved - desired).sum(axis=-1)


def test_a_saved_model_with_hindsight_replay_ranks_as_the_live_one(tmp_path):
    env = armed(gym.wrappers.TimeLimit(Goal(), 10), lambda _: np.zeros(1))
    env.learn = False
    small = {"buffer_size": 99, "policy_kwargs": {"net_arch": [4]}, "seed": 0}
    model = SAC("MultiInputPolicy", env, replay_buffer_class=HerReplayBuffer, **small).learn(20)
    model.save(tmp_path / "her.zip")
    saved = rank(Agent(tmp_path / "her.zip", normalizer=False), env=env, **SMALL)
    assert saved["total"] == rank(model, env=env, **SMALL)["total"]


@pytest.mark.parametrize("weight", [None, float("nan"), float("inf"), 1e39])
def test_a_perceptron_that_is_not_finite_is_refused(weight, tmp_path):
    layer = {"weights": [[weight, 0, 0, 0], [0, 0, 0, 1]], "biases": [0, 0]}
    (path := tmp_path / "net.json").write_text(
        json.dumps({"format": 1, "notes": {}, "perceptron": [layer]})
    )
    with pytest.raises(ValueError, match=r"net.json: .*finite"):
        pendulum.load_policy(path)


def test_the_callback_logs_the_pendulums_total():
    model = PPO("MlpPolicy", WatermarkVecEnv(PENDULUM, 4), n_steps=16, seed=0)
    model.learn(64, callback=(callback := WatermarkCallback()))
    assert callback.curve["steps"] == [0, 64] and min(callback.curve["total"]) > 1


@pytest.mark.parametrize(
    "env_id", ["WatermarkTankRanked-v1", "WatermarkNetworkRanked-v1", PENDULUM]
)
def test_a_task_makes_the_environment_of_its_id(env_id):
    ours, theirs = make_task({"env": env_id}, {}).make_env(), gym.make(env_id)
    np.testing.assert_equal(ours.reset(seed=1)[0], theirs.reset(seed=1)[0])
    action = theirs.action_space.sample()
    np.testing.assert_equal(ours.step(action)[:2], theirs.step(action)[:2])


def test_runs_that_have_not_settled_give_no_rank(monkeypatch):
    monkeypatch.setattr("wm_gym.evaluation.running.overhead._usual_size", lambda *_: (8, 600))

    class Tiring:
        steps = 0

        def __call__(self, level):
            self.steps += 1
            return 4 + int(level <= 31 - self.steps / 60)

    agent = Agent(factory=Tiring, env="WatermarkTank-v0")
    with pytest.raises(ValueError, match="not settled"):
        rank(agent)
    with pytest.warns(UserWarning, match="not settled"):
        assert rank(agent, horizon=600)["place"] is None


def test_masks_that_are_missing_are_refused():
    agent = Agent(Witness(), normalizer=False)
    for guard in (Guarded(Goal(), 0.2), GuardedVector(gym.vector.SyncVectorEnv([Goal]), 0.2)):
        with pytest.raises(ValueError, match="action_masks"):
            guard.warm_up(agent)


def test_a_network_alone_and_a_new_normalizer_are_refused():
    def make():
        return gym.wrappers.NormalizeObservation(gym.make("CartPole-v1"))

    model = PPO("MlpPolicy", make(), n_steps=64, seed=0).learn(64)
    with pytest.raises(ValueError, match="NormalizeObservation is new"):
        Guarded(make(), 0.1).warm_up(model)
    with pytest.raises(ValueError, match="normalizer="):
        Guarded(make(), 0.1).warm_up(model.policy)


def test_an_agent_brings_the_detector_of_its_id():
    task = {"env": "WatermarkMDP-v0", "mdp": "tank"}
    sizes = {"runs": 20, "horizon": 500}

    def rule(level):
        return 4 + int(level <= 31)

    delays = simulate(rule, detector="watermark", **task, **sizes).delays.tolist()
    assert simulate(Agent(rule, **task), **sizes).delays.tolist() == delays
    assert simulate(rule, detector="glr", **task, **sizes).delays.tolist() != delays


def test_agents_for_different_plants_share_no_benchmark_unasked():
    agents = [Agent("optimal", env="WatermarkPower-v0", p0=p0) for p0 in (0.1, 0.3)]
    with pytest.raises(ValueError, match=r"p0=0.1 and p0=0.3; give p0="):
        benchmark(agents, runs=1, quiet_runs=1, horizon=1)
