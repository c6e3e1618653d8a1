"""Models, functions and factories, as one thing that can be asked for actions in many runs at once.

`policy.start(count, space)` gives the players of `count` runs. Their `begin` starts an episode in
one of those *places*, and their `act` gives the actions of the places that are busy.
"""

import bisect
import contextlib
import dataclasses
import inspect
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from gymnasium.vector.utils import iterate

from wm_gym import _checks as check
from wm_gym.agents import memory
from wm_gym.agents.seeding import seed_for
from wm_gym.envs.layers import Layer, transformed

_NO_MASKS = "the model takes action masks, but the environment has no method action_masks"
_MOST_KNOWN = 2**16


@dataclasses.dataclass(frozen=True)
class ModelPolicy:
    """Anything with SB3's `predict`. It acts by its deterministic actions.

    Attributes:
        model: that object.
        layers: what its observations go through last, such as `VecNormalize`.
    """

    model: Any
    layers: tuple[Layer, ...] = ()

    one_at_a_time = False

    @property
    def takes_masks(self) -> bool:
        """Whether it is like sb3-contrib's `MaskablePPO`."""
        return "action_masks" in inspect.signature(self.model.predict).parameters

    @property
    def is_repeatable(self) -> bool:
        """Whether it is known to give one answer to each observation and state."""
        return str(self.model.predict.__module__).startswith(("stable_baselines3", "sb3_contrib"))

    def checked_for(self, observed: gym.Space, acted_in: gym.Space) -> "ModelPolicy":
        """Itself, unless it says that it has other spaces."""
        own = getattr(self.model, "observation_space", observed)
        own_actions = getattr(self.model, "action_space", acted_in)
        if (own, own_actions) != (observed, acted_in):
            raise ValueError(
                f"the model observes {own} and acts in {own_actions}, but the environment has "
                f"{observed} and {acted_in}; give the env that it was trained in, with "
                "its keywords, and any wrappers as wrap= (--wrap)"
            )
        return self

    def start(self, count: int, space: gym.Space | None) -> "ModelPlayers":
        """For `count` runs side by side."""
        return ModelPlayers(self, count)

    def unchanged(self) -> contextlib.AbstractContextManager[None]:
        """A model may have a memory."""
        return contextlib.nullcontext()


@dataclasses.dataclass(frozen=True)
class FunctionPolicy:
    """A function of one observation, which all runs share. So it must have no memory."""

    function: Callable[..., Any]
    one_at_a_time: bool = False

    takes_masks = False
    is_repeatable = False

    def checked_for(self, observed: gym.Space, acted_in: gym.Space) -> "FunctionPolicy":
        """Itself, unless a trial shows a memory."""
        memory.check_has_none(self.function, observed)
        return self

    def start(self, count: int, space: gym.Space | None) -> "FunctionPlayers":
        """Probabilities over the actions of `space` are drawn from, if that is given."""
        return FunctionPlayers(self.for_run, space, has_memory=type(self) is not FunctionPolicy)

    def for_run(self, key: int) -> Callable[[Any], Any]:
        """What acts in the run that has this key."""
        return self.function

    @contextlib.contextmanager
    def unchanged(self) -> Iterator[None]:
        """Raise afterwards if acting has changed it."""
        with memory.unchanged(self.function):
            yield


class FactoryPolicy(FunctionPolicy):
    """Its `function` makes a fresh function for each run."""

    def checked_for(self, observed: gym.Space, acted_in: gym.Space) -> "FactoryPolicy":
        """It runs one at a time, unless a trial shows that its agents leave each other alone."""
        return FactoryPolicy(self.function, not memory.are_independent(self.for_run, observed))

    def for_run(self, key: int) -> Callable[[Any], Any]:
        try:
            function = self.function()
        except TypeError as error:
            error.add_note("A factory is called with no argument: give a class, not its instance.")
            raise
        if hasattr(function, "predict") or not callable(function):
            raise ValueError(
                "the factory must return a function from an observation to an action; give a model "
                f"itself, as the policy. Got {function!r}"
            )
        if callable(getattr(function, "seed", None)):
            function.seed(seed_for(key))
        return function

    @contextlib.contextmanager
    def unchanged(self) -> Iterator[None]:
        yield


AskedPolicy = ModelPolicy | FunctionPolicy


class ModelPlayers:
    """One model for all runs. A recurrent one has a `state` for each."""

    def __init__(self, policy: ModelPolicy, count: int) -> None:
        self._policy = policy
        self._starts = np.ones(count, bool)
        self.state: Any = None

    def begin(self, place: int, key: int) -> None:
        """Start an episode."""
        self._starts[place] = True

    def act(self, observations: Any, busy: Sequence[int], masks: Any = None) -> Any:
        """The actions of the places `busy`, given the observations and any masks of all."""
        if isinstance(observations, list):
            observations = _stacked(observations)
        arguments = [transformed(observations, self._policy.layers)]
        if self.state is not None:
            arguments += [self.state, self._starts.copy()]
        options = {} if masks is None else {"action_masks": masks}
        actions, self.state = self._policy.model.predict(*arguments, deterministic=True, **options)
        self._starts[:] = False
        return np.asarray(actions)[busy]

    def answer_in_turn(self, observations: np.ndarray) -> Any:
        """Place 0's answers to each observation, if it has no recurrent state."""
        return self.act(observations, list(range(len(observations))))


