"""One copy's feedback channel, and the attacks on it. They outlive an episode."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from wm_gym import _checks as check
from wm_gym.attacks import library
from wm_gym.attacks.library import Intercept
from wm_gym.guarded.forgers import VirtualPlant, copy_of, forger_of
from wm_gym.guarded.spaces import BoxActions, DiscreteActions, Observations

_LATEST_START = 1000  # of an attack at a random step


class Plan(NamedTuple):
    """An attack, checked.

    Attributes:
        attacker: with no pauses.
        start: the steps before it; None for a random number.
        probability: that it comes at all.
        sensors: the coordinates that it forges; None for all.
        pauses: `(on, off)` steps, if it has a schedule.
    """

    attacker: Any
    start: int | None
    probability: float
    sensors: tuple[int, ...] | None
    pauses: tuple[int, int] | None

    @classmethod
    def of(
        cls, attacker: Any, start: int | None, chance: float, sensors: Any, observed: Observations
    ) -> "Plan":
        """For the result of `make_attacker`."""
        pauses = None
        is_paused = isinstance(attacker, library.Intermittent)
        if is_paused and attacker.pause_above is None and not attacker.cover:
            pauses = attacker.on, attacker.off
            attacker = attacker.attacker
        forger_of(attacker, observed)  # to refuse a misfit now
        if sensors is not None:
            indices = check.indices("each of sensors", sensors, observed.size)
            sensors = tuple(indices.ravel().tolist())
            check.integer("the number of sensors", len(sensors), 1)
        return cls(attacker, start, chance if start is None else 1.0, sensors, pauses)


class Announced(NamedTuple):
    """What an attacker knows of a step's action."""

    actions: BoxActions | DiscreteActions
    wanted: np.ndarray
    strength: np.ndarray

    def mean(self) -> np.ndarray:
        """The mean action, or the chance of each choice."""
        return self.actions.coins.toss(self.wanted, self.strength, 0 * self.strength).law.mean

    def drawn(self, rng: np.random.Generator) -> np.ndarray:
        """The action under a coin of the attacker's."""
        coins = self.actions.coins
        toss = coins.toss(self.wanted, self.strength, rng.random(self.strength.shape))
        return coins.action(self.wanted, self.strength, toss)


class _Attack:
    """One plan, from the reset at which it is set until its alarm."""

    def __init__(self, plan: Plan, observations: Observations, rng: np.random.Generator) -> None:
        self.plan = plan
        self._observations = observations
        self._rng = rng
        self.forger = forger_of(plan.attacker, observations)
        if hasattr(self.forger, "reset"):
            self.forger.reset(observations.space, rng)
        self._start = int(rng.integers(_LATEST_START)) if plan.start is None else plan.start
        self._time = 0
        self.is_off = rng.random() >= plan.probability  # it will not forge before the next reset
        self.was_found = False
        self.has_forged = False  # at the last step
        self._last = self._last_report = np.zeros(0)
        self._has_twin = False
        self._check_twin: Any = None

    @property
    def is_under_way(self) -> bool:
        return not self.is_off and self._time > self._start

    def begin(self, row: np.ndarray) -> None:
        """A reset may follow from the coin, so a forger that is under way learns nothing of it."""
        self._last = row
        if not self.is_under_way:
            self._last_report = row
            self._has_twin = False

    def prepare(self, get_env: Callable[[], Any], applied: Any) -> None:
        """Before the true step. A virtual plant starts here, and a second copy checks that."""
        if not isinstance(self.forger, VirtualPlant) or not self._forges():
            self._has_twin = False
        elif not self._has_twin:
            self._has_twin = True
            env = get_env()
            try:
                self.forger.start_from(env, self._rng)
                self._check_twin = self._observations.row_of(copy_of(env).step(applied)[0])[0]
            except Exception as error:
                raise _no_copy(f"it fails with {error!r}") from error

    def report(self, row: np.ndarray, true_row: np.ndarray, announced: Announced) -> np.ndarray:
        """What it makes of the `row` that it gets."""
        expected, self._check_twin = self._check_twin, None
        if expected is not None and not np.allclose(expected, true_row, rtol=1e-3, atol=1e-3):
            raise _no_copy("that takes another step than the environment does")
        self.has_forged = self._forges()
        report = row
        if self.has_forged:
            report = self._forged(row, announced)
        elif hasattr(self.forger, "observe") and not self.is_off:
            self.forger.observe(self._intercept(row, announced))
        self._time += 1
        self._last, self._last_report = row, report
        return report

    def _forges(self) -> bool:
        if self.is_off or self._time < self._start:
            return False
        on, off = self.plan.pauses or (1, 0)
        return (self._time - self._start) % (on + off) < on

    def _forged(self, row: np.ndarray, announced: Announced) -> np.ndarray:
        if isinstance(self.forger, VirtualPlant):
            vector = announced.drawn(self._rng) if self.forger.draws else announced.mean()
            observation = self.forger.step(announced.actions.applied(vector)[0])
            forged = self._observations.row_of(observation)[0]
        else:
            forged = check.floats("a report", self.forger.forge(self._intercept(row, announced)))
            check.shaped(forged, row.shape, "a report, as a flat observation,")
        if self.plan.sensors is not None:
            forged = np.where(np.isin(range(len(row)), self.plan.sensors), forged, row)
        return self._observations.within(forged, row)

    def _intercept(self, row: np.ndarray, announced: Announced) -> Intercept:
        rows: Any = self._last.copy(), row.copy(), self._last_report.copy()
        mixes = announced.wanted if getattr(self.forger, "sees_wanted", False) else announced.mean()
        return Intercept(self._time, rows[0], rows[1], rows[2], mixes[0])


