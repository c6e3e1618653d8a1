"""The guard, in a real control loop."""

import math
import time
from collections.abc import Callable, Sequence
from typing import Any

from wm_gym import _checks as check
from wm_gym._files import PathLike, blaming, check_free
from wm_gym.guard import advice
from wm_gym.guard.forms import Key
from wm_gym.guard.log import GuardLog
from wm_gym.guard.memory import FORMAT, GuardAlarm, Status
from wm_gym.guard.settings import Settings
from wm_gym.guard.watch import Finding, Watch
from wm_gym.shell.alarms import LOGGER
from wm_gym.shell.loop import LoopShell, secret_generator
from wm_gym.shell.state_file import StateFile

_REPEATING = "the wanted action is not finite, so the last one is repeated. Check the controller"


class Guard(LoopShell[GuardAlarm]):
    """Adds a watermark to your controller's actions, and raises an alarm if a sensor is forged.

    It needs no model: it learns how the readings answer the watermark, and protects nothing until
    it has. From then on, a blind attack on a sensor lasts at most `delays[sensor]` steps on
    average, however wrong the model is. An attack is blind if its readings don't depend on the
    recent coins, as when they are replayed, frozen or simulated. This is research software: keep a
    plant's safety interlocks outside it. For example::

        guard = Guard(strength=3.0, response=18, limits=(0, 100))
        while not guard.alarm:
            reading = read_sensor()
            apply(guard.step(reading, pid(reading)))

    Args:
        strength: what is added to the action or taken off it, in the actuator's units: one number,
            or one for each actuator. With `actions`, the chance of another than the wanted one.
        response: the steps within which an action shows in the readings.
        hold: the steps for which a coin is kept. By default it is an eighth of `response`.
        limits: `(low, high)`, or one such for each actuator. No action lies outside.
        actions: the choices of a lone actuator, such as `("off", "on")`.
        mtbfa: the aim for each balance's mean steps between false alarms; by default a million.
        delay: the delay to promise, in place of that aim.
        checks: also raise an alarm at a reading that is far from its forecast.
        groups: lists of sensors that share a balance. Any other sensor has its own.
        model: your own function `(reading, action, next_reading) -> score`, on batches, for
            `response=1`. With `leverage` and `delay` too, the guard is armed at once.
        leverage: what a unit of gain adds to the balance. By default it is 2 over the mean gain.
        log: a CSV file of readings, actions, balances and events. One that exists is continued.
        state: a file that keeps the model, the balances and any alarm across a restart. It is read
            if it exists, and replaced at each step. A second writer gets a `RuntimeError`.
        on_alarm: called with each `GuardAlarm`.
        seed: for tests. It makes the coin predictable, and so voids the guarantee.
    """

    _status: Status

    def __init__(
        self,
        strength: Any,
        response: int = 1,
        *,
        hold: int | None = None,
        limits: Any = None,
        actions: Sequence[Any] | None = None,
        mtbfa: float | None = None,
        delay: float | None = None,
        checks: bool = True,
        groups: Sequence[Sequence[Key]] | None = None,
        model: Callable[[Any, Any, Any], Any] | None = None,
        leverage: float | None = None,
        log: PathLike | None = None,
        state: PathLike | None = None,
        on_alarm: Callable[[GuardAlarm], object] | None = None,
        seed: int | None = None,
    ) -> None:
        self._settings = Settings(
            strength, response, hold, limits, actions, mtbfa, delay, groups, model, leverage
        )
        self._checks = check.flag("checks", checks)
        super().__init__(log, state, on_alarm)
        check_free(log, overwrite=True)
        self._generator = secret_generator(seed)
        self._status = Status()
        self._watch: Watch | None = None  # from the first reading on
        self._is_repeating = False
        self._log_path = log
        self._events: list[str] = []  # that are not yet in the log
        self._file = None if state is None else StateFile(state, "guard state", (FORMAT,))
        try:
            if alarms := self._restore():  # else nothing is written before a first call
                self._publish(alarms)
        except BaseException:
            if self._file is not None:
                self._file.close()
            raise

    @property
    def delays(self) -> dict[Key, float]:
        """For each sensor, the most steps that a blind attack lasts on average; or `inf`."""
        with self._lock:
            return {} if self._watch is None else self._unless_suspended(self._watch.delays())

    @property
    def balances(self) -> dict[Key, float]:
        """For each sensor, the bets that a blind attack would last; `inf` if it is not guarded."""
        with self._lock:
            return {} if self._watch is None else self._unless_suspended(self._watch.balances())

    @property
    def protected(self) -> bool:
        """Whether every sensor is guarded now."""
        return max(self.delays.values(), default=math.inf) < math.inf

    def step(self, reading: Any, wanted: Any, strength: Any = None) -> Any:
        """The action to apply now, in the form of `wanted`. Call it once in each period.

        Args:
            reading: a number, a sequence or a dict, in the same form at each step. A part that is
                None or NaN is missing, and so are all if the whole is None.
            wanted: your controller's action, likewise. A part that is not finite repeats the last.
            strength: for this step, in place of the usual one. 0 takes the watermark off at once,
                but the balance still pays.
        """
        with self._lock:
            status = self._status
            watch = self._watch or Watch.for_first_step(self._settings, reading, wanted)
            inputs = watch.inputs(reading, wanted, strength, status.wanted)
            self._claim()
            if self._watch is None and reading is not None:
                self._begin(watch)

            findings: list[Finding] = []
            if status.suspended is not None or self._watch is None:
                action = watch.unmarked(inputs)
            else:
                findings = watch.observe(inputs, learn=not self.alarm, checks=self._checks)
                action = watch.act(inputs, self._generator.random)
                status.learning_steps += not self.alarm
            if self._watch is not None:
                status.wanted = inputs.wanted
            if inputs.is_repeated and not self._is_repeating:
                self._say(_REPEATING)
            self._is_repeating = inputs.is_repeated
            self._speak_up()
            alarms = [self._raise(finding) for finding in findings]
            status.steps += 1
            self._publish(alarms, watch.row(inputs, action) if self._log else ())
            return watch.actuators.value_of(action, wanted)

    def suspend(self, reason: str) -> None:
        """Stop guarding, as in manual mode. Until `resume`, `step` gives the wanted action."""
        with self._lock:
            self._claim()
            self._status.suspended = str(reason)
            self._say(f"suspended, so NO sensor is guarded: {reason}")
            findings = self._watch.void() if self._watch else []
            self._publish([self._raise(finding) for finding in findings])

    def resume(self) -> None:
        """Guard again, with the model and the balances from before `suspend`."""
        with self._lock:
            self._claim()
            if self._status.suspended is not None:
                self._status.suspended = None
                self._say("resumed")
            self._publish()

    def relearn(self) -> None:
        """Forget the model and the delays, as for a plant that was rebuilt. An alarm stays."""
        with self._lock:
            self._claim()
            self._status.learning_steps = 0
            if self._watch is not None:
                self._watch.forget()
            self._say("relearning, so NO sensor is guarded until it has answered the watermark")
            self._publish()

    def report(self) -> str:
        """A line for each sensor: how well it answers, its delay, and what to change."""
        with self._lock:
            return "\n".join(self._report_lines())

    def _begin(self, watch: Watch) -> None:
        if self._log_path is not None:
            self._log = GuardLog(self._log_path, watch.sensors.form, watch.actuators.form)
        self._watch = watch
        if not self.protected:
            self._say(f"started, and does NOT yet protect. {self._summary()}")
        elif self._log is not None:
            self._events.append("started")

    def _restore(self) -> list[GuardAlarm]:
        """Take up any state file, and pay for the bets that were open."""
        content = None if self._file is None else self._file.read()
        if content is None:
            return []
        assert self._file is not None
        with blaming(self._file.path):
            self._settings.check_same(content["settings"])
            self._status = Status.from_json(content["status"])
            watch = content["watch"] and Watch.from_json(self._settings, content["watch"])
        self._recall_alarm()
        if watch is None:
            return []
        self._begin(watch)
        return [self._raise(finding) for finding in watch.void(content["watch"]["open_bets"])]

    def _unless_suspended(self, figures: dict[Key, float]) -> dict[Key, float]:
        if self._status.suspended is None:
            return figures
        return dict.fromkeys(figures, math.inf)

    def _report_lines(self, *, unguarded_only: bool = False) -> list[str]:
        status = self._status
        lines = []
        if status.suspended is not None:
            lines.append(f"The guard is suspended, so NO sensor is guarded: {status.suspended}")
        elif self._watch is None:
            lines.append("No reading has come, so NO sensor is guarded.")
        else:
            lines += self._watch.report(status.learning_steps, unguarded_only)
        if self._is_repeating:
            lines.append(f"Warning: {_REPEATING}.")
        if self.alarm:
            lines.append("An ALARM stands, and nothing is learned until it is acknowledged.")
        return lines

    def _summary(self) -> str:
        return " ".join(self._report_lines(unguarded_only=True))

    def _speak_up(self) -> None:
        """Say which sensors have just been armed, and now and then which still are not."""
        if self._watch is not None and self._status.suspended is None:
            for news in self._watch.newly_guarded():
                self._say(news)
        period = advice.PATIENCE * self._settings.timing.hold
        if (self._status.steps + 1) % period == 0 and not self.protected:
            self._say(f"still does NOT protect. {self._summary()}")

    def _say(self, event: str) -> None:
        LOGGER.warning("guard: %s", event)
        self._events.append(event)

    def _note(self, event: str) -> None:
        self._events.append(event)

    def _raise(self, finding: Finding) -> GuardAlarm:
        self._note(f"ALARM: {finding.reason}")
        return self._status.trip(GuardAlarm(self._status.steps, time.time(), *finding))

    def _to_json(self) -> dict[str, Any]:
        return {
            "format": FORMAT,
            "settings": self._settings.to_json(),
            "status": self._status.to_json(),
            "watch": self._watch and self._watch.to_json(),
        }

    def _write_log(self, row: Sequence[Any]) -> None:
        if self._log is not None and row:
            self._log.write(self._status.steps - 1, [*row, *self.balances.values()], self._events)
        elif self._log is not None and self._events:
            self._log.write(self._status.steps, (), self._events)
        if self._log is not None or self._log_path is None:
            self._events.clear()
