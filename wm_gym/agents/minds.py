"""Asking a model or a function for its actions, in many independent runs at once."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from gymnasium import spaces

from wm_gym import _checks as check
from wm_gym.agents.copies import Copier


class ModelMind:
    """An SB3 model's deterministic actions. A recurrent one has a memory for each run."""

    def __init__(self, model: Any, size: int) -> None:
        self._model, self._starts = model, np.ones(size, bool)
        self.memory: Any = None

    def begin(self, i: int, key: int) -> None:
        """Start a run in place `i`."""
        self._starts[i] = True

    def act(self, seen: Any, busy: Sequence[int], masks: Any = None) -> Any:
        """The actions of the places `busy`, given the observations of all."""
        if isinstance(seen, list):
            seen = _stacked(seen)
        past = () if self.memory is None else (self.memory, self._starts.copy())
        options = {"deterministic": True} | ({} if masks is None else {"action_masks": masks})
        actions, self.memory = self._model.predict(seen, *past, **options)
        self._starts[:] = False
        return np.asarray(actions)[busy]


class FunctionMind:
    """A copy of a callable for each run.

    Where it gives probabilities over the discrete actions `space`, the run draws one. With no
    `space`, they are passed on.
    """

    def __init__(self, copier: Copier, space: spaces.Space | None) -> None:
        self._copier, self._space = copier, space
        self._copies: dict[int, tuple[Any, np.random.Generator]] = {}

    def begin(self, i: int, key: int) -> None:
        """Start a run in place `i`."""
        self._copies[i] = self._copier(key), np.random.default_rng([key, 2**32])

    def act(self, seen: Any, busy: Sequence[int], masks: Any = None) -> Any:
        """The actions of the places `busy`, given the observations of all."""
        answers = [self._copies[i][0](seen[i]) for i in busy]
        for k, answer in enumerate(answers):
            if type(answer) is not int:
                answers[k] = answer = (
                    answer.detach().cpu().numpy() if hasattr(answer, "detach") else answer
                )
                if (chances := probabilities(answer, self._space)) is not None:
                    draw = self._copies[busy[k]][1].random()
                    answers[k] = int(chances.cumsum()[:-1].searchsorted(draw, "right"))
        return answers


def probabilities(answer: Any, space: spaces.Space | None) -> np.ndarray | None:
    """An answer as a distribution over a discrete space's actions, if that is what it is."""
    if not isinstance(space, spaces.Discrete) or not isinstance(answer, np.ndarray | list | tuple):
        return None
    values = check.floats("the agent's answer", answer).ravel()
    if len(values) == 1:
        return None
    if len(values) != space.n:
        raise ValueError(f"expected one action, or {space.n} probabilities; got {answer!r}")
    return check.distributions("the agent's answer", values)


def _stacked(seen: list[Any]) -> Any:
    if isinstance(seen[0], Mapping):
        return {key: np.array([each[key] for each in seen]) for key in seen[0]}
    return np.array(seen)
