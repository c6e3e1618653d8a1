"""A channel's statistic over a log of any length, kept small enough to draw."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from wm_gym import _palette as palette

_POINTS = 4096


class Trace:
    """The highest statistic in each stretch of rows, and the alarms as (onset, row)."""

    def __init__(self, name: str, threshold: float) -> None:
        self.name, self.threshold = name, threshold
        self.alarms: list[tuple[int, int]] = []
        self.peaks, self.stretch = np.full(_POINTS, np.nan), 1

    def add(self, rows: np.ndarray, statistics: np.ndarray) -> None:
        """Take in more transitions."""
        while len(rows) and rows[-1] >= _POINTS * self.stretch:
            halved = np.fmax(self.peaks[::2], self.peaks[1::2])
            self.peaks, self.stretch = (
                np.append(halved, np.full(_POINTS // 2, np.nan)),
                2 * self.stretch,
            )
        np.fmax.at(self.peaks, rows // self.stretch, statistics)


def trace_figure(traces: Sequence[Trace]) -> Any:
    """A panel for each channel."""
    from wm_gym.evaluation.reports import style

    figure, axes = style.panels(len(traces), 1, (11, 1.3 + 1.25 * len(traces)), sharex=True)
    legend = {}
    for axis, trace in zip(axes, traces, strict=True):
        highest = trace.peaks[np.isfinite(trace.peaks)].max(initial=1.0)
        top = 1.3 * trace.threshold if 0 < trace.threshold < math.inf else highest
        rows = np.arange(_POINTS) * trace.stretch
        (legend["the nearest statistic, scaled"],) = axis.plot(
            rows, np.minimum(trace.peaks, top), color=palette.BLUE, lw=0.8
        )
        level = min(trace.threshold, top)
        legend["threshold"] = axis.axhline(level, color=palette.GREY, ls="--", lw=1)
        if trace.alarms:
            spans = [(onset, row - onset) for onset, row in trace.alarms]
            band = axis.broken_barh(spans, (0, top), color=palette.RED, alpha=0.15, lw=0)
            at = [row for _, row in trace.alarms]
            (dots,) = axis.plot(at, [level] * len(at), "o", color=palette.RED, ms=5)
            legend |= {"alarm": dots, "from its estimated onset": band}
        axis.set(ylim=(0, top), xmargin=0.005)
        axis.set_ylabel(style.literal(trace.name), rotation=0, ha="right", va="center")
    axes[-1].set(xlabel="row")
    figure.legend(
        legend.values(), legend.keys(), loc="outside upper center", ncols=4, frameon=False
    )
    return figure
