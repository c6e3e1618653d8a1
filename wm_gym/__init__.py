"""Gymnasium environments for dynamic watermarking of finite MDPs.

Importing the package registers the environments. The names in `__init__.pyi` load at first use.
"""

import contextlib
import importlib
import itertools
from typing import Any

import gymnasium
import lazy_loader

from wm_gym._defaults import (
    COUNTDOWNS,
    EPISODE_STEPS,
    PENDULUM,
    RANKED_KEYWORDS,
    __version__,  # noqa: F401
)

__getattr__, __dir__, _names = lazy_loader.attach_stub(__name__, __file__)
__all__ = [name for name in _names if name[0].isupper()] + ["threshold_policy"]  # no subpackage


def _register(env_id: str, entry_point: str, **keywords: Any) -> None:
    gymnasium.register(
        env_id,
        entry_point=f"wm_gym:{entry_point}",
        vector_entry_point="wm_gym:WatermarkVectorEnv",
        max_episode_steps=EPISODE_STEPS,
        kwargs={"shaping": True} | keywords,  # named, to tell a stored spec with no shaping
    )


def _register_ranked(name: str, entry_point: str, **keywords: Any) -> None:
    keywords |= RANKED_KEYWORDS
    _register(f"{name}-v0", entry_point, **keywords, shaping=False)
    _register(f"{name}-v1", entry_point, **keywords, thermometer_observation=True)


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


def _nodes(**values: list[float]) -> list[dict[str, float]]:
    """Every combination of some keywords' values."""
    return [dict(zip(values, each, strict=True)) for each in itertools.product(*values.values())]


_register("WatermarkPower-v0", "PowerMgmtWatermarkEnv")
_register("WatermarkPowerContinuous-v0", "PowerMgmtWatermarkEnv", continuous=True)
_register("WatermarkMDP-v0", "WatermarkEnv", mdp="FrozenLake-v1", detector="watermark")
gymnasium.register(
    "WatermarkPowerAttack-v0", "wm_gym:PowerAttackEnv", max_episode_steps=EPISODE_STEPS
)
_register("WatermarkTank-v0", "TankEnv", mdp="tank")
_register("WatermarkInventory-v0", "InventoryEnv", mdp="inventory")
_register_network("WatermarkNetwork-v0")

_register_ranked("WatermarkPowerRanked", "PowerMgmtWatermarkEnv", detector="countdown")
_register_ranked("WatermarkTankRanked", "TankEnv", mdp="tank", detector=COUNTDOWNS["tank"])
_register_ranked(
    "WatermarkInventoryRanked", "InventoryEnv", mdp="inventory", detector=COUNTDOWNS["inventory"]
)
_register_network("WatermarkNetworkRanked-v0", detector="countdown", **RANKED_KEYWORDS)
_register_network(
    "WatermarkNetworkRanked-v1",
    detector="countdown",
    **RANKED_KEYWORDS | {"reward": "quiet-overhead"},
)
_register_ranked(
    "WatermarkPowerVaried",
    "PowerMgmtWatermarkEnv",
    detector="countdown",
    truth=_nodes(
        p0=[0.11, 0.17, 0.23, 0.29], p1=[0.71, 0.77, 0.83, 0.89], r_trans=[0.6, 0.7, 0.8, 0.9]
    ),
    test_truth=_nodes(p0=[0.14, 0.2, 0.26], p1=[0.74, 0.8, 0.86], r_trans=[0.65, 0.75, 0.85]),
)
gymnasium.register(
    PENDULUM,
    entry_point="wm_gym.pendulum.single:RankedPendulum",
    vector_entry_point="wm_gym.pendulum.vector:RankedPendulums",
    max_episode_steps=500,
)
