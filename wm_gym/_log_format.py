"""How a log names its columns and its values. Those who write and those who read share it."""

import unicodedata

RUN_COLUMN = "run"
MISSING = frozenset({"", "-", "?", "na", "n/a", "#n/a", "nan", "null"})


def probability_column(action: str, label: str) -> str:
    """The usual name of the column with the announced probability of one action."""
    return f"p_{action}_{label}"


def number_label(value: float) -> str:
    """A number that is a category, as column names and messages have it."""
    return f"{value:.12g}"


def folded(text: str) -> str:
    """A name or a category, without the differences that do not matter."""
    return " ".join(unicodedata.normalize("NFKC", text).replace("\ufeff", "").casefold().split())
