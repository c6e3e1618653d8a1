"""An attacker learned in `WatermarkPowerAttack-v0`, and its file.

Format 1 is `{"format": 1, "moves": ...}`. `moves[x'][y]` holds the probabilities of that
environment's four actions at true state `x'` and last report `y`; a blind attacker has a single
`x'`. Any other key is a note.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from wm_gym import _checks as check
from wm_gym._files import PathLike, blaming, read_json, to_json, write_text
from wm_gym.attacks.library import CompiledAttacker
from wm_gym.model.mdp import FiniteMDP
from wm_gym.model.reports import ReportLaw
from wm_gym.model.sensing import as_sensing_node


class TrainedAttacker(CompiledAttacker):
    """Moves its report as the plant could have moved, with the probabilities `moves[x', y]`."""

    def __init__(self, moves: ArrayLike, notes: Mapping[str, Any] | None = None) -> None:
        self.moves = check.distributions("moves", moves)
        shape = self.moves.shape
        if len(shape) != 3 or shape[0] not in (1, shape[1]) or shape[2] != 4:
            raise ValueError(f"moves must have shape (states or 1, states, 4); got {shape}")
        self.notes = dict(notes or {})

    def report_law(self, mdp: FiniteMDP, policy: Any) -> ReportLaw:
        node, (seen, n, _) = as_sensing_node(mdp, "a trained attacker"), self.moves.shape
        if n != node.n_states:
            raise ValueError(f"the attacker has {n} states, but the plant has {node.n_states}")
        check.fits("the trained attacker's table", 16 * seen * n * n)
        rows = np.einsum("xym,ymr->xyr", self.moves, np.eye(n)[node.moves])
        return ReportLaw(np.arange(seen * n).reshape(1, seen, n), rows.reshape(-1, n))

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write an attacker file."""
        content = {"format": 1} | self.notes | {"format": 1, "moves": self.moves}
        write_text(path, to_json(content), overwrite=overwrite)

    @classmethod
    def load(cls, path: PathLike) -> "TrainedAttacker":
        """Read an attacker file. It needs neither torch nor pickle."""
        notes = read_json(path, "attacker", (1,))
        del notes["format"]
        with blaming(path):
            return cls(notes.pop("moves"), notes)

    def __repr__(self) -> str:
        return f"TrainedAttacker({self.moves.shape[1]} states)"
