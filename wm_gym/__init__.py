"""Gymnasium environments for dynamic watermarking of finite MDPs.

Importing the package registers the environments. Everything else loads at first use.
"""

import contextlib
import importlib
import sys
from typing import TYPE_CHECKING, Any

import gymnasium

from wm_gym._defaults import COUNTDOWNS, EPISODE_STEPS, RANKED_KEYWORDS
from wm_gym._defaults import __version__ as __version__
from wm_gym._lazy import load_at_first_use
from wm_gym._legacy import moved

if TYPE_CHECKING:
    from wm_gym.agents.attack_env import PowerAttackEnv
    from wm_gym.control import Controller, Probe
    from wm_gym.envs.named import InventoryEnv, TankEnv
    from wm_gym.envs.single import PowerMgmtWatermarkEnv, WatermarkEnv
    from wm_gym.envs.vector import WatermarkVectorEnv
    from wm_gym.model import (
        FiniteMDP,
        Inventory,
        MixedAction,
        Mode,
        Policy,
        SensingNode,
        Tank,
        threshold_policy,
    )
    from wm_gym.network import NetworkEnv

__all__ = [
    "Controller",
    "FiniteMDP",
    "Inventory",
    "InventoryEnv",
    "MixedAction",
    "Mode",
    "NetworkEnv",
    "Policy",
    "PowerAttackEnv",
    "PowerMgmtWatermarkEnv",
    "Probe",
    "SensingNode",
    "Tank",
    "TankEnv",
    "WatermarkEnv",
    "WatermarkVectorEnv",
    "threshold_policy",
]
_PACKAGES = "attacks control detectors evaluation logs network theory training wrappers"
load_at_first_use(__name__, _PACKAGES.split())


def _register(env_id: str, entry_point: str, **keywords: Any) -> None:
    gymnasium.register(
        env_id,
        entry_point=f"wm_gym:{entry_point}",
        vector_entry_point="wm_gym:WatermarkVectorEnv",
        max_episode_steps=EPISODE_STEPS,
        kwargs=keywords,
    )


def _register_network(env_id: str, **keywords: Any) -> None:
    gymnasium.register(
        env_id, "wm_gym:NetworkEnv", max_episode_steps=EPISODE_STEPS, kwargs=keywords
    )
    with contextlib.suppress(ImportError, AttributeError):  # it may be absent, or too old
        importlib.import_module("pettingzoo").register(
            "parallel",
            env_id,
            "wm_gym.network:parallel_env",
            max_cycles=EPISODE_STEPS,
            kwargs=keywords,
        )


sys.meta_path.append(moved.Finder())
_register("WatermarkPower-v0", "PowerMgmtWatermarkEnv")
_register("WatermarkPowerContinuous-v0", "PowerMgmtWatermarkEnv", continuous=True)
_register("WatermarkMDP-v0", "WatermarkEnv", mdp="FrozenLake-v1", detector="watermark")
gymnasium.register(
    "WatermarkPowerAttack-v0", "wm_gym:PowerAttackEnv", max_episode_steps=EPISODE_STEPS
)
_register("WatermarkTank-v0", "TankEnv", mdp="tank")
_register("WatermarkInventory-v0", "InventoryEnv", mdp="inventory")
_register_network("WatermarkNetwork-v0")

_register(
    "WatermarkPowerRanked-v0", "PowerMgmtWatermarkEnv", detector="countdown", **RANKED_KEYWORDS
)
_register(
    "WatermarkTankRanked-v0", "TankEnv", mdp="tank", detector=COUNTDOWNS["tank"], **RANKED_KEYWORDS
)
_register(
    "WatermarkInventoryRanked-v0",
    "InventoryEnv",
    mdp="inventory",
    detector=COUNTDOWNS["inventory"],
    **RANKED_KEYWORDS,
)
_register_network("WatermarkNetworkRanked-v0", detector="countdown", **RANKED_KEYWORDS)
