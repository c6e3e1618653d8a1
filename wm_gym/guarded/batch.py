"""All that `Guarded` and `GuardedVector` do, on arrays with a row for each copy."""

import contextlib
import functools
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from gymnasium import spaces

from wm_gym import _checks as check
from wm_gym._balance import runs_out
from wm_gym._files import PathLike, blaming, to_json, write_text
from wm_gym.attacks.names import make_attacker
from wm_gym.guard import advice
from wm_gym.guard.calibration import Calibration
from wm_gym.guard.core import GuardCore
from wm_gym.guard.forms import SEQUENCE, Form
from wm_gym.guard.sensors import Sensors
from wm_gym.guard.stored import learning_to_json, restore_learning
from wm_gym.guarded.channel import Announced, Channel, Plan
from wm_gym.guarded.draws import Draws
from wm_gym.guarded.options import FORMAT, Options, read_saved
from wm_gym.guarded.spaces import Observations, actions_of
from wm_gym.shell.state_file import checksum_of

_STREAM = 0x77  # keeps the coin apart from the environment's own noise, under one seed


class GuardedBatch:
    """A step is `act`, the environment's own step, and `settle`. A reset is `begin`.

    Attributes:
        groups: the coordinates of each balance.
        reports: `[copy, number]`, the last observations as the agent has them.
        infos: an array for each key. `begin` changes them in place.
        strength: `[copy, coin]`, of the last step.
        plans: the attacks that the next resets set.
        is_warming_up: then there are no attacks and no prices, and actions are plain.
    """

    def __init__(
        self, observed: spaces.Space, acted_in: spaces.Space, copies: int, options: Options
    ) -> None:
        self.options = options
        self.observations = Observations(observed)
        self.actions = actions_of(acted_in, options.strength, copies)
        form = Form(SEQUENCE, tuple(range(self.observations.size)))
        self.groups = Sensors(form, options.groups or [list(form.keys)]).groups
        terms = options.terms._replace(score=options.model and self._score)
        self._core = GuardCore(self.actions.coins, self.groups, terms, copies)
        self._left_out = np.zeros(self.observations.size, bool)  # as they were not finite
        if options.saved is not None:
            self._restore(options.saved)
        self._draws = Draws(copies, self.actions.coins.count)
        self._channels = [Channel(self.observations) for _ in range(copies)]
        self._attacked = False  # whether any channel has had an attack
        self.own_plans = self.plans = self._plans_of(options.attacker)
        self.is_warming_up = False
        self._is_thrifty = options.thrifty and not (options.choose_strength or options.leverage)
        self._steps = 0  # at which it has learned
        self._false_alarms = 0  # in all
        self._wanted = self.strength = self._no_strength = np.zeros(
            (copies, self.actions.coins.count)
        )
        self.reports = self._readings = np.zeros((copies, self.observations.size))
        self.infos: dict[str, np.ndarray] = {
            **{key: np.zeros(copies, bool) for key in ("alarm", "false_alarm", "under_attack")},
            **{key: np.zeros(copies, int) for key in ("alarms", "false_alarms", "detection_delay")},
            "cusum": np.zeros(copies),
            "balance": np.zeros(copies),
            "protected": np.zeros(copies, bool),
        }
        self._has_flags = False

    @property
    def chooses(self) -> bool:
        """Whether actions have a strength, and observations the suspicion."""
        return self.options.choose_strength and not self.is_warming_up

    @property
    def delay(self) -> float:
        """The longest of the groups'."""
        return self.options.terms.timing.delay(max(self._thresholds()))

    @contextlib.contextmanager
    def warming_up(self) -> Iterator[None]:
        """With no attack, nobody can feed the model. So the delay may rise, too."""
        try:
            self._set_warming_up(True)
            yield
        finally:
            self._set_warming_up(False)

    @property
    def calibrations(self) -> list[Calibration]:
        """Each group's."""
        return [each.calibration for each in self._core.countdowns]

    def set_delay(self, delay: float) -> None:
        """For all groups."""
        self._core.set_delay(delay)
        self.options.delay = delay
        self._note_balances([each.balances for each in self._core.countdowns])

    def report(self) -> str:
        """A line for each group, and one for any false alarms."""
        holds = self._steps // self._core.terms.timing.hold
        lines = [
            ("the observations are " if len(self.groups) == 1 else f"the coordinates {group} are ")
            + advice.state_in_words(self._core, k, holds, self._is_thrifty)
            for k, group in enumerate(self.groups)
        ]
        if self._false_alarms:
            lines.append(f"False alarms so far: {self._false_alarms:,}.")
        return "\n".join(lines)

    def plan(self, attacker: Any, start: int | None, sensors: Any) -> Plan:
        """An attack. With no `start`, it follows the options."""
        options = self.options
        start = options.attack_start if start is None else start
        return Plan.of(attacker, start, options.attack_probability, sensors, self.observations.size)

    def begin(self, copies: Sequence[int], rows: np.ndarray, seeds: Sequence[Any] = ()) -> None:
        """Some copies start episodes, at these `rows`. A seed also fills a copy's balance."""
        seeded = [
            (copy, seed) for copy, seed in zip(copies, seeds, strict=False) if seed is not None
        ]
        if len(seeded) == len(self.reports):
            self._core.start_afresh()
        for copy, seed in seeded:
            for_coins, for_attacks = np.random.default_rng([seed, _STREAM]).spawn(2)
            self._draws.seed(copy, for_coins)
            self._channels[copy].seed(for_attacks)
            for countdown in self._core.countdowns:
                countdown.balances[copy] = np.inf
        self.reports = self.reports.copy()  # open bets have the old ones
        self.reports[copies] = rows
        self._readings = self._finite(self.reports)
        plans = () if self.is_warming_up else self.plans
        self._attacked |= bool(plans)
        for copy, row in zip(copies, rows, strict=True) if self._attacked else ():
            self._channels[copy].begin(plans, row)
        for key in ("alarm", "false_alarm", "under_attack", "alarms", "false_alarms"):
            self.infos[key][copies] = 0
        self.infos["detection_delay"][copies] = -1
        cusums = self.infos["cusum"]
        self._note_balances([each.balances for each in self._core.countdowns])
        cusums[copies] = self.infos["cusum"][copies]
        self.infos["cusum"] = cusums

    def act(
        self, actions: Any, env_of: Callable[[int], Any], idle: np.ndarray | None = None
    ) -> Any:
        """The actions to apply. An `idle` copy only resets at this step."""
        options = self.options
        needs_arming = options.choose_strength or options.delay_price or options.alarm_price
        if needs_arming and not self.is_warming_up and self.delay == math.inf:
            raise RuntimeError(
                "choose_strength and the prices need an armed guard, or an agent that never "
                "watermarks would never pay; call warm_up(policy) first, or load a saved model"
            )
        self._wanted, most = self.actions.read(actions, self.chooses)
        uniforms = functools.partial(self._draws.take, idle)
        vectors = self._core.act(self._wanted, most, self._is_thrifty, uniforms, self._readings)
        self.strength = self._no_strength if self._core.strength is None else self._core.strength
        applied = self.actions.applied(vectors)
        for copy, channel in self._busy_channels(idle):
            for attack in channel.attacks:
                attack.prepare(functools.partial(env_of, copy), applied[copy])
        return applied

    def settle(self, rows: np.ndarray, idle: np.ndarray | None = None) -> np.ndarray | None:
        """Take the true observations. The result is what comes off each reward, if anything."""
        infos, options = self.infos, self.options
        if self._has_flags:
            infos["alarm"][:] = infos["false_alarm"][:] = infos["under_attack"][:] = False
            self._has_flags = False
        for copy, channel in self._busy_channels(idle):
            own = slice(copy, copy + 1)
            announced = Announced(self.actions, self._wanted[own], self.strength[own])
            forged = channel.report(rows[copy].copy(), announced)
            if forged is not None:
                rows[copy] = forged
                infos["under_attack"][copy] = self._has_flags = True
        if self._has_flags and self.delay == math.inf:
            warnings.warn("an attack meets a guard that is not armed; call warm_up", stacklevel=3)
        self.reports, self._readings = rows, self._finite(rows)
        started_from = infos["balance"]
        self._steps += options.learn
        if settled := self._core.observe(self._readings, options.learn, idle):
            alarms = runs_out(functools.reduce(np.minimum, settled))
            if np.count_nonzero(alarms):
                self._note_alarms(alarms)
            self._note_balances(settled)
        if self.is_warming_up or not (options.delay_price or options.alarm_price):
            return None
        prices = options.delay_price * started_from + options.alarm_price * infos["false_alarm"]
        return prices if idle is None else prices * ~idle

    def with_suspicion(self) -> np.ndarray:
        """The reports, as an agent that chooses its strength sees them."""
        suspicion = np.zeros(len(self.reports))
        if self.delay < math.inf:
            for countdown, threshold in zip(self._core.countdowns, self._thresholds(), strict=True):
                suspicion = np.maximum(suspicion, 1 - countdown.balances / threshold)
        return np.concatenate([self.reports, suspicion[:, None]], axis=1, dtype=np.float32)

    def save(self, path: PathLike, overwrite: bool) -> None:
        """Write the models, with what they were learned for."""
        content = {
            "format": FORMAT,
            "strength": self.options.strength,
            "learned_for": self.options.learned_for(),
            "fits": self._fits(),
            "left_out": np.flatnonzero(self._left_out),
            "groups": [learning_to_json(each) for each in self._core.countdowns],
        }
        write_text(path, to_json(content | {"checksum": checksum_of(content)}), overwrite=overwrite)

    def _finite(self, rows: np.ndarray) -> np.ndarray:
        """With 0 for each coordinate that has not been finite, as a range finder's may be.

        The model is then for other readings, so one that may still learn starts anew.
        """
        is_finite = np.isfinite(rows)
        if np.count_nonzero(is_finite) < rows.size and self.options.model is None:
            new = ~is_finite.all(axis=0) & ~self._left_out
            if new.any() and (self.is_warming_up or self.delay == math.inf):
                self._left_out |= new
                self._core = GuardCore(self.actions.coins, self.groups, self._core.terms, len(rows))
                self._set_warming_up(self.is_warming_up)
            elif new.any() and not self.infos["under_attack"].any():
                raise ValueError(
                    f"the coordinate {new.argmax()} of the observation is not finite, as it never "
                    "was while the guard learned; clip it, in a wrapper inside the guard"
                )
        return np.where(self._left_out, 0.0, rows) if np.count_nonzero(self._left_out) else rows

    def _set_warming_up(self, value: bool) -> None:
        self.is_warming_up = value
        for calibration in self.calibrations:
            calibration.may_rise = value

    def _restore(self, path: PathLike) -> None:
        content = read_saved(path)
        with blaming(path):
            self._left_out[
                check.indices("left_out", content.get("left_out", []), self._left_out.size)
            ] = True
            stored = content["learned_for"] | content["fits"]
            for name, value in (self.options.learned_for() | self._fits()).items():
                if stored[name] != value and name != "delay":
                    raise ValueError(f"its {name} is {stored[name]}, but here that is {value}")
            for countdown, learned in zip(self._core.countdowns, content["groups"], strict=True):
                restore_learning(countdown, learned)
                countdown.set_threshold(self.options.terms.threshold or math.inf)
        if np.any(np.ravel(self.options.strength) < np.ravel(content["strength"])):
            warnings.warn(
                f"{path} was learned at a higher strength, so expect many false alarms",
                stacklevel=4,
            )

    def _fits(self) -> dict[str, Any]:
        return {
            "size of an observation": self.observations.size,
            "kind of action": type(self.actions.space).__name__,
            "size of an action": self.actions.coins.size,
            "use of model=": self.options.model is not None,
        }

    def _plans_of(self, attacker: Any) -> list[Plan]:
        if attacker is None:
            return []
        stack = attacker if isinstance(attacker, list | tuple) else [attacker]
        return [self.plan(make_attacker(each), None, self.options.sensors) for each in stack]

    def _score(self, readings: np.ndarray, actions: np.ndarray, later: np.ndarray) -> np.ndarray:
        assert self.options.model is not None
        scores = self.options.model(readings, self.actions.for_model(actions), later)
        name = "the model's scores"
        return check.shaped(check.floats(name, scores).squeeze(), (len(readings),), name)

    def _thresholds(self) -> list[float]:
        return [each.calibration.threshold for each in self._core.countdowns]

    def _busy_channels(self, idle: np.ndarray | None) -> list[tuple[int, Channel]]:
        if not self._attacked:
            return []
        return [each for each in enumerate(self._channels) if idle is None or not idle[each[0]]]

    def _note_alarms(self, alarms: np.ndarray) -> None:
        infos = self.infos
        self._has_flags = True
        infos["alarm"][alarms] = True
        infos["alarms"] += alarms
        for copy in np.flatnonzero(alarms).tolist():
            delay = self._channels[copy].alarm(ends_attacks=self.options.on_alarm != "continue")
            if delay is None:
                infos["false_alarm"][copy] = True
                infos["false_alarms"][copy] += 1
                self._false_alarms += 1
                continue
            for countdown in self._core.countdowns:
                countdown.unlearn(copy)  # as an operator would, who has found the attack
            if infos["detection_delay"][copy] < 0:
                infos["detection_delay"][copy] = delay

    def _note_balances(self, before_restart: list[np.ndarray]) -> None:
        """With several groups, the lowest balance and the highest statistic."""
        thresholds = self._thresholds()
        if max(thresholds) == math.inf:
            return
        balances, statistics = [], []
        for k, countdown in enumerate(self._core.countdowns):
            balances.append(np.minimum(countdown.balances, thresholds[k]))
            statistics.append(np.maximum(thresholds[k] - before_restart[k], 0.0))
        self.infos["balance"] = functools.reduce(np.minimum, balances)
        self.infos["cusum"] = functools.reduce(np.maximum, statistics)
        self.infos["protected"].fill(True)
