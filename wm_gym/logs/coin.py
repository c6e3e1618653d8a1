"""What the logged coin shows of an action's effect.

A rule's action goes with all that the rule has seen, so a line may credit it with another cause's
effect. The coin goes with nothing before it. Whatever follows it, the action has caused.
"""

import numpy as np

from wm_gym.logs.coding import Coding

_LONGEST_DELAY = 30  # steps
_CLEAR = 4.5  # standard errors
_LARGE = 0.5  # of the effect on the next reading
_DEAD = 0.25  # of the largest later effect


def coin_warnings(
    action: Coding,
    symbols: np.ndarray,
    mixes: np.ndarray,
    expected: np.ndarray,
    errors: np.ndarray,
    stretches: np.ndarray,
) -> list[str]:
    """A dead time, a lag, or an effect that the lines have wrong.

    Args:
        action: its column.
        symbols: each move's action.
        mixes: `[move, action]`, the coin's chances.
        expected: `[move, action]`, the lines' next reading.
        errors: each move's reading, less its line's.
        stretches: a number that is equal for moves with no break between them.
    """
    # Each row scores the actions. Numbers have an order, and names are tried one by one.
    scorings = np.eye(len(action.values)) if action.textual else np.array([action.values])
    moves = np.arange(len(symbols))
    credited = expected[moves, symbols] - (mixes * expected).sum(axis=1)
    for scores in scorings:
        surprises = scores[symbols] - mixes @ scores
        if surprises.any():
            finding = _finding(surprises, credited, errors, stretches)
            if finding:
                return [f"{finding}. So a design may cost far more than it says, and alarm falsely"]
    return []


def _finding(
    surprises: np.ndarray, credited: np.ndarray, errors: np.ndarray, stretches: np.ndarray
) -> str | None:
    """`surprises` are the actions' scores, less their means under the coin."""

    def missed_effect(delay: int) -> float:
        """The coin's effect on the lines' errors so many steps later, or 0 if it is not clear."""
        end = len(errors) - delay
        earlier = surprises[:end] * (stretches[:end] == stretches[delay:])
        products = earlier * errors[delay:]
        if abs(products.sum()) <= _CLEAR * np.linalg.norm(products):
            return 0.0
        return float(products.sum() / (earlier @ earlier))

    by_lines = surprises @ credited / (surprises @ surprises)
    at_once = abs(by_lines + missed_effect(0))
    later = np.abs([missed_effect(k) for k in range(1, min(_LONGEST_DELAY + 1, len(errors)))])
    if later.max() > _LARGE * at_once:
        delay = 2 + int(np.argmax(later > _LARGE * later.max()))
        if at_once < _DEAD * later.max():
            return (
                "the coin shows a dead time: an action has almost no effect on the next reading, "
                f"and first moves the one {delay} steps after it. The plant leaves that out; probe "
                f"and control with a period at least {delay} times as long"
            )
        return (
            f"the coin shows a lag: an action still moves the reading {delay} steps after it, by "
            f"{later.max() / at_once:.1f} times its first effect. The plant leaves that out; probe "
            "and control with a longer period"
        )
    if abs(missed_effect(0)) > _LARGE * at_once:
        return (
            "the coin shows another effect of the action than the lines do, as the rule acts on "
            "something that is not in the reading; probe with a higher strength"
        )
    return None
