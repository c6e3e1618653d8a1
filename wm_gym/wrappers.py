"""Wrappers that attack or watermark an environment."""

from wm_gym.envs.wrappers import Attack, DynamicWatermark, SpoofingAttack, TableAttack

__all__ = ["Attack", "DynamicWatermark", "SpoofingAttack", "TableAttack"]
