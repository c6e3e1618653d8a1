"""The exact GLR statistic: the largest `S(k, n)` over the candidate change times `k`."""

import dataclasses
import math

import numpy as np
import scipy

from wm_gym import _checks as check
from wm_gym.detectors.base import BaseDetector, Default, Stage
from wm_gym.detectors.glr_alarms import AlarmBank
from wm_gym.detectors.glr_history import Growing, cells, history
from wm_gym.detectors.glr_value import MAX_CELLS, ValueBank
from wm_gym.detectors.verdict import Role
from wm_gym.engine.batch import Batch
from wm_gym.engine.lanes import MAX_STEPS, NEVER
from wm_gym.model.mdp import FiniteMDP

_EXPLAINED = 0.25  # the least share of the statistic that the moves since an onset must have
_PRIOR = 3.0  # in transitions, for each context


@dataclasses.dataclass(frozen=True)
class GLR(BaseDetector):
    """The paper's generalised likelihood ratio CUSUM, computed exactly.

    Args:
        threshold: the paper's c.
        min_samples: the fewest transitions that a candidate change spans. The paper's M.
        window: the most that it spans. With a window, memory and time per step are constant.
        full: watch the whole state (Section III), and not just the sensor bit (Section V).
    """

    threshold: float = Default(15.0)
    min_samples: int = 10
    window: int | None = None
    full: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check.integer("min_samples", self.min_samples, 1, MAX_STEPS)
        if self.window is not None:
            check.integer("window", self.window, self.min_samples, MAX_STEPS)
        check.flag("full", self.full)

    @property
    def _needs_whole_model(self) -> bool:
        return self.full

    def stage(self, batch: Batch, role: Role, exact: bool) -> Stage:
        model = cells(batch.mdp, self.full)
        past = history(len(batch.lanes), model, int(self.min_samples), int(self.window or NEVER), 0)
        if exact and len(model.context) <= MAX_CELLS:
            return Growing(batch, ValueBank.empty(role, model, past))
        return Growing(batch, AlarmBank.empty(role, model, past, exact))

    def spec(self) -> str:
        return f"glr{'-full' * self.full},min_samples={self.min_samples},window={self.window}"

    def paper_constants(self) -> tuple[float, int, bool]:
        if self.window or math.isinf(self.threshold):
            return super().paper_constants()
        return self.threshold, self.min_samples, self.full

    def weigh(
        self, mdp: FiniteMDP, moves: np.ndarray, sharp: bool = True
    ) -> tuple[float, np.ndarray]:
        x, a, y = moves[-(self.window or 0) :].T
        labels, law = mdp.watched(self.full)
        context = labels[x] * mdp.n_actions + a
        cell, chance = context * len(law) + labels[y], law[labels[x], a, labels[y]]
        if chance[-1] == 0:
            return math.inf, np.array([math.inf])
        chance = np.maximum(chance, 1e-300)
        chances, in_cell, in_context = chance[::-1], _earlier(cell[::-1]), _earlier(context[::-1])
        statistics = np.cumsum(_growth(in_cell) - _growth(in_context) - np.log(chances))
        # Honest rows add half a nat for each free parameter that they bring in, which would pull
        # the onset back to the window's start.
        if sharp:  # Bayes, with a prior near the model: honest rows then gain nothing on average.
            prior = _PRIOR * (0.9 * chances + 0.1 / len(law))
            fits = np.cumsum(np.log((in_cell + prior) / (in_context + _PRIOR) / chances))
            fits /= np.arange(1, len(fits) + 1) ** 0.3  # and a lucky few are not enough
        else:  # Akaike's charge of one nat each
            fits = statistics - np.cumsum(in_cell == 0) + np.cumsum(in_context == 0)
        span = 1 + int(fits.argmax())
        if sharp and statistics[span - 1] < _EXPLAINED * statistics.max():
            span = 1 + int(statistics.argmax())  # the change is too faint to have a sharp onset
        weights = np.log(_tally(cell[-span:]) / _tally(context[-span:]) / chance[-span:])
        return statistics.max(), weights


def _tally(keys: np.ndarray) -> np.ndarray:
    """How often each entry occurs."""
    _, which, counts = np.unique(keys, return_inverse=True, return_counts=True)
    return counts[which]


def _earlier(keys: np.ndarray) -> np.ndarray:
    """How often each entry has occurred before."""
    order = np.argsort(keys, kind="stable")
    before = np.empty(len(keys))
    before[order] = np.arange(len(keys)) - np.searchsorted(keys[order], keys[order])
    return before


def _growth(counts: np.ndarray) -> np.ndarray:
    """What one more adds to `c log c`."""
    return scipy.special.xlogy(counts + 1, counts + 1) - scipy.special.xlogy(counts, counts)
