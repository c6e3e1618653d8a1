"""An agent with all that it needs to act: its settings, its statistic, and its transforms."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from wm_gym import _checks as check
from wm_gym.agents.background import is_model
from wm_gym.agents.copies import Copier
from wm_gym.agents.minds import FunctionMind, ModelMind, probabilities
from wm_gym.envs.settings import Settings
from wm_gym.envs.spaces import Interface
from wm_gym.envs.surroundings import Layer
from wm_gym.model.policy import MixedAction
from wm_gym.wrappers import watermarked_modes

Wrap = Callable[[gym.Env], Any]


@dataclasses.dataclass
class Actor:
    """A model or a callable, which has to be asked.

    Attributes:
        source: that model or callable.
        settings: of the environment as the agent knows it, on the plant that it is graded on.
        own_statistic: whether it watches that environment's detector, or else each run's own.
        layers: the transforms that we apply ourselves, innermost first.
        wrap: the user's wrappers, if they have to be run. They lie inside the layers.
        moments: the layers that hold the trained statistics of the normalisers in `wrap`.
    """

    source: Any
    settings: Settings
    own_statistic: bool
    layers: Sequence[Layer] = ()
    wrap: Wrap | None = None
    moments: Sequence[Layer] = ()

    @functools.cached_property
    def interface(self) -> Interface:
        """The spaces of the bare environment."""
        return Interface(self.settings)

    @functools.cached_property
    def choices(self) -> np.ndarray:
        """Each discrete action's mix, `[action, state, plant's action]`; empty if continuous."""
        for layer in self.layers:
            if layer["kind"] == "watermark":
                return watermarked_modes(self.settings.mdp, layer["beta"], layer["nu"])
        return self.interface.choices

    @property
    def action_space(self) -> spaces.Space:
        """What it acts in, if it has no `wrap`."""
        count = len(self.choices)
        return spaces.Discrete(count) if count else self.interface.action_space

    def watched(self, run: Settings) -> Any:
        """The detector whose statistic it can see in a run, if any. Wrappers see it in the info."""
        sees = self.settings.observe_statistic or (self.wrap and self.settings.report_statistic)
        return (self.settings if self.own_statistic else run).made_detector() if sees else None

    def mind(self, size: int, space: spaces.Space | None) -> ModelMind | FunctionMind:
        """Memories for `size` runs, which draw from any probabilities over `space`."""
        if is_model(self.source):
            return ModelMind(self.source, size)
        return FunctionMind(Copier(self.source), space)

    def sees(self, reports: np.ndarray, statistics: np.ndarray) -> np.ndarray:
        """Its observations, if it has no `wrap`."""
        seen = self.interface.observations(reports, statistics)
        return transformed(seen, self.layers, self.settings.mdp.state_shape)

    def mixes(self, answers: Any, reports: np.ndarray) -> np.ndarray:
        """What its answers announce, if it has no `wrap`. Probabilities give the blend."""
        if isinstance(answers, list) and not all(isinstance(a, int | np.integer) for a in answers):
            return np.array([self._mix(*each) for each in zip(answers, reports, strict=True)])
        if not len(self.choices):
            return self.interface.mixes(answers, len(reports))
        actions = check.indices("action", answers, len(self.choices))
        if actions.size != len(reports):
            raise ValueError(f"expected one action for each observation; got shape {actions.shape}")
        return self.choices[actions.ravel(), reports]

    def driver(self, size: int) -> Callable[[np.ndarray], np.ndarray]:
        """A function from `size` lanes to their mixes, if it has no `wrap`."""
        mind = self.mind(size, self.action_space)

        def drive(lanes: np.ndarray) -> np.ndarray:
            for i in np.flatnonzero((lanes["time"] == 0) & ~lanes["idle"]).tolist():
                mind.begin(i, int(lanes["key"][i]))
            busy = np.flatnonzero(~lanes["idle"]).tolist()
            answers = mind.act(self.sees(lanes["report"], lanes["observed"]), busy)
            mixes = np.ones((size, self.settings.mdp.n_actions))
            mixes[busy] = self.mixes(answers, lanes["report"][busy])
            return mixes

        return drive

    def _mix(self, answer: Any, report: int) -> np.ndarray:
        if isinstance(answer, MixedAction) or not len(self.choices):
            return self.interface.mixes(answer, 1)[0]
        if (chances := probabilities(answer, self.action_space)) is not None:
            return chances @ self.choices[:, report]
        return self.mixes(np.asarray(answer), np.array([report]))[0]


def transformed(seen: Any, layers: Sequence[Layer], shape: Sequence[int] = ()) -> Any:
    """A batch of observations, after the layers. Flattening makes states of `shape` one-hot."""
    for layer in layers:
        if layer["kind"] == "flatten" and shape and seen.dtype.kind == "i":
            sizes, shape = np.array(shape), ()
            columns = seen.reshape(len(seen), -1) + sizes.cumsum() - sizes
            seen = np.zeros((len(seen), sizes.sum()), np.int64)
            np.put_along_axis(seen, columns, 1, axis=1)
        elif layer["kind"] == "flag":
            seen = np.pad(seen, ((0, 0), (0, 1)))
        elif layer["kind"] == "normalize":
            seen = _normalized(seen, layer["moments"], layer)
    return seen


def with_flag(space: Any) -> spaces.Box:
    """The space with a last entry from 0 to 1, which only a critic may use."""
    return spaces.Box(np.append(space.low, np.float32(0)), np.append(space.high, np.float32(1)))


def _normalized(seen: Any, moments: Any, layer: Layer) -> Any:
    if isinstance(moments, dict):
        return seen | {key: _normalized(seen[key], each, layer) for key, each in moments.items()}
    if seen.shape[1:] != moments.mean.shape:
        raise ValueError(
            f"the statistics of {layer['name']} have the shape {moments.mean.shape}, but the "
            f"observations have {seen.shape[1:]}; give wrap=, with the wrappers in their order"
        )
    scaled = (seen - moments.mean) / np.sqrt(moments.var + layer["epsilon"])
    return scaled.clip(-layer["clip"], layer["clip"]).astype(np.float32)
