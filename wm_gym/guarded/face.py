"""The members that `Guarded` and `GuardedVector` share."""

import math
import warnings
from collections.abc import Iterator, Mapping
from typing import Any, Self

from wm_gym import _checks as check
from wm_gym._files import PathLike
from wm_gym.agents.door import OpenedAgent, open_agent
from wm_gym.envs import zip_record
from wm_gym.envs.call_stack import Callers, callers_of, take_keywords_from
from wm_gym.guarded import saved
from wm_gym.guarded.batch import GuardedBatch
from wm_gym.guarded.options import GuardKeywords, Options

_LOOK = 128  # steps between two looks at what a warm-up has learned
ARGUMENTS = ("strength", "threshold", *GuardKeywords.__annotations__)
_SET_FROM_OUTSIDE = set(ARGUMENTS) - {"model", "saved"}  # a wrapper may well have those two


class GuardedFace:
    """A subclass has `_spaces_inside` and `_play`."""

    _batch: GuardedBatch
    _task: Mapping[str, Any] = {}  # the keywords that name it, if it has an id of ours
    _envs_keys: frozenset[str] = frozenset()  # those of our keys that the environment's info has

    @classmethod
    def load(cls, path: PathLike, env: Any, **keywords: Any) -> Self:
        """Guard `env` with the model from `save`. The keywords are the class's."""
        make: Any = cls
        return make(env, **saved.arguments_in(path) | keywords)

    @property
    def delay(self) -> float:
        """The most steps that a blind attack lasts on average; `inf` until it is armed."""
        return self._batch.delay

    @property
    def protected(self) -> bool:
        """Whether it is armed."""
        return self.delay < math.inf

    @property
    def learn(self) -> bool:
        """Whether the model, the leverage and the threshold still change. It can be set."""
        return self._batch.options.learn

    @learn.setter
    def learn(self, value: bool) -> None:
        self._batch.options.learn = check.flag("learn", value)

    def warm_up(
        self, policy: Any, steps: int = 0, *, most: int = 30_000, seed: int | None = None
    ) -> int:
        """Learn enough, with no attack, and give the number of steps. Reset afterwards.

        Args:
            policy: any agent that `rank` takes, in the spaces of the environment inside. In a
                vector environment, a function gets batches.
            steps: run at least so many. The delay follows the latest bets, up or down.
            most: if it is not armed after so many, raise a `RuntimeError` that says why. So
                does a delay at which its latest bets would still have raised an alarm.
            seed: of the first reset.
        """
        steps = check.integer("steps", steps)
        most = max(steps, check.integer("most", most, 1))
        if not (self.learn or self._batch.is_ready):
            raise ValueError("with learn=False a guard is never armed; load a saved model")
        agent = open_agent(policy)
        face: Any = self
        if agent.stated.wrap is not None and agent.stated.wrap(face) is not self:
            raise ValueError(
                "warm_up runs no wrap; put the wrappers of training inside the guard, and give "
                "Agent(model, wrap=lambda env: env)"
            )
        with self._batch.warming_up():
            for count, _ in enumerate(self._play(agent, seed), start=1):
                is_due = count >= steps and (count - steps) % _LOOK == 0
                if count >= most or (is_due and self._has_learned()):
                    break
        if not self._batch.is_ready:
            raise RuntimeError(f"the guard is not armed after {most:,} steps: {self.report()}")
        if self.learn and any(each.contradicts() for each in self._batch.calibrations):
            raise RuntimeError(f"the guard's own bets contradict its delay: {self.report()}")
        return count

    def set_delay(self, delay: float) -> None:
        """Promise this delay from now on, and keep the model. A longer one has fewer alarms."""
        self._batch.set_delay(delay)

    def report(self) -> str:
        """In words: how well the observations answer, the delay, and what to change."""
        return self._batch.report()

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write what it has learned to a JSON file, for `load`."""
        saved.save(self._batch, path, overwrite)

    def _make_batch(self, observed: Any, acted_in: Any, copies: int, options: Options) -> None:
        self._spaces = self._spaces_inside()
        self._batch = GuardedBatch(observed, acted_in, copies, options)
        if options.saved is not None:
            saved.restore(self._batch, options.saved)

    def _at_reset(self) -> Callers:
        """Check the spaces, and take up what was set from outside."""
        if self._spaces_inside() != self._spaces:
            raise ValueError(
                f"the environment's spaces have changed to {self._spaces_inside()}; configure it "
                "and reset it before you guard it"
            )
        face: Any = self
        callers = callers_of(face.unwrapped)
        zip_record.record_guarded(callers.learner, self._task)
        outside = (
            callers.wrappers[: callers.wrappers.index(face) + 1] if face in callers.wrappers else []
        )
        for caller in [*callers.vectors, *outside]:
            for name, value in take_keywords_from(caller, _SET_FROM_OUTSIDE).items():
                if name != "learn":
                    raise ValueError(f"a guard's {name} can't change; make a new environment")
                if caller in callers.vectors and face in callers.wrappers:  # it has other copies
                    caller.unwrapped.set_attr(name, value)
                self.learn = value
        return callers

    def _renamed(self, ours: dict[str, Any], info: dict[str, Any]) -> dict[str, Any]:
        """Our keys, so that they overwrite none of the environment's own `info`."""
        if info and (new := (info.keys() & ours.keys()) - self._envs_keys):
            self._envs_keys |= new
            names = ", ".join(f"{key} is guard_{key}" for key in sorted(new))
            warnings.warn(
                f"the environment's info has such keys too, so the guard's {names}", stacklevel=4
            )
        if not self._envs_keys:
            return ours
        return {f"guard_{key}" if key in self._envs_keys else key: ours[key] for key in ours}

    def _has_learned(self) -> bool:
        is_settled = all(c.is_settled and not c.contradicts() for c in self._batch.calibrations)
        return not self.learn or (is_settled and self._batch.is_ready)

    def _spaces_inside(self) -> list[Any]:
        """Some environments set theirs anew at a reset."""
        raise NotImplementedError

    def _play(self, agent: OpenedAgent, seed: int | None) -> Iterator[None]:
        """Yield after each step, for ever."""
        raise NotImplementedError
