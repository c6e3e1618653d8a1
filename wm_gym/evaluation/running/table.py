"""A benchmark's rows, printed as one small table."""

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from wm_gym.evaluation.running.rows import Row, estimate, notes_of

_NAMES = ("policy", "detector", "attacker")
_FIGURES = {
    "control_loss": ("control loss", ".3f"),
    "mean_delay": ("mean delay", ",.0f"),
    "mtbfa": ("steps per false alarm", ",.0f"),
    "missed": ("missed", ".1%"),
}


class Rows(list[Row]):
    """A list of dicts. `print` shows their main figures."""

    def __str__(self) -> str:
        if not self:
            return "no rows"
        figures = [key for key in _FIGURES if key != "missed" or any(row[key] for row in self)]
        table = Table(*_NAMES, box=box.MARKDOWN, show_edge=False, pad_edge=False)
        for key in figures:
            table.add_column(_FIGURES[key][0], justify="right")
        for row in self:
            cells = [format(estimate(row, key), _FIGURES[key][1]) for key in figures]
            table.add_row(*map(Text, [*(row[name] for name in _NAMES), *cells]))
        console = Console(width=1000, color_system=None, force_jupyter=False)
        with console.capture() as shown:
            console.print(table)
        return "\n".join([shown.get(), self._method(), *notes_of(self)])

    def _method(self) -> str:
        first = self[0]
        text = f"95% intervals, from {first['runs']:,} attacks cut at {first['horizon']:,} steps"
        if quiet_runs := {row["quiet_runs"] for row in self} - {0}:
            text += f", and {' or '.join(map('{:,}'.format, sorted(quiet_runs)))} runs with none"
        lows, highs = zip(*(row["mtbfa_interval"] for row in self), strict=True)
        if max(lows) > 1.25 * min(highs):
            text += ".\nThe false alarms differ, so the delays don't compare; mtbfa= evens them"
        return f"{text}."
