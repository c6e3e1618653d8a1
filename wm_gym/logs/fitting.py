"""Learning a model, and its thresholds, from a clean log."""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from wm_gym import _checks as check
from wm_gym._log_format import MAX_CATEGORIES, folded, probability_column
from wm_gym._progress import shows_progress
from wm_gym.detectors import GLR, Watermark
from wm_gym.detectors.stream import DetectorStream
from wm_gym.logs import coding
from wm_gym.logs.checks import wanders
from wm_gym.logs.gauge import Moves, fit_gauge, repeats_only, usual
from wm_gym.logs.lines import FOLDS
from wm_gym.logs.model import Channel, LoggedMDP, LogModel, check_probabilities, spec_of
from wm_gym.logs.reading.numbers import NumberReader
from wm_gym.logs.reading.reader import Chunk, LogReader, Source, open_log
from wm_gym.logs.survey import Survey, announces_each, spelled_actions
from wm_gym.logs.timeline import AUTO, MAX_FAULTS, Timeline, find_timeline
from wm_gym.logs.transitions import Transitions, held, read_mixes, transitions

MAX_CELLS = 50_000_000
MIN_TRANSITIONS = 50
PSEUDO_COUNT = 0.1
ACTION_BINS = 3


@shows_progress
def fit(
    log: Source,
    channels: str | Sequence[str],
    *,
    bins: int = 6,
    window: int = 100,
    time: str | None = AUTO,
    run: str | None = AUTO,
    max_gap: float | None = None,
    categorical: Sequence[str] = (),
    decimal: str | None = None,
    hold: Sequence[str] = (),
) -> LogModel:
    """Learn each channel's kernel from a log with no attack, and choose its threshold.

    The log is cut into five parts, and each is scored by a model fitted to the other four. The
    threshold is the highest statistic seen so, or the surprise of the rarest single transition if
    that is higher, plus `1 + log(number of channels)`. A numeric state gets a gauge too. Read the
    model's `notes["warnings"]`.

    Args:
        log: a path or a binary stream.
        channels: each `STATE:ACTION`, by column names. `STATE:ACTION:P` or `STATE:ACTION:P0,P1,...`
            adds the controller's action probabilities, and so the `watermark` detector. Columns
            named `p_ACTION_VALUE` are found unasked.
        bins: of equal shares, for a numeric state. Its top and bottom 1% are split off as well.
        window: the most rows that the detector looks back.
        time: the time column, or `DATE+TIME`; by default one with a usual name; None for none.
        run: a column whose change starts a new run; by default `run`, if it looks like that.
        max_gap: the longest time between rows that is no gap; by default from the log.
        categorical: columns to keep as they are; numbers then get no gauge.
        decimal: "." or ",", for a log in which that is ambiguous.
        hold: columns that are logged only when they change.
    """
    wanted = [_meanings(spec) for spec in ([channels] if isinstance(channels, str) else channels)]
    if not wanted:
        raise ValueError("give at least one channel, as STATE:ACTION")
    check.integer("bins", bins, 2, MAX_CATEGORIES)
    detector = GLR(
        math.inf, min_samples=1, window=check.integer("window", window, 1, 10**5), full=True
    )
    with open_log(log, wanted + ([] if run in (AUTO, None) else [[(str(run),)]])) as reader:
        specs = list(dict.fromkeys(reader.found[: len(wanted)]))
        named = [name for spec in specs for name in spec]
        kept, holds = _among(named, "categorical", categorical), _among(named, "held", hold)
        whole, numbers = _whole(reader), NumberReader(reader.delimiter, decimal)
    _refuse_faults(reader, whole)
    timeline = find_timeline(reader, whole, numbers, named, time, run, max_gap)
    time, run, links = timeline.time, timeline.run, timeline.links

    margin = 1 + math.log(len(specs))
    data = [
        _ChannelData(reader, whole, numbers, spec, timeline, bins, kept, holds) for spec in specs
    ]
    fitted = tuple(each.channel(detector, margin) for each in data)
    counts = [len(each.moves.rows) for each in data]
    warnings = reader.notes + list(timeline.warnings)
    warnings += [warning for each in data for warning in each.warnings]
    if whole.faults:
        warnings.append(
            f"{_faulty(whole):,} rows can't be read, and are breaks; {whole.first_fault()}"
        )
    gaps = np.sum(~links.gapless[1:])
    if time and run is None and gaps > 1 + len(whole.lines) / 100:
        warnings.append(
            f"{gaps:,} steps of {time!r} are breaks; if they are normal, give --max-gap"
        )
    notes = {
        "rows": len(whole.lines),
        "transitions": counts,
        "promise": _promise(min(counts), len(specs), window, any(each.wanders for each in data)),
        "warnings": list(dict.fromkeys(warnings)),
    }
    return LogModel(fitted, time, timeline.steps, run, notes)


