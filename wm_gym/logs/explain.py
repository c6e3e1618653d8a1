"""When an alarm's cause began, and which transitions weighed most."""

import collections
import math
from typing import Any

import numpy as np
from scipy import special

from wm_gym.detectors.library import GLR, Watermark
from wm_gym.detectors.names import spec_of
from wm_gym.detectors.stream import DetectorStream
from wm_gym.logs.model import Channel
from wm_gym.logs.transitions import Transitions

_SHOWN = 3


class Explainer:
    """Looks back over a channel's transitions from an alarm."""

    def __init__(self, channel: Channel) -> None:
        self._channel, self._parts = channel, channel.parts
        self._page = DetectorStream(channel.mdp, Watermark(math.inf))

    def __call__(self, recent: Transitions) -> tuple[str, int, list[dict[str, Any]]]:
        """Which part alarmed, the onset's position in `recent`, and the heaviest transitions."""
        found = [self._weigh(part, recent) for part in self._parts]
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

    def _weigh(self, part: GLR | Watermark, recent: Transitions) -> tuple[float, np.ndarray]:
        """The part's excess over its threshold, and each transition's nats since the onset."""
        if isinstance(part, Watermark):
            self._page.reset()
            sums = np.append(0.0, self._page.scan(*recent.arguments).statistics)
            return sums[-1] - part.threshold, np.diff(sums[np.flatnonzero(sums[:-1] == 0)[-1] :])
        mdp = self._channel.mdp
        _, x, a, y, _ = recent.select(slice(-(part.window or 0), None))
        labels, law = mdp.watched(part.full)
        context = labels[x] * mdp.n_actions + a
        cell, chance = context * len(law) + labels[y], law[labels[x], a, labels[y]]
        if chance[-1] == 0:
            return math.inf, np.array([math.inf])
        chance = np.maximum(chance, 1e-300)
        in_cell, in_context = _growth(cell[::-1]), _growth(context[::-1])
        statistics = np.cumsum(in_cell - in_context - np.log(chance[::-1]))
        # Honest rows add half a nat for each free parameter that they bring in, which would pull
        # the onset back to the window's start. Akaike's charge of one nat each corrects that.
        parameters = np.cumsum(in_cell == 0) - np.cumsum(in_context == 0)
        span = 1 + int((statistics - parameters).argmax())
        weights = np.log(_tally(cell[-span:]) / _tally(context[-span:]) / chance[-span:])
        return statistics.max() - part.threshold, weights


def _tally(keys: np.ndarray) -> np.ndarray:
    """How often each entry occurs."""
    _, which, counts = np.unique(keys, return_inverse=True, return_counts=True)
    return counts[which]


def _growth(keys: np.ndarray) -> np.ndarray:
    """What each entry adds to the sum of `c log c` over the counts of the keys so far."""
    order = np.argsort(keys, kind="stable")
    before = np.empty(len(keys))
    before[order] = np.arange(len(keys)) - np.searchsorted(keys[order], keys[order])
    return special.xlogy(before + 1, before + 1) - special.xlogy(before, before)
