"""The environments' ids, and the settings that an id and keywords stand for."""

import functools
from collections.abc import Mapping
from typing import Any

import gymnasium as gym

from wm_gym import _checks as check
from wm_gym._defaults import COUNTDOWNS, PENDULUM
from wm_gym.detectors.names import make_detector
from wm_gym.detectors.python import adapted
from wm_gym.envs.parameters import DETECTOR_OPTIONS
from wm_gym.envs.settings import Settings
from wm_gym.model.named import NamedPlant
from wm_gym.model.plants import check_kind, folded_in, named_kind, plant_name
from wm_gym.network.settings import LAYOUT_KEYWORDS, NETWORK_KEYWORDS, NetworkSettings

POWER = "WatermarkPower-v0"
ATTACK = "WatermarkPowerAttack-v0"
NETWORK = "WatermarkNetwork-v0"
VARIED = "WatermarkPowerVaried-v1"
RANKED = (
    "WatermarkPowerRanked-v1",
    "WatermarkTankRanked-v1",
    "WatermarkInventoryRanked-v1",
    "WatermarkNetworkRanked-v1",
    VARIED,
)
TASK_KEYWORDS = ("env", *NetworkSettings.keyword_names())

_SETTINGS_OF_ENTRY_POINT = {
    "wm_gym:WatermarkEnv": Settings,
    "wm_gym:PowerMgmtWatermarkEnv": Settings,
    "wm_gym:TankEnv": Settings,
    "wm_gym:InventoryEnv": Settings,
    "wm_gym:NetworkEnv": NetworkSettings,
}


def make_settings(keywords: Mapping[str, Any]) -> Settings:
    """The task of `gym.make(env, **the other keywords)`.

    With no `env` it is one plant, or a network if one of that's keywords is among them.
    """
    keywords = with_keywords_of_id(checked_keywords(keywords))
    if "env" in keywords:
        entry_point = str(_spec_of(keywords.pop("env")).entry_point)
        return _SETTINGS_OF_ENTRY_POINT[entry_point].from_keywords(**keywords)
    if keywords.keys() & set(NETWORK_KEYWORDS):
        return NetworkSettings.from_keywords(**keywords)
    return Settings.from_keywords(**keywords)


def is_guarded(env: Any) -> bool:
    """Whether the keyword `env` names no finite task, and so must make a guarded environment."""
    if not isinstance(env, str):
        return callable(env) or isinstance(env, gym.Env | gym.vector.VectorEnv)
    spec = gym.registry.get(env.removeprefix("wm_gym:"))
    if spec is None:
        return ":" in env.removeprefix("wm_gym:")  # Gymnasium imports the module before the colon
    return spec.entry_point not in _SETTINGS_OF_ENTRY_POINT and spec.id != ATTACK


def checked_keywords(keywords: Mapping[str, Any], owner: str = "the environment") -> dict[str, Any]:
    """The keywords of a task, with their names checked, and a named plant's folded into `mdp`."""
    stated = without_unset(keywords)
    if is_guarded(stated.get("env")):  # which checks its own
        return stated
    if "env" in stated:
        own_plant = _spec_of(stated["env"]).kwargs.get("mdp")
        if kind := named_kind(own_plant):
            stated["mdp"] = check_kind(kind, stated.get("mdp") or own_plant)
    return folded_in(stated, TASK_KEYWORDS, owner)


def without_unset(keywords: Mapping[str, Any]) -> dict[str, Any]:
    """For `env`, `mdp` and a network's keywords, None means "not given"."""
    optional = ("env", "mdp", *NETWORK_KEYWORDS)
    return {
        key: value for key, value in keywords.items() if value is not None or key not in optional
    }


def with_keywords_of_id(keywords: Mapping[str, Any]) -> dict[str, Any]:
    """Checked keywords, on top of those that their `env` was registered with."""
    if "env" not in keywords:
        return dict(keywords)
    return {**_spec_of(keywords["env"]).kwargs, **keywords}


def countdown_of(detector: Any, mdp: Any) -> Any:
    """The `detector` if that has a countdown, and else the countdown of the plant's ranked id."""
    if detector is not None and adapted(make_detector(detector)).countdown():
        return detector
    kind = named_kind(mdp) or type(mdp)
    return COUNTDOWNS.get(kind.name, "countdown") if issubclass(kind, NamedPlant) else "countdown"


def with_countdown(settings: Settings) -> Settings:
    """The task under `countdown_of`, with no option left of another detector."""
    if settings.countdown():
        return settings
    changes: dict[str, Any] = dict.fromkeys(DETECTOR_OPTIONS)
    changes["detector"] = countdown_of(None, settings.mdp)
    if settings.layout:
        changes["fusion"] = "any"
    return settings.but(**changes)


def ranked_id_of(settings: Settings) -> str | None:
    """The ranked id that is graded on this very task, whatever the detector; else None."""
    own = _what_is_graded(settings)
    return next((env_id for env_id in RANKED if _graded_by(env_id) == own), None)


@functools.cache
def _graded_by(env_id: str) -> tuple[Any, ...]:
    return _what_is_graded(make_settings({"env": env_id}).as_tested())


def _what_is_graded(settings: Settings) -> tuple[Any, ...]:
    return (
        settings.layout,
        settings.mdp._identity(),
        plant_name(settings.truth),
        settings.prices,
        settings.audit_rate,
    )


def layout_in(keywords: Mapping[str, Any]) -> dict[str, Any]:
    """Those of the keywords that are a `Settings.layout`."""
    return {key: keywords[key] for key in LAYOUT_KEYWORDS if key in keywords}


def needs_finite(env: Any) -> ValueError:
    """The error of a call that takes no guarded task."""
    return ValueError(
        f"unknown env {env!r} for this call, which needs a finite task. rank, simulate and "
        f"benchmark take any guarded task; film, leaderboard and train with ppo-ranked take "
        f"{PENDULUM}"
    )


def _spec_of(env_id: Any) -> gym.envs.registration.EnvSpec:
    if env_id == ATTACK:
        raise ValueError(f"{ATTACK} is the attacker's side, and no task for a policy")
    if is_guarded(env_id):
        raise needs_finite(env_id)
    specs = {}
    for name, spec in gym.registry.items():
        if spec.entry_point in _SETTINGS_OF_ENTRY_POINT and not spec.additional_wrappers:
            specs[name] = spec
    if isinstance(env_id, str):
        env_id = env_id.removeprefix("wm_gym:")
    return specs[check.one_of("env", env_id, specs)]
