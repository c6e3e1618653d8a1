"""The guard's core, on one loop's named sensors and actuators."""

import collections
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from wm_gym._balance import runs_out
from wm_gym._files import json_values
from wm_gym.guard import advice
from wm_gym.guard.actuators import MAX_ACTUATORS
from wm_gym.guard.checks import JumpCheck
from wm_gym.guard.core import GuardCore
from wm_gym.guard.forms import NUMBER, Form, Key
from wm_gym.guard.memory import Accounts
from wm_gym.guard.rule import REST
from wm_gym.guard.sensors import MAX_SENSORS, Sensors
from wm_gym.guard.settings import Settings, UsersScore
from wm_gym.guard.stored import core_to_json, restore_core
from wm_gym.shell.alarms import Outcome


class Inputs(NamedTuple):
    """The arguments of one step, checked."""

    readings: list[float | None]
    wanted: list[float]
    strength: np.ndarray | None  # the step's own
    is_repeated: bool  # some part of the wanted action, as it was not finite

    def to_json(self) -> list[Any]:
        """For a journal."""
        return [self.readings, self.wanted, json_values(self.strength)]

    @classmethod
    def from_json(cls, readings: Any, wanted: Any, strength: Any) -> "Inputs":
        """What `to_json` gave."""
        return cls(readings, wanted, strength and np.array(strength), False)


class Finding(NamedTuple):
    """An alarm, without its step and its time."""

    reason: str
    losses: dict[str, float]
    sensor: Key | tuple[Key, ...]
    kind: str


