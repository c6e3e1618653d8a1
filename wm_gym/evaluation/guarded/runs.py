"""Unbroken runs on a guarded task: side by side on the pendulum, and else in turn."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any

import gymnasium as gym
import numpy as np

from wm_gym._defaults import PENDULUM
from wm_gym.agents.guarded import GuardedTask
from wm_gym.agents.policies import FunctionPolicy, ModelPolicy
from wm_gym.agents.seeding import seed_for
from wm_gym.envs.surroundings import wrappers_of
from wm_gym.evaluation.running.overhead import Sampling, window_starts
from wm_gym.guarded.single import Guarded


class Tally:
    """What the runs add up to.

    Attributes:
        first_seed: run `i` is reset with this plus `i`.
        steps: that each run takes.
        returns, episodes: each run's sum and count. An episode counts up to its time limit.
        in_episode: whether a run's steps still count for one.
        has_terminated: whether any episode has.
    """

    def __init__(self, runs: int, horizon: int, delay: float, seed: int) -> None:
        self.runs = runs
        self.horizon = horizon + horizon % 2
        self.first_seed = seed_for(seed)
        self._starts = window_starts(math.ceil(delay), runs, seed)
        self.steps = int(self._starts.max()) + self.horizon
        self._sums = np.zeros((runs, 4, 3))  # before a run's window, its halves, and after it
        self.returns = np.zeros(runs)
        self.episodes = np.zeros(runs, int)
        self.in_episode = np.ones(runs, bool)
        self.has_terminated = False

    def add(self, runs: Any, step: int, reward: Any, balance: Any, alarm: Any) -> None:
        """A step of one run, or of an array of them. The `balance` is that before it."""
        half = (step - self._starts[runs]) // (self.horizon // 2)
        phase = np.minimum(np.maximum(half, -1), 2) + 1
        self._sums[runs, phase] += np.array([reward, balance, alarm]).T
        self.returns[runs] += reward * self.in_episode[runs]

    def end_episodes(self, runs: Any) -> None:
        """At their end or their time limit, whichever is first."""
        self.episodes[runs] += self.in_episode[runs]
        self.in_episode[runs] = False

    def halves(self) -> np.ndarray:
        """The sums `[reward or balance or alarm, run, half of its window]`."""
        return np.moveaxis(self._sums[:, 1:3], 2, 0)


class Pendulums:
    """An agent at work on copies of the ranked pendulum, which never end."""

    def __init__(
        self, policy: ModelPolicy | FunctionPolicy, copies: int, seed: int, **keywords: Any
    ) -> None:
        self._env = gym.make_vec(PENDULUM, copies, max_episode_steps=-1, **keywords)
        self._all = list(range(copies))
        self._agents = policy.instances(copies, None)
        for copy in self._all:
            self._agents.begin(copy, seed + copy)
        self._observations, self.infos = self._env.reset(seed=seed)

    def step(self) -> np.ndarray:
        """The rewards."""
        actions = self._agents.act(self._observations, self._all)
        self._observations, rewards, _, _, self.infos = self._env.step(actions)
        return rewards


def run_pendulums(
    policy: ModelPolicy | FunctionPolicy, task: GuardedTask, tally: Tally, sampling: Sampling
) -> None:
    """Fill the tally, as `run_in_turn` would."""
    given = dict(task.given)
    episode_steps = given.pop("max_episode_steps", None) or gym.spec(PENDULUM).max_episode_steps
    pendulums = Pendulums(policy, tally.runs, tally.first_seed, **given)
    runs = np.arange(tally.runs)
    for step in range(tally.steps):
        balances = pendulums.infos["balance"]
        rewards = pendulums.step()
        tally.add(runs, step, rewards, balances, pendulums.infos["alarm"])
        if step + 1 == episode_steps:
            tally.end_episodes(runs)
        if sampling.progress is not None and step % 100 == 0:
            sampling.progress(step / tally.steps)


def run_in_turn(
    policy: ModelPolicy | FunctionPolicy,
    env: gym.Env,
    guard: Guarded,
    tally: Tally,
    sampling: Sampling,
) -> None:
    """Fill the tally. A run is reset only where the environment itself ends an episode."""
    with _frozen(env, guard), _unlimited(env) as episode_steps:
        for run in range(tally.runs):
            _run(policy, env, guard, tally, run, episode_steps)
            if sampling.progress is not None:
                sampling.progress((run + 1) / tally.runs)


def _run(
    policy: ModelPolicy | FunctionPolicy,
    env: gym.Env,
    guard: Guarded,
    tally: Tally,
    run: int,
    episode_steps: float,
) -> None:
    """It goes on for up to twice its steps to finish an episode, or long ones would be missed."""
    seed = tally.first_seed + run
    observation, _ = env.reset(seed=seed)
    agent = policy.instances(1, env.action_space)
    agent.begin(0, seed)
    infos = guard._batch.infos
    age = 0  # of the episode
    for step in range(2 * tally.steps):
        balance = infos["balance"].item()
        (action,) = agent.act([observation], [0])
        observation, reward, terminated, truncated, _ = env.step(action)
        _check_step(guard, reward)
        tally.add(run, step, float(reward), balance, infos["alarm"].item())
        tally.has_terminated |= bool(terminated)
        age += 1
        if terminated or truncated or age == episode_steps:
            tally.end_episodes(run)
        never_ends = episode_steps == math.inf and not tally.episodes[run]
        if step + 1 >= tally.steps and (never_ends or not tally.in_episode[run]):
            return
        if terminated or truncated:
            observation, _ = env.reset()
            agent.begin(0, seed_for(seed, step))
            tally.in_episode[run] = True
            age = 0


def _check_step(guard: Guarded, reward: Any) -> None:
    if guard._batch.plans:
        raise ValueError("a rank is of runs with no attack; leave the attacker out")
    if reward != guard._last_reward:
        raise ValueError(
            "a wrapper around the guard changes its rewards or its steps, so the total's parts "
            "would be wrong; put that wrapper inside Guarded, or leave it out"
        )


@contextlib.contextmanager
def _frozen(env: gym.Env, guard: Guarded) -> Iterator[None]:
    """Neither the guard nor any normaliser of observations learns."""
    normalizers = [w for w in wrappers_of(env) if isinstance(w, gym.wrappers.NormalizeObservation)]
    if any(each.obs_rms.count < 1 for each in normalizers):
        raise ValueError(
            "its NormalizeObservation is new, so it lacks the statistics of training; give the "
            "environment that the agent was trained in, or copy that one's obs_rms"
        )
    switches = [(guard, "learn"), *((each, "update_running_mean") for each in normalizers)]
    with contextlib.ExitStack() as stack:
        for owner, name in switches:
            _set_for_now(stack, owner, name, False)
        yield


@contextlib.contextmanager
def _unlimited(env: gym.Env) -> Iterator[float]:
    """No `TimeLimit` applies. It yields the least of those."""
    limits = [w for w in wrappers_of(env) if isinstance(w, gym.wrappers.TimeLimit)]
    with contextlib.ExitStack() as stack:
        steps = [_set_for_now(stack, each, "_max_episode_steps", math.inf) for each in limits]
        yield min(steps, default=math.inf)


def _set_for_now(stack: contextlib.ExitStack, owner: Any, name: str, value: Any) -> Any:
    """The result is the old value, which comes back when the stack closes."""
    old = getattr(owner, name)
    stack.callback(setattr, owner, name, old)
    setattr(owner, name, value)
    return old
