"""The environment's keywords, typed once, for editors, mypy and `help`."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any, TypedDict, TypeVar, get_args

import gymnasium as gym

from wm_gym.attacks.library import AttackerLike, Intermittent
from wm_gym.detectors.base import DetectorLike
from wm_gym.envs.settings import Settings
from wm_gym.model.mdp import FiniteMDP
from wm_gym.model.sensing import SensingNode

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

    mdp: FiniteMDP | gym.Env | str | None


def spelled_out(function: F) -> F:
    """Show `**keywords: Unpack[...]` in the function's signature, one by one with its default."""
    signature = inspect.signature(function)
    *own, rest = signature.parameters.values()
    homes = [inspect.signature(home).parameters for home in (Settings, SensingNode, Intermittent)]
    defaults = {
        name: p.default for home in homes for name, p in home.items() if p.default is not p.empty
    }
    for name, kind in get_args(rest.annotation)[0].__annotations__.items():
        own.append(
            inspect.Parameter(name, rest.KEYWORD_ONLY, default=defaults.get(name), annotation=kind)
        )
    vars(function)["__signature__"] = signature.replace(parameters=own)
    return function
