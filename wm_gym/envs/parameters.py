"""The environments' keywords: their defaults, their checks, and which of them can change."""

import copy
import dataclasses
import functools
import math
import warnings
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import numpy as np

from wm_gym import _checks as check
from wm_gym._defaults import ALARM_PRICE, DELAY_PRICE, STRENGTHS
from wm_gym._specs import plain
from wm_gym.attacks.library import AttackerLike
from wm_gym.attacks.names import make_attacker
from wm_gym.attacks.stage import TimedAttacker
from wm_gym.detectors.base import BaseDetector, Detector, DetectorLike
from wm_gym.detectors.countdown import Countdown
from wm_gym.detectors.names import make_detector, parts_of
from wm_gym.detectors.python import adapted
from wm_gym.engine.lanes import MAX_STEPS
from wm_gym.envs.step import ON_ALARM, REWARDS
from wm_gym.model.mdp import FiniteMDP
from wm_gym.model.named import NamedPlant
from wm_gym.model.plants import Truth, folded_in, make_plant, make_truth, truth_keywords
from wm_gym.model.policy import check_strengths
from wm_gym.model.sensing import PLANT_KEYWORDS, SensingNode
from wm_gym.theory import costs
from wm_gym.theory.chains import AssumptionError
from wm_gym.theory.costs import Solution, solve
from wm_gym.theory.countdown import Prices
from wm_gym.theory.countdown_design import alarm_potentials

TRUTH_KEYWORDS = ("truth", "test_truth")
SCHEDULE_KEYWORDS = ("attack_start", "attack_probability")
DETECTOR_OPTIONS = ("threshold", "min_samples", "window")
OBSERVATION_KEYWORDS = ("observe_statistic", "scale_observation", "thermometer_observation")
# The keywords that bear on what an agent, or a wrapper around it, sees and does.
AGENT_KEYWORDS = (
    *("continuous", "strengths", *OBSERVATION_KEYWORDS, "report_statistic", "shaping"),
    *("reward", "detection_weight", "suspicion_weight", "attack_penalty", "false_alarm_penalty"),
    *Prices._fields,
)

_FLAGS = ("continuous", *OBSERVATION_KEYWORDS, "report_statistic", "shaping")
_REWARDS_WITH = {
    "detection_weight": ("evidence", "belief", "rise"),
    "suspicion_weight": ("belief",),
    "attack_penalty": ("alarm", "rise"),
    "false_alarm_penalty": ("alarm",),
}
_PRICES = (*_REWARDS_WITH, "audit_cost")


