"""The arguments of `Guarded` and `GuardedVector`."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, TypedDict

from wm_gym import _checks as check
from wm_gym._files import PathLike, json_values
from wm_gym.envs.keywords import F, spelled_out
from wm_gym.guard.core import Terms, Timing
from wm_gym.guard.sensors import checked_groups
from wm_gym.guard.settings import check_model
from wm_gym.guarded.detectors import Detector

LEARNED_FOR = ("response", "hold", "mtbfa", "delay", "leverage", "groups")


class GuardKeywords(TypedDict, total=False):
    """The keywords of `Guarded`, which documents them."""

    response: int
    hold: int | None
    mtbfa: float | None
    delay: float | None
    groups: Sequence[Sequence[int]] | None
    model: Callable[[Any, Any, Any], Any] | None
    leverage: float | None
    thrifty: bool
    checks: bool
    detector: Any
    learn: bool
    saved: PathLike | None
    choose_strength: bool
    delay_price: float
    alarm_price: float
    on_alarm: str
    attacker: Any
    attack_start: int | None
    attack_probability: float
    sensors: Sequence[int] | None


@dataclasses.dataclass
class Options:
    """Those keywords, checked."""

    strength: Any
    response: int = 1
    hold: int | None = None
    mtbfa: float | None = None
    delay: float | None = None
    groups: Any = None
    model: Callable[[Any, Any, Any], Any] | None = None
    leverage: float | None = None
    thrifty: bool = True
    checks: Any = False
    detector: Any = None
    learn: bool = True
    saved: PathLike | None = None
    choose_strength: bool = False
    delay_price: float = 0.0
    alarm_price: float = 0.0
    on_alarm: str = "recover"
    attacker: Any = None
    attack_start: int | None = None
    attack_probability: float = 0.5
    sensors: Sequence[int] | None = None

    @classmethod
    def of(cls, owner: str, strength: Any, keywords: Any) -> "Options":
        """A mistyped keyword is an error that names the valid ones."""
        check.keywords(owner, keywords, list(GuardKeywords.__annotations__))
        return cls(strength, **keywords)

    def __post_init__(self) -> None:
        timing = Timing.of(self.response, self.hold)
        self.terms = Terms.of(timing, self.mtbfa, self.delay, self.leverage)._replace(markov=True)
        self.groups = checked_groups(self.groups)
        check_model(self.model, timing, self.groups)
        if not isinstance(self.checks, Detector):  # as the pendulum's are
            check.flag("checks", self.checks)
        check.flag("learn", self.learn)
        check.flag("thrifty", self.thrifty)
        check.flag("choose_strength", self.choose_strength)
        check.number("delay_price", self.delay_price, 0)
        check.number("alarm_price", self.alarm_price, 0)
        check.one_of("on_alarm", self.on_alarm, ("recover", "terminate", "continue"))
        check.number("attack_probability", self.attack_probability, 0, 1)
        if self.attack_start is not None:
            check.integer("attack_start", self.attack_start)
        if self.sensors is not None and self.attacker is None:
            raise ValueError("sensors says what attacker= forges; an attacker wrapper has its own")

    def learned_for(self) -> dict[str, Any]:
        """Those that a saved model rests on."""
        return json_values({name: getattr(self, name) for name in LEARNED_FOR})


def with_guard_keywords(function: F) -> F:
    """Show them in the function's signature, with their defaults."""
    return spelled_out(
        function, **{each.name: each.default for each in dataclasses.fields(Options)}
    )