class FunctionPlayers:
    """A function for each run. If that has no memory, its probabilities are asked for only once."""

    state = None

    def __init__(
        self, for_run: Callable[[int], Any], space: gym.Space | None, has_memory: bool
    ) -> None:
        self._for_run = for_run
        self._has_memory = has_memory
        self._samples = False  # whether it has given probabilities that can be kept
        self._known: dict[bytes, list[float]] = {}  # cumulative probabilities, by observation
        self._space: Any = space
        self._functions: dict[int, Any] = {}
        self._generators: dict[int, np.random.Generator] = {}

    def begin(self, place: int, key: int) -> None:
        """Start an episode."""
        self._functions[place] = self._for_run(key)
        self._generators[place] = np.random.default_rng([key, 2**32])

    def act(self, observations: Any, busy: Sequence[int], masks: Any = None) -> Any:
        """The actions of the places `busy`, given the observations of all."""
        answers = []
        for place in busy:
            seen = observations[place]
            key = seen.tobytes() if self._samples and hasattr(seen, "tobytes") else b""
            if cuts := self._known.get(key):
                answers.append(self._draw(cuts, place))
            else:
                answer = self._functions[place](seen)
                answers.append(answer if type(answer) is int else self._action(answer, key, place))
        return answers

    def answer_in_turn(self, observations: np.ndarray) -> Any:
        """Place 0's answers to each observation."""
        return [self.act([observation], [0])[0] for observation in observations]

    def _action(self, answer: Any, key: bytes, place: int) -> Any:
        if hasattr(answer, "detach"):  # a torch tensor
            answer = answer.detach().cpu().numpy()
        chances = probabilities(answer, self._space)
        if chances is None:
            return answer
        cuts = chances.cumsum()[:-1].tolist()
        self._samples = not self._has_memory
        if key and len(self._known) < _MOST_KNOWN:
            self._known[key] = cuts
        return self._draw(cuts, place)

    def _draw(self, cuts: list[float], place: int) -> int:
        return int(self._space.start) + bisect.bisect(cuts, self._generators[place].random())


class Player:
    """A policy at work in one Gymnasium environment, whose action masks it gets."""

    def __init__(self, policy: AskedPolicy, env: gym.Env) -> None:
        self._players = policy.start(1, env.action_space)
        self._masked = env if policy.takes_masks else None
        if policy.takes_masks and not env.has_wrapper_attr("action_masks"):
            raise ValueError(_NO_MASKS)

    def begin(self, key: int) -> None:
        """Start an episode."""
        self._players.begin(0, key)

    def act(self, observation: Any) -> Any:
        """The action."""
        masks = None if self._masked is None else np.array([masks_of(self._masked)])
        return self._players.act([observation], [0], masks)[0]


class VectorPlayer:
    """Likewise in a vector environment. A plain function gets the whole batch."""

    def __init__(self, policy: AskedPolicy, envs: Any, seed: int) -> None:
        self._policy = policy
        self._envs = envs
        self._players = policy.start(envs.num_envs, envs.single_action_space)
        self._keys = itertools.count(seed)
        self.begin(np.ones(envs.num_envs, bool))

    def begin(self, copies: np.ndarray | None) -> None:
        """Start an episode in the copies of this mask."""
        for place in () if copies is None else np.flatnonzero(copies).tolist():
            self._players.begin(place, next(self._keys))

    def act(self, observations: Any) -> Any:
        """The actions."""
        if type(self._policy) is FunctionPolicy:
            return self._policy.function(observations)
        rows = list(iterate(self._envs.observation_space, observations))
        masks = None
        if self._policy.takes_masks:
            try:
                masks = np.array(self._envs.unwrapped.call("action_masks"))
            except AttributeError:
                raise ValueError(_NO_MASKS) from None
        return np.array(self._players.act(rows, list(range(len(rows))), masks))


def masks_of(env: gym.Env) -> Any:
    """The actions that an environment allows now."""
    if env.has_wrapper_attr("action_masks"):
        return env.get_wrapper_attr("action_masks")()
    return np.ones(spaces.flatdim(env.action_space), bool)


def probabilities(answer: Any, space: spaces.Space | None) -> np.ndarray | None:
    """An answer as a distribution over a discrete space's actions, if that is what it is."""
    if not isinstance(space, spaces.Discrete) or not isinstance(answer, np.ndarray | list | tuple):
        return None
    values = check.floats("the agent's answer", answer).ravel()
    if len(values) == 1:
        return None
    if len(values) != space.n:
        raise ValueError(f"expected one action, or {space.n} probabilities; got {answer!r}")
    return check.distributions("the agent's answer, as probabilities of its actions,", values)


def _stacked(observations: list[Any]) -> Any:
    if isinstance(observations[0], Mapping):
        return {key: np.array([each[key] for each in observations]) for key in observations[0]}
    return np.array(observations)