@dataclasses.dataclass(frozen=True)
class Parameters:
    """The keywords of `WatermarkEnv`, which documents them."""

    changeable: ClassVar[tuple[str, ...]] = ("attacker", *SCHEDULE_KEYWORDS, "threshold")

    mdp: FiniteMDP
    continuous: bool = False
    strengths: Sequence[float] = STRENGTHS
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
    scale_observation: bool = False
    truth: Truth | None = None  # made from whatever `make_truth` takes
    test_truth: Truth | None = None  # likewise
    delay_price: float = DELAY_PRICE
    alarm_price: float = ALARM_PRICE
    shaping: bool = True
    thermometer_observation: bool = False
    # `attacker` with the stack that it stands for, so that a file is read once, and not per copy.
    _resolved: tuple[Any, tuple[TimedAttacker, ...]] | None = dataclasses.field(
        default=None, repr=False, compare=False
    )

    @classmethod
    @functools.cache
    def field_names(cls) -> tuple[str, ...]:
        """The keywords that are fields. Those of the sensing node are folded into `mdp`."""
        return tuple(field.name for field in dataclasses.fields(cls) if field.repr)

    @classmethod
    def keyword_names(cls) -> tuple[str, ...]:
        """What `from_keywords` takes, beside a named plant's own keywords."""
        return (*cls.field_names(), *PLANT_KEYWORDS)

    @classmethod
    def from_keywords(cls, **keywords: Any) -> Self:
        """For the plant `mdp`, or else for the sensing node that the keywords describe."""
        if "threads" in keywords:
            raise ValueError("threads is for the native vector environment, from gym.make_vec")
        keywords = folded_in(keywords, cls.keyword_names())
        node = {key: keywords.pop(key) for key in PLANT_KEYWORDS if key in keywords}
        mdp = keywords.pop("mdp", None)
        if mdp is None:
            mdp = SensingNode(**node)
        elif node:
            raise ValueError(f"{', '.join(node)}: keywords of the sensing node can't go with mdp")
        plant = make_plant(mdp)
        defaults = plant.defaults if isinstance(plant, NamedPlant) else {}
        settings = cls(plant, **defaults | keywords)
        for name, rewards in _REWARDS_WITH.items():
            is_changed = getattr(settings, name) != defaults.get(name, getattr(cls, name))
            if is_changed and settings.reward not in rewards:
                warnings.warn(
                    f"{name} has no effect on reward={settings.reward!r}; it is for the reward "
                    + " or ".join(map(repr, rewards)),
                    stacklevel=3,
                )
        return settings

    def __post_init__(self) -> None:
        self._check_values()
        self._check_reward()
        if self.thermometer_observation:  # which is a code for the scaled observation
            vars(self)["scale_observation"] = True
        self.mdp._seal()
        for name in TRUTH_KEYWORDS:
            if getattr(self, name) is not None:
                vars(self)[name] = make_truth(getattr(self, name), self.mdp, name)
        if self._resolved is None or self._resolved[0] is not self.attacker:
            attacker = _copy_of(self.attacker)
            vars(self).update(attacker=attacker, _resolved=(attacker, _stack_of(attacker)))
        if self.made_detector() is None and self.observe_statistic:
            raise ValueError("observe_statistic needs a detector")

    def but(self, **changes: Any) -> Self:
        """These settings, with some fields replaced."""
        new = dataclasses.replace(self, **changes)
        vars(new)["_optima"] = self._optima
        return new

    def changed(self, **changes: Any) -> Self:
        """The settings of a live environment, after changes that it must be able to follow."""
        for name, value in changes.items():
            self._check_change(name, value)
        new = self.but(**{name: changes[name] for name in self.changeable if name in changes})
        if new.attack_start is not None and new.attack_probability != self.attack_probability:
            warnings.warn("attack_probability acts only once attack_start is None", stacklevel=4)
        return new

    def value(self, name: str) -> Any:
        """A keyword's value."""
        if name == "threshold":
            return self.threshold_in_force
        if name in self.field_names():
            return getattr(self, name)
        return getattr(self.mdp, name, None)

    def keywords(self) -> dict[str, Any]:
        """Every keyword, as JSON can hold it."""
        others = [name for name in self.field_names() if name not in ("mdp", *TRUTH_KEYWORDS)]
        keywords = self.mdp._keywords() | {name: plain(getattr(self, name)) for name in others}
        for name in TRUTH_KEYWORDS:
            if getattr(self, name) is not None:
                keywords[name] = truth_keywords(getattr(self, name))
        return keywords

    @functools.cached_property
    def threshold_in_force(self) -> float:
        """The keyword's, or else the detector's own."""
        return float(getattr(self.made_detector(), "threshold", math.inf))

    @property
    def prices(self) -> Prices:
        """Those of the overhead."""
        return Prices(float(self.delay_price), float(self.alarm_price))

    @property
    def shapes_alarms(self) -> bool:
        """Whether the reward is the overhead, with `shaping`."""
        return self.shaping and self.reward == "overhead" and self.countdown() is not None

    @property
    def varies(self) -> bool:
        """Whether `truth` is a list, from which each episode draws its plant."""
        return isinstance(self.truth, tuple)

    @property
    def true_plants(self) -> tuple[FiniteMDP, ...]:
        """Those that may move and have costs. Policies, detectors and attackers know only `mdp`."""
        if isinstance(self.truth, tuple):
            return self.truth
        return (self.truth or self.mdp,)

    def on_each_plant(self) -> list[Self]:
        """For each of the true plants, these settings with that one alone."""
        if not self.varies:
            return [self]
        return [self.but(truth=plant, test_truth=None) for plant in self.true_plants]

    @property
    def true_mdp(self) -> FiniteMDP:
        """The true plant, for whatever takes no list of them."""
        if isinstance(self.truth, tuple):
            raise AssumptionError(
                f"this needs one true plant, and truth is a list of {len(self.truth)}. Give one as "
                "truth=, or for the model truth=None (--set truth=None)"
            )
        return self.truth or self.mdp

    @property
    def optimum(self) -> Solution:
        """The true plant's optimal policy for average cost, over a run of `run_length`."""
        return self._optimum_of(self.true_mdp)[0]

    @property
    def run_length(self) -> float:
        """The steps that long-run figures are for: endless, unless the plant runs away at last."""
        return self._optimum_of(self.true_mdp)[1]

    @property
    def optimal_cost(self) -> float:
        """The best average cost, as a mean over the true plants."""
        return float(np.mean([self._optimum_of(plant)[0].cost for plant in self.true_plants]))

    def regrets(self) -> np.ndarray:
        """`[state, action]`: the advantages on each true plant, one under the other."""
        plants = self.true_plants
        return np.concatenate(
            [costs.advantages(each, self._optimum_of(each)[0]) for each in plants]
        )

    def potentials(self) -> np.ndarray:
        """`[balance]`, for its countdown on the model."""
        countdown = self.countdown()
        assert countdown is not None
        return alarm_potentials(self.mdp, self._optimum_of(self.mdp)[0].policy, countdown.betting())

    def _optimum_of(self, plant: FiniteMDP) -> tuple[Solution, float]:
        """With the length of run that it is for."""
        for known, optimum, run_length in self._optima:
            if known is plant:
                return optimum, run_length
        optimum, run_length = solve(plant), math.inf
        if costs.runs_away(plant, optimum):
            optimum, run_length = costs.best_for_longest_run(plant), costs.LONGEST_RUN
        self._optima.append((plant, optimum, run_length))
        return optimum, run_length

    @functools.cached_property
    def _optima(self) -> list[tuple[FiniteMDP, Solution, float]]:
        """`but` shares it, so that a plant is solved once."""
        return []

    def attacks(self) -> tuple[TimedAttacker, ...]:
        """The stack of attackers, nearest the plant first."""
        assert self._resolved is not None
        return self._resolved[1]

    def made_detector(self) -> BaseDetector | Detector | None:
        """The detector, with `threshold`, `min_samples` and `window` applied."""
        return self._detector

    @property
    def states_threshold(self) -> bool:
        """Whether the user gave one: as a keyword, or as an option of a built-in detector."""
        return self.threshold is not None or getattr(self._detector, "_states_threshold", False)

    def statistic(self) -> BaseDetector | None:
        """The part of the detector whose statistic a policy sees."""
        if self.detector is None:
            return None
        first = parts_of(self.made_detector())[0]
        if first.countdown():  # whose statistic depends on the threshold that it runs with
            return self.countdown()
        return first

    def statistic_record(self) -> Any:
        """That part as a saved model can hold it: its name, or itself if it has no user's code."""
        part = self.statistic()
        if part is None:
            return None
        return part.record()

    def countdown(self) -> Countdown | None:
        """The first countdown in the detector, at the threshold that it runs with."""
        if self.detector is None:
            return None
        return adapted(self.made_detector()).countdown()

    @functools.cached_property
    def _detector(self) -> BaseDetector | Detector | None:
        if self.detector is None:
            return None
        made = make_detector(self.detector, self.threshold, self.min_samples, self.window)
        return copy.deepcopy(made)

    def arguments(self) -> dict[str, Any]:
        """The keywords that give these settings."""
        return {name: getattr(self, name) for name in self.field_names()}

    def _content(self) -> Any:
        return self.arguments() | {"attacker": self.attacks(), "detector": self.made_detector()}

    def _check_values(self) -> None:
        for name in _FLAGS:
            check.flag(name, getattr(self, name))
        for name in _PRICES:
            check.number(name, getattr(self, name), 0)
        Prices.checked(self.delay_price, self.alarm_price)
        check_strengths(self.strengths)
        check.number("attack_probability", self.attack_probability, 0, 1)
        check.number("audit_rate", self.audit_rate, 0, 1)
        if self.attack_start is not None:
            check.integer("attack_start", self.attack_start, 0, MAX_STEPS)
        check.one_of("on_alarm", self.on_alarm, ON_ALARM)

    def _check_reward(self) -> None:
        check.one_of("reward", self.reward, REWARDS)
        if self.reward == "quiet-overhead":
            raise ValueError(
                "reward='quiet-overhead' is for a network; one plant's 'overhead' is quiet already"
            )
        rising_price = 0 < self.detection_weight <= self.suspicion_weight
        if self.reward == "belief" and not (self.observe_statistic and rising_price):
            raise ValueError(
                "reward='belief' needs observe_statistic=True, and a detection_weight above 0 and "
                "at most suspicion_weight"
            )
        if self.reward == "rise" and not self.observe_statistic:
            raise ValueError("reward='rise' needs observe_statistic=True")

    def _check_change(self, name: str, value: Any) -> None:
        of_the_plant = isinstance(self.mdp, NamedPlant) and name in self.mdp.parameters()
        if name not in self.keyword_names() and not of_the_plant:
            hint = check.suggestions(name, self.changeable)
            raise check.FixedError(f"the environment has no keyword {name!r}{hint}")
        if name not in self.changeable and not check.same(value, self.value(name)):
            raise check.FixedError(
                f"{name} can't change on a live environment; make a new one. These can: "
                + ", ".join(self.changeable)
            )
        if name == "threshold" and self.detector is None and value not in (None, math.inf):
            raise check.FixedError("threshold can't change: the environment has no detector")


def _copy_of(attacker: Any) -> Any:
    try:
        return copy.deepcopy(attacker)
    except Exception:
        _stack_of(attacker)  # if it is no attacker at all, that is the cause to name
        raise


def _stack_of(attacker: Any) -> tuple[TimedAttacker, ...]:
    if attacker is None:
        return ()
    if not isinstance(attacker, list | tuple):
        attacker = [attacker]
    return tuple(TimedAttacker(make_attacker(each)) for each in attacker)


KEYWORDS = Parameters.keyword_names()
