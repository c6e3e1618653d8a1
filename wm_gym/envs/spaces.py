"""The agent's side of an environment: its spaces, and what their elements mean."""

from typing import Any

import numpy as np
from gymnasium import spaces

from wm_gym import _checks as check
from wm_gym.engine.batch import Batch
from wm_gym.engine.tables import box_width, unbox
from wm_gym.envs.settings import Settings
from wm_gym.model.policy import MixedAction, watermark

MAX_OBSERVED_STATISTIC = 1000.0


class Interface:
    """Turns reports into observations, and actions into mixed actions.

    Attributes:
        choices: the mix that each discrete action stands for, `[action, state, plant's action]`.
    """

    def __init__(self, settings: Settings) -> None:
        mdp = settings.mdp
        (n, m), shape = mdp.cost.shape, mdp._hook("state_shape")
        self.state_info: dict[str, np.ndarray] = mdp._hook("state_info")
        self.continuous, self.observe_statistic = settings.continuous, settings.observe_statistic
        self._n_actions, self.audits = m, bool(settings.audit_rate)
        self.has_extras = self.audits or bool(self.state_info)
        self.coordinates = np.stack(np.unravel_index(np.arange(n), shape), axis=1)
        self._plain = self.coordinates if len(shape) > 1 else self.coordinates[:, 0]

        self.observation_space: spaces.Space
        if self.observe_statistic:
            high = np.array([*np.subtract(shape, 1), MAX_OBSERVED_STATISTIC], np.float32)
            self.observation_space = spaces.Box(np.zeros_like(high), high)
        elif len(shape) > 1:
            self.observation_space = spaces.MultiDiscrete(list(shape))
        else:
            self.observation_space = spaces.Discrete(n)

        self.action_space: spaces.Space
        if self.continuous:
            self._mixes = np.zeros((0, m))
            self.action_space = spaces.Box(-1, 1, (box_width(m),), np.float32)
        else:
            self._mixes = np.concatenate([watermark(np.eye(m), s) for s in settings.strengths])
            self.action_space = spaces.Discrete(len(self._mixes))
        self.action_shape = self.action_space.shape or ()
        self.choices = np.broadcast_to(self._mixes[:, None], (len(self._mixes), n, m))

    def observation(self, report: int, statistic: float) -> Any:
        """The observation for one report."""
        if self.observe_statistic:
            return self.observations(np.array([report]), np.array([statistic]))[0]
        return self._plain[report].copy()

    def observations(self, reports: np.ndarray, statistics: np.ndarray) -> np.ndarray:
        """A new array with the observation for each report."""
        return self.shown(self.coordinates.take(reports, axis=0), statistics)

    def shown(self, states: np.ndarray, statistics: np.ndarray) -> np.ndarray:
        """The same, from the reports' coordinates."""
        if not self.observe_statistic:
            return states if states.shape[1] > 1 else states[:, 0]
        observed = np.empty((len(states), states.shape[1] + 1), np.float32)
        observed[:, :-1] = states
        observed[:, -1] = np.minimum(np.maximum(statistics, 0), MAX_OBSERVED_STATISTIC)
        return observed

    def with_extras(self, info: dict[str, Any], lanes: np.ndarray) -> dict[str, Any]:
        """One environment's info, with the keys that only some have."""
        if self.audits:
            info["audited"] = lanes["audited"].item()
        return info | {k: each.item(info["true_state"]) for k, each in self.state_info.items()}

    def give(self, batch: Batch, actions: Any, shape: tuple[int, ...]) -> None:
        """Set the lanes' next actions. Arrays of the action space's `shape` take a short cut."""
        kind = actions.dtype.kind if type(actions) is np.ndarray and actions.shape == shape else ""
        if self.continuous or isinstance(actions, MixedAction):
            if not (kind == "f" and batch.announce_boxes(actions)):
                batch.announce(self.mixes(actions, len(batch.lanes)))
        elif not (kind == "i" and batch.choose(actions)):
            batch.choices[:] = self.checked_choices(actions, len(batch.lanes))

    def checked_choices(self, actions: Any, count: int) -> np.ndarray:
        """`count` discrete actions."""
        choices = check.indices("action", actions, len(self._mixes))
        if choices.size != count:
            raise ValueError(f"expected {_actions(count)}; got shape {choices.shape}")
        return choices.reshape(count)

    def mixes(self, actions: Any, count: int) -> np.ndarray:
        """The distribution over the plant's actions that each of `count` actions stands for."""
        m = self._n_actions
        if isinstance(actions, MixedAction):
            if actions.probabilities.shape not in ((m,), (count, m)):
                shape = actions.probabilities.shape
                raise ValueError(f"a mixed action needs {m} probabilities; got shape {shape}")
            return np.broadcast_to(actions.probabilities, (count, m))
        if not self.continuous:
            return self._mixes[self.checked_choices(actions, count)]

        values, width = check.floats("action", actions), box_width(m)
        if values.size != count * width:
            raise ValueError(f"expected {_actions(count)} of {width}; got shape {values.shape}")
        if not unbox(values.reshape(count, width), mixes := np.empty((count, m))):
            raise ValueError(f"action must be from -1 to 1; got {values[~(abs(values) <= 1)][0]}")
        return mixes


def _actions(count: int) -> str:
    return "one action" if count == 1 else f"{count} actions"
