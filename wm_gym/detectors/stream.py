"""A detector on its own, fed with any stream of transitions."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from wm_gym import _checks as check
from wm_gym._compiled import Bound, kernel, rule
from wm_gym.detectors.base import DetectorLike, score_all
from wm_gym.detectors.countdown import balance_of, refill
from wm_gym.detectors.detection import Detection
from wm_gym.detectors.names import make_detector, parts_of
from wm_gym.detectors.verdict import judge, restart
from wm_gym.engine.batch import Batch
from wm_gym.engine.lanes import episode_keys
from wm_gym.engine.tables import Menu, SparseKernel, price
from wm_gym.model.mdp import FiniteMDP

_BLOCK = 8192


class Reading(NamedTuple):
    """The statistic before any restart, and whether it alarmed."""

    statistic: float
    alarm: bool


class Readings(NamedTuple):
    """The fields of `Reading`, as arrays with an entry for each transition."""

    statistics: np.ndarray
    alarms: np.ndarray


class DetectorStream:
    """Runs a detector over `(state, action, next state)`, and restarts it after each alarm.

    The transitions need not be consecutive: leave out one that should not be scored. With a
    countdown, call `skip` in its place, or that step would be free for an attacker.

    Args:
        mdp: the model that honest transitions follow.
        detector: a name, a detector object, or a list of them.
        report_statistic: if False, a GLR statistic is given as 0 until it alarms. The alarms are
            the same, and come at a nearly constant time per step.
        threshold, min_samples, window: in place of the detector's own.
        seed: of a countdown's rounding. By default it comes from the operating system.
    """

    def __init__(
        self,
        mdp: FiniteMDP,
        detector: DetectorLike = "glr",
        *,
        report_statistic: bool = True,
        threshold: float | None = None,
        min_samples: int | None = None,
        window: int | None = None,
        seed: int | None = None,
    ) -> None:
        made = make_detector(detector, threshold, min_samples, window)
        self._needs_mixes = any(part.needs_mixes for part in parts_of(made))
        self._batch = Batch(mdp, 1, np.zeros((0, *mdp.cost.shape)))
        self._detection = Detection(
            self._batch, made, check.flag("report_statistic", report_statistic)
        )
        self._scan: Bound | None = None
        self._batch.lanes["threshold"] = self.threshold
        if seed is not None:
            check.integer("seed", seed)
        self._batch.lanes["key"] = episode_keys(np.random.default_rng(seed))

    @property
    def balance(self) -> int | None:
        """What a countdown's next step starts from; None with any other detector."""
        for bank in self._detection.countdowns:
            return int(balance_of(self._batch.lanes[0], bank))
        return None

    @property
    def threshold(self) -> float:
        """The alarm is `statistic > threshold`."""
        return self._detection.threshold

    def reset(self) -> None:
        """Forget the past."""
        lane = self._batch.lanes[0]
        restart(lane)
        for bank in self._detection.countdowns:
            refill(lane, bank, True)

    def skip(self) -> Reading:
        """A step that can't be scored, such as one whose report was lost.

        A countdown pays 1 for it and makes no bet, so it may alarm. Other detectors ignore it, and
        add nothing to this step's statistic.
        """
        lane = self._batch.lanes[0]
        lane["cusum"] = 0.0
        lane["alarm"] = False
        lane["jump"] = True
        for stage in self._detection.stages:
            stage.score()
        lane["jump"] = False
        reading = Reading(float(lane["cusum"]), bool(lane["alarm"]))
        _end_step(lane, self._detection.countdowns or None)
        return reading

    def update(
        self, state: int, action: int, next_state: int, mix: ArrayLike | None = None
    ) -> Reading:
        """Score one transition. `mix` is the distribution that the action was drawn from."""
        mixes: Any = None if mix is None else [mix]
        return Reading(*(each.item() for each in self.scan([state], [action], [next_state], mixes)))

    def scan(
        self,
        states: ArrayLike,
        actions: ArrayLike,
        next_states: ArrayLike,
        mixes: ArrayLike | None = None,
    ) -> Readings:
        """Score many transitions. If any is invalid, none is scored."""
        moves, weights = self._checked(states, actions, next_states, mixes)
        out = Readings(*(np.zeros(len(moves), kind) for kind in (float, bool)))
        lanes, plant, menu = self._batch.lanes, self._batch.plant, self._batch.menu
        countdowns = self._detection.countdowns or None
        for first in range(0, len(moves), _BLOCK):
            last = min(first + _BLOCK, len(moves))
            self._detection.reserve(last - first)
            if banks := self._detection.banks():
                stages = lanes, plant, menu, banks, countdowns
                arguments = *stages, moves, weights, out, first, last
                self._scan = self._scan or Bound(_scan, *arguments)  # the types never change
                self._scan.func(*arguments)
                continue
            for t in range(first, last):
                _load(lanes, plant, menu, moves, weights, t)
                for stage in self._detection.stages:
                    stage.score()
                _read(lanes[0], out, t)
                _end_step(lanes[0], countdowns)
        return out

    def _checked(
        self, states: ArrayLike, actions: ArrayLike, next_states: ArrayLike, mixes: ArrayLike | None
    ) -> tuple[np.ndarray, np.ndarray]:
        n, m = self._batch.mdp.cost.shape
        columns = [
            check.indices("state", states, n),
            check.indices("action", actions, m),
            check.indices("next_state", next_states, n),
        ]
        if {column.shape for column in columns} != {(columns[0].size,)}:
            raise ValueError("states, actions and next_states must be flat and of one length")
        moves = np.ascontiguousarray(np.stack(columns, axis=1))
        if mixes is None and self._needs_mixes:
            raise ValueError(
                "a countdown, watermark or tilted detector needs the mix that each action was "
                "drawn from; give mix= to update, or mixes= to scan"
            )
        if mixes is None or not len(moves):
            return moves, np.zeros((0, m))
        weights = check.distributions("mix", mixes)
        if weights.shape != (len(moves), m):
            raise ValueError(f"mixes must have shape {(len(moves), m)}; got {weights.shape}")
        impossible = weights[np.arange(len(moves)), moves[:, 1]] == 0
        if self._detection.countdowns and impossible.any():
            raise ValueError(
                f"the action of transition {impossible.argmax()} has no chance in its mix, so it "
                "was not drawn from that, and a countdown can't bet on it"
            )
        return moves, weights


