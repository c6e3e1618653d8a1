"""Watching a log, or a stream of rows, in bounded memory."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from wm_gym import _checks as check
from wm_gym._files import PathLike
from wm_gym.logs.model import LogModel
from wm_gym.logs.reading.clock import Clock, time_cells, time_columns
from wm_gym.logs.reading.numbers import NumberReader
from wm_gym.logs.reading.reader import Chunk, LogReader, Source, open_log
from wm_gym.logs.trace import trace_figure
from wm_gym.logs.transitions import Links, run_starts, within
from wm_gym.logs.watcher import Alarm, Break, Watcher

MAX_LISTED_BREAKS = 1000


class LogMonitor:
    """Runs a model's detectors over one log.

    Args:
        model: a `LogModel`, or the path of one.
        detector: alone, in place of the model's detector and checks, such as `"watermark"`.
        decimal: "." or ",", for a log in which that is ambiguous.
        plot: where `follow` draws the statistics and alarms at the end.
        overwrite: replace that picture.
        sensitivity: divides the thresholds. Above 1, alarms come sooner, and more are false.
    """

    def __init__(
        self,
        model: LogModel | PathLike,
        *,
        detector: str | None = None,
        decimal: str | None = None,
        plot: PathLike | None = None,
        overwrite: bool = False,
        sensitivity: float = 1.0,
    ) -> None:
        self.model = model if isinstance(model, LogModel) else LogModel.load(model)
        if detector is not None:
            channels = tuple(each.watched_by(detector) for each in self.model.channels)
            self.model = dataclasses.replace(self.model, channels=channels)
        if check.number("sensitivity", sensitivity, 0.01, 100) != 1:
            channels = tuple(each.sharpened(sensitivity) for each in self.model.channels)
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
        wanted = [[each.columns] for each in self._watchers]
        with open_log(log, wanted) as reader:
            numbers = NumberReader(reader.delimiter, self._decimal)
            self._clock = Clock(numbers, self.model.steps)
            self._notes += reader.notes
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
        if self._fault and not any(each.scored for each in self._watchers):
            raise ValueError(f"{reader.name}, {self._fault}. Nothing was scored")
        for each in self._watchers:
            if each.scored < max(1, (self._rows - 1) / 2) or each.unseen > self._rows / 2:
                self._notes.append(
                    f"{each.channel.name}: most rows were breaks or had unseen values; does the "
                    "log have the time step and the values of the clean one?"
                )
            if drift := each.drift_note():
                self._notes.append(f"{each.channel.name}: {drift}")
        if self._plot is not None:
            from wm_gym.evaluation.reports import style

            traces = [each.trace for each in self._watchers if each.trace is not None]
            style.save(trace_figure(traces), self._plot, overwrite=self._overwrite)

    def _start(self) -> None:
        options = self._plot is not None, self.model.format > 1
        self._watchers = [Watcher(each, *options) for each in self.model.channels]
        self._fault, self._faulty = "", set[int]()  # the first, and the last chunk's rows with one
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
        links = Links(linked, linked)
        breaks: set[Break] = set()
        if time:
            cells = time_cells(reader, chunk, time)
            stamps[:] = cells.texts
            steps, empty = self._clock.steps(cells)
            regular = within(steps, self.model.steps)
            for k in np.flatnonzero(empty | (linked & ~regular & ~np.isnan(steps))).tolist():
                reason = "empty cell" if empty[k] else _time_fault(steps[k], self.model.steps[1])
                breaks.add(Break(first + k, chunk.lines[k], cells.name, reason))
            links = Links.of(linked, steps, self.model.steps)

        alarms = []
        for watcher in self._watchers:
            found, gaps = watcher.watch(reader, chunk, numbers, links, starts, stamps)
            alarms += found
            breaks.update(gaps)
        listed = [Break(first + k, chunk.lines[k], c, why) for (k, c), why in chunk.faults.items()]
        before, self._faulty = self._faulty, {each.row for each in listed}
        explained = before | self._faulty
        listed += [b for b in breaks if b.reason != "empty cell" or b.row not in explained]
        self._fault = self._fault or (chunk.first_fault() if chunk.faults else "")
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
    sensitivity: float = 1.0,
) -> dict[str, Any]:
    """All `alarms` of a log, its first 1,000 `breaks`, and `LogMonitor.summary`.

    The options are those of `LogMonitor`, whose `follow` suits a log that never ends. An error
    that ends the log early has all that was found before, in its attribute `result`.
    """
    options: Any = {"decimal": decimal, "plot": plot, "overwrite": overwrite}
    watch = LogMonitor(model, detector=detector, sensitivity=sensitivity, **options)
    result: dict[str, Any] = {"format": 1, "alarms": [], "breaks": []}
    try:
        for event in watch.follow(log):
            if isinstance(event, Alarm):
                result["alarms"].append(event._asdict())
            elif len(result["breaks"]) < MAX_LISTED_BREAKS:
                result["breaks"].append(event._asdict())
    except BaseException as error:
        vars(error)["result"] = result | watch.summary
        raise
    return result | watch.summary


def _time_fault(step: float, longest: float) -> str:
    if step <= 0:
        return "time does not advance"
    return "gap in time" if step > longest else "time step shorter than in the clean log"
