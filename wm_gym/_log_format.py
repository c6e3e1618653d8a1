"""How a log names its columns and its values. Those who write and those who read share it."""

import unicodedata

RUN_COLUMN = "run"
CLOCK_COLUMN = "unix_time"
MAX_CATEGORIES = 200
MISSING = frozenset({"", "-", "?", "na", "n/a", "#n/a", "nan", "null"})


def probability_column(action: str, label: str) -> str:
    """The usual name of the column with the announced probability of one action."""
    return f"p_{action}_{label}"


def type_column(action: str) -> str:
    """The name of the column that says of what type an action was, where its cell does not."""
    return f"{action}_type"


def number_label(value: float) -> str:
    """A number that is a category, as column names and messages have it."""
    return f"{value:.12g}"


def never_a_formula(cell: str) -> str:
    """A user's text, so that no spreadsheet runs it as a formula."""
    return f"'{cell}" if cell.lstrip(" ").startswith(tuple("=+-@\t\r")) else cell


def folded(text: str) -> str:
    """A name or a category, without the differences that do not matter."""
    return " ".join(unicodedata.normalize("NFKC", text).replace("\ufeff", "").casefold().split())
