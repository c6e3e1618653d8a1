"""Running an agent through the user's wrappers.

Wrappers need an environment to wrap. So each run gets a `RunEnv`, a real environment whose lane
belongs to a `RunSource`, and new wrappers around it. Many go in step, to share calls of a model.
"""

import copy
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import gymnasium as gym
import numpy as np

from wm_gym.agents.agent import Wrap
from wm_gym.agents.policies import masks_of
from wm_gym.agents.record import AgentRecord
from wm_gym.agents.seeding import reseed
from wm_gym.envs.layers import Layer, is_new, layers_of, of_kind, wrappers_of
from wm_gym.envs.loop import Outcome
from wm_gym.envs.settings import Settings
from wm_gym.envs.simulation import Simulation
from wm_gym.envs.single import AttackerSlot, WatermarkEnv
from wm_gym.ids import POWER
from wm_gym.model.policy import MixedAction

_NO_ALARMS = {"alarm": False, "false_alarm": False, "alarms": 0, "false_alarms": 0}


class RunSource(Protocol):
    """The owner of a simulation with one lane, in which it makes one run after another."""

    simulation: Simulation
    hides_alarms: bool

    def begin(self) -> int | None:
        """Start the next run and give its key, if there is one."""

    def after_step(self) -> bool:
        """Book a step, and say whether the run is over."""


class BareEnv(WatermarkEnv):
    """The environment of settings that are made already."""

    def __init__(self, settings: Settings) -> None:
        self._set_up(settings)


class RunEnv(WatermarkEnv):
    """An environment whose attack and threshold the wrappers can't change, nor `reset` restart."""

    def __init__(self, settings: Settings, source: RunSource) -> None:
        self._set_up(settings, source.simulation)
        self.loop.scale = [self.interface.threshold]  # an agent keeps its scale in any run
        self._source = source
        self._running = True
        self.over = False

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        """The observation as it stands."""
        gym.Env.reset(self, seed=seed)
        self._in_episode = list(self._passing)
        observation, _, _, _, info = self._as_it_stands()
        return observation, info

    def _outcome(self) -> Outcome:
        if not self.over:
            self.over = self._source.after_step()
        return self._as_it_stands()

    def _as_it_stands(self) -> Outcome:
        observation, reward, _, _, info = super()._outcome()
        if self._source.hides_alarms:
            info |= _NO_ALARMS
        if not info["alarm"]:
            info["cusum"] = self.loop.statistic[0]
        return observation, reward, self.over, False, info

    def _plan(self, plugs: list[AttackerSlot]) -> None:
        pass

    def _change(self, changes: Mapping[str, Any], copies: Any = None) -> None:
        self._settings_by_copy = [self.settings.changed(**changes)]