class _ChannelData:
    """One channel's columns of the whole log."""

    def __init__(
        self,
        reader: LogReader,
        whole: Chunk,
        numbers: NumberReader,
        spec: tuple[str, ...],
        timeline: Timeline,
        bins: int,
        kept: set[str],
        holds: set[str],
    ) -> None:
        self._names = spec[:2]
        self._linked = timeline.links.regular[1:]
        self._bins = bins
        self._holds = holds
        self.wanders = False
        self._values, self.warnings = [], []
        for name in self._names:
            cells = reader.cells(whole, name)
            values = coding.column_values(cells, numbers, folded(name) in kept)
            if folded(name) in holds:
                values = held(values, cells, timeline.links.gapless, np.array([None], values.dtype))
            values[timeline.timeless] = None  # such a row may be a spreadsheet's sums
            self._values.append(values)
            self.warnings += _caveats(name, values, whole)
        self._gauged = folded(spec[0]) not in kept
        self._categorical = [
            folded(name) in kept or coding.is_categorical(values)
            for name, values in zip(self._names, self._values, strict=True)
        ]
        self._categorical[1] |= announces_each(reader, spec[1], self._values[1])
        self.state, self.action = self._codings(slice(0))
        self._spelled = spelled_actions(reader, whole, self.action, self._values[1])
        self._clock_warnings = timeline.warnings
        titles = [
            probability_column(spec[1], self.action.label(k))
            for k in range(len(self.action.values))
        ]
        found = len(titles) > 1 and all(reader.find(name) is not None for name in titles)
        self._probabilities = spec[2:] or (tuple(titles) if found else ())
        check_probabilities(self.action, self._probabilities)
        self._mixes = read_mixes(reader, whole, numbers, self.action, self._probabilities)
        if found and not spec[2:]:
            _refuse_untried(reader, whole, spec[1], titles)
        _refuse_faults(reader, whole)
        self.moves = self._transitions(self.state, self.action)
        if len(self.moves.rows) < MIN_TRANSITIONS:
            raise ValueError(
                f"{reader.name}: {':'.join(spec[:2])} has {len(self.moves.rows)} transitions in "
                f"{len(whole.lines):,} rows, and a fit needs {MIN_TRANSITIONS}. Empty cells and "
                "gaps in time break the chain" + "".join(f"; {each}" for each in self.warnings)
            )
        if np.ptp(self.moves.actions) == 0:
            self.warnings.append(
                f"{spec[1]!r} is always {self.action.label(self.moves.actions[0])}, so the model "
                f"can't learn how {spec[0]!r} answers it"
            )
        for symbol, announced in enumerate(self.moves.mixes.T):
            taken = np.mean(self.moves.actions == symbol)
            if abs(taken - announced.mean()) > 0.02 + 2.5 / math.sqrt(len(announced)):
                raise ValueError(
                    f"{reader.name}: {spec[1]!r} is {self.action.label(symbol)} in {taken:.0%} of "
                    f"the rows, but its probability is {announced.mean():.0%} on average. The "
                    "probability columns must follow the values' sorted order"
                )

    def channel(self, glr: GLR, margin: float) -> Channel:
        """The fitted channel."""
        mdp = _kernel(self.moves, self.state, self.action)
        parts = [glr, Watermark(math.inf)] if self._probabilities else [glr]
        peaks = np.array([-math.log(mdp.kernel.min()), math.log(len(self.moves.rows))])[
            : len(parts)
        ]
        folds = np.array_split(self.moves.rows, FOLDS)
        for rows in folds:
            state, action = self._codings(slice(rows[0], rows[-1] + 1))
            moves = self._transitions(state, action)
            inside = (moves.rows >= rows[0]) & (moves.rows <= rows[-1])
            rest, tested = (
                _kernel(moves.select(~inside), state, action),
                moves.select(inside).arguments,
            )
            found = [DetectorStream(rest, part).scan(*tested).statistics.max() for part in parts]
            peaks = np.maximum(peaks, found)
        thresholds = (peaks + margin).round(2).tolist()
        final = [
            type(p)(**vars(p) | {"threshold": c}) for p, c in zip(parts, thresholds, strict=True)
        ]
        readings, actions = (np.append(each[:1], each) for each in self._values)
        symbols, linked = self.action.symbols(actions), np.append(False, self._linked)
        numbers = Moves.of(
            self.state.readings(readings), self.action.readings(actions), symbols, linked
        )
        arrivals = np.arange(len(linked))
        masks = [(arrivals >= rows[0]) & (arrivals <= rows[-1]) for rows in folds]
        gauge = None
        if self.state.textual:
            gauge = repeats_only(numbers, self.state.size, self.action.size)
        elif self._gauged:
            gauge = fit_gauge(numbers, self.action.size, not self._categorical[1], masks, margin)
            self._look_for_drift(gauge.errors(numbers))
        mixes = np.vstack([self._mixes[:1], self._mixes[:-1]])
        survey = Survey.of(numbers, mixes, self.state, self.action, self.wanders)
        survey = dataclasses.replace(
            survey,
            warnings=survey.warnings + self._clock_warnings,
            actions=self._spelled.actions,
            action_types=self._spelled.types,
        )
        state, action = (
            dataclasses.replace(each, held=folded(each.column) in self._holds)
            for each in (self.state, self.action)
        )
        visits = np.zeros(mdp.cost.shape, int)
        np.add.at(visits, (self.moves.states, self.moves.actions), 1)
        watch = spec_of(final), thresholds[0], self._probabilities
        return Channel(state, action, mdp, *watch, gauge, visits.tolist(), survey)

    def _look_for_drift(self, errors: np.ndarray) -> None:
        self.wanders = wanders(errors)
        if self.wanders:
            self.warnings.append(
                f"{self.state.column!r} has a slow disturbance: the prediction's mean error "
                "differs between the parts of the log. A later log may meet conditions that this "
                "one lacks, and then false alarms come in floods; fit on a log that spans them all"
            )

    def _codings(self, held_out: slice) -> list[coding.Coding]:
        return [
            coding.categories(name, values)
            if categorical
            else coding.bins(name, np.delete(values, held_out), count, tails=is_state)
            for name, values, categorical, count, is_state in zip(
                self._names,
                self._values,
                self._categorical,
                (self._bins, ACTION_BINS),
                (True, False),
                strict=True,
            )
        ]

    def _transitions(self, state: coding.Coding, action: coding.Coding) -> Transitions:
        symbols = state.symbols(self._values[0]), action.symbols(self._values[1])
        return transitions(0, *symbols, self._mixes, self._linked)