@kernel
def _scan(
    lanes: np.ndarray,
    plant: SparseKernel,
    menu: Menu,
    banks: tuple,
    countdowns: tuple | None,
    moves: np.ndarray,
    mixes: np.ndarray,
    out: Readings,
    first: int,
    last: int,
) -> None:
    for t in range(first, last):
        _load(lanes, plant, menu, moves, mixes, t)
        score_all(lanes, plant, banks)
        _read(lanes[0], out, t)
        _end_step(lanes[0], countdowns)


@kernel
def _load(
    lanes: np.ndarray, plant: SparseKernel, menu: Menu, moves: np.ndarray, mixes: np.ndarray, t: int
) -> None:
    lane = lanes[0]
    lane.report, lane.applied_action, lane.next_report = moves[t, 0], moves[t, 1], moves[t, 2]
    lane.cusum = 0.0
    lane.alarm = False
    for action in range(mixes.shape[1]):  # With no mix given, the action was certain.
        menu.mixes[0, action] = mixes[t, action] if len(mixes) else action == moves[t, 1]
    if len(mixes):
        price(plant, menu, 0, moves[t, 0])


@rule
def _read(lane: np.record, out: Readings, t: int) -> None:
    judge(lane)
    out.statistics[t], out.alarms[t] = lane.cusum, lane.alarm


@rule
def _end_step(lane: np.record, countdowns: tuple | None) -> None:
    lane.time += 1
    if lane.alarm:
        restart(lane)
    if countdowns is not None:
        for bank in countdowns:
            refill(lane, bank, lane.alarm)
