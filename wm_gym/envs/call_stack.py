"""The only place that reads the call stack.

No library gives an environment a link to its wrappers, or to the model that learns in it. Without
one, two things would go wrong in silence: a keyword that is set on a wrapper would do nothing, and
a saved model would be graded without the wrappers that it was trained behind. But whenever a call
reaches the environment, whatever it came through is on the stack. The dynamics never rest on this.
"""

import inspect
from typing import Any

_METHODS = ("reset", "step", "step_wait", "get_wrapper_attr", "learn")


def callers() -> list[Any]:
    """The objects that are resetting, stepping or learning just now, innermost first."""
    found = []
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_code.co_name in _METHODS:
            found.append(frame.f_locals.get("self"))
        frame = frame.f_back
    return found
