"""A policy and its countdown, in a real control loop."""

import time
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from wm_gym._balance import pay, refilled, runs_out
from wm_gym._files import PathLike, blaming
from wm_gym.control.design import ControlLaw
from wm_gym.control.log import LoopLog, draw, index_of
from wm_gym.control.memory import FORMAT, ControllerAlarm, ControllerState, PaidStep, explained
from wm_gym.detectors.countdown import Countdown
from wm_gym.model.mdp import FiniteMDP
from wm_gym.model.policy import Policy
from wm_gym.shell.alarms import Outcome
from wm_gym.shell.loop import LoopShell, ReadingNotes, secret_generator
from wm_gym.shell.state_file import StateFile
from wm_gym.theory.bets import lottery, winnings


class _Move(NamedTuple):
    """A step that waits for the reading which settles it."""

    state: int | Outcome  # or why there was none
    mix: np.ndarray
    action: int


class Controller(LoopShell[ControllerAlarm]):
    """Takes a reading at each step, gives the action, and raises an alarm if readings are forged.

    A blind attack lasts at most `balance` steps on average, however wrong the model is. It is blind
    if its readings don't depend on the coin, as when they are replayed, frozen or simulated. An
    offset on the live reading is not blind, and can go unnoticed. This is research software: keep
    a plant's safety interlocks outside it.

    Args:
        policy: a `Policy` or its file, as from `wm-gym design --countdown`.
        plant: the model that it was designed for, or its file.
        log: a CSV file for `fit` and `monitor`. One that exists is continued.
        state: a file that keeps the balance and any alarm across a restart. It is read if it
            exists, and replaced at each step. A second writer gets a `RuntimeError`.
        when_missing: the action at a reading that is None, NaN or no number. By default it is the
            policy's likeliest at the last reading that there was.
        when_outside: the action at a reading outside the edges, or a function from that reading to
            the action. By default it is the policy's likeliest at the nearest edge.
        on_alarm: called with each `ControllerAlarm`.
        detector: a countdown. By default it is the policy's own, or else `"countdown"`.
        edges, actions: in place of the plant's. Without either, readings and actions are indices.
            A fitted plant's actions are matched by name, so only their spelling can change.
        seed: for tests. It makes the coin predictable, and so voids the guarantee.
    """

    _status: ControllerState

    def __init__(
        self,
        policy: Policy | PathLike,
        plant: FiniteMDP | PathLike,
        *,
        log: PathLike | None = None,
        state: PathLike | None = None,
        when_missing: Any = None,
        when_outside: Any = None,
        on_alarm: Callable[[ControllerAlarm], object] | None = None,
        detector: Countdown | str | None = None,
        edges: ArrayLike | None = None,
        actions: Sequence[Any] | None = None,
        seed: int | None = None,
    ) -> None:
        self._design = design = ControlLaw(policy, plant, detector, edges, actions)
        if when_missing is not None:
            index_of("when_missing", when_missing, design.actions)
        if not (when_outside is None or callable(when_outside)):
            index_of("when_outside", when_outside, design.actions)
        super().__init__(log, state, on_alarm)
        self._when_missing = when_missing
        self._when_outside = when_outside
        self._generator = secret_generator(seed)
        for caveat in design.caveats():
            warnings.warn(caveat, stacklevel=2)

        self._status = ControllerState.fresh(design.key, design.threshold, design.first_action)
        self._file = None if state is None else self._resume(state)
        self._move: _Move | None = None
        self._readings = ReadingNotes(design.readings)
        if log is not None:
            self._log = LoopLog(log, design.actions, ("balance", "alarm", "reason"))
        self._publish()
        self._compile()
        self._recall_alarm()

    @property
    def balance(self) -> int:
        """The most that a blind attack from now on lasts, on average. An alarm refills it."""
        return self._status.balance

    def step(self, reading: Any) -> Any:
        """The action to apply now. Call it once in each period, with None if no reading came."""
        with self._lock:
            self._claim()
            value, state = self._design.read(reading)
            if state is Outcome.OUTSIDE:
                self._readings.outside(value)
            elif state is Outcome.MISSING:
                self._readings.unread(reading)
            alarm = self._settle(state)
            self._move = None  # if `when_outside` fails, the next step still pays
            try:
                mix = self._mix_at(value, state)
                self._move = _Move(state, mix, draw(self._generator, mix))
            finally:
                self._status.steps += 1
                self._publish([alarm] if alarm else [], (value, alarm))
            return self._design.actions[self._move.action]

    def _resume(self, path: PathLike) -> StateFile:
        file = StateFile(path, "controller state", (1, FORMAT), unchecked=(1,))
        content = file.read()
        if content is not None:
            with blaming(path):
                self._status = self._status.restored(content, len(self._design.actions))
        return file

    def _settle(self, state: int | Outcome) -> ControllerAlarm | None:
        """Pay for the last step, and settle its bet."""
        memory = self._status
        if memory.steps == 0:
            return None
        outcome, balance = self._bet(state)
        memory.recent.append(PaidStep(outcome, memory.balance))
        memory.balance = int(refilled(balance, self._design.threshold))
        if not runs_out(balance):
            return None
        alarm = explained(memory.steps, time.time(), list(memory.recent))
        memory.recent.clear()
        return memory.trip(alarm)

    def _bet(self, state: int | Outcome) -> tuple[Outcome, float]:
        """What became of the last step, and the balance after it. A bet needs both readings."""
        move, bets = self._move, self._design.bets
        after_paying = pay(self.balance)
        if move is None:
            return Outcome.RESTART, after_paying
        if isinstance(state, Outcome):
            return state, after_paying
        if isinstance(move.state, Outcome):
            return move.state, after_paying

        balance = winnings(
            self._ticket(move, state), self._generator.random(), self._design.threshold
        )
        if bets.slots[move.state, state] < 0:
            return Outcome.UNEXPLAINED, balance
        if np.count_nonzero(move.mix) == 1:
            return Outcome.NO_COIN, balance
        return Outcome.BET, balance

    def _ticket(self, move: _Move, state: int) -> tuple[float, float, float]:
        assert not isinstance(move.state, Outcome)
        scratch = np.zeros(len(move.mix), np.int64)
        bets, balance = self._design.bets, float(self.balance)
        return lottery(bets, move.mix, move.state, state, move.action, balance, scratch)

    def _compile(self) -> None:
        """Price one bet now, so that no step waits for the compiler."""
        even = np.full(len(self._design.actions), 1 / len(self._design.actions))
        self._ticket(_Move(0, even, 0), int(self._design.bets.slots[0].argmax()))

    def _mix_at(self, value: Any, state: int | Outcome) -> np.ndarray:
        design, memory = self._design, self._status
        if not isinstance(state, Outcome):
            mix = design.mix(state, memory.balance)
            memory.usual_action = design.usual_action(state)
            return mix

        chosen = self._when_missing
        if state is Outcome.OUTSIDE:
            if not isinstance(value, str):
                memory.usual_action = design.usual_action(design.units.nearest_state(value))
            chosen = self._when_outside
        if callable(chosen):
            chosen = chosen(value)
        action = memory.usual_action
        if chosen is not None:
            action = index_of("the answer of when_outside", chosen, design.actions)
        return np.eye(len(design.actions))[action]

    def _to_json(self) -> dict[str, Any]:
        return self._status.to_json()

    def _write_log(self, row: Sequence[Any]) -> None:
        if row and self._log is not None and self._move is not None:
            value, alarm = row
            cells = self.balance, int(alarm is not None), alarm and alarm.reason
            self._log.write(value, self._move.action, self._move.mix, cells)
