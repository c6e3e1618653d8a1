"""An agent at work in a guarded environment, while that is measured or attacked."""

import contextlib
import copy
import math
import types
from collections.abc import Iterator, Sequence
from typing import Any

import gymnasium as gym
from gymnasium.envs.registration import EnvSpec

from wm_gym.agents.policies import AskedPolicy, Player
from wm_gym.agents.seeding import seed_for
from wm_gym.envs.layers import wrappers_of
from wm_gym.guarded.channel import Plan
from wm_gym.guarded.single import Guarded, guard_in

MAX_EPISODE_STEPS = 100_000


class Defender:
    """Call `start`, and then `step` and `reset`, all within `frozen`.

    Attributes:
        env, guard, batch: the environment, its `Guarded`, and the inside of that.
        time_limit: of an episode; `inf` if it has none.
        action: that of the next step.
        info: the last one.
    """

    def __init__(self, env: gym.Env, policy: AskedPolicy) -> None:
        self.env, self.guard = env, armed_guard_in(env)
        self.batch = self.guard._batch
        self.time_limit = min(map(_steps_of, time_limits_of(env)), default=math.inf)
        if MAX_EPISODE_STEPS < self.time_limit < math.inf:
            raise ValueError(f"a time limit may be {MAX_EPISODE_STEPS:,} steps at most")
        self._normalizers = [
            each for each in wrappers_of(env) if isinstance(each, gym.wrappers.NormalizeObservation)
        ]
        if any(each.obs_rms.count < 1 for each in self._normalizers):
            raise ValueError(
                "its NormalizeObservation is new, so it lacks the statistics of training; give the "
                "environment that the agent was trained in, or copy that one's obs_rms"
            )
        self._player = Player(policy, env)
        self._key = 0
        self.action: Any = None

    @contextlib.contextmanager
    def frozen(
        self, plans: Sequence[Plan] | None = None, paused: bool = False
    ) -> Iterator["Defender"]:
        """Neither the guard nor any normaliser learns.

        Any `plans` replace the environment's attacks, and an alarm then ends only those. If it is
        `paused`, there is no watermark.
        """
        options = self.batch.options
        changes = [
            (options, "learn", False),
            (options, "on_alarm", options.on_alarm if plans is None else "recover"),
            (self.batch, "imposed", plans),
            (self.batch, "is_paused", paused),
            *((each, "update_running_mean", False) for each in self._normalizers),
        ]
        with contextlib.ExitStack() as stack:
            for owner, name, value in changes:
                stack.callback(setattr, owner, name, getattr(owner, name))
                setattr(owner, name, value)
            yield self

    def start(self, seed: int) -> None:
        """An episode that owes nothing to the last one."""
        self.batch.end_attacks()
        self._begin(seed, seed)

    def reset(self) -> None:
        """The next episode. The balance and any attack go on."""
        self._begin(None, seed_for(self._key))

    def step(self) -> tuple[float, bool, bool]:
        """The reward, and whether the episode has terminated or is truncated."""
        observation, reward, terminated, truncated, self.info = self.env.step(self.action)
        if not (terminated or truncated):
            self.action = self._player.act(observation)
        return float(reward), bool(terminated), bool(truncated)

    def price_in(self, reward: float) -> float:
        """What the guard's prices took off the last reward."""
        if reward != self.guard._last_reward:
            raise ValueError(
                "a wrapper around the guard changes its rewards or its steps, so the figures "
                "would be wrong; put that wrapper inside Guarded, or leave it out"
            )
        return self.guard._last_price

    def _begin(self, seed: int | None, key: int) -> None:
        observation, self.info = self.env.reset(seed=seed)
        self._key = key
        self._player.begin(key)
        self.action = self._player.act(observation)


def armed_guard_in(env: Any) -> Guarded:
    """The `Guarded` among an environment's wrappers."""
    guard = guard_in(env) if isinstance(env, gym.Env) else None
    if guard is None:
        raise ValueError(
            "env must be one environment with a Guarded among its wrappers, or for a finite "
            f"task an id, with its keywords beside it; got {env}"
        )
    if not guard._batch.is_ready:
        what = "the guard's checks are" if guard.protected else "the guard is"
        raise ValueError(f"{what} not armed; call warm_up, or load a saved model")
    return guard


def time_limits_of(env: gym.Env) -> list[Any]:
    """Its `TimeLimit` wrappers."""
    return [each for each in wrappers_of(env) if isinstance(each, gym.wrappers.TimeLimit)]


def _steps_of(limit: Any) -> int:
    """A `TimeLimit` tells them only in its spec, for which the environment inside needs one."""
    twin = copy.copy(limit)
    twin.env = types.SimpleNamespace(spec=EnvSpec("Any-v0"))
    return twin.spec.max_episode_steps