class Watch:
    """For readings and wanted actions in these forms."""

    def __init__(self, settings: Settings, sensors: Sensors, actions: Form) -> None:
        self.sensors = sensors
        self.actuators = settings.actuators(actions)
        self._terms = settings.terms(sensors, self.actuators)
        self._is_thrifty = settings.thrifty and settings.leverage is None
        self._response = settings.response
        self.forget()

    @classmethod
    def for_first_step(cls, settings: Settings, reading: Any, wanted: Any) -> "Watch":
        """A reading of None has no form, so its watch serves only to pass the action on."""
        form = Form.of("the reading", reading, MAX_SENSORS)
        sensors = Sensors(form, []) if reading is None else settings.sensors(form)
        actions = Form(NUMBER, (0,))
        if settings.actions is None:
            actions = Form.of("wanted", wanted, MAX_ACTUATORS)
        return cls(settings, sensors, actions)

    def forget(self) -> None:
        """Start with no model."""
        self.core = GuardCore(self.actuators.coins, self.sensors.groups, self._terms)
        self._accounts = [Accounts() for _ in self.sensors.groups]
        self._checks = [JumpCheck() for _ in self.sensors.form.keys]
        self._unannounced = list(range(len(self.sensors.groups)))
        self._missing: set[int] = set()  # the sensors, in this hold
        self._actions = collections.deque[list[float]](maxlen=min(self._response, 10_000) + 3)

    def inputs(self, reading: Any, wanted: Any, strength: Any, last: list[float] | None) -> Inputs:
        """It raises at a bad argument, and changes nothing. `last` is the last wanted action."""
        readings = self.sensors.numbers_of(reading)
        vector = self.actuators.vector_of(wanted)
        is_repeated = None in vector
        if is_repeated and last is None:
            raise ValueError(f"the first wanted action must be finite; got {wanted!r}")
        if is_repeated and last is not None:
            vector = [old if new is None else new for new, old in zip(vector, last, strict=True)]
        own = None if strength is None else self.actuators.strength_of(strength)
        return Inputs(readings, vector, own, is_repeated)

    def observe(self, inputs: Inputs, *, learn: bool, checks: bool) -> list[Finding]:
        """Take a step's readings."""
        if None in inputs.readings:
            self._missing.update(k for k, each in enumerate(inputs.readings) if each is None)
        findings = []
        for sensor, check in enumerate(self._checks):
            reading = inputs.readings[sensor] if checks else None
            if check.finds(reading, functools.partial(self._explained, sensor)):
                findings.append(self._surprise(sensor))
        due = [(each.balances, each.bets and each.bets[0]) for each in self.core.countdowns]
        settled = self.core.observe(np.array([self.sensors.filled(inputs.readings)]), learn)
        for group, balances in enumerate(settled):
            findings += self._book(group, *due[group], balances.item())
        if settled:
            self._missing.clear()
        for countdown in self.core.countdowns if findings else ():
            countdown.unlearn(0)
        return findings

    def act(self, inputs: Inputs, uniform: Callable[[], float], is_paused: bool) -> list[float]:
        """The action to apply. `uniform` gives a secret draw from 0 to 1."""

        def uniforms() -> np.ndarray:
            return np.array([[uniform() for _ in self.actuators.form.keys]])

        strength = self.actuators.strength if inputs.strength is None else inputs.strength
        thrifty = self._is_thrifty and inputs.strength is None
        wanted = np.array([self.actuators.limited(inputs.wanted)])
        (action,) = self.core.act(
            wanted, None if is_paused else strength, thrifty, uniforms
        ).tolist()
        self._actions.append(action)
        return self.actuators.limited(action)

    def unmarked(self, inputs: Inputs) -> list[float]:
        """The action to apply while nothing is guarded."""
        self.sensors.filled(inputs.readings)
        return self.actuators.limited(inputs.wanted)

    def set_delay(self, delay: float) -> None:
        """It outlives `forget`."""
        self.core.set_delay(delay)
        self._terms = self.core.terms

    def delays(self) -> dict[Key, float]:
        """In steps."""
        thresholds = self._thresholds()
        return self._by_sensor([self._terms.timing.delay(each) for each in thresholds])

    def balances(self) -> dict[Key, float]:
        """In bets."""
        balances = [each.balances.item() for each in self.core.countdowns]
        return self._by_sensor(list(map(min, balances, self._thresholds())))

    def newly_guarded(self) -> list[str]:
        """A sentence for each group that has been armed since the last call."""
        if not self._unannounced:
            return []
        countdowns = self.core.countdowns
        armed = [k for k in self._unannounced if countdowns[k].calibration.threshold < math.inf]
        for group in armed:
            self._unannounced.remove(group)
        return [self._in_words(group, 0) for group in armed]

    def report(self, learning_steps: int, unguarded_only: bool) -> list[str]:
        """A line for each group."""
        return [
            self._in_words(group, learning_steps)
            for group, threshold in enumerate(self._thresholds())
            if threshold == math.inf or not unguarded_only
        ]

    def row(self, inputs: Inputs, action: list[float]) -> list[Any]:
        """The readings, the wanted action and the applied one, for a log."""
        cells_of = self.actuators.cells_of
        return [*inputs.readings, *cells_of(inputs.wanted), *cells_of(action)]

    def to_json(self) -> dict[str, Any]:
        """Its part of a state file."""
        return {
            "readings": self.sensors.form,
            "actions": self.actuators.form,
            "last readings": self.sensors.latest,
            "strength": self.actuators.strength[0],
            "limits": self.actuators.limits,
            "thrifty": self._is_thrifty,
            "jumps": [check.largest for check in self._checks],
            "threshold": self.core.terms.threshold,
            "losses": [accounts.losses for accounts in self._accounts],
        } | core_to_json(self.core)

    @classmethod
    def from_json(cls, settings: Settings, content: dict[str, Any]) -> "Watch":
        """What `to_json` gave."""
        readings, actions = (
            Form(kind, tuple(keys)) for kind, keys in (content["readings"], content["actions"])
        )
        watch = cls(settings, settings.sensors(readings), actions)
        watch._accounts = [Accounts(losses) for losses in content["losses"]]
        watch._checks = [JumpCheck(each) for each in content.get("jumps", ())] or watch._checks
        watch.sensors.filled(content.get("last readings", []))
        restore_core(watch.core, content)
        return watch

    @classmethod
    def as_it_ran(cls, settings: Settings, content: dict[str, Any]) -> "Watch":
        """Likewise, with its own values of the arguments that a restart may change."""
        kind, keys = content["actions"]
        form, limits = Form(kind, tuple(keys)), content["limits"]
        settings = dataclasses.replace(
            settings,
            strength=form.rebuilt(content["strength"], None),
            limits=limits and form.rebuilt(limits, None),
            thrifty=content["thrifty"],
        )
        watch = cls.from_json(settings, content)
        if content["threshold"]:
            watch.set_delay(settings.timing.delay(content["threshold"]))
        return watch

    def _model_is_failing(self) -> bool:
        return isinstance(self._terms.score, UsersScore) and self._terms.score.is_failing

    def _explained(self, sensor: int) -> float | None:
        """The largest jump that the watermark, or the moves of the action before it, could make."""
        groups = self.sensors.groups
        group = next(k for k, members in enumerate(groups) if sensor in members)
        countdown = self.core.countdowns[group]
        if countdown.calibration.stakes is None or countdown.model.effect is None:
            return None
        effect = countdown.model.effect[:, groups[group].index(sensor) :: len(groups[group])]
        moves = np.ptp(list(self._actions)[:-2], axis=0)
        return float(2 * abs(effect).max(axis=1) @ np.maximum(moves, 2 * self.core.coins.strength))

    def _surprise(self, sensor: int) -> Finding:
        name = self.sensors.form.keys[sensor]
        reason = (
            f"sensor {name!r} jumped two steps ago, and has stayed there. It is forged or faulty, "
            "or the plant has met something new"
        )
        return Finding(reason, {}, name, "surprise")

    def _book(self, group: int, before: np.ndarray, bet: Any, balance: float) -> list[Finding]:
        """Note a group's new balance. The result has a finding if that has run out."""
        if bet.stakes is None:
            return []
        outcome = Outcome.BET if bet.is_marked else Outcome.NO_COIN
        if not self._missing.isdisjoint(self.sensors.groups[group]):
            outcome = Outcome.MISSING
        elif self._model_is_failing():
            outcome = Outcome.NO_SCORE
        accounts, threshold = self._accounts[group], bet.stakes.threshold
        high = REST * threshold if self._is_thrifty else threshold
        accounts.book(outcome, min(before.item(), threshold), balance, high)
        if not runs_out(balance):
            return []
        words, losses = accounts.close()
        reason = f"the balance of {self._label(group)} ran out. It lost {words}"
        names = self.sensors.names(group)
        return [Finding(reason, losses, names[0] if len(names) == 1 else tuple(names), "countdown")]

    def _thresholds(self) -> list[float]:
        return [each.calibration.threshold for each in self.core.countdowns]

    def _by_sensor(self, by_group: list[float]) -> dict[Key, float]:
        figures = dict.fromkeys(self.sensors.form.keys, math.inf)
        for group, figure in enumerate(by_group):
            figures |= dict.fromkeys(self.sensors.names(group), float(figure))
        return figures

    def _label(self, group: int) -> str:
        names = self.sensors.names(group)
        return f"sensor {names[0]!r}" if len(names) == 1 else f"group {names}"

    def _in_words(self, group: int, steps: int) -> str:
        holds = steps // self._terms.timing.hold
        words = advice.state_in_words(self.core, group, holds, self._is_thrifty)
        if self._model_is_failing():
            words += " The model FAILS, or gives scores that are not finite."
        if lost := [name for name in self.sensors.names(group) if name in self.sensors.missing]:
            words += f" The last reading is missing for {lost}."
        return f"{self._label(group)} is {words}"