def _kernel(moves: Transitions, state: coding.Coding, action: coding.Coding) -> LoggedMDP:
    """Smoothed counts. Half the prior is even, and half is what the state does under any action."""
    n = state.size
    counts = np.zeros((n, action.size, n))
    np.add.at(counts, (moves.states, moves.actions, moves.next_states), 1)
    pooled = counts.sum(axis=1, keepdims=True) + 1 / n
    counts += PSEUDO_COUNT * (1 + n * pooled / pooled.sum(axis=2, keepdims=True)) / 2
    return LoggedMDP(counts / counts.sum(axis=2, keepdims=True))


def _meanings(spec: Any) -> list[tuple[str, ...]]:
    """The columns that a channel may name. Names may hold colons, so the header has to choose."""
    pieces, found = spec.split(":") if isinstance(spec, str) else [], []
    for first, second in itertools.combinations(range(1, min(len(pieces), 20) + 1), 2):
        state, action, rest = map(":".join, (pieces[:first], pieces[first:second], pieces[second:]))
        names = [state, action, *(rest.split(",") if pieces[second:] else [])]
        if all(map(str.strip, names)):
            found.append(tuple(map(str.strip, names)))
    if not found:
        raise ValueError(f"a channel is STATE:ACTION or STATE:ACTION:PROBABILITY; got {spec!r}")
    return found


