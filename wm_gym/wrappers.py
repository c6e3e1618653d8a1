"""Wrappers that attack or watermark an environment."""

from wm_gym.envs.wrappers import (
    Attack,
    BiasAttack,
    DynamicWatermark,
    FreezeAttack,
    LikelyAttack,
    ReplayAttack,
    ShadowAttack,
    SpoofingAttack,
    StealthAttack,
    TableAttack,
)

__all__ = [
    "Attack",
    "BiasAttack",
    "DynamicWatermark",
    "FreezeAttack",
    "LikelyAttack",
    "ReplayAttack",
    "ShadowAttack",
    "SpoofingAttack",
    "StealthAttack",
    "TableAttack",
]