class WrappedEnv:
    """What `wrap` makes of an environment: another one, or an SB3 `VecEnv` of one copy."""

    def __init__(self, wrap: Wrap, core: WatermarkEnv) -> None:
        # Some wrappers read the length of an episode in the spec.
        core.spec = copy.deepcopy(gym.spec(POWER))
        self.env = wrap(core)
        self._is_vector = hasattr(self.env, "step_async")
        copies = [self.env]
        if self._is_vector:
            copies = getattr(self.env.unwrapped, "envs", [])
        if [getattr(each, "unwrapped", None) for each in copies] != [core]:
            raise ValueError(
                "wrap must return the environment that it is given, in Gymnasium's wrappers or in "
                f"those of a DummyVecEnv of one copy; got {self.env!r}"
            )
        self.single = copies[0]
        self.wrappers = wrappers_of(self.single)
        if self._is_vector:
            self.wrappers = wrappers_of(self.env) + self.wrappers

    def freeze(self, trained: Sequence[Layer]) -> None:
        """Stop the normalisers. Those that are new take the statistics of `trained`."""
        unused = list(trained)
        for wrapper in reversed(self.wrappers):
            for layer in of_kind(layers_of([wrapper]), "normalize"):
                moments = _take_moments(unused, layer["name"])
                if is_new(layer):
                    if moments is None:
                        raise ValueError(
                            f"the {layer['name']} in wrap is new, and the statistics that the "
                            "agent was trained with are missing; let wrap set its obs_rms"
                        )
                    wrapper.obs_rms = moments
                wrapper.training = False
                wrapper.update_running_mean = False

    def reset(self, key: int | None = None) -> Any:
        """The first observation. With a key, the wrappers' draws follow from it."""
        if key is not None:
            attributes = [value for each in self.wrappers for value in vars(each).values()]
            reseed(attributes, key + 1)
        if self._is_vector:
            self.env.seed(key)
            return _first(self.env.reset())
        observation, _ = self.env.reset(seed=key)
        return observation

    def step(self, action: Any) -> tuple[Any, bool]:
        """The next observation, and whether a wrapper ended its episode, and so started anew."""
        if self._is_vector:
            actions = [action] if isinstance(action, MixedAction) else np.array([action])
            observations, _, done, _ = self.env.step(actions)
            return _first(observations), bool(done[0])
        observation, _, terminated, truncated, _ = self.env.step(action)
        if terminated or truncated:
            return self.reset(), True
        return observation, False


class _Run(NamedTuple):
    core: RunEnv
    env: WrappedEnv
    key: int


class WrappedRuns:
    """An agent's runs, side by side: one in each source, which is its *place*."""

    def __init__(self, agent: AgentRecord, sources: Sequence[RunSource]) -> None:
        self._agent = agent
        self._policy = agent.asked
        self._takes_masks = self._policy.takes_masks
        self._sources = sources
        self._runs: dict[int, _Run] = {}
        self.players: Any = None
        self._observations: list[Any] = [None] * len(sources)
        self._masks: list[Any] = [None] * len(sources)

    def play(self) -> Iterator[None]:
        """Go through all runs of the sources, and yield after each round of steps."""
        for place in range(len(self._sources)):
            self._begin(place)
        for column in (self._observations, self._masks):  # a place with no run still needs a row
            column[:] = [column[0] if each is None else each for each in column]
        while self._runs:
            busy = sorted(self._runs)
            masks = np.array(self._masks) if self._takes_masks else None
            actions = self.players.act(self._observations, busy, masks)
            for place, action in zip(busy, actions, strict=True):
                self._step(place, action)
            yield

    def _begin(self, place: int) -> None:
        """Start the source's next run, if it has one."""
        agent = self._agent
        assert agent.wrap is not None
        while (key := self._sources[place].begin()) is not None:
            core = RunEnv(agent.settings, self._sources[place])
            env = WrappedEnv(agent.wrap, core)
            env.freeze(agent.normalizers)
            self._runs[place] = _Run(core, env, key)
            if self.players is None:
                self.players = self._policy.start(len(self._sources), env.env.action_space)
            self.players.begin(place, key)
            self._observe(place, env.reset(key))
            if not core.over:  # a wrapper's reset may take steps
                return
        self._runs.pop(place, None)

    def _step(self, place: int, action: Any) -> None:
        run = self._runs[place]
        observation, restarted = run.env.step(action)
        if run.core.over:
            self._begin(place)
            return
        if restarted:
            time = int(self._sources[place].simulation.lanes["time"][0])
            self.players.begin(place, run.key + time)
        self._observe(place, observation)

    def _observe(self, place: int, observation: Any) -> None:
        self._observations[place] = observation
        if self._takes_masks:
            self._masks[place] = masks_of(self._runs[place].env.single)


def _first(batch: Any) -> Any:
    return {key: part[0] for key, part in batch.items()} if isinstance(batch, Mapping) else batch[0]


def _take_moments(layers: list[Layer], name: str) -> Any:
    """Remove the first layer of that name, and give its moments."""
    for k, layer in enumerate(layers):
        if layer["name"] == name:
            return layers.pop(k)["moments"]
    return None
