"""Running an agent through the user's wrappers.

Wrappers need an environment to wrap. So each run gets a `Seat`, a real environment whose lane
belongs to somebody else, and new wrappers around it. Many go in step, to share calls of a model.
"""

import dataclasses
import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, Protocol

import gymnasium as gym
import numpy as np

from wm_gym.agents.actor import Actor, Wrap, transformed
from wm_gym.agents.background import is_model
from wm_gym.agents.copies import reseed
from wm_gym.envs.settings import Settings
from wm_gym.envs.simulation import Simulation
from wm_gym.envs.single import Plug, WatermarkEnv
from wm_gym.envs.surroundings import Layer, layers, wrappers_of
from wm_gym.model.policy import MixedAction

_QUIET = {"alarm": False, "false_alarm": False, "alarms": 0, "false_alarms": 0}


class Host(Protocol):
    """The owner of a simulation with one lane."""

    simulation: Simulation
    hides_alarms: bool

    def begin(self) -> int | None:
        """Start the next run and give its key, if there is one."""

    def after_step(self) -> bool:
        """Book a step, and say whether the run is over."""


class Seat(WatermarkEnv):
    """An environment whose attack and threshold the wrappers can't change, nor `reset` restart."""

    def __init__(self, settings: Settings, host: Host) -> None:
        self._set_up(settings, host.simulation)
        self._host, self._running, self.over = host, True, False

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        """The observation as it stands."""
        gym.Env.reset(self, seed=seed)
        self._in_episode = list(self._passing)
        observation, _, _, _, info = self._outcome()
        return observation, info

    def _result(self) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        self.over = self.over or self._host.after_step()
        return self._outcome()

    def _outcome(self) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        observation, reward, _, _, info = super()._result()
        if self._host.hides_alarms:
            info |= _QUIET
        if not info["alarm"]:
            info["cusum"] = self._observed[0]
        return observation, reward, self.over, False, info

    def _plan(self, settings: Settings, plugs: list[Plug]) -> None:
        pass


class Wrapped:
    """What `wrap` makes of an environment: another one, or an SB3 `VecEnv` of one copy."""

    def __init__(self, wrap: Wrap, core: WatermarkEnv) -> None:
        # Some wrappers read the length of an episode in the spec.
        core.spec = dataclasses.replace(gym.spec("WatermarkPower-v0"), kwargs={})
        self.env = wrap(core)
        self._vector = hasattr(self.env, "step_async")
        copies = getattr(self.env.unwrapped, "envs", []) if self._vector else [self.env]
        if [getattr(each, "unwrapped", None) for each in copies] != [core]:
            raise ValueError(
                "wrap must return the environment that it is given, in Gymnasium's wrappers or in "
                f"those of a DummyVecEnv of one copy; got {self.env!r}"
            )
        self._single = copies[0]
        self.wrappers = wrappers_of(self.env) * self._vector + wrappers_of(self._single)

    def freeze(self, trained: Sequence[Layer]) -> None:
        """Stop the normalisers. Those that are new take the statistics of `trained`."""
        left = list(trained)
        for wrapper in reversed(self.wrappers):
            for layer in (each for each in layers([wrapper]) if each["kind"] == "normalize"):
                known = next(
                    (k for k, each in enumerate(left) if each["name"] == layer["name"]), -1
                )
                learned = left.pop(known)["moments"] if known >= 0 else None
                if _is_new(layer["moments"]) and learned is None:
                    raise ValueError(
                        f"the {layer['name']} in wrap is new, and the statistics that the agent "
                        "was trained with are missing; let wrap set its obs_rms"
                    )
                if _is_new(layer["moments"]):
                    wrapper.obs_rms = learned
                wrapper.training = wrapper.update_running_mean = False

    def reset(self, key: int | None = None) -> Any:
        """The first observation. With a key, the wrappers' draws follow from it."""
        if key is not None:
            reseed((part for each in self.wrappers for part in vars(each).values()), key + 1)
        if not self._vector:
            return self.env.reset(seed=key)[0]
        self.env.seed(key)
        return _first(self.env.reset())

    def step(self, action: Any) -> tuple[Any, bool]:
        """The next observation, and whether a wrapper ended its episode, and so started anew."""
        if self._vector:
            seen, _, done, _ = self.env.step(
                [action] if isinstance(action, MixedAction) else np.array([action])
            )
            return _first(seen), bool(done[0])
        seen, _, terminated, truncated, _ = self.env.step(action)
        return (self.reset(), True) if terminated or truncated else (seen, False)

    def masks(self) -> Any:
        """The actions that are allowed now."""
        if self._single.has_wrapper_attr("action_masks"):
            return self._single.get_wrapper_attr("action_masks")()
        return np.ones(self.env.action_space.n, bool)


def play(actor: Actor, hosts: Sequence[Host]) -> Iterator[None]:
    """Go through all runs of the hosts, and yield after each round of steps."""
    assert actor.wrap is not None
    wrap, size = actor.wrap, len(hosts)
    seats: dict[int, tuple[Seat, Wrapped, int]] = {}
    seen: list[Any] = [None] * size
    masks: list[Any] | None = [None] * size if takes_masks(actor.source) else None
    mind: Any = None

    def look(i: int, observation: Any) -> None:
        seen[i] = _through(actor.layers, observation) if actor.layers else observation
        if masks is not None:
            masks[i] = seats[i][1].masks()

    def begin(i: int) -> None:
        nonlocal mind
        seats.pop(i, None)
        while i not in seats and (key := hosts[i].begin()) is not None:
            seat = Seat(actor.settings, hosts[i])
            env = Wrapped(wrap, seat)
            env.freeze(actor.moments)
            seats[i] = seat, env, key
            mind = mind or actor.mind(size, env.env.action_space)
            mind.begin(i, key)
            look(i, env.reset(key))
            if seat.over:  # within the wrappers' reset
                del seats[i]

    for i in range(size):
        begin(i)
    for column in filter(None, (seen, masks)):  # a place with no run still needs a row
        column[:] = [column[0] if each is None else each for each in column]
    while seats:
        busy = sorted(seats)
        actions = mind.act(seen, busy, masks and np.array(masks))
        for i, action in zip(busy, actions, strict=True):
            seat, env, key = seats[i]
            observation, anew = env.step(action)
            if seat.over:
                begin(i)
                continue
            if anew:
                mind.begin(i, key + int(hosts[i].simulation.lanes["time"][0]))
            look(i, observation)
        yield


def takes_masks(agent: Any) -> bool:
    """Whether it is a model like sb3-contrib's `MaskablePPO`."""
    return is_model(agent) and "action_masks" in inspect.signature(agent.predict).parameters


def _through(outer: Sequence[Layer], observation: Any) -> Any:
    batch = _each(observation, lambda part: np.asarray(part)[None])
    return _first(transformed(batch, outer))


def _first(batch: Any) -> Any:
    return _each(batch, lambda part: part[0])


def _each(observation: Any, function: Callable[[Any], Any]) -> Any:
    if isinstance(observation, Mapping):
        return {key: function(part) for key, part in observation.items()}
    return function(observation)


def _is_new(moments: Any) -> bool:
    return any(m.count < 1 for m in (moments.values() if isinstance(moments, dict) else [moments]))
