"""The law of an attacker's reports."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from wm_gym import _checks as check


class ReportLaw(NamedTuple):
    """`phi[x, x', y, y'] = rows[index[x, x', y], y']`, without the memory for all four axes.

    `x` and `x'` are the true states before and after a step, and `y` is the last report. An axis
    of `index` has length 1 if the attacker ignores it.
    """

    index: np.ndarray  # type: ignore[assignment]
    rows: np.ndarray

    @classmethod
    def from_table(cls, phi: ArrayLike) -> "ReportLaw":
        """The law of `phi[x, x', y']` or `phi[x, x', y, y']`."""
        table = check.distributions("phi", phi)
        n = table.shape[-1]
        if table.ndim not in (3, 4) or not set(table.shape) <= {1, n}:
            raise ValueError(
                "phi must have shape (n, n, n) or (n, n, n, n), with 1 for an axis that the "
                f"attacker ignores; got {table.shape}"
            )
        shape = (*table.shape[:-1], 1)[:3]
        return cls(np.arange(table.size // n).reshape(shape), table.reshape(-1, n))

    @classmethod
    def of_last_report(cls, rows: np.ndarray) -> "ReportLaw":
        """The law of a blind attacker that draws from `rows[y]`."""
        return cls(np.arange(len(rows))[None, None, :], rows)

    def check_fits(self, n_states: int) -> None:
        """Raise unless the law is over `n_states` states."""
        if self.rows.shape[1] != n_states:
            raise ValueError(f"phi has {self.rows.shape[1]} states, but the plant has {n_states}")
        check.indices("a report law's index", self.index, len(self.rows))
        if self.index.ndim != 3 or not set(self.index.shape) <= {1, n_states}:
            raise ValueError(f"a report law's index can't have the shape {self.index.shape}")
