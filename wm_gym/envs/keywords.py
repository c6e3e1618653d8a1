"""The environment's keywords, typed once, for editors, mypy and `help`."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any, TypedDict, TypeVar, get_args

import gymnasium as gym

from wm_gym._files import PathLike
from wm_gym.attacks.library import AttackerLike, Intermittent
from wm_gym.detectors.base import DetectorLike
from wm_gym.envs.settings import Settings
from wm_gym.model.mdp import FiniteMDP
from wm_gym.model.named import NamedPlant
from wm_gym.model.sensing import PLANT_KEYWORDS, SensingNode

F = TypeVar("F", bound=Callable[..., Any])


class DefenceKeywords(TypedDict, total=False):
    """Those of the sensing node and of the detector, which the attacker's environment takes too."""

    n_queue: int
    p0: float
    p1: float
    p_scene: float
    r_trans: float
    rho: float
    detector: DetectorLike | None
    threshold: float | None
    min_samples: int | None
    window: int | None
    observe_statistic: bool
    audit_rate: float
    audit_cost: float


class KeywordsButMDP(DefenceKeywords, total=False):
    """All but `mdp`."""

    attacker: AttackerLike | Sequence[AttackerLike] | None
    attack_start: int | None
    attack_probability: float
    on_alarm: str
    reward: str
    detection_weight: float
    suspicion_weight: float
    attack_penalty: float
    false_alarm_penalty: float
    continuous: bool
    strengths: Sequence[float]
    report_statistic: bool


class Keywords(KeywordsButMDP, total=False):
    """The keywords of `WatermarkEnv`, which documents them."""

    mdp: FiniteMDP | gym.Env | PathLike | None


class RunKeywords(Keywords, total=False):
    """With those of `NetworkEnv`. Any of them asks for a network."""

    n_nodes: int
    channels: int
    overlap: float
    attacked_nodes: int | Sequence[int]
    fusion: str


def spelled_out(function: F, **defaults: Any) -> F:
    """Show `**keywords: Unpack[...]` in the function's signature, one by one with its default."""
    signature = inspect.signature(function)
    *own, rest = signature.parameters.values()
    own += _parameters(get_args(rest.annotation)[0], defaults)
    vars(function)["__signature__"] = signature.replace(parameters=own)
    return function


def spelled_out_for(plant: type[NamedPlant]) -> Callable[[F], F]:
    """`spelled_out`, with a named plant's keywords in place of the sensing node's."""

    def decorate(function: F) -> F:
        signature = inspect.signature(function)
        *own, rest = signature.parameters.values()
        own += [
            p.replace(kind=rest.KEYWORD_ONLY) for p in inspect.signature(plant).parameters.values()
        ]
        others = _parameters(Keywords, plant.defaults | {"mdp": plant.name})
        own += [p for p in others if p.name not in PLANT_KEYWORDS]
        vars(function)["__signature__"] = signature.replace(parameters=own)
        return function

    return decorate


def _parameters(keywords: type, given: dict[str, Any]) -> list[inspect.Parameter]:
    homes = [inspect.signature(home).parameters for home in (Settings, SensingNode, Intermittent)]
    usual = {k: p.default for home in homes for k, p in home.items() if p.default is not p.empty}
    kind, defaults = inspect.Parameter.KEYWORD_ONLY, usual | given
    return [
        inspect.Parameter(name, kind, default=defaults.get(name), annotation=annotation)
        for name, annotation in keywords.__annotations__.items()
    ]