class Channel:
    """Its attacks stack in order, the first nearest the plant.

    Attributes:
        attacks: those that are set.
        forged: the forged reports since the last true alarm.
    """

    def __init__(self, observations: Observations) -> None:
        self._observations = observations
        self._rng = np.random.default_rng()
        self._seed: int | None = None
        self.attacks: list[_Attack] = []
        self.forged = 0

    def seed(self, seed: int, rng: np.random.Generator) -> None:
        """Draw the next attacks from this."""
        self._seed, self._rng = seed, rng

    def outlives(self, seed: int, plans: Sequence[Plan]) -> bool:
        """Whether starting afresh would hide an attack. The last seed replays its episode."""
        unfound = [each.plan for each in self.attacks if each.is_under_way and not each.was_found]
        return seed != self._seed and any(each is plan for each in unfound for plan in plans)

    def begin(self, plans: Sequence[Plan], row: np.ndarray) -> None:
        """At a reset. An attack that waits or is under way goes on, and any other is set anew."""
        going_on = [each for each in self.attacks if not (each.is_off or each.was_found)]
        self.attacks = []
        for plan in plans:
            attack = next((each for each in going_on if each.plan is plan), None)
            self.attacks.append(attack or _Attack(plan, self._observations, self._rng.spawn(1)[0]))
            self.attacks[-1].begin(row)
        if not any(each.is_under_way for each in self.attacks):
            self.forged = 0

    def report(self, true_row: np.ndarray, announced: Announced) -> np.ndarray | None:
        """The forged row, if any attack forges this step."""
        row = true_row
        for attack in self.attacks:
            row = attack.report(row, true_row, announced)
        if not any(attack.has_forged for attack in self.attacks):
            return None
        self.forged += 1
        return row

    def alarm(self, ends_attacks: bool) -> int | None:
        """The delay of a true alarm; None for a false one."""
        found = [attack for attack in self.attacks if attack.is_under_way]
        for attack in found:
            attack.was_found = True
            attack.is_off = ends_attacks
        delay, self.forged = self.forged, 0
        return delay if found else None


def _no_copy(why: str) -> ValueError:
    return ValueError(
        f"spoof and likely run on a deep copy of the environment, but {why}. Box2D's lose their "
        "state in a copy; use replay there"
    )
