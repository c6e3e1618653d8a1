"""A benchmark's rows, which are flat so that JSON and CSV can hold them."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from wm_gym.evaluation.running.intervals import Estimate

Row = dict[str, Any]

# What a row's intervals cover, by the way in which its threshold was found.
COMPUTED = (
    "95%, of the attacks' sampling. The threshold, the MTBFA and the control loss are computed, "
    "and their ranges are the grid's error"
)
EXACT = "95%, of the attacks' sampling. The threshold, the MTBFA and the control loss are exact"
SIMULATED = "95%, of the attacks' sampling and of the simulated threshold's error"
GIVEN = "95%, of the sampling at this threshold alone; they leave out any error of the threshold"

SET_ON_THE_MODEL = "the threshold was set on the model, and the MTBFA is that of the true plant"


def notes_of(rows: Sequence[Row]) -> list[str]:
    """What the rows say of their policies, once for each."""
    notes = [f"Note on {row['policy']}: {row['notes']}." for row in rows if row.get("notes")]
    return list(dict.fromkeys(notes))


def rows_of(line: Row, rows: Sequence[Row]) -> list[Row]:
    """The rows that have this line's policy and detector."""
    entry = line["policy"], line["detector"]
    return [row for row in rows if (row["policy"], row["detector"]) == entry]


def flattened(figures: Mapping[str, Estimate]) -> Row:
    """Each estimate as `key` and `key_interval`."""
    row: Row = {}
    for key, figure in figures.items():
        row |= {key: figure.value, f"{key}_interval": [figure.low, figure.high]}
    return row


def estimate(row: Row, key: str) -> Estimate:
    """The estimate `key` of a row. JSON's null stands for infinity."""
    values = (row[key], *row[f"{key}_interval"])
    return Estimate(*(float("inf") if value is None else value for value in values))


def is_finite(value: float | None) -> bool:
    """Whether a figure of a result is finite. JSON has null for infinity."""
    return value is not None and math.isfinite(value)


def coverage_of(rows: Sequence[Row]) -> list[str]:
    """What the rows' intervals cover, as sentences."""
    cases = {(row["detector"], row.get("intervals", GIVEN)) for row in rows}
    mixed = len(cases) > len(dict(cases))  # a detector's rows are of two kinds
    names_by_kind: dict[str, list[str]] = {}
    for row in rows:
        name = f"{row['detector']} with {row['policy']}" if mixed else row["detector"]
        names_by_kind.setdefault(row.get("intervals", GIVEN), []).append(name)
    sentences = []
    for kind, names in names_by_kind.items():
        subject = "Intervals"
        if len(names_by_kind) > 1:
            subject += " under " + " or ".join(dict.fromkeys(names))
        sentences.append(f"{subject} are {kind}.")
    return [*sentences, "A figure with no range is computed, or was the same in every run."]


def worst_key(case: Row, key: str) -> str:
    """`key` of a pair's worst cases, or its `late_*` twin if that is worse."""
    return max((each for each in (key, f"late_{key}") if each in case), key=case.__getitem__)
