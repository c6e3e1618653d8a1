"""The built-in attackers, as they act on a guarded environment's flat observations."""

import collections
import copy
from typing import Any

import numpy as np

from wm_gym.attacks import library
from wm_gym.attacks.library import Intercept
from wm_gym.guarded.spaces import Observations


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
    """Adds `shift` to the true observation, but for its one-hot codes."""

    def __init__(self, shift: Any, observations: Observations) -> None:
        is_number = np.ones(observations.size, bool)
        for code in observations.codes:
            is_number[code] = False
        if np.size(shift) not in (1, observations.size) or not is_number.any():
            raise ValueError(
                "a bias needs one shift, or one for each number of an observation that is not all "
                f"Discrete; got {shift!r} for {observations.space}"
            )
        self._shift = np.ravel(shift) * is_number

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


def forger_of(attacker: Any, observations: Observations) -> Any:
    """A fresh one, for the result of `make_attacker`."""
    if isinstance(attacker, library.Replay):
        return Replayer(attacker.length)
    if isinstance(attacker, library.Freeze):
        return Freezer()
    if isinstance(attacker, library.Bias) and not attacker.gradual:
        return Shifter(attacker.shift, observations)
    if isinstance(attacker, library.Spoof | library.Likely):
        return VirtualPlant(draws=isinstance(attacker, library.Spoof))
    if isinstance(attacker, library.CompiledAttacker):
        raise ValueError(
            f"the attacker {attacker!r} needs a plant's table, which a guarded environment does "
            "not have; use replay, freeze, bias, spoof, likely or a class of your own, without "
            "gradual, pause_above and cover"
        )
    return copy.deepcopy(attacker)
