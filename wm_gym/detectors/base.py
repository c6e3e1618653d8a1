"""What a detector is: an immutable description, which makes a stage for each simulation."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, Protocol

import numpy as np
from numba.extending import overload

from wm_gym import _checks as check
from wm_gym._compiled import OPTIONS, Bound
from wm_gym._content import content_key
from wm_gym.detectors.verdict import Role
from wm_gym.engine.batch import Batch
from wm_gym.engine.lanes import NEVER
from wm_gym.engine.tables import SparseKernel
from wm_gym.model.mdp import FiniteMDP
from wm_gym.model.policy import Policy
from wm_gym.theory.chains import AssumptionError


class Default(float):
    """A threshold that the user did not give, and that calibration may replace in silence."""


class Detector(Protocol):
    """Any object with `threshold` and `update` is a detector.

    Each episode, and each restart after an alarm, works on a fresh copy of it. If it has
    `reset(mdp)`, that is called on the copy first.
    """

    @property
    def threshold(self) -> float:
        """The alarm is `statistic > threshold`."""

    def update(self, state: int, action: int, next_state: int, mix: np.ndarray) -> float:
        """The statistic after a reported transition, with the applied action drawn from `mix`."""


class Stage:
    """One statistic at work on a batch of lanes. `score()` adds each lane's transition.

    `bank` is a named tuple with the state of all lanes. Its class has a kernel
    `score(lanes, plant, bank)`, which ends in `submit` for each lane.
    """

    score: Callable[[], None]

    def __init__(self, batch: Batch, bank: Any) -> None:
        self.batch, self.bank = batch, bank
        self.score = Bound(type(bank).score, batch.lanes, batch.plant, bank)

    def reserve(self, steps: int) -> int:
        """Make room for at least this many more transitions in every lane, and say how many."""
        return NEVER

    def own_bank(self) -> Any:
        """The bank for one more thread: the same lanes' state, with scratch of its own."""
        return self.bank


@dataclasses.dataclass(frozen=True)
class BaseDetector:
    """A detector that carries its own behaviour. Its fields are its options."""

    threshold: float
    needs_mixes: ClassVar[bool] = False

    def __post_init__(self) -> None:
        check.number("threshold", self.threshold, 0, finite=False)

    @property
    def _states_threshold(self) -> bool:
        return not isinstance(self.threshold, Default)

    @property
    def _needs_whole_model(self) -> bool:
        """Whether it has false alarms if only the model of the sensor is right."""
        return False

    def stage(self, batch: Batch, role: Role, exact: bool) -> Stage:
        """Its stage. Unless `exact`, a statistic under the threshold may be given as 0."""
        raise NotImplementedError

    def spec(self) -> str | None:
        """Its name with its options but the threshold; None if a name can't say all."""
        return None

    def name(self) -> str:
        """Its name with all its options, for a result."""
        return f"{self.spec() or type(self).__name__},threshold={self.threshold:.6g}"

    def made_for(self, policy: Policy) -> "BaseDetector":
        """Itself, with the policy that the runner would supply to it."""
        return self

    def record(self) -> Any:
        """Its statistic as a saved model holds it: its name, or itself if it has no user's code."""
        if self.spec() is not None:
            return self.spec()
        if content_key(self) is None:
            return None
        return self.changed(threshold=12)  # so that equal statistics have equal records

    def countdown(self) -> Any:
        """The first `Countdown` among its parts, at the threshold that this runs with; or None."""
        return None

    def has_statistic_of(self, other: "BaseDetector") -> bool:
        """Whether a policy that watches `other` can watch it instead. Thresholds may differ."""
        if type(self) is not type(other):
            return False
        names = vars(self).keys() - {"threshold"}
        return all(check.same(getattr(self, name), getattr(other, name)) for name in names)

    def statistic_levels(self, most: float) -> tuple[np.ndarray, np.ndarray]:
        """Where to read an agent off that sees the statistic up to `most`, and the cuts between.

        That is at 0, and in the middle of each band above a cut.
        """
        cuts = np.append(np.arange(0, 20, 0.125), np.geomspace(20, most, 81)[:-1].round(3))
        ends = np.append(cuts[1:], most)
        return np.append(0.0, (cuts + ends) / 2), cuts

    def share_of(self, threshold: float, scale: float) -> float:
        """Its threshold as part of a detector that has `threshold`, and scales its statistic."""
        return threshold / scale

    def changed(self, **options: Any) -> Any:
        """A copy with other options."""
        return dataclasses.replace(self, **options)

    def scaled_parts(self) -> list[tuple["BaseDetector", float]]:
        """What it consists of, each with the factor on its statistic."""
        return [(self, 1.0)]

    def weigh(
        self, mdp: FiniteMDP, moves: np.ndarray, sharp: bool = True
    ) -> tuple[float, np.ndarray] | None:
        """The statistic after `moves[t] = (x, a, x')`, and each one's nats since the likely onset.

        None says that the statistic is a sum, and the onset is where that was last 0. `sharp` is
        False for the onsets of a format 1 log model.
        """
        return None

    def reactive_policy(self, cuts: np.ndarray, tables: np.ndarray) -> Policy | None:
        """The policy whose levels follow its statistic; None if a policy file can't hold that."""
        levels, spec = list(zip(cuts, tables[1:], strict=True)), self.spec()
        return None if spec is None else Policy(tables[0], levels, detector=spec)

    def paper_constants(self) -> tuple[float, int, bool]:
        """For the paper's bounds: its c and M, and whether the whole state is watched."""
        raise AssumptionError("the paper's bounds need a GLR with a threshold, no window")


DetectorLike = str | BaseDetector | Detector | list | tuple


def score_all(lanes: np.ndarray, plant: SparseKernel, banks: tuple) -> None:
    """The stages' `score`, for compiled loops."""
    for bank in banks:
        type(bank).score(lanes, plant, bank)


@overload(score_all, jit_options=OPTIONS | {"forceinline": True}, strict=False)
def _score_all(lanes: Any, plant: Any, banks: Any) -> Any:
    if not len(banks):
        return lambda lanes, plant, banks: None
    score = banks[0].instance_class.score

    def unrolled(lanes: Any, plant: Any, banks: Any) -> None:
        score(lanes, plant, banks[0])
        score_all(lanes, plant, banks[1:])

    return unrolled
