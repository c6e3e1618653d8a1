"""One channel of a log under watch, and its alarms."""

import collections
import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from wm_gym.detectors.names import spec_of
from wm_gym.detectors.stream import DetectorStream
from wm_gym.logs.checks import Checks
from wm_gym.logs.coding import EMPTY
from wm_gym.logs.gauge import Moves
from wm_gym.logs.model import Channel
from wm_gym.logs.reading.numbers import NumberReader
from wm_gym.logs.reading.reader import Chunk, LogReader
from wm_gym.logs.trace import Trace
from wm_gym.logs.transitions import Links, Transitions, held, read_mixes, transitions


class Alarm(NamedTuple):
    """`row` counts data rows from 0, and is the one whose state raised the alarm.

    Of several detectors, `detector` is the one that alarmed, and `statistic` is on their scale.
    """

    row: int
    time: str | None
    channel: str
    detector: str
    statistic: float
    threshold: float
    onset_row: int
    onset_time: str | None
    transitions: list[dict[str, Any]]

    @property
    def message(self) -> str:
        """What a check of the numbers saw. Those alarms have this in place of `transitions`."""
        return ""


class GaugeAlarm(Alarm):
    """An alarm with a message. That is no field, so every alarm unpacks alike."""

    message = ""  # type: ignore[assignment]

    def _asdict(self) -> dict[str, Any]:  # type: ignore[misc]
        return super()._asdict() | {"message": self.message}


class Break(NamedTuple):
    """A place where the chain is broken. No transition is read across it."""

    row: int
    line: int
    column: str | None
    reason: str


MAX_LOOK_BACK = 5000


class Watcher:
    """A channel's detector and checks, with the last row and the transitions since the restart."""

    def __init__(self, channel: Channel, traced: bool, sharp_onsets: bool) -> None:
        self.channel, self.scored, self.unseen = channel, 0, 0
        self.trace = Trace(channel.name, channel.threshold) if traced else None
        self._codings = channel.state, channel.action
        # Empty probabilities break no chain for a detector that does not read them.
        self._mix_columns = channel.probabilities if "watermark" in channel.detector else ()
        self.columns = (channel.state.column, channel.action.column, *self._mix_columns)
        self._stream = DetectorStream(
            channel.mdp, channel.detector, threshold=channel.threshold, report_statistic=traced
        )
        self._explain = Explainer(channel, sharp_onsets)
        self._checks = channel.gauge and Checks(channel.gauge, channel.state, MAX_LOOK_BACK)
        nothing = [np.array([None], object if each.textual else float) for each in self._codings]
        self._last = [*nothing, np.zeros((1, channel.action.size if self._mix_columns else 0))]
        self._last_line, self._stamps = 0, np.zeros(0, object)
        self._recent: list[np.ndarray] = []  # the fields of `Transitions`, then the time stamps

    def drift_note(self) -> str | None:
        """What the summary should say of a lasting error of the prediction, if anything."""
        return self._checks.drift.note() if self._checks else None

    def watch(
        self,
        reader: LogReader,
        chunk: Chunk,
        numbers: NumberReader,
        links: Links,
        starts: np.ndarray,
        stamps: np.ndarray,
    ) -> tuple[list[Alarm], list[Break]]:
        """A chunk's alarms, and the empty cells that cost a transition.

        `starts` says which rows start a run.
        """
        linked = links.regular
        first, lines = chunk.first_row, [self._last_line, *chunk.lines]
        *values, mixes = self._read(reader, chunk, numbers, links.gapless)
        states, actions = (each.symbols(v) for each, v in zip(self._codings, values, strict=True))
        for coding, found in zip(self._codings, (states, actions), strict=True):
            self.unseen += int((found[1:] == len(coding.values)).sum()) if coding.other else 0

        # An empty action matters only where a transition would have started from it.
        leaves = linked & (states[:-1] != EMPTY)
        empties = [
            (self.columns[0], 1 + np.flatnonzero(states[1:] == EMPTY)),
            (self.columns[1], np.flatnonzero(leaves & (actions[:-1] == EMPTY))),
            (
                ",".join(self._mix_columns),
                np.flatnonzero(leaves & np.isnan(mixes[:-1]).any(axis=1)),
            ),
        ]
        gaps = [
            Break(first - 1 + k, lines[k], name, "empty cell")
            for name, ks in empties
            for k in ks.tolist()
        ]
        alarms: list[Alarm] = []
        if self._checks:
            state, action = (
                each.readings(v) for each, v in zip(self._codings, values, strict=True)
            )
            alarms += self._check(Moves.of(state, action, actions, linked), first, starts, stamps)
        moves = transitions(first - 1, states, actions, mixes, linked)
        alarms += self._score(moves, stamps[moves.rows - first], first + np.flatnonzero(starts))
        if self.trace is not None:
            self.trace.alarms += [(alarm.onset_row, alarm.row) for alarm in alarms]
        return alarms, gaps

    def _read(
        self, reader: LogReader, chunk: Chunk, numbers: NumberReader, gapless: np.ndarray
    ) -> list[np.ndarray]:
        """The states' and the actions' values, and the mixes, from the row before the chunk on."""
        new = []
        for coding, last in zip(self._codings, self._last, strict=False):
            values = coding.read(cells := reader.cells(chunk, coding.column), numbers)
            new.append(held(values, cells, gapless, last) if coding.held else values)
        new.append(read_mixes(reader, chunk, numbers, self.channel.action, self._mix_columns))
        joined = list(map(np.concatenate, zip(self._last, new, strict=True)))
        self._last, self._last_line = [each[-1:] for each in joined], chunk.lines[-1]
        return joined

    def _check(
        self, moves: Moves, first: int, starts: np.ndarray, stamps: np.ndarray
    ) -> list[Alarm]:
        assert self._checks
        findings, shares = self._checks(moves, starts)
        self._stamps = np.append(self._stamps[-MAX_LOOK_BACK:], stamps)
        if self.trace is not None:
            self.trace.add(first + np.arange(len(shares)), shares * self.channel.threshold)
        alarms: list[Alarm] = []
        for at, age, name, statistic, threshold, message in findings:
            last, began = (
                (first + k, _stripped(self._stamps[k - len(stamps)]))
                for k in (at, at - min(age, MAX_LOOK_BACK))
            )
            alarm = GaugeAlarm(*last, self.channel.name, name, statistic, threshold, *began, [])
            alarm.message = message
            alarms.append(alarm)
        return alarms

    def _score(self, moves: Transitions, stamps: np.ndarray, run_starts: np.ndarray) -> list[Alarm]:
        """The alarms among the transitions, with a restart at each row of `run_starts`."""
        alarms, cuts = [], np.searchsorted(moves.rows, run_starts).tolist()
        self.scored += len(moves.rows)
        for k, (begin, end) in enumerate(itertools.pairwise([0, *cuts, len(moves.rows)])):
            if k > 0:
                self._stream.reset()
                self._recent = []
            piece = moves.select(slice(begin, end))
            readings = self._stream.scan(*piece.arguments)
            done, fields = 0, (*piece, stamps[begin:end])
            for at in np.flatnonzero(readings.alarms).tolist():
                self._remember([each[done : at + 1] for each in fields])
                alarms.append(self._alarm(float(readings.statistics[at])))
                done, self._recent = at + 1, []
            self._remember([each[done:] for each in fields])
            if self.trace is not None:
                self.trace.add(piece.rows, readings.statistics)
        return alarms

    def _remember(self, fields: list[np.ndarray]) -> None:
        joined = (
            map(np.concatenate, zip(self._recent, fields, strict=True)) if self._recent else fields
        )
        self._recent = [each[-MAX_LOOK_BACK:] for each in joined]

    def _alarm(self, statistic: float) -> Alarm:
        *fields, stamps = self._recent
        recent = Transitions(*fields)
        name, onset, heaviest = self._explain(recent)
        last, began = ((int(recent.rows[k]), _stripped(stamps[k])) for k in (-1, onset))
        return Alarm(
            *last, self.channel.name, name, statistic, self.channel.threshold, *began, heaviest
        )


