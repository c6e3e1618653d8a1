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
        returns: of each run's first episode, so far.
        is_first: whether that episode is still under way.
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
        self.is_first = np.ones(runs, bool)
        self.has_terminated = False

    def add(self, runs: Any, step: int, reward: Any, balance: Any, alarm: Any) -> None:
        """A step of one run, or of an array of them. The `balance` is that before it."""
        half = (step - self._starts[runs]) // (self.horizon // 2)
        phase = np.minimum(np.maximum(half, -1), 2) + 1
        self._sums[runs, phase] += np.array([reward, balance, alarm]).T
        self.returns[runs] += reward * self.is_first[runs]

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
            tally.is_first[:] = False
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
    agent = policy.instances(1, env.action_space)
    with _frozen_and_unlimited(env, guard) as episode_steps:
        for run in range(tally.runs):
            seed = tally.first_seed + run
            observation, _ = env.reset(seed=seed)
            agent.begin(0, seed)
            infos = guard._batch.infos
            for step in range(tally.steps):
                balance = infos["balance"].item()
                (action,) = agent.act([observation], [0])
                observation, reward, terminated, truncated, _ = env.step(action)
                _check_step(guard, reward)
                tally.add(run, step, float(reward), balance, infos["alarm"].item())
                tally.has_terminated |= bool(terminated)
                if terminated or truncated or step + 1 == episode_steps:
                    tally.is_first[run] = False
                if terminated or truncated:
                    observation, _ = env.reset()
                    agent.begin(0, seed_for(seed, step))
            if sampling.progress is not None:
                sampling.progress((run + 1) / tally.runs)


def _check_step(guard: Guarded, reward: Any) -> None:
    if guard._batch.plans:
        raise ValueError("a rank is of runs with no attack; leave the attacker out")
    if reward != guard._last_reward:
        raise ValueError(
            "a wrapper around the guard changes its rewards or its steps, so the total's parts "
            "would be wrong; put that wrapper inside Guarded, or leave it out"
        )


@contextlib.contextmanager
def _frozen_and_unlimited(env: gym.Env, guard: Guarded) -> Iterator[float]:
    """The guard does not learn, and no `TimeLimit` applies. It yields the least of those."""
    limits: list[Any] = [w for w in wrappers_of(env) if isinstance(w, gym.wrappers.TimeLimit)]
    steps = [limit._max_episode_steps for limit in limits]
    learns = guard.learn
    guard.learn = False
    for limit in limits:
        limit._max_episode_steps = math.inf
    try:
        yield min(steps, default=math.inf)
    finally:
        guard.learn = learns
        for limit, own in zip(limits, steps, strict=True):
            limit._max_episode_steps = own
