"""Whatever users call a policy, as a table where that is exact, and else as a Python agent."""

import copy
import dataclasses
import os
from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium import spaces

from wm_gym.envs.settings import Settings
from wm_gym.envs.spaces import Interface
from wm_gym.model.policy import MixedAction, Policy
from wm_gym.theory.named import load_policy

# A model that sees the statistic is read off at 0 and in the middle of each of these bands.
STATISTIC_CUTS = np.arange(0, 20, 0.125)


class Agent:
    """A callable or a recurrent model, which has to be asked at every step."""

    def __init__(self, source: Any, settings: Settings) -> None:
        self.source = source
        self.settings = _settings_of(source, settings) if _is_model(source) else settings

    def driver(self, size: int) -> Callable[[np.ndarray], np.ndarray]:
        """A function from `size` lanes to their mixes, with a memory of its own."""
        interface = Interface(self.settings)
        memory: Any = None
        copies: dict[int, Any] = {}

        def ask_model(lanes: np.ndarray) -> np.ndarray:
            nonlocal memory
            seen = interface.observations(lanes["report"], lanes["observed"])
            actions, memory = self.source.predict(seen, memory, lanes["time"] == 0, True)
            return interface.mixes(actions, size)

        def ask_callable(lanes: np.ndarray) -> np.ndarray:
            seen = interface.observations(lanes["report"], lanes["observed"])
            for i in np.flatnonzero((lanes["time"] == 0) & ~lanes["idle"]).tolist():
                copies[i] = copy.deepcopy(self.source)
            busy = np.flatnonzero(~lanes["idle"]).tolist()
            actions = [copies[i](seen[i]) for i in busy]
            mixes = np.ones((size, self.settings.mdp.n_actions))
            mixes[busy] = _mixes(interface, actions)
            return mixes

        return ask_model if _is_model(self.source) else ask_callable


def as_policy(policy: Any, settings: Settings) -> Policy | Agent:
    """A POLICY's name or file, a `Policy`, a table, an SB3 model or a callable, ready to run."""
    if isinstance(policy, Agent):
        return policy
    if isinstance(policy, str | os.PathLike):
        policy = load_policy(policy, settings.mdp)
    elif _is_model(policy):
        policy = _unflattened(policy, settings)
        policy = Agent(policy, settings) if _is_recurrent(policy) else _tabulate(policy, settings)
    elif callable(policy):
        policy = Agent(policy, settings)
    elif not isinstance(policy, Policy):
        policy = Policy(policy)
    if isinstance(policy, Policy):
        policy.check_fits(settings.mdp)
    return policy


def tabulate(agent: Any, **keywords: Any) -> Policy:
    """The table of an SB3 model's deterministic actions, or of a function of the observation.

    The agent must have no memory. One that sees the detector's statistic is read off in steps of
    0.125 up to 20. `keywords` are those of the environment that it acts in.
    """
    if _is_model(agent) and _is_recurrent(agent):
        raise ValueError("a recurrent model has a memory, so it has no table; benchmark it")
    settings = Settings.from_keywords(**keywords)
    return _tabulate(_unflattened(agent, settings) if _is_model(agent) else agent, settings)


def _tabulate(agent: Any, settings: Settings) -> Policy:
    settings = _settings_of(agent, settings) if _is_model(agent) else settings
    interface, n = Interface(settings), settings.mdp.n_states

    def table(statistic: float) -> np.ndarray:
        seen = interface.observations(np.arange(n), np.full(n, statistic))
        if _is_model(agent):
            return interface.mixes(agent.predict(seen, deterministic=True)[0], n)
        return _mixes(interface, [agent(each) for each in seen])

    base = last = table(0.0)
    if not settings.observe_statistic:
        return Policy(base)
    levels = []
    for cut in STATISTIC_CUTS:
        if not np.array_equal(this := table(cut + STATISTIC_CUTS[1] / 2), last):
            levels.append((cut, last := this))
    return Policy(base, levels, detector=settings.observed_statistic())


def _mixes(interface: Interface, actions: list[Any]) -> np.ndarray:
    if any(isinstance(action, MixedAction) for action in actions):
        return np.concatenate([interface.mixes(action, 1) for action in actions])
    return interface.mixes(actions, len(actions))


class _OneHotModel:
    """A model that was trained behind Gymnasium's `FlattenObservation`."""

    def __init__(self, model: Any, space: spaces.Space) -> None:
        self.observation_space, self.action_space, self._model = space, model.action_space, model

    def predict(self, seen: np.ndarray, *args: Any, **options: Any) -> Any:
        rows = np.reshape(seen, (-1, *(self.observation_space.shape or ())))
        flat = np.array([spaces.flatten(self.observation_space, row) for row in rows])
        return self._model.predict(flat, *args, **options)


def _unflattened(model: Any, settings: Settings) -> Any:
    plain = dataclasses.replace(settings, observe_statistic=False, reward="evidence")
    space = Interface(plain).observation_space
    return (
        _OneHotModel(model, space)
        if model.observation_space == spaces.flatten_space(space)
        else model
    )


def _is_model(agent: Any) -> bool:
    return hasattr(agent, "predict") and hasattr(agent, "observation_space")


def _is_recurrent(model: Any) -> bool:
    space = model.observation_space
    if not isinstance(space, spaces.Box | spaces.Discrete | spaces.MultiDiscrete):
        raise ValueError(f"the model observes {space}, which no wm-gym environment gives")
    return (
        model.predict(np.zeros(space.shape or (), space.dtype), deterministic=True)[1] is not None
    )


def _settings_of(model: Any, settings: Settings) -> Settings:
    """`settings`, with the spaces that the model was trained on."""
    observes = isinstance(model.observation_space, spaces.Box)
    trained = getattr(model, "wm_gym_interface", {})  # which `wm-gym train` stores in the model
    if observes and "detector" in trained:
        watched: dict[str, Any] = {
            "detector": trained["detector"],
            "min_samples": None,
            "window": None,
        }
        settings = dataclasses.replace(settings, **watched)
    settings = dataclasses.replace(
        settings,
        continuous=isinstance(model.action_space, spaces.Box),
        observe_statistic=observes,
        reward="evidence",
        strengths=trained.get("strengths", settings.strengths),
    )
    ours = Interface(settings)
    if (model.observation_space, model.action_space) != (ours.observation_space, ours.action_space):
        raise ValueError(
            f"the model observes {model.observation_space} and acts in {model.action_space}, but "
            f"the environment has {ours.observation_space} and {ours.action_space}; give the "
            "keywords that it was trained with, such as n_queue or strengths"
        )
    return settings
