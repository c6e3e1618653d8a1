"""Unbroken runs on a guarded task: side by side on the pendulum, and else in turn."""

import contextlib
import copy
import math
import types
from collections.abc import Iterator
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec

from wm_gym._defaults import PENDULUM
from wm_gym._progress import Progress
from wm_gym.agents.policies import AskedPolicy, Player
from wm_gym.agents.seeding import seed_for
from wm_gym.envs.layers import wrappers_of
from wm_gym.evaluation.running import intervals
from wm_gym.evaluation.running.meter import Windows
from wm_gym.evaluation.running.overhead import Sample
from wm_gym.guarded.single import Guarded
from wm_gym.theory.countdown import Prices


class Tally:
    """What the runs under a guard add up to.

    Attributes:
        first_seed: run `i` is reset with this plus `i`.
        steps: that each run takes.
        returns, episodes: each run's sum and count. An episode counts up to its time limit.
        in_episode: whether a run's steps still count for one.
        has_terminated: whether any episode has.
    """

    def __init__(self, guard: Guarded, runs: int, horizon: int, seed: int) -> None:
        self._options = guard._batch.options
        self._windows = Windows.of(runs, horizon, guard.delay, seed)
        self._sums = np.zeros((runs, 4, 3))  # before a run's window, its halves, and after it
        self.first_seed = seed_for(seed)
        self.steps = self._windows.end
        self.returns = np.zeros(runs)
        self.episodes = np.zeros(runs, int)
        self.in_episode = np.ones(runs, bool)
        self.has_terminated = False

    def add(self, runs: Any, step: int, reward: Any, balance: Any, alarm: Any) -> None:
        """A step of one run, or of an array of them. The `balance` is that before it."""
        half = (step - self._windows.starts[runs]) // (self._windows.length // 2)
        phase = np.minimum(np.maximum(half, -1), 2) + 1
        self._sums[runs, phase] += np.array([reward, balance, alarm]).T
        self.returns[runs] += reward * self.in_episode[runs]

    def end_episodes(self, runs: Any) -> None:
        """At their end or their time limit, whichever is first."""
        self.episodes[runs] += self.in_episode[runs]
        self.in_episode[runs] = False

    def sample(self) -> Sample:
        """Alarms are rare and dear, so the figures count one more than the runs have had."""
        prices = Prices(self._options.delay_price, self._options.alarm_price)
        rewards, balances, alarms = np.moveaxis(self._sums[:, 1:3], 2, 0)
        sums = self._windows.sums
        sums["cost"] = -rewards - prices.delay_price * balances - prices.alarm_price * alarms
        sums["balance"], sums["alarm"], sums["any_alarm"] = balances, alarms, alarms
        steps = len(sums) * self._windows.length
        extras = {
            "delay_cost": float(prices.delay_price * balances.sum() / steps),
            "false_alarm_cost": float(prices.alarm_price * (alarms.sum() + 1) / steps),
            "false_alarms": int(alarms.sum()),
            "episode_return": None,
        }
        if not self.in_episode.any():
            mean_return = intervals.ratio(self.returns, self.episodes)
            extras |= intervals.flattened({"episode_return": mean_return})
        delay_of = self._options.terms.timing.delay
        return Sample(self._windows, prices, spare_alarms=1, delay_of=delay_of, extras=extras)


class Pendulums:
    """An agent at work on copies of the ranked pendulum, which never end."""

    def __init__(self, policy: AskedPolicy, copies: int, seed: int, **keywords: Any) -> None:
        self._env = gym.make_vec(PENDULUM, copies, max_episode_steps=-1, **keywords)
        self._all = list(range(copies))
        self._players = policy.start(copies, None)
        for place in self._all:
            self._players.begin(place, seed + place)
        self._observations, self.infos = self._env.reset(seed=seed)

    def step(self) -> np.ndarray:
        """The rewards."""
        actions = self._players.act(self._observations, self._all)
        self._observations, rewards, _, _, self.infos = self._env.step(actions)
        return rewards

    def fill(self, tally: Tally, episode_steps: int | None, progress: Progress | None) -> None:
        """As `run_in_turn` would."""
        runs = np.array(self._all)
        for step in range(tally.steps):
            balances = self.infos["balance"]
            rewards = self.step()
            tally.add(runs, step, rewards, balances, self.infos["alarm"])
            if step + 1 == episode_steps:
                tally.end_episodes(runs)
            if progress is not None and step % 100 == 0:
                progress(step / tally.steps)


def run_in_turn(
    policy: AskedPolicy, env: gym.Env, guard: Guarded, tally: Tally, progress: Progress | None
) -> None:
    """Fill the tally. A run is reset only where the environment itself ends an episode."""
    runs = len(tally.returns)
    with _frozen(env, guard), _unlimited(env) as episode_steps:
        for run in range(runs):
            _run(Player(policy, env), env, guard, tally, run, episode_steps)
            if progress is not None:
                progress((run + 1) / runs)


def _run(
    player: Player, env: gym.Env, guard: Guarded, tally: Tally, run: int, episode_steps: float
) -> None:
    """It goes on for up to twice its steps to finish an episode, or long ones would be missed."""
    seed = tally.first_seed + run
    observation, _ = env.reset(seed=seed)
    player.begin(seed)
    infos = guard._batch.infos
    age = 0  # of the episode
    for step in range(2 * tally.steps):
        balance = infos["balance"].item()
        observation, reward, terminated, truncated, _ = env.step(player.act(observation))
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
            player.begin(seed_for(seed, step))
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
            stack.callback(setattr, owner, name, getattr(owner, name))
            setattr(owner, name, False)
        yield


@contextlib.contextmanager
def _unlimited(env: gym.Env) -> Iterator[float]:
    """Steps pass each `TimeLimit` by. It yields the least of those."""
    limits = [w for w in wrappers_of(env) if isinstance(w, gym.wrappers.TimeLimit)]
    with contextlib.ExitStack() as stack:
        for limit in limits:
            stack.callback(vars(limit).pop, "step")
            vars(limit)["step"] = limit.env.step
        yield min(map(_steps_of, limits), default=math.inf)


def _steps_of(limit: Any) -> int:
    """A `TimeLimit` tells them only in its spec, for which the environment inside needs one."""
    twin = copy.copy(limit)
    twin.env = types.SimpleNamespace(spec=EnvSpec("Any-v0"))
    return twin.spec.max_episode_steps
