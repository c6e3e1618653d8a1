"""All that `Guarded` and `GuardedVector` do, on arrays with a row for each copy."""

import contextlib
import functools
import math
import warnings
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any

import numpy as np
from gymnasium import spaces

from wm_gym import _checks as check
from wm_gym._balance import runs_out
from wm_gym.attacks.names import make_attacker
from wm_gym.guard import advice
from wm_gym.guard.calibration import Calibration
from wm_gym.guard.core import GuardCore
from wm_gym.guard.features import CurvedState
from wm_gym.guard.forms import SEQUENCE, Form
from wm_gym.guard.sensors import Sensors
from wm_gym.guarded.channel import Announced, Channel, Plan
from wm_gym.guarded.detectors import Checks, Detector, Transitions, UsersDetector
from wm_gym.guarded.draws import Draws
from wm_gym.guarded.options import Options
from wm_gym.guarded.spaces import Observations, actions_of

_STREAM = 0x77  # keeps the coin apart from the environment's own noise, under one seed
_MAX_MOMENTS = 32_000_000  # of all groups' models. More would not fit into a saved file


class GuardedBatch:
    """A step is `act`, the environment's own step, and `settle`. A reset is `begin`.

    Attributes:
        groups: the coordinates of each balance.
        detectors: those that run beside the countdown.
        reports, truths: `[copy, number]`, the last observations as the agent has them, and as they
            are.
        infos: an array for each key. `begin` changes them in place.
        strength: `[copy, coin]`, of the last step.
        plans: the attacks that the next resets set, unless an evaluation has `imposed` others.
        is_paused: then there is no watermark, and nothing is paid.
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
        _check_size(self.groups, self.actions.coins.size, options)
        terms = options.terms._replace(score=options.model and self._score)
        self.core = GuardCore(self.actions.coins, self.groups, terms, copies)
        self.left_out = np.zeros(self.observations.size, bool)  # as they were not finite
        self.detectors: list[Detector] = []
        if options.checks:
            is_given = isinstance(options.checks, Detector)
            self.detectors.append(options.checks if is_given else Checks(self.observations.size))
        if options.detector is not None:
            self.detectors.append(UsersDetector(options.detector, self.observations, self.actions))
        self._draws = Draws(copies, self.actions.coins.count)
        self.channels = [Channel(self.observations) for _ in range(copies)]
        self._attacked = False  # whether any channel has had an attack
        self.own_plans = self.plans = self.plans_of(options.attacker, None, options.sensors)
        self.imposed: Sequence[Plan] | None = None
        self.is_warming_up = self.is_paused = False
        self._is_thrifty = options.thrifty and not (options.choose_strength or options.leverage)
        self._steps = 0  # at which it has learned
        self._false_alarms = 0  # in all
        self._wanted = self.strength = self._no_strength = np.zeros(
            (copies, self.actions.coins.count)
        )
        self._applied = self._wanted
        self.reports = self.truths = self._readings = np.zeros((copies, self.observations.size))
        self.infos: dict[str, np.ndarray] = {
            **{key: np.zeros(copies, bool) for key in ("alarm", "false_alarm", "under_attack")},
            **{key: np.zeros(copies, int) for key in ("alarms", "false_alarms", "detection_delay")},
            "alarm_kind": np.full(copies, "", object),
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

    @property
    def is_ready(self) -> bool:
        """Whether it is armed, with any checks."""
        return self.delay < math.inf and all(each.is_ready for each in self.detectors)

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
        return [each.calibration for each in self.core.countdowns]

    def set_delay(self, delay: float) -> None:
        """For all groups."""
        self.core.set_delay(delay)
        self.options.delay = delay
        self._note_balances([each.balances for each in self.core.countdowns])

    def report(self) -> str:
        """A line for each group, and one for any false alarms."""
        holds = self._steps // self.core.terms.timing.hold
        lines = [
            ("the observations are " if len(self.groups) == 1 else f"the coordinates {group} are ")
            + advice.state_in_words(self.core, k, holds, self._is_thrifty)
            for k, group in enumerate(self.groups)
        ]
        if self._false_alarms:
            lines.append(f"False alarms so far: {self._false_alarms:,}.")
        return "\n".join(lines)

    def plan(self, attacker: Any, start: int | None, sensors: Any) -> Plan:
        """An attack. With no `start`, it follows the options."""
        options = self.options
        start = options.attack_start if start is None else start
        return Plan.of(attacker, start, options.attack_probability, sensors, self.observations)

    def plans_of(self, attacker: Any, start: int | None, sensors: Any) -> list[Plan]:
        """Likewise, for a name, an attacker, a list of those, or None."""
        if attacker is None:
            return []
        stack = attacker if isinstance(attacker, list | tuple) else [attacker]
        return [self.plan(make_attacker(each), start, sensors) for each in stack]

    def end_attacks(self) -> None:
        """Until the next reset."""
        for channel in self.channels:
            channel.attacks = []

    def begin(
        self,
        copies: Sequence[int],
        rows: np.ndarray,
        seeds: Sequence[Any] = (),
        ended: Collection[int] = (),
    ) -> None:
        """Some copies start episodes, at these `rows`. The last episodes of some had `ended`."""
        plans = self.plans if self.imposed is None else self.imposed
        plans = () if self.is_warming_up else plans
        afresh = [
            self._seed(copy, seed, plans if copy in ended else ())
            for copy, seed in zip(copies, seeds, strict=False)
            if seed is not None
        ]
        if sum(afresh) == len(self.reports):
            self.core.start_afresh()
        self.reports = self.reports.copy()  # open bets have the old ones
        self.reports[copies] = rows
        self._readings = self._finite(self.reports)
        self._attacked |= bool(plans)
        for copy, row in zip(copies, rows, strict=True) if self._attacked else ():
            self.channels[copy].begin(plans, row)
        for key in ("alarm", "false_alarm", "under_attack", "alarms", "false_alarms"):
            self.infos[key][copies] = 0
        self.infos["detection_delay"][copies] = -1
        self.infos["alarm_kind"][copies] = ""
        cusums = self.infos["cusum"]
        self._note_balances([each.balances for each in self.core.countdowns])
        cusums[copies] = self.infos["cusum"][copies]
        self.infos["cusum"] = cusums

    def act(
        self, actions: Any, env_of: Callable[[int], Any], masks: Any, idle: np.ndarray | None = None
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
        allowed = None if masks is None else self.actions.allowed(masks)
        self._applied = vectors = self.core.act(
            self._wanted,
            None if self.is_paused else most,
            self._is_thrifty,
            uniforms,
            self._readings,
            allowed,
        )
        self.strength = self._no_strength if self.core.strength is None else self.core.strength
        applied = self.actions.applied(vectors)
        for copy, channel in self._busy_channels(idle):
            for attack in channel.attacks:
                attack.prepare(functools.partial(env_of, copy), applied[copy])
        return applied

    def settle(self, rows: np.ndarray, idle: np.ndarray | None = None) -> np.ndarray | None:
        """Take the true observations. The result is what comes off each reward, if anything."""
        infos, options, before = self.infos, self.options, self._readings
        if self.detectors:  # a report that follows an alarm jumps back to the truth
            is_watched = ~infos["alarm"] if idle is None else ~(infos["alarm"] | idle)
        self.truths = rows.copy() if self._attacked else rows
        if self._has_flags:
            infos["alarm"][:] = infos["false_alarm"][:] = infos["under_attack"][:] = False
            infos["alarm_kind"][:] = ""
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
        if settled := self.core.observe(self._readings, options.learn, idle):
            alarms = runs_out(functools.reduce(np.minimum, settled))
            if np.count_nonzero(alarms):
                self._note_alarms(alarms, "countdown")
            self._note_balances(settled)
        if self.detectors and not self.is_paused:
            self._ask_detectors(before, is_watched, settled)
        if self.is_warming_up or self.is_paused or not (options.delay_price or options.alarm_price):
            return None
        prices = options.delay_price * started_from + options.alarm_price * infos["false_alarm"]
        return prices if idle is None else prices * ~idle

    def with_suspicion(self) -> np.ndarray:
        """The reports, as an agent that chooses its strength sees them."""
        suspicion = np.zeros(len(self.reports))
        if self.delay < math.inf:
            for countdown, threshold in zip(self.core.countdowns, self._thresholds(), strict=True):
                suspicion = np.maximum(suspicion, 1 - countdown.balances / threshold)
        return np.concatenate([self.reports, suspicion[:, None]], axis=1, dtype=np.float32)

    def _seed(self, copy: int, seed: int, plans: Sequence[Plan]) -> bool:
        """Start a copy afresh, unless that would hide an attack of these plans. Say which."""
        channel = self.channels[copy]
        is_afresh = not channel.outlives(seed, plans)
        for_coins, for_attacks = np.random.default_rng([seed, _STREAM]).spawn(2)
        self._draws.seed(copy, for_coins)
        channel.seed(seed, for_attacks)
        if is_afresh:
            channel.attacks = []
            for countdown in self.core.countdowns:
                countdown.balances[copy] = np.inf
            for detector in self.detectors:
                detector.restart(copy)
        return is_afresh

    def _ask_detectors(self, before: np.ndarray, is_watched: np.ndarray, settled: Any) -> None:
        """An alarm of theirs fills the balances, as the countdown's own does."""
        options, countdowns = self.options, self.core.countdowns
        if not (options.learn or self.is_ready):
            raise RuntimeError("with learn=False, checks are never armed; call warm_up first")
        models = [(group, each.model) for group, each in zip(self.groups, countdowns, strict=True)]
        step = Transitions(
            before,
            Announced(self.actions, self._wanted, self.actions.strength).mean(),
            self.actions.coins.limited(self._applied),
            self._readings,
            is_watched & ~self.infos["alarm"],
            models if self.delay < math.inf else None,
            options.learn,
            self.is_warming_up,
        )
        for detector in self.detectors:
            alarms = detector.finds(step) & is_watched & ~self.infos["alarm"]
            if np.count_nonzero(alarms):
                self._note_alarms(alarms, detector.kind)
                settled = settled or [each.balances for each in countdowns]
                for countdown in countdowns:
                    countdown.balances = np.where(alarms, np.inf, countdown.balances)
                self._note_balances(settled)

    def _finite(self, rows: np.ndarray) -> np.ndarray:
        """With 0 for each coordinate that has not been finite, as a range finder's may be.

        The model is then for other readings, so one that may still learn starts anew.
        """
        is_finite = np.isfinite(rows)
        if np.count_nonzero(is_finite) < rows.size and self.options.model is None:
            new = ~is_finite.all(axis=0) & ~self.left_out
            if new.any() and (self.is_warming_up or self.delay == math.inf):
                self.left_out |= new
                self.core = GuardCore(self.actions.coins, self.groups, self.core.terms, len(rows))
                self._set_warming_up(self.is_warming_up)
            elif new.any() and not self.infos["under_attack"].any():
                raise ValueError(
                    f"the coordinate {new.argmax()} of the observation is not finite, as it never "
                    "was while the guard learned; clip it, in a wrapper inside the guard"
                )
        return np.where(self.left_out, 0.0, rows) if np.count_nonzero(self.left_out) else rows

    def _set_warming_up(self, value: bool) -> None:
        self.is_warming_up = value
        for calibration in self.calibrations:
            calibration.may_rise = value

    def _score(self, readings: np.ndarray, actions: np.ndarray, later: np.ndarray) -> np.ndarray:
        assert self.options.model is not None
        scores = self.options.model(readings, self.actions.for_model(actions), later)
        name = "the model's scores"
        return check.shaped(check.floats(name, scores).squeeze(), (len(readings),), name)

    def _thresholds(self) -> list[float]:
        return [each.calibration.threshold for each in self.core.countdowns]

    def _busy_channels(self, idle: np.ndarray | None) -> list[tuple[int, Channel]]:
        if not self._attacked:
            return []
        return [each for each in enumerate(self.channels) if idle is None or not idle[each[0]]]

    def _note_alarms(self, alarms: np.ndarray, kind: str) -> None:
        infos = self.infos
        self._has_flags = True
        infos["alarm"][alarms] = True
        infos["alarm_kind"][alarms] = kind
        infos["alarms"] += alarms
        for copy in np.flatnonzero(alarms).tolist():
            delay = self.channels[copy].alarm(ends_attacks=self.options.on_alarm != "continue")
            for detector in self.detectors:
                detector.restart(copy, was_attacked=delay is not None)
            if delay is None:
                infos["false_alarm"][copy] = True
                infos["false_alarms"][copy] += 1
                self._false_alarms += 1
                continue
            for countdown in self.core.countdowns:
                countdown.unlearn(copy)  # as an operator would, who has found the attack
            if infos["detection_delay"][copy] < 0:
                infos["detection_delay"][copy] = delay

    def _note_balances(self, before_restart: list[np.ndarray]) -> None:
        """With several groups, the lowest balance and the highest statistic."""
        thresholds = self._thresholds()
        if max(thresholds) == math.inf:
            return
        balances, statistics = [], []
        for k, countdown in enumerate(self.core.countdowns):
            balances.append(np.minimum(countdown.balances, thresholds[k]))
            statistics.append(np.maximum(thresholds[k] - before_restart[k], 0.0))
        self.infos["balance"] = functools.reduce(np.minimum, balances)
        self.infos["cusum"] = functools.reduce(np.maximum, statistics)
        self.infos["protected"].fill(True)


def _check_size(groups: Sequence[Sequence[int]], n_actions: int, options: Options) -> None:
    holds = options.terms.timing.ahead + 1
    sizes = [CurvedState(0, 0).size + holds * (len(group) + n_actions) for group in groups]
    if options.model is None and np.dot(sizes, sizes) > _MAX_MOMENTS:
        raise ValueError(
            f"its models would have {np.dot(sizes, sizes):,} numbers, and the limit is "
            f"{_MAX_MOMENTS:,}; give a shorter response, a longer hold, or fewer observations"
        )
