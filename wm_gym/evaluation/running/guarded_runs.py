"""A rank's runs on a guarded task: of whole episodes if it has a time limit, and else unbroken."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any

import gymnasium as gym
import numpy as np

from wm_gym._defaults import PENDULUM
from wm_gym._progress import Progress
from wm_gym.agents.policies import AskedPolicy
from wm_gym.agents.seeding import seed_for
from wm_gym.evaluation.running import intervals
from wm_gym.evaluation.running.meter import Windows
from wm_gym.evaluation.running.overhead import Sample
from wm_gym.guarded.defender import Defender, time_limits_of
from wm_gym.guarded.single import Guarded
from wm_gym.theory.countdown import Prices

NO_ATTACK = "a rank is of runs with no attack; leave the attacker out, or use simulate"


class Tally:
    """What the runs under a guard add up to.

    Attributes:
        first_seed: run `i` is reset with this plus `i`.
        windows: the steps that count.
        steps: that each run takes.
        returns, episodes: each run's sum and count. An episode counts up to its time limit.
        in_episode: whether a run's steps still count for one.
        has_terminated: whether any episode has.
    """

    def __init__(self, guard: Guarded, runs: int, horizon: int, seed: int) -> None:
        self._options = guard._batch.options
        self.windows = Windows.of(runs, horizon, guard.delay, seed)
        self._sums = np.zeros((runs, 4, 4))  # before a run's window, its halves, and after it
        self.first_seed = seed_for(seed)
        self.steps = self.windows.end
        self.returns = np.zeros(runs)
        self.episodes = np.zeros(runs, int)
        self.in_episode = np.ones(runs, bool)
        self.has_terminated = False

    def add(
        self, runs: Any, step: int, reward: Any, balance: Any, alarm: Any, steps: Any = 1
    ) -> None:
        """A step of one run or of an array of them, with the balance before it; or sums of more."""
        half = (step - self.windows.starts[runs]) // (self.windows.length // 2)
        phase = np.minimum(np.maximum(half, -1), 2) + 1
        self._sums[runs, phase] += np.array([reward, balance, alarm, steps + 0 * alarm]).T
        self.returns[runs] += reward * self.in_episode[runs]

    def end_episodes(self, runs: Any) -> None:
        """At their end or their time limit, whichever is first."""
        self.episodes[runs] += self.in_episode[runs]
        self.in_episode[runs] = False

    def sample(self) -> Sample:
        """Alarms are rare and dear, so the figures count one more than the runs have had."""
        prices = Prices(self._options.delay_price, self._options.alarm_price)
        rewards, balances, alarms, taken = np.moveaxis(self._sums[:, 1:3], 2, 0)
        sums = self.windows.sums
        sums["cost"] = -rewards - prices.delay_price * balances - prices.alarm_price * alarms
        sums["balance"], sums["alarm"], sums["any_alarm"] = balances, alarms, alarms
        steps = len(sums) * self.windows.length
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
        return Sample(
            self.windows,
            prices,
            spare_alarms=1,
            delay_of=delay_of,
            extras=extras,
            steps=taken.sum(axis=1),
        )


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
        """As `run_unbroken` would."""
        runs = np.array(self._all)
        for step in range(tally.steps):
            balances = self.infos["balance"]
            rewards = self.step()
            tally.add(runs, step, rewards, balances, self.infos["alarm"])
            if step + 1 == episode_steps:
                tally.end_episodes(runs)
            if progress is not None and step % 100 == 0:
                progress(step / tally.steps)


def run_episodes(defender: Defender, tally: Tally, progress: Progress | None) -> None:
    """Fill the tally. Each episode takes up a whole time limit of its steps, however it ends."""
    runs, limit = len(tally.returns), int(defender.time_limit)
    for run, start in enumerate(tally.windows.starts.tolist()):
        defender.start(tally.first_seed + run)
        steps = 0
        while steps < start:
            steps += len(_episode(defender))
        for first_step in range(start, start + tally.windows.length, limit):
            episode = _episode(defender)
            reward, balance, alarms = np.sum(episode, axis=0)
            tally.add(run, first_step, reward, balance, alarms, len(episode))
            tally.episodes[run] += 1
        if progress is not None:
            progress((run + 1) / runs)
    tally.in_episode[:] = False


def _episode(defender: Defender) -> list[tuple[float, float, bool]]:
    figures, has_ended = [], False
    while not has_ended:
        own, terminated, truncated = _step(defender)
        figures.append(own)
        has_ended = terminated or truncated
    defender.reset()
    return figures


def _step(defender: Defender) -> tuple[tuple[float, float, bool], bool, bool]:
    """The reward, the balance before it and any alarm; and how the episode has ended."""
    if defender.batch.plans:
        raise ValueError(NO_ATTACK)
    infos = defender.batch.infos
    balance = infos["balance"].item()
    reward, terminated, truncated = defender.step()
    defender.price_in(reward)  # which refuses a reward that was changed
    return (reward, balance, infos["alarm"].item()), terminated, truncated


def run_unbroken(defender: Defender, tally: Tally, progress: Progress | None) -> None:
    """Fill the tally. A run is reset only where the environment itself ends an episode."""
    runs = len(tally.returns)
    with _unlimited(defender.env):
        for run in range(runs):
            _run(defender, tally, run)
            if progress is not None:
                progress((run + 1) / runs)


def _run(defender: Defender, tally: Tally, run: int) -> None:
    """It goes on for up to twice its steps to finish an episode, or long ones would be missed."""
    defender.start(tally.first_seed + run)
    age = 0  # of the episode
    for step in range(2 * tally.steps):
        figures, terminated, truncated = _step(defender)
        tally.add(run, step, *figures)
        tally.has_terminated |= terminated
        age += 1
        if terminated or truncated or age == defender.time_limit:
            tally.end_episodes(run)
        never_ends = defender.time_limit == math.inf and not tally.episodes[run]
        if step + 1 >= tally.steps and (never_ends or not tally.in_episode[run]):
            return
        if terminated or truncated:
            defender.reset()
            tally.in_episode[run] = True
            age = 0


@contextlib.contextmanager
def _unlimited(env: gym.Env) -> Iterator[None]:
    """Steps pass each `TimeLimit` by."""
    with contextlib.ExitStack() as stack:
        for limit in time_limits_of(env):
            stack.callback(vars(limit).pop, "step")
            vars(limit)["step"] = limit.env.step
        yield
