"""The environments' keywords, checked once for the single one, the vector one and the runner."""

import copy
import dataclasses
import functools
import math
import warnings
from collections.abc import Sequence
from typing import Any, ClassVar

from wm_gym import _checks as check
from wm_gym._content import content_key
from wm_gym._specs import plain
from wm_gym.attacks.library import AttackerLike
from wm_gym.attacks.names import make_attacker
from wm_gym.attacks.stage import TimedAttacker
from wm_gym.detectors.base import BaseDetector, Detector, DetectorLike
from wm_gym.detectors.names import make_detector, parts_of
from wm_gym.engine.lanes import MAX_STEPS
from wm_gym.envs.step import OnAlarm, Reward
from wm_gym.model.mdp import FiniteMDP
from wm_gym.model.named import NamedPlant
from wm_gym.model.plants import folded_in, make_plant
from wm_gym.model.sensing import PLANT_KEYWORDS, SensingNode
from wm_gym.theory.costs import Solution, solve

ON_ALARM = {mode.name.lower(): mode for mode in OnAlarm if mode != OnAlarm.RAISE_THRESHOLD}
REWARDS = {reward.name.lower(): reward for reward in Reward}
CHANGEABLE = ("attacker", "attack_start", "attack_probability", "threshold")


@dataclasses.dataclass(frozen=True)
class Settings:
    """The keywords of `WatermarkEnv`, which documents them."""

    changeable: ClassVar[tuple[str, ...]] = CHANGEABLE  # on a live environment

    mdp: FiniteMDP
    continuous: bool = False
    strengths: Sequence[float] = (0.0, 0.05, 0.2, 0.4)
    attacker: AttackerLike | Sequence[AttackerLike] | None = "spoof"
    attack_start: int | None = None
    attack_probability: float = 0.5
    detector: DetectorLike | None = "glr"
    threshold: float | None = None
    min_samples: int | None = None
    window: int | None = None
    on_alarm: str = "recover"
    reward: str = "evidence"
    detection_weight: float = 5.0
    suspicion_weight: float = 40.0
    attack_penalty: float = 2.0
    false_alarm_penalty: float = 50.0
    observe_statistic: bool = False
    report_statistic: bool = True
    audit_rate: float = 0.0
    audit_cost: float = 50.0
    # `attacker` with the stack that it stands for, so that a file is read once, and not per copy.
    _resolved: tuple[Any, tuple[TimedAttacker, ...]] | None = dataclasses.field(
        default=None, repr=False, compare=False
    )

    @classmethod
    def from_keywords(cls, **keywords: Any) -> "Settings":
        """Settings for the plant `mdp`, or else for the sensing node that the keywords describe."""
        if "threads" in keywords:
            raise ValueError("threads is for the native vector environment, from gym.make_vec")
        keywords = folded_in(keywords, KEYWORDS)
        plant = {key: keywords.pop(key) for key in PLANT_KEYWORDS if key in keywords}
        mdp = keywords.pop("mdp", None)
        if mdp is None:
            return cls(SensingNode(**plant), **keywords)
        if plant:
            raise ValueError(f"{', '.join(plant)}: keywords of the sensing node can't go with mdp")
        mdp = make_plant(mdp)
        return cls(mdp, **(mdp.defaults if isinstance(mdp, NamedPlant) else {}) | keywords)

    def __post_init__(self) -> None:
        for name in ("continuous", "observe_statistic", "report_statistic"):
            check.flag(name, getattr(self, name))
        for name in (
            "detection_weight",
            "suspicion_weight",
            "attack_penalty",
            "false_alarm_penalty",
            "audit_cost",
        ):
            check.number(name, getattr(self, name), 0)
        strengths = check.floats("strengths", self.strengths)
        if strengths.ndim != 1 or not len(strengths):
            raise ValueError(f"strengths must be a list of probabilities; got {self.strengths!r}")
        for strength in strengths.tolist():
            check.number("each of strengths", strength, 0, 1)
        check.number("attack_probability", self.attack_probability, 0, 1)
        check.number("audit_rate", self.audit_rate, 0, 1)
        if self.attack_start is not None:
            check.integer("attack_start", self.attack_start, 0, MAX_STEPS)
        check.one_of("on_alarm", self.on_alarm, ON_ALARM)
        check.one_of("reward", self.reward, REWARDS)
        if self.reward == "belief" and not (
            self.observe_statistic and 0 < self.detection_weight <= self.suspicion_weight
        ):
            raise ValueError(
                "reward='belief' needs observe_statistic=True, and a detection_weight above 0 and "
                "at most suspicion_weight"
            )
        if self.reward == "rise" and not self.observe_statistic:
            raise ValueError("reward='rise' needs observe_statistic=True")
        self.mdp._seal()
        if self._resolved is None or self._resolved[0] is not self.attacker:
            own: Any = copy.deepcopy(self.attacker)
            stack = [] if own is None else own if isinstance(own, list | tuple) else [own]
            resolved = own, tuple(TimedAttacker(make_attacker(attacker)) for attacker in stack)
            vars(self).update(attacker=own, _resolved=resolved)
        if self.made_detector() is None and self.observe_statistic:
            raise ValueError("observe_statistic needs a detector")

    def but(self, **changes: Any) -> "Settings":
        """These settings, with some fields replaced."""
        new = dataclasses.replace(self, **changes)
        if "optimum" in vars(self) and new.mdp is self.mdp:
            vars(new)["optimum"] = self.optimum
        return new

    def changed(self, **changes: Any) -> "Settings":
        """The settings of a live environment, after changes that it must be able to follow."""
        if unknown := [name for name in changes if not self._has(name)]:
            hint = check.suggestions(unknown[0], self.changeable)
            raise check.FixedError(f"the environment has no keyword {unknown[0]!r}{hint}")
        for name, value in changes.items():
            if name not in self.changeable and not check.same(value, self.value(name)):
                raise check.FixedError(
                    f"{name} can't change on a live environment; make a new one. These can: "
                    + ", ".join(self.changeable)
                )
        if self.detector is None and changes.get("threshold") not in (None, math.inf):
            raise check.FixedError("threshold can't change: the environment has no detector")
        new = self.but(**{name: changes[name] for name in self.changeable if name in changes})
        if new.attack_start is not None and new.attack_probability != self.attack_probability:
            warnings.warn("attack_probability acts only once attack_start is None", stacklevel=4)
        return new

    def _has(self, name: str) -> bool:
        own = self.mdp.parameters() if isinstance(self.mdp, NamedPlant) else ()
        return name in KEYWORDS or name in own

    def value(self, name: str) -> Any:
        """A keyword's value. The threshold is the one in force, which may be the detector's own."""
        if name == "threshold":
            return float(getattr(self.made_detector(), "threshold", math.inf))
        return getattr(self if name in vars(self) else self.mdp, name, None)

    def keywords(self) -> dict[str, Any]:
        """Every keyword, as JSON can hold it."""
        return self.mdp._keywords() | {name: plain(getattr(self, name)) for name in FIELDS[1:]}

    def _content(self) -> Any:
        resolved = {"attacker": self.attacks(), "detector": self.made_detector()}
        return {name: getattr(self, name) for name in FIELDS} | resolved

    @property
    def size(self) -> int:
        """The lanes of one episode."""
        return 1

    @property
    def audit_loss(self) -> float:
        """What audits cost per step."""
        return float(self.audit_rate * self.audit_cost)

    @functools.cached_property
    def optimum(self) -> Solution:
        """The plant's optimal policy for average cost."""
        return solve(self.mdp)

    def attacks(self) -> tuple[TimedAttacker, ...]:
        """The stack of attackers, nearest the plant first."""
        assert self._resolved is not None
        return self._resolved[1]

    def made_detector(self) -> BaseDetector | Detector | None:
        """The detector, with `threshold`, `min_samples` and `window` applied."""
        return self._detector

    @functools.cached_property
    def _detector(self) -> BaseDetector | Detector | None:
        if self.detector is None:
            return None
        made = make_detector(self.detector, self.threshold, self.min_samples, self.window)
        return copy.deepcopy(made)

    def statistic(self) -> BaseDetector | None:
        """The part of the detector whose statistic a policy sees."""
        return None if self.detector is None else parts_of(self.made_detector())[0]

    def statistic_record(self) -> Any:
        """That part as a saved model can hold it: its name, or itself if it has no user's code."""
        part = self.statistic()
        return part and (part.spec() or (part.changed(threshold=12) if content_key(part) else None))


FIELDS = tuple(field.name for field in dataclasses.fields(Settings) if field.repr)
KEYWORDS = (*FIELDS, *PLANT_KEYWORDS)
