"""A ring of sensing nodes that share a radio and a view. See docs/environments/network.md."""

from typing import Any, Unpack

from wm_gym import _checks as check
from wm_gym._defaults import EPISODE_STEPS
from wm_gym.envs.keywords import NetworkKeywords
from wm_gym.network.env import NetworkEnv
from wm_gym.network.settings import NetworkSettings, with_network_keywords

__all__ = ["NetworkEnv", "parallel_env"]


@with_network_keywords
def parallel_env(
    max_cycles: int | None = EPISODE_STEPS,
    render_mode: str | None = None,
    *,
    one_hot: bool = False,
    **keywords: Unpack[NetworkKeywords],
) -> Any:
    """The network as a PettingZoo `ParallelEnv`, with the agents `node_0`, `node_1` and so on.

    Args:
        max_cycles: where episodes are truncated; None for never.
        render_mode: as for `NetworkEnv`.
        one_hot: observe a float32 `Box` in which each of a node's four numbers is one-hot.
        **keywords: those of `NetworkEnv`.
    """
    try:
        from wm_gym.network.parallel import ParallelNetwork
    except ImportError as error:
        raise check.missing_extra("multiagent", "PettingZoo") from error
    return ParallelNetwork(
        NetworkSettings.from_keywords(**keywords), max_cycles, render_mode, one_hot
    )
