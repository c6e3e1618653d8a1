"""When an alarm's cause began, and which transitions weighed most."""

import collections
import math
from typing import Any

import numpy as np

from wm_gym.detectors.names import spec_of
from wm_gym.detectors.stream import DetectorStream
from wm_gym.logs.model import Channel
from wm_gym.logs.transitions import Transitions

_SHOWN = 3


class Explainer:
    """Looks back over a channel's transitions from an alarm."""

    def __init__(self, channel: Channel, sharp: bool) -> None:
        self._sharp = sharp
        self._channel, self._parts = channel, channel.parts
        self._sums = [DetectorStream(channel.mdp, part, threshold=math.inf) for part in self._parts]

    def __call__(self, recent: Transitions) -> tuple[str, int, list[dict[str, Any]]]:
        """Which part alarmed, the onset's position in `recent`, and the heaviest transitions."""
        found = [self._weigh(k, recent) for k in range(len(self._parts))]
        loudest = int(np.argmax([excess for excess, _ in found]))
        name, weights = spec_of([self._parts[loudest]]).split(",")[0], found[loudest][1]
        onset = len(recent.rows) - len(weights)
        _, x, a, y, _ = recent.select(slice(onset, None))
        moves = list(zip(x.tolist(), a.tolist(), y.tolist(), strict=True))
        counts, visits = collections.Counter(moves), collections.Counter(move[:2] for move in moves)
        totals: dict[Any, float] = collections.defaultdict(float)
        for move, weight in zip(moves, weights.tolist(), strict=True):
            totals[move] += weight
        state, action = self._channel.state, self._channel.action
        return (
            name,
            onset,
            [
                {
                    "state": state.label(move[0]),
                    "action": action.label(move[1]),
                    "next_state": state.label(move[2]),
                    "count": counts[move],
                    "expected": visits[move[:2]] * float(self._channel.mdp.kernel[move]),
                    "weight": totals[move],
                }
                for move in sorted(totals, key=totals.__getitem__, reverse=True)[:_SHOWN]
                if totals[move] > 0
            ],
        )

    def _weigh(self, k: int, recent: Transitions) -> tuple[float, np.ndarray]:
        """A part's excess over its threshold, and each transition's nats since the onset."""
        found = self._parts[k].weigh(
            self._channel.mdp, np.column_stack(recent.arguments[:3]), self._sharp
        )
        if found is None:
            self._sums[k].reset()
            sums = np.append(0.0, self._sums[k].scan(*recent.arguments).statistics)
            found = sums[-1], np.diff(sums[np.flatnonzero(sums[:-1] == 0)[-1] :])
        return found[0] - self._parts[k].threshold, found[1]
