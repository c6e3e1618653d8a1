"""Policies that have to be asked for each action, in many independent runs at once."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from gymnasium import spaces

from wm_gym import _checks as check


@dataclasses.dataclass(frozen=True)
class ModelPolicy:
    """A model with SB3's `predict`, which acts by its deterministic actions.

    Attributes:
        model: that model.
        takes_masks: whether it is like sb3-contrib's `MaskablePPO`.
        repeatable: whether it is known to give one answer to each observation.
    """

    model: Any
    takes_masks: bool = False
    repeatable: bool = False

    def instances(self, count: int, space: spaces.Space | None) -> "ModelInstances":
        """The policy, for `count` runs side by side."""
        return ModelInstances(self.model, count)


@dataclasses.dataclass(frozen=True)
class FunctionPolicy:
    """A function of one observation. `make` gives a run its own, from the run's key.

    If no trial has found a memory in it, `watched` gives a copy that has `changed_parts`.
    """

    make: Callable[[int], Callable[[Any], Any]]
    caveats_after_runs: Callable[[], list[str]] = list
    watched: Callable[[], Any] | None = None
    takes_masks = False
    repeatable = False

    def instances(self, count: int, space: spaces.Space | None) -> "FunctionInstances":
        """Likewise. Probabilities over the actions of `space` are drawn from, if it is given."""
        return FunctionInstances(self.make, space)


class ModelInstances:
    """One model for all runs. A recurrent one has a state for each."""

    def __init__(self, model: Any, count: int) -> None:
        self._model = model
        self._starts = np.ones(count, bool)
        self.state: Any = None

    def begin(self, place: int, key: int) -> None:
        """Start a run."""
        self._starts[place] = True

    def act(self, observations: Any, busy: Sequence[int], masks: Any = None) -> Any:
        """The actions of the places `busy`, given the observations of all."""
        if isinstance(observations, list):
            observations = _stacked(observations)
        arguments = [observations]
        if self.state is not None:
            arguments += [self.state, self._starts.copy()]
        options = {"deterministic": True}
        if masks is not None:
            options["action_masks"] = masks
        actions, self.state = self._model.predict(*arguments, **options)
        self._starts[:] = False
        return np.asarray(actions)[busy]

    def answer_in_turn(self, observations: np.ndarray) -> Any:
        """Place 0's answers to each observation, if it has no recurrent state."""
        return self.act(observations, list(range(len(observations))))


class FunctionInstances:
    """A function for each run."""

    def __init__(self, make: Callable[[int], Any], space: spaces.Space | None) -> None:
        self._make = make
        self._space = space
        self._functions: dict[int, Any] = {}
        self._generators: dict[int, np.random.Generator] = {}

    def begin(self, place: int, key: int) -> None:
        """Start a run."""
        self._functions[place] = self._make(key)
        self._generators[place] = np.random.default_rng([key, 2**32])

    def act(self, observations: Any, busy: Sequence[int], masks: Any = None) -> Any:
        """The actions of the places `busy`, given the observations of all."""
        answers = [self._functions[place](observations[place]) for place in busy]
        for k, answer in enumerate(answers):
            if type(answer) is not int:
                answers[k] = self._action(answer, busy[k])
        return answers

    def answer_in_turn(self, observations: np.ndarray) -> Any:
        """Place 0's answers to each observation."""
        return [self.act([observation], [0])[0] for observation in observations]

    def _action(self, answer: Any, place: int) -> Any:
        if hasattr(answer, "detach"):  # a torch tensor
            answer = answer.detach().cpu().numpy()
        chances = probabilities(answer, self._space)
        if chances is None:
            return answer
        draw = self._generators[place].random()
        return int(chances.cumsum()[:-1].searchsorted(draw, "right"))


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
