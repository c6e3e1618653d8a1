"""Watching a log, or a stream of rows, in bounded memory."""

import dataclasses
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from wm_gym._files import PathLike
from wm_gym.detectors.stream import DetectorStream
from wm_gym.logs.clock import Clock, time_cells, time_columns
from wm_gym.logs.coding import EMPTY
from wm_gym.logs.explain import Explainer
from wm_gym.logs.model import Channel, LogModel
from wm_gym.logs.numbers import NumberReader
from wm_gym.logs.reader import Chunk, LogReader, Source, open_log
from wm_gym.logs.trace import Trace, trace_figure
from wm_gym.logs.transitions import Transitions, read_mixes, run_starts, transitions, within

MAX_LOOK_BACK = 5000
MAX_LISTED_BREAKS = 1000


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


class Break(NamedTuple):
    """A place where the chain is broken. No transition is read across it."""

    row: int
    line: int
    column: str | None
    reason: str


class LogMonitor:
    """Runs a model's detectors over one log.

    Args:
        model: a `LogModel`, or the path of one.
        detector: in place of the model's, such as `"watermark"`.
        decimal: "." or ",", for a log in which that is ambiguous.
        plot: where `follow` draws the statistics and alarms at the end.
        overwrite: replace that picture.
    """

    def __init__(
        self,
        model: LogModel | PathLike,
        *,
        detector: str | None = None,
        decimal: str | None = None,
        plot: PathLike | None = None,
        overwrite: bool = False,
    ) -> None:
        self.model = model if isinstance(model, LogModel) else LogModel.load(model)
        if detector is not None:
            channels = tuple(each.watched_by(detector) for each in self.model.channels)
            self.model = dataclasses.replace(self.model, channels=channels)
        if plot is not None:
            from wm_gym.evaluation.reports import style  # matplotlib loads only for a picture

            style.check_picture(plot, overwrite=overwrite)
        self._decimal, self._plot, self._overwrite = decimal, plot, overwrite
        self._start()

    @property
    def summary(self) -> dict[str, Any]:
        """Counts so far. `unseen` counts the cells whose category was not in the clean log."""
        names = [each.channel.name for each in self._watchers]
        return {
            "rows": self._rows,
            "break_count": self._breaks,
            "transitions": dict(zip(names, (each.scored for each in self._watchers), strict=True)),
            "unseen": dict(zip(names, (each.unseen for each in self._watchers), strict=True)),
            "notes": self._notes,
        }

    def follow(self, log: Source) -> Iterator[Alarm | Break]:
        """The alarms and breaks of a file or a binary stream, each as soon as it is read."""
        self._start()
        wanted = [name for each in self._watchers for name in each.columns]
        with open_log(log, wanted) as reader:
            numbers = NumberReader(reader.delimiter, self._decimal)
            self._clock = Clock(numbers)
            time = time_columns(reader, self.model.time) if self.model.time else []
            run = (
                self.model.run
                if self.model.run and reader.find(self.model.run) is not None
                else None
            )
            if self.model.time and not time:
                self._notes.append(
                    f"the log has no column {self.model.time!r}, so gaps can't be seen"
                )
            for chunk in reader.chunks():
                yield from self._events(reader, chunk, numbers, time, run)
        if not self._rows:
            raise ValueError(f"{reader.name} has a header and no rows")
        for each in self._watchers:
            if each.scored < (self._rows - 1) / 2 or each.unseen > self._rows / 2:
                self._notes.append(
                    f"{each.channel.name}: most rows were breaks or had unseen values; does the "
                    "log have the time step and the values of the clean one?"
                )
        if self._plot is not None:
            from wm_gym.evaluation.reports import style

            traces = [each.trace for each in self._watchers if each.trace is not None]
            style.save(trace_figure(traces), self._plot, overwrite=self._overwrite)

    def _start(self) -> None:
        self._watchers = [_Watcher(each, self._plot is not None) for each in self.model.channels]
        self._rows = self._breaks = 0
        self._run: str | None = None
        self._notes: list[str] = []

    def _events(
        self,
        reader: LogReader,
        chunk: Chunk,
        numbers: NumberReader,
        time: list[str],
        run: str | None,
    ) -> list[Alarm | Break]:
        size, first = len(chunk.lines), chunk.first_row
        starts, stamps = np.zeros(size, bool), np.full(size, None, object)
        if run is not None:
            starts, self._run = run_starts(reader.cells(chunk, run), self._run)
        linked = ~starts
        linked[0] &= first > 0
        breaks = {Break(first + k, chunk.lines[k], None, "too few cells") for k in chunk.short}
        if time:
            cells = time_cells(reader, chunk, time)
            stamps[:] = cells.texts
            steps, empty = self._clock.steps(cells)
            regular = within(steps, self.model.steps)
            for k in np.flatnonzero(empty | (linked & ~regular & ~np.isnan(steps))).tolist():
                reason = "empty cell" if empty[k] else _time_fault(steps[k], self.model.steps[1])
                breaks.add(Break(first + k, chunk.lines[k], cells.name, reason))
            linked &= regular

        alarms = []
        for watcher in self._watchers:
            moves, gaps = watcher.read(reader, chunk, numbers, linked)
            alarms += watcher.score(
                moves, stamps[moves.rows - first], first + np.flatnonzero(starts)
            )
            breaks.update(gaps)
        listed = [
            each for each in breaks if each.column is None or each.row - first not in chunk.short
        ]
        self._rows, self._breaks = first + size, self._breaks + len(listed)
        events: list[Alarm | Break] = [*sorted(listed, key=repr), *alarms]
        return sorted(events, key=lambda event: event.row)