def _stripped(stamp: str | None) -> str | None:
    return stamp and stamp.strip()


_SHOWN = 3


class Explainer:
    """Looks back over a channel's transitions from an alarm."""

    def __init__(self, channel: Channel, sharp: bool) -> None:
        self._sharp = sharp
        self._channel, self._parts = channel, channel.parts
        self._sums = [DetectorStream(channel.mdp, part, threshold=math.inf) for part in self._parts]

    def __call__(self, recent: Transitions) -> tuple[str, int, list[dict[str, Any]]]:
        """Which part alarmed, the onset's position in `recent`, and the heaviest transitions."""
        found = [self._weigh(k, recent) for k in range(len(self._parts))]
        loudest = int(np.argmax([excess for excess, _ in found]))
        name, weights = spec_of([self._parts[loudest]]).split(",")[0], found[loudest][1]
        onset = len(recent.rows) - len(weights)
        _, x, a, y, _ = recent.select(slice(onset, None))
        moves = list(zip(x.tolist(), a.tolist(), y.tolist(), strict=True))
        counts, visits = collections.Counter(moves), collections.Counter(move[:2] for move in moves)
        totals: dict[Any, float] = collections.defaultdict(float)
        for move, weight in zip(moves, weights.tolist(), strict=True):
            totals[move] += weight
        state, action = self._channel.state, self._channel.action
        return (
            name,
            onset,
            [
                {
                    "state": state.label(move[0]),
                    "action": action.label(move[1]),
                    "next_state": state.label(move[2]),
                    "count": counts[move],
                    "expected": visits[move[:2]] * float(self._channel.mdp.kernel[move]),
                    "weight": totals[move],
                }
                for move in sorted(totals, key=totals.__getitem__, reverse=True)[:_SHOWN]
                if totals[move] > 0
            ],
        )

    def _weigh(self, k: int, recent: Transitions) -> tuple[float, np.ndarray]:
        """A part's excess over its threshold, and each transition's nats since the onset."""
        found = self._parts[k].weigh(
            self._channel.mdp, np.column_stack(recent.arguments[:3]), self._sharp
        )
        if found is None:
            self._sums[k].reset()
            sums = np.append(0.0, self._sums[k].scan(*recent.arguments).statistics)
            found = sums[-1], np.diff(sums[np.flatnonzero(sums[:-1] == 0)[-1] :])
        return found[0] - self._parts[k].threshold, found[1]
