"""Learning a model, and its thresholds, from a clean log."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from wm_gym import _checks as check
from wm_gym.detectors import GLR, Watermark
from wm_gym.detectors.stream import DetectorStream
from wm_gym.logs import coding
from wm_gym.logs.model import (
    Channel,
    LoggedMDP,
    LogModel,
    check_probabilities,
    probability_column,
    spec_of,
)
from wm_gym.logs.numbers import NumberReader
from wm_gym.logs.reader import Chunk, LogReader, Source, folded, open_log
from wm_gym.logs.timeline import AUTO, find_timeline
from wm_gym.logs.transitions import Transitions, read_mixes, transitions

MAX_CELLS = 50_000_000
MIN_TRANSITIONS = 50
FOLDS = 5
PSEUDO_COUNT = 0.1
ACTION_BINS = 3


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
) -> LogModel:
    """Learn each channel's kernel from a log with no attack, and choose its threshold.

    The log is cut into five parts, and each is scored by a model fitted to the other four. The
    threshold is the highest statistic seen so, or the surprise of the rarest single transition if
    that is higher, plus `1 + log(number of channels)`.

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
        categorical: columns to keep as they are.
        decimal: "." or ",", for a log in which that is ambiguous.
    """
    specs = [_columns(spec) for spec in ([channels] if isinstance(channels, str) else channels)]
    specs = list(dict.fromkeys(specs))
    if not specs:
        raise ValueError("give at least one channel, as STATE:ACTION")
    check.integer("bins", bins, 2, coding.MAX_CATEGORIES)
    detector = GLR(
        math.inf, min_samples=1, window=check.integer("window", window, 1, 10**5), full=True
    )
    named = [name for spec in specs for name in spec]
    kept = {folded(check.one_of("categorical column", name, named)) for name in categorical}

    with open_log(log, named + ([] if run in (AUTO, None) else [str(run)])) as reader:
        whole, numbers = _whole(reader), NumberReader(reader.delimiter, decimal)
    time, limits, run, linked = find_timeline(reader, whole, numbers, named, time, run, max_gap)

    margin, fitted, counts = 1 + math.log(len(specs)), [], []
    for spec in specs:
        data = _ChannelData(reader, whole, numbers, spec, linked[1:], bins, kept)
        fitted.append(data.channel(detector, margin))
        counts.append(len(data.moves.rows))
    notes = {
        "rows": len(whole.lines),
        "transitions": counts,
        "promise": _promise(min(counts), len(specs), window),
    }
    return LogModel(tuple(fitted), time, limits, run, notes)


class _ChannelData:
    """One channel's columns of the whole log."""

    def __init__(
        self,
        reader: LogReader,
        whole: Chunk,
        numbers: NumberReader,
        spec: tuple[str, ...],
        linked: np.ndarray,
        bins: int,
        kept: set[str],
    ) -> None:
        self._names, self._linked, self._bins = spec[:2], linked, bins
        self._values = [
            coding.column_values(reader.cells(whole, name), numbers, folded(name) in kept)
            for name in spec[:2]
        ]
        self._categorical = [
            folded(name) in kept or coding.is_categorical(values)
            for name, values in zip(self._names, self._values, strict=True)
        ]
        self.state, self.action = self._codings(slice(0))
        usual = [
            probability_column(spec[1], self.action.label(k))
            for k in range(len(self.action.values))
        ]
        found = len(usual) > 1 and all(reader.find(name) is not None for name in usual)
        self._probabilities = spec[2:] or (tuple(usual) if found else ())
        check_probabilities(self.action, self._probabilities)
        self._mixes = read_mixes(reader, whole, numbers, self.action, self._probabilities)
        self.moves = self._transitions(self.state, self.action)
        if len(self.moves.rows) < MIN_TRANSITIONS:
            raise ValueError(
                f"{reader.name}: {':'.join(spec[:2])} has {len(self.moves.rows)} transitions in "
                f"{len(whole.lines):,} rows, and a fit needs {MIN_TRANSITIONS}. Empty cells and "
                "gaps in time break the chain"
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
        for rows in np.array_split(self.moves.rows, FOLDS):
            state, action = self._codings(slice(rows[0], rows[-1] + 1))
            moves = self._transitions(state, action)
            held = (moves.rows >= rows[0]) & (moves.rows <= rows[-1])
            rest, tested = _kernel(moves.select(~held), state, action), moves.select(held).arguments
            found = [DetectorStream(rest, part).scan(*tested).statistics.max() for part in parts]
            peaks = np.maximum(peaks, found)
        thresholds = (peaks + margin).round(2).tolist()
        final = [
            type(p)(**vars(p) | {"threshold": c}) for p, c in zip(parts, thresholds, strict=True)
        ]
        return Channel(
            self.state, self.action, mdp, spec_of(final), thresholds[0], self._probabilities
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


def _columns(spec: Any) -> tuple[str, ...]:
    pieces = spec.split(":") if isinstance(spec, str) else []
    names = [name.strip() for name in (*pieces[:2], *",".join(pieces[2:]).split(","))]
    names = names if len(pieces) == 3 else names[:2]
    if len(pieces) not in (2, 3) or not all(names):
        raise ValueError(f"a channel is STATE:ACTION or STATE:ACTION:PROBABILITY; got {spec!r}")
    return tuple(names)


def _whole(reader: LogReader) -> Chunk:
    whole = Chunk(0, [], [], set())
    for chunk in reader.chunks():
        whole.cells.extend(chunk.cells)
        whole.lines.extend(chunk.lines)
        if len(whole.cells) > MAX_CELLS:
            raise ValueError(
                f"{reader.name}: a fit reads at most {MAX_CELLS:,} cells; give it a part"
            )
    if not whole.lines:
        raise ValueError(f"{reader.name} has a header and no rows")
    return whole


def _promise(count: int, channels: int, window: int) -> str:
    text = (
        f"No channel alarms on its held-out transitions (at least {count:,}). That can vouch for "
        f"about {count / 3 / channels:,.0f} rows between false alarms, all channels together, "
        "and only while the plant runs as it did in this log. It promises nothing about attacks."
    )
    if count < 2 * FOLDS * window:
        text += f" The log is short for a window of {window}: expect false alarms."
    return text
