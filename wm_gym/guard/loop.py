"""The guard, in a real control loop."""

import contextlib
import math
import random
import threading
import time
from collections.abc import Callable, Sequence
from typing import Any

from wm_gym import _checks as check
from wm_gym._files import PathLike, blaming, check_free, json_values
from wm_gym.guard import advice
from wm_gym.guard.forms import Key
from wm_gym.guard.log import GuardLog
from wm_gym.guard.memory import FORMAT, GuardAlarm, Status
from wm_gym.guard.settings import Settings
from wm_gym.guard.watch import Finding, Inputs, Watch
from wm_gym.shell.alarms import LOGGER
from wm_gym.shell.loop import LoopShell, secret_generator
from wm_gym.shell.state_file import StateFile

_GRACE = 8  # times the response
_REPEATING = "the wanted action is not finite, so the last one is repeated. Check the controller"


class Guard(LoopShell[GuardAlarm]):
    """Adds a watermark to your controller's actions, and raises an alarm if a sensor is forged.

    It needs no model: it learns how the readings answer the watermark, and protects nothing until
    it has. From then on, a blind attack on a sensor lasts at most `delays[sensor]` steps on
    average, however wrong the model is. An attack is blind if its readings don't depend on the
    recent coins, as when they are replayed, frozen or simulated. A `model` of yours may use only
    its arguments, since your loop's variables show the coin. This is research software: keep a
    plant's safety interlocks outside it. For example::

        guard = Guard(strength=3.0, response=18, limits=(0, 100))
        while not guard.alarm:
            reading = read_sensor()
            apply(guard.step(reading, pid(reading)))

    Args:
        strength: the most that is added to the action or taken off it, in the actuator's units: one
            number, or one for each actuator. With `actions`, the chance of another action.
        response: the steps within which an action shows in the readings.
        hold: the steps for which a coin is kept. By default it is an eighth of `response`.
        limits: `(low, high)`, or one such for each actuator. No action lies outside.
        actions: the choices of a lone actuator, such as `("off", "on")`.
        mtbfa: the aim for each balance's mean steps between false alarms; by default a million.
        delay: the delay to promise, in place of that aim.
        thrifty: add no watermark while the balance is high, and a smaller one where that is enough.
            False marks every step at full strength.
        checks: also raise an alarm at a jump of a reading that lasts.
        groups: lists of sensors that share a balance. Any other sensor has its own.
        model: your own function `(reading, action, next_reading) -> score`, on batches, for
            `response=1`. With `leverage` and `delay` too, the guard is armed at once.
        leverage: what a unit of gain adds to the balance. If it is given, every step is marked.
        log: a CSV file of readings, actions, balances and events. One that exists is continued.
        state: a file that keeps all that the guard knows across a restart. It is read if it
            exists. Until `close`, the latest steps are in a journal beside it.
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
        thrifty: bool = True,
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
            strength,
            response,
            hold,
            limits,
            actions,
            mtbfa,
            delay,
            groups,
            model,
            leverage,
            thrifty,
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
        self._file = None if state is None else StateFile(state, "guard state", (1, FORMAT))
        try:
            self._restore()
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
            strength: for this step, in place of the guard's choice. 0 takes the watermark off at
                once, but the balance still pays.
        """
        with self._lock:
            status = self._status
            watch = self._watch or Watch.for_first_step(self._settings, reading, wanted)
            inputs = watch.inputs(reading, wanted, strength, status.wanted)
            self._claim()
            if self._watch is None and reading is not None:
                self._begin(watch)

            was_paused, draws = self._is_paused(), []
            findings: list[Finding] = []

            def uniform() -> float:
                draws.append(self._generator.random())
                return draws[-1]

            if self._watch is None:
                self._count_pause()
                action = watch.unmarked(inputs)
            else:
                action, findings = self._advance(watch, inputs, uniform)
            if inputs.is_repeated and not self._is_repeating:
                self._say(_REPEATING)
            self._is_repeating = inputs.is_repeated
            self._speak_up(was_paused)
            alarms = [self._raise(finding) for finding in findings]
            status.steps += 1
            entry = self._watch and self._file and [*inputs.to_json(), draws]
            self._publish(alarms, watch.row(inputs, action) if self._log else (), entry)
            return watch.actuators.value_of(action, wanted)

    def suspend(self, reason: str) -> None:
        """Stop guarding, as in manual mode. Until `resume`, `step` gives the wanted action."""
        with self._lock:
            self._claim()
            self._status.suspended = str(reason)
            self._say(f"suspended, so NO sensor is guarded: {reason}")
            self._publish()

    def resume(self) -> None:
        """Guard again, once the plant has had time to start up.

        That is as many steps as the suspension has had, up to 8 times `response`.
        """
        with self._lock:
            self._claim()
            if self._status.suspended is not None:
                self._status.suspended = None
                self._say("resumed")
                self._publish()

    def set_delay(self, delay: float) -> None:
        """Promise this delay from now on, and keep the model. A longer one has fewer alarms."""
        with self._lock:
            if self._watch is None:
                raise ValueError("before the first reading, give delay to Guard itself")
            self._claim()
            self._watch.set_delay(delay)
            self._say(f"the delay is set to {delay:,g} steps")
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

    def _advance(
        self, watch: Watch, inputs: Inputs, uniform: Callable[[], float]
    ) -> tuple[list[float], list[Finding]]:
        is_paused = self._count_pause()
        learn = not (self.alarm or is_paused)
        findings = watch.observe(inputs, learn=learn, checks=self._checks and not is_paused)
        self._status.learning_steps += learn
        self._status.wanted = inputs.wanted
        return watch.act(inputs, uniform, is_paused), findings

    def _caught_up(self, content: dict[str, Any], entries: list[Any]) -> dict[str, Any]:
        """A watch's state after a journal's steps, under the arguments that those were run with."""
        if not entries:
            return content
        watch = Watch.as_it_ran(self._settings, content)
        for *inputs, draws in entries:
            _, findings = self._advance(watch, Inputs.from_json(*inputs), iter(draws).__next__)
            for finding in findings:  # none, unless a `model` now scores otherwise
                if finding.kind == "countdown":
                    self._raise(finding)
            self._status.steps += 1
        return json_values(watch.to_json())

    def _begin(self, watch: Watch) -> None:
        if self._log_path is not None:
            self._log = GuardLog(self._log_path, watch.sensors.form, watch.actuators.form)
        self._watch = watch
        if not self.protected:
            self._say(f"started, and does NOT yet protect. {self._summary()}")
        elif self._log is not None:
            self._events.append("started")

    def __getstate__(self) -> dict[str, Any]:
        if self._file is not None or self._log_path is not None:
            raise TypeError(
                "a Guard with a log or a state file can't be copied: each has one writer"
            )
        seeded = None if isinstance(self._generator, random.SystemRandom) else self._generator
        return vars(self) | {"_lock": None, "_generator": seeded}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.RLock())
        self._generator = self._generator or secret_generator(None)

    def _restore(self) -> None:
        """Take up any state file. Another `delay` or `mtbfa` than its own sets the delay anew."""
        content = None if self._file is None else self._file.read()
        if content is None:
            return
        assert self._file is not None
        with blaming(self._file.path):
            self._settings.check_same(content["settings"])
            self._status = Status.from_json(content["status"])
            content["watch"] = self._caught_up(content["watch"], self._file.journal_of(content))
            watch = content["watch"] and Watch.from_json(self._settings, content["watch"])
        if content["format"] == 1:  # it had no coins, and so was not private
            with contextlib.suppress(OSError):
                self._file.path.chmod(0o600)
        self._recall_alarm()
        if watch is None:
            return
        settings, stored = self._settings, content["settings"]
        if (stored["delay"], stored["mtbfa"]) == (settings.delay, settings.mtbfa):
            if threshold := content["watch"].get("threshold"):  # as from `set_delay`
                watch.set_delay(settings.timing.delay(threshold))
        elif settings.delay is not None:
            watch.set_delay(settings.delay)
        else:
            for countdown in watch.core.countdowns:
                countdown.set_threshold(countdown.calibration.needed())
        self._begin(watch)

    def _count_pause(self) -> bool:
        """Whether this step is in a suspension, or in the start-up after one."""
        status = self._status
        if status.suspended is not None:
            status.grace = min(status.grace + 1, _GRACE * self._settings.response)
            return True
        status.grace, is_paused = max(0, status.grace - 1), status.grace > 0
        return is_paused

    def _is_paused(self) -> bool:
        """A hold that began in a pause pays nothing, so it lasts to that one's end."""
        status = self._status
        in_hold = self._watch is not None and self._watch.core.is_paused
        return status.suspended is not None or status.grace > 0 or in_hold

    def _unless_suspended(self, figures: dict[Key, float]) -> dict[Key, float]:
        if not self._is_paused():
            return figures
        return dict.fromkeys(figures, math.inf)

    def _report_lines(self, *, unguarded_only: bool = False) -> list[str]:
        status = self._status
        lines = []
        if status.suspended is not None:
            lines.append(f"The guard is suspended, so NO sensor is guarded: {status.suspended}")
        elif self._watch is None:
            lines.append("No reading has come, so NO sensor is guarded.")
        elif self._is_paused():
            lines.append("The plant has time to start up, so NO sensor is guarded yet.")
        else:
            lines += self._watch.report(status.learning_steps, unguarded_only)
        if self._is_repeating:
            lines.append(f"Warning: {_REPEATING}.")
        if status.alarms and not unguarded_only:
            lines.append(f"Alarms so far: {status.alarms:,}, in {status.steps:,} steps.")
        if self.alarm:
            lines.append("An ALARM stands, and nothing is learned until it is acknowledged.")
        return lines

    def _summary(self) -> str:
        return " ".join(self._report_lines(unguarded_only=True))

    def _speak_up(self, was_paused: bool) -> None:
        """Say which sensors have just been armed, and now and then which still are not."""
        if self._watch is not None and not self._is_paused():
            if was_paused and self.protected:
                self._say("protecting again")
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
