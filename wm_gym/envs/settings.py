"""The environments' keywords, checked once for the single one, the vector one and the runner."""

import dataclasses
from collections.abc import Sequence
from typing import Any

from wm_gym import _checks as check
from wm_gym.attacks.library import AttackerLike
from wm_gym.attacks.names import make_attacker
from wm_gym.attacks.stage import Attack
from wm_gym.detectors.library import BuiltIn, Detector, DetectorLike
from wm_gym.detectors.names import make_detector, spec_of
from wm_gym.envs.step import OnAlarm, Reward
from wm_gym.model.lanes import MAX_STEPS
from wm_gym.model.mdp import FiniteMDP
from wm_gym.model.sensing import PLANT_KEYWORDS, SensingNode

ON_ALARM = {mode.name.lower(): mode for mode in OnAlarm if mode != OnAlarm.RAISE_THRESHOLD}
REWARDS = {reward.name.lower(): reward for reward in Reward}


@dataclasses.dataclass(frozen=True)
class Settings:
    """The keywords of `WatermarkEnv`, which documents them."""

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

    @classmethod
    def from_keywords(cls, **keywords: Any) -> "Settings":
        """Settings for the plant `mdp`, or else for the sensing node that the keywords describe."""
        check.keywords("the environment", keywords, KEYWORDS)
        plant = {key: keywords.pop(key) for key in PLANT_KEYWORDS if key in keywords}
        mdp = keywords.pop("mdp", None)
        if mdp is None:
            return cls(SensingNode(**plant), **keywords)
        if plant:
            raise ValueError(f"{', '.join(plant)}: keywords of the sensing node can't go with mdp")
        if not (isinstance(mdp, FiniteMDP | str) or hasattr(mdp, "unwrapped")):
            raise ValueError(f"mdp must be a FiniteMDP, a toy-text env or its id; got {mdp!r}")
        return cls(mdp if isinstance(mdp, FiniteMDP) else FiniteMDP.from_toy_text(mdp), **keywords)

    def __post_init__(self) -> None:
        for name in ("continuous", "observe_statistic", "report_statistic"):
            check.flag(name, getattr(self, name))
        for name in (
            "detection_weight",
            "suspicion_weight",
            "attack_penalty",
            "false_alarm_penalty",
        ):
            check.number(name, getattr(self, name), 0)
        strengths = check.floats("strengths", self.strengths)
        if strengths.ndim != 1 or not len(strengths):
            raise ValueError(f"strengths must be a list of probabilities; got {self.strengths!r}")
        for strength in strengths.tolist():
            check.number("each of strengths", strength, 0, 1)
        check.number("attack_probability", self.attack_probability, 0, 1)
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
        self.attacks()
        if self.made_detector() is None and self.observe_statistic:
            raise ValueError("observe_statistic needs a detector")

    def attacks(self) -> list[Attack]:
        """The stack of attackers, nearest the plant first."""
        if self.attacker is None:
            return []
        stack: Any = self.attacker if isinstance(self.attacker, list | tuple) else [self.attacker]
        return [Attack(make_attacker(attacker)) for attacker in stack]

    def made_detector(self) -> BuiltIn | Detector | None:
        """The detector, with `threshold`, `min_samples` and `window` applied."""
        if self.detector is None:
            return None
        return make_detector(self.detector, self.threshold, self.min_samples, self.window)

    def observed_statistic(self) -> str:
        """The name of the detector whose statistic a policy sees, with its options."""
        detector = self.made_detector()
        return spec_of([getattr(detector, "parts", [detector])[0]])


KEYWORDS = (*(field.name for field in dataclasses.fields(Settings)), *PLANT_KEYWORDS)