def monitor(
    log: Source,
    model: LogModel | PathLike,
    *,
    detector: str | None = None,
    decimal: str | None = None,
    plot: PathLike | None = None,
    overwrite: bool = False,
) -> dict[str, Any]:
    """All `alarms` of a log, its first 1,000 `breaks`, and `LogMonitor.summary`.

    The options are those of `LogMonitor`, whose `follow` suits a log that never ends.
    """
    watch = LogMonitor(model, detector=detector, decimal=decimal, plot=plot, overwrite=overwrite)
    alarms = []
    breaks: list[dict[str, Any]] = []
    for event in watch.follow(log):
        if isinstance(event, Alarm):
            alarms.append(event._asdict())
        elif len(breaks) < MAX_LISTED_BREAKS:
            breaks.append(event._asdict())
    return {"format": 1, "alarms": alarms, "breaks": breaks} | watch.summary


def _time_fault(step: float, longest: float) -> str:
    if step <= 0:
        return "time does not advance"
    return "gap in time" if step > longest else "time step shorter than in the clean log"


class _Watcher:
    """One channel's detector, with the last row and the transitions since its restart."""

    def __init__(self, channel: Channel, traced: bool) -> None:
        self.channel, self.scored, self.unseen = channel, 0, 0
        self.trace = Trace(channel.name, channel.threshold) if traced else None
        # Empty probabilities break no chain for a detector that does not read them.
        self._mix_columns = channel.probabilities if "watermark" in channel.detector else ()
        self.columns = (channel.state.column, channel.action.column, *self._mix_columns)
        self._stream = DetectorStream(
            channel.mdp, channel.detector, threshold=channel.threshold, report_statistic=traced
        )
        self._explain = Explainer(channel)
        width = channel.action.size if self._mix_columns else 0
        self._last = np.array([EMPTY]), np.array([EMPTY]), np.zeros((1, width))
        self._last_line = 0
        self._recent: list[np.ndarray] = []  # the fields of `Transitions`, then the time stamps

    def read(
        self, reader: LogReader, chunk: Chunk, numbers: NumberReader, linked: np.ndarray
    ) -> tuple[Transitions, list[Break]]:
        """The transitions that arrive in a chunk, and the empty cells that cost some."""
        state, action, first = self.channel.state, self.channel.action, chunk.first_row
        symbols = [each.read(reader.cells(chunk, each.column), numbers) for each in (state, action)]
        for coding, found in zip((state, action), symbols, strict=True):
            self.unseen += int((found == len(coding.values)).sum()) if coding.other else 0
        new = (*symbols, read_mixes(reader, chunk, numbers, action, self._mix_columns))
        states, actions, mixes = map(np.concatenate, zip(self._last, new, strict=True))
        lines = [self._last_line, *chunk.lines]
        self._last, self._last_line = (states[-1:], actions[-1:], mixes[-1:]), lines[-1]

        # An empty action matters only where a transition would have started from it.
        leaves = linked & (states[:-1] != EMPTY)
        empties = [
            (state.column, 1 + np.flatnonzero(states[1:] == EMPTY)),
            (action.column, np.flatnonzero(leaves & (actions[:-1] == EMPTY))),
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
        return transitions(first - 1, states, actions, mixes, linked), gaps

    def score(self, moves: Transitions, stamps: np.ndarray, run_starts: np.ndarray) -> list[Alarm]:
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
        if self.trace is not None:
            self.trace.alarms += [(alarm.onset_row, alarm.row) for alarm in alarms]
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
        last, began = ((int(recent.rows[k]), stamps[k] and stamps[k].strip()) for k in (-1, onset))
        return Alarm(
            *last, self.channel.name, name, statistic, self.channel.threshold, *began, heaviest
        )
