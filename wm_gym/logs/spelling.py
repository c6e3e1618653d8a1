"""A log's actions, as the one who wrote it gave them."""

from typing import Any, NamedTuple

import numpy as np

from wm_gym._log_format import MAX_CATEGORIES, number_label, probability_column, type_column
from wm_gym.logs.coding import Coding, present
from wm_gym.logs.reading.reader import Chunk, LogReader
from wm_gym.model.actions import label_of, plain_values


class Spelled(NamedTuple):
    """The fields of a `Survey` that give the actions back."""

    actions: tuple[Any, ...] = ()
    types: tuple[str, ...] = ()


def announces_each(reader: LogReader, column: str, values: np.ndarray) -> bool:
    """Whether each number has a column for its chance. Then they are levels, however many."""
    if values.dtype == object:
        return False
    levels = np.unique(values[present(values)])
    titles = (probability_column(column, number_label(level)) for level in levels)
    return len(levels) <= MAX_CATEGORIES and all(reader.find(title) is not None for title in titles)


def spelled_actions(reader: LogReader, whole: Chunk, action: Coding, values: np.ndarray) -> Spelled:
    """Each action is as in the last row that has it."""
    if action.edges is not None:
        return Spelled()
    symbols = action.symbols(values).tolist()
    written = [
        row for row, text in enumerate(reader.cells(whole, action.column).texts) if text.strip()
    ]
    last_row = {symbols[row]: row for row in written}
    rows = [last_row.get(symbol, 0) for symbol in range(len(action.values))]

    def cells_of(column: str) -> list[str]:
        texts = reader.cells(whole, column).texts
        return [texts[row].strip() for row in rows]

    actions = plain_values("actions", action.values)
    if action.textual:
        pairs = zip(cells_of(action.column), actions, strict=True)
        actions = tuple(cell if label_of(cell) == label else label for cell, label in pairs)
    if reader.find(type_column(action.column)) is None:
        return Spelled(actions)
    return Spelled(actions, tuple(cells_of(type_column(action.column))))
