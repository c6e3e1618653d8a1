"""One copy's feedback channel, and the attacks on it. They outlive an episode."""

import collections
import copy
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from wm_gym import _checks as check
from wm_gym.attacks import library
from wm_gym.attacks.library import Intercept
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
    def of(cls, attacker: Any, start: int | None, chance: float, sensors: Any, size: int) -> "Plan":
        """For the result of `make_attacker`, and observations of this `size`."""
        pauses = None
        is_paused = isinstance(attacker, library.Intermittent)
        if is_paused and attacker.pause_above is None and not attacker.cover:
            pauses = attacker.on, attacker.off
            attacker = attacker.attacker
        forger_of(attacker)  # to refuse a misfit now
        if sensors is not None:
            sensors = tuple(check.indices("each of sensors", sensors, size).ravel().tolist())
            check.integer("the number of sensors", len(sensors), 1)
        return cls(attacker, start, chance if start is None else 1.0, sensors, pauses)


class Announced(NamedTuple):
    """What an attacker knows of a step's action. Each array has one row."""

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
        self._forger = forger_of(plan.attacker)
        if hasattr(self._forger, "reset"):
            self._forger.reset(observations.space, rng)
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
        if not isinstance(self._forger, VirtualPlant) or not self._forges():
            self._has_twin = False
        elif not self._has_twin:
            self._has_twin = True
            env = get_env()
            try:
                self._forger.start_from(env, self._rng)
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
        elif hasattr(self._forger, "observe") and not self.is_off:
            self._forger.observe(self._intercept(row, announced))
        self._time += 1
        self._last, self._last_report = row, report
        return report

    def _forges(self) -> bool:
        if self.is_off or self._time < self._start:
            return False
        on, off = self.plan.pauses or (1, 0)
        return (self._time - self._start) % (on + off) < on

    def _forged(self, row: np.ndarray, announced: Announced) -> np.ndarray:
        if isinstance(self._forger, VirtualPlant):
            vector = announced.drawn(self._rng) if self._forger.draws else announced.mean()
            observation = self._forger.step(announced.actions.applied(vector)[0])
            forged = self._observations.row_of(observation)[0]
        else:
            forged = check.floats("a report", self._forger.forge(self._intercept(row, announced)))
            check.shaped(forged, row.shape, "a report, as a flat observation,")
        if self.plan.sensors is not None:
            forged = np.where(np.isin(range(len(row)), self.plan.sensors), forged, row)
        return self._observations.within(forged)

    def _intercept(self, row: np.ndarray, announced: Announced) -> Intercept:
        rows: Any = self._last.copy(), row.copy(), self._last_report.copy()
        return Intercept(self._time, rows[0], rows[1], rows[2], announced.mean()[0])


class Channel:
    """Its attacks stack in order, the first nearest the plant.

    Attributes:
        attacks: those that are set.
        forged: the forged reports since the last true alarm.
    """

    def __init__(self, observations: Observations) -> None:
        self._observations = observations
        self._rng = np.random.default_rng()
        self.attacks: list[_Attack] = []
        self.forged = 0

    def seed(self, rng: np.random.Generator) -> None:
        """End all attacks, and draw the next ones from this."""
        self._rng = rng
        self.attacks = []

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


class Replayer:
    """Records the last `length` observations, and then loops them."""

    def __init__(self, length: int) -> None:
        self._tape: collections.deque[Any] = collections.deque(maxlen=length)

    def observe(self, intercept: Intercept) -> None:
        self._tape.append(intercept.state)

    def forge(self, intercept: Intercept) -> Any:
        if not self._tape:
            return intercept.last_report
        self._tape.rotate(-1)
        return self._tape[-1]


class Freezer:
    """Repeats the last report."""

    def forge(self, intercept: Intercept) -> Any:
        return intercept.last_report


class Shifter:
    """Adds `shift` to the true observation."""

    def __init__(self, shift: float) -> None:
        self._shift = shift

    def forge(self, intercept: Intercept) -> Any:
        return intercept.state + self._shift


class VirtualPlant:
    """A copy of the environment, which never gets the true coin, and runs its own episodes.

    Attributes:
        draws: whether it tosses a coin of its own, or else takes the likeliest action.
    """

    def __init__(self, draws: bool) -> None:
        self.draws = draws
        self._twin: Any = None

    def start_from(self, env: Any, rng: np.random.Generator) -> None:
        """Take the environment's present state, and a noise of its own."""
        self._twin = copy_of(env)
        (self._twin.unwrapped.np_random,) = rng.spawn(1)

    def step(self, action: Any) -> Any:
        """The next observation."""
        observation, _, terminated, truncated, _ = self._twin.step(action)
        if terminated or truncated:
            self._twin.reset()
        return observation


def copy_of(env: Any) -> Any:
    """A deep copy. One of MuJoCo's is made anew by that, and so gets its state set."""
    twin = copy.deepcopy(env)
    core = env.unwrapped
    if hasattr(core, "set_state") and hasattr(core, "data"):
        twin.unwrapped.set_state(core.data.qpos, core.data.qvel)
    return twin


def forger_of(attacker: Any) -> Any:
    """A fresh one, for the result of `make_attacker`."""
    if isinstance(attacker, library.Replay):
        return Replayer(attacker.length)
    if isinstance(attacker, library.Freeze):
        return Freezer()
    if isinstance(attacker, library.Bias) and not attacker.gradual:
        return Shifter(attacker.shift)
    if isinstance(attacker, library.Spoof | library.Likely):
        return VirtualPlant(draws=isinstance(attacker, library.Spoof))
    if isinstance(attacker, library.CompiledAttacker):
        raise ValueError(
            f"the attacker {attacker!r} needs a plant's table, which a guarded environment does "
            "not have; use replay, freeze, bias, spoof, likely or a class of your own, without "
            "gradual, pause_above and cover"
        )
    return copy.deepcopy(attacker)
