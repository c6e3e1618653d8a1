"""The environment's keywords, typed once, for editors, mypy and `help`."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from inspect import Parameter
from typing import Any, TypedDict, TypeVar, get_args

import gymnasium as gym

from wm_gym._files import PathLike
from wm_gym.attacks.library import AttackerLike, Intermittent
from wm_gym.detectors.base import DetectorLike
from wm_gym.envs.parameters import Parameters
from wm_gym.model.mdp import FiniteMDP
from wm_gym.model.named import NamedPlant
from wm_gym.model.sensing import SensingNode

F = TypeVar("F", bound=Callable[..., Any])
TruthLike = FiniteMDP | Mapping[str, Any] | gym.Env | PathLike


class NodeKeywords(TypedDict, total=False):
    """Those of the sensing node."""

    n_queue: int
    p0: float
    p1: float
    p_scene: float
    r_trans: float
    rho: float


class DetectorKeywords(TypedDict, total=False):
    """Those of the detector."""

    detector: DetectorLike | None
    threshold: float | None
    min_samples: int | None
    window: int | None
    observe_statistic: bool
    scale_observation: bool
    audit_rate: float
    audit_cost: float


class DefenceKeywords(NodeKeywords, DetectorKeywords, total=False):
    """Those that the attacker's environment takes too."""


class LoopKeywords(DetectorKeywords, total=False):
    """All that are not the plant's."""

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
    truth: TruthLike | Sequence[TruthLike] | None
    test_truth: TruthLike | Sequence[TruthLike] | None
    delay_price: float
    alarm_price: float
    shaping: bool
    thermometer_observation: bool


class KeywordsButMDP(NodeKeywords, LoopKeywords, total=False):
    """All but `mdp`."""


class KeywordsButNode(LoopKeywords, total=False):
    """All but the sensing node's."""

    mdp: FiniteMDP | gym.Env | PathLike | None


class Keywords(NodeKeywords, KeywordsButNode, total=False):
    """The keywords of `WatermarkEnv`, which documents them."""


class NetworkKeywords(Keywords, total=False):
    """The keywords of `NetworkEnv`, which documents them."""

    n_nodes: int
    channels: int
    overlap: float
    attacked_nodes: int | Sequence[int]
    fusion: str


class TaskKeywords(NetworkKeywords, total=False):
    """What names a task: the id `env`, and keywords for it. Those of a network ask for one."""

    env: str | gym.Env | Callable[[], gym.Env] | None


def spelled_out(function: F, **defaults: Any) -> F:
    """Show `**keywords: Unpack[...]` in the function's signature, one by one with its default."""
    *_, rest = inspect.signature(function).parameters.values()
    (keywords,) = get_args(rest.annotation)
    return _showing(function, _parameters(keywords, defaults))


def spelled_out_for(plant: type[NamedPlant]) -> Callable[[F], F]:
    """`spelled_out`, with a named plant's keywords in place of the sensing node's."""
    shown = []
    for parameter in inspect.signature(plant).parameters.values():
        shown.append(parameter.replace(kind=Parameter.KEYWORD_ONLY))
    shown += _parameters(KeywordsButNode, plant.defaults | {"mdp": plant.name})
    return lambda function: _showing(function, shown)


def _showing(function: F, keywords: list[Parameter]) -> F:
    signature = inspect.signature(function)
    *own, _ = signature.parameters.values()
    vars(function)["__signature__"] = signature.replace(parameters=own + keywords)
    return function


def _parameters(keywords: type, given: dict[str, Any]) -> list[Parameter]:
    defaults = {}
    for owner in (Parameters, SensingNode, Intermittent):
        for name, parameter in inspect.signature(owner).parameters.items():
            if parameter.default is not Parameter.empty:
                defaults[name] = parameter.default
    defaults |= given
    return [
        Parameter(name, Parameter.KEYWORD_ONLY, default=defaults.get(name), annotation=annotation)
        for name, annotation in keywords.__annotations__.items()
    ]
