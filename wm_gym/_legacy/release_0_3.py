"""Pickled environments of version 0.3. Their simulations are today's, but not what holds them."""

from typing import Any

from gymnasium.vector import AutoresetMode

from wm_gym.envs.settings import Settings
from wm_gym.envs.stepper import Stepper
from wm_gym.envs.task import Task
from wm_gym.envs.vector import TaskVectorEnv
from wm_gym.network.rendering import NetworkRenderer


class Networks:
    """What a `NetworkVecEnv` held."""


def upgrade_env(env: Any) -> None:
    """Turn the attributes of a loaded environment into today's."""
    state = vars(env)
    if "possible_agents" in state:
        _upgrade_parallel_env(state)
        return
    first = state.pop("_settings")
    env._copy_tasks = [_as_task(each) for each in state.pop("_copies", [first])]
    if "interface" in state:
        env.interface = env.settings.interface()
    else:  # the attacker's environment
        env._interface = env.settings.interface()
    if getattr(env._renderer, "_coupling", None) is not None:
        env._renderer.__class__ = NetworkRenderer


def upgrade_network_vec_env(adapter: Any) -> None:
    """Put the simulation of a loaded `NetworkVecEnv` into a vector environment."""
    state = vars(adapter)
    old = state["env"]
    horizon = state.pop("_horizon")
    generators = state.pop("_generators")
    env = TaskVectorEnv(old._copies[0], len(old._copies), horizon, AutoresetMode.SAME_STEP)
    env._copy_tasks = old._copies
    env._record = old._record
    env._simulation = old._simulation
    env._lanes = old._lanes
    env._stepper = Stepper(old._simulation, env.interface.coordinates, horizon, threads=1)
    if state.pop("_running"):
        env._generators = dict(enumerate(generators))
    state["env"] = env


def _upgrade_parallel_env(state: dict[str, Any]) -> None:
    """It held a `NetworkEnv`, which is today's by now."""
    held = state.pop("env")
    state["np_random"] = held.np_random
    state |= vars(held)
    for name in ("observation_space", "action_space", "render_mode"):
        del state[name]


def _as_task(settings: Any) -> Task:
    if type(settings) is Settings:
        object.__setattr__(settings, "__class__", Task)
    return settings
