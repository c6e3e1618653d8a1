"""What a controller runs: a policy and its countdown, with the plant's units."""

import contextlib
import hashlib
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from wm_gym import _checks as check
from wm_gym._files import PathLike
from wm_gym._log_format import folded
from wm_gym.detectors.countdown import Countdown
from wm_gym.detectors.names import make_detector, watched_by
from wm_gym.engine.tables import sparse_kernel
from wm_gym.model.actions import as_given, label_of, plain_values, with_booleans
from wm_gym.model.fitted import Units
from wm_gym.model.made_for import is_same_plant, plant_of_table
from wm_gym.model.mdp import FiniteMDP
from wm_gym.model.plants import make_plant
from wm_gym.model.policy import Policy, as_policy
from wm_gym.shell.alarms import Outcome
from wm_gym.shell.loop import as_number
from wm_gym.theory.chains import TooLargeError
from wm_gym.theory.log_support import trust


class ControlLaw:
    """The arguments are those of `Controller`, and are checked against each other here.

    Attributes:
        units: of the readings and the actions.
        actions: the very objects that a controller returns.
        threshold, bets: the countdown's.
        first_action: the number of the action for when no reading has come yet.
        key: equal for two designs exactly if they act and bet alike.
    """

    def __init__(
        self,
        policy: Policy | PathLike,
        plant: FiniteMDP | PathLike,
        detector: Countdown | str | None,
        edges: ArrayLike | None,
        actions: Sequence[Any] | None,
    ) -> None:
        self._policy = as_policy(policy)
        self._plant = make_plant(plant)
        self._policy.check_fits(self._plant)
        fit = self._plant._fit
        if fit is not None and actions is None:
            actions = as_given(fit.units.actions, fit.action_types)
        elif fit is not None:
            actions = _in_order_of(fit.units.actions, actions)
        self.units = _units_of(self._plant, edges, actions)
        self.actions = list(self.units.actions if actions is None else actions)
        self._states = {value: state for state, value in enumerate(self.units.values or ())}

        betting = _countdown_of(self._policy, detector).betting()
        self.threshold = betting.threshold
        self.bets = betting.bets(sparse_kernel(self._plant))
        self._tables = self._policy.tables.copy()
        self._cuts = self._policy.cuts.copy()
        self.first_action = self.usual_action(int(self._plant.start.argmax()))

        digest = hashlib.sha256(f"{self._plant._identity()} {betting.name}".encode())
        for array in (self._tables, self._cuts, betting.worth):
            digest.update(b"" if array is None else array.tobytes())
        self.key = digest.hexdigest()[:16]

    def read(self, reading: Any) -> tuple[Any, int | Outcome]:
        """The reading as a number or a text, and its state, or else why it has none."""
        value: Any = as_number(reading)
        if self.units.values and isinstance(self.units.values[0], str):
            is_word = isinstance(reading, str | bool | np.bool_)
            value = folded(str(reading)) or None if is_word else None
        if value is None:
            return None, Outcome.MISSING
        if self.units.edges is None:
            return value, self._states.get(value, Outcome.OUTSIDE)
        if self.units.edges[0] <= value <= self.units.edges[-1]:
            return value, int(self.units.nearest_state(value))
        return value, Outcome.OUTSIDE

    @property
    def readings(self) -> str:
        """Which ones the plant takes, in words."""
        if self.units.edges is not None:
            low, high = self.units.edges[0], self.units.edges[-1]
            return f"the plant takes one number, between its edges {low:g} and {high:g}"
        first, last = self.units.label(0), self.units.label(self._plant.n_states - 1)
        count = self._plant.n_states
        return f"the plant takes only {count} values, from {first} to {last}, unless you give edges"

    def mix(self, state: int, balance: int) -> np.ndarray:
        """The policy's chance of each action."""
        return self._tables[self._cuts.searchsorted(self.threshold - balance), state]

    def usual_action(self, state: int) -> int:
        """The policy's likeliest action at a full balance."""
        return int(self._tables[0, state].argmax())

    def caveats(self) -> list[str]:
        """What the user must be warned of."""
        caveats = []
        if not is_same_plant(plant_of_table(self._policy), self._plant):
            caveats.append("the policy was made for another plant than this one; design it again")
        if not (np.count_nonzero(self._tables, axis=2) > 1).any():
            caveats.append(
                f"the policy has no watermark, so an alarm comes every {self.threshold} steps"
            )
        if self._plant._fit is not None:
            found = self._plant._fit.warnings
            with contextlib.suppress(TooLargeError):
                found = trust(self._plant, self._policy).warnings
            caveats += found
        return caveats


def _in_order_of(own: Sequence[Any], actions: Any) -> list[Any]:
    """A fitted plant has its actions sorted, which a user can't know. So they go by name."""

    given = dict(zip(_labels(plain_values("actions", actions)), actions, strict=True))
    if given.keys() != set(_labels(own)):
        raise ValueError(
            f"actions must be those of the plant's log, {list(own)}, in any order; got {actions!r}"
        )
    return [given[label] for label in _labels(own)]


def _labels(values: Sequence[Any]) -> list[str]:
    return [label_of(each) for each in with_booleans(values)]


def _units_of(plant: FiniteMDP, edges: ArrayLike | None, actions: Sequence[Any] | None) -> Units:
    if plant._fit is None:
        own = Units(range(plant.n_actions), values=range(plant.n_states))
    else:
        own = plant._fit.units
    if actions is None:
        actions = own.actions
    if edges is None:
        units = Units(actions, own.edges, own.values)
    else:
        units = Units(actions, check.floats("edges", edges).tolist())
    if units.shape != plant.cost.shape:
        raise ValueError(
            f"the plant has {plant.n_states} states and {plant.n_actions} actions, so it needs "
            f"{plant.n_states + 1} edges and {plant.n_actions} actions; got {units.shape[0] + 1} "
            f"and {units.shape[1]}"
        )
    return units


def _countdown_of(policy: Policy, detector: Countdown | str | None) -> Countdown:
    own = watched_by(policy) if policy._has_detector else None
    if policy.reactive and not isinstance(own, Countdown):
        raise ValueError(
            f"the policy reacts to {policy.detector}, and a controller runs a countdown alone; "
            "make one with wm-gym design --countdown"
        )
    if detector is None:
        return own if isinstance(own, Countdown) else Countdown()
    made = make_detector(detector)
    if not isinstance(made, Countdown):
        raise ValueError(f"a controller runs a countdown alone; got detector={detector!r}")
    return made