def _among(named: list[str], kind: str, names: Sequence[str]) -> set[str]:
    names = [names] if isinstance(names, str) else names
    return {folded(check.one_of(f"{kind} column", name, named)) for name in names}


def _caveats(name: str, values: np.ndarray, whole: Chunk) -> list[str]:
    there, caveats = coding.present(values), []
    if there.mean() < 0.8:
        caveats.append(
            f"{name!r} is empty in {1 - there.mean():.0%} of the rows; if it is logged only when "
            "it changes, give it to --hold"
        )
    if values.dtype != object and len(wild := np.flatnonzero(there & ~usual(values))):
        caveats.append(
            f"{name!r} is {values[wild[0]]:g} in line {whole.lines[wild[0]]}, far from its other "
            "values. That now counts as normal; if it is a fault, empty such cells"
        )
    return caveats


def _faulty(whole: Chunk) -> int:
    return len({k for k, _ in whole.faults})


def _has_too_many_faults(whole: Chunk) -> bool:
    return _faulty(whole) > MAX_FAULTS * len(whole.lines)


def _refuse_faults(reader: LogReader, whole: Chunk) -> None:
    if _has_too_many_faults(whole):
        raise ValueError(
            f"{reader.name}, {whole.first_fault()}. {_faulty(whole):,} of {len(whole.lines):,} "
            "rows can't be read; a column of names and numbers needs --categorical"
        )


def _refuse_untried(reader: LogReader, whole: Chunk, action: str, titles: list[str]) -> None:
    """The chances of actions that the log never has are missing from its rows' sums."""
    prefix, tried = folded(probability_column(action, "")), set(map(folded, titles))
    untried = [t for t in map(folded, reader.header) if t.startswith(prefix) and t not in tried]
    if untried and _has_too_many_faults(whole):
        raise ValueError(
            f"{reader.name}: {len(untried)} actions have a chance but were never tried, such as "
            f"{untried[0].removeprefix(prefix)}; probe for longer, or with fewer actions"
        )


def _whole(reader: LogReader) -> Chunk:
    whole = Chunk(0, [], [], {})
    for chunk in reader.chunks():
        whole.faults.update({(k + chunk.first_row, c): v for (k, c), v in chunk.faults.items()})
        whole.cells.extend(chunk.cells)
        whole.lines.extend(chunk.lines)
        if len(whole.cells) > MAX_CELLS:
            raise ValueError(
                f"{reader.name}: a fit reads at most {MAX_CELLS:,} cells; give it a part"
            )
    if not whole.lines:
        raise ValueError(f"{reader.name} has a header and no rows")
    return whole


def _promise(count: int, channels: int, window: int, wandering: bool) -> str:
    if wandering:
        return (
            "The plant changes slowly, so this log can vouch for no rate of false alarms. It "
            "promises nothing about attacks."
        )
    text = (
        f"No channel alarms on its held-out transitions (at least {count:,}). That can vouch for "
        f"about {count / 3 / channels:,.0f} rows between false alarms, all channels together, "
        "and only while the plant runs as it did in this log. It promises nothing about attacks."
    )
    if count < 2 * FOLDS * window:
        text += f" The log is short for a window of {window}: expect false alarms."
    return text
