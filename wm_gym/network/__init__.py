"""A ring of sensing nodes that share a radio and a view. docs/tasks.md describes it."""

from typing import Any, Unpack

from wm_gym.envs.keywords import RunKeywords
from wm_gym.network.env import NetworkEnv
from wm_gym.network.settings import with_network_keywords

__all__ = ["NetworkEnv", "parallel_env"]


@with_network_keywords
def parallel_env(
    max_cycles: int | None = 2000, render_mode: str | None = None, **keywords: Unpack[RunKeywords]
) -> Any:
    """The network as a PettingZoo `ParallelEnv`, with the agents `node_0`, `node_1` and so on.

    Args:
        max_cycles: where episodes are truncated; None for never.
        render_mode: as for `NetworkEnv`.
        **keywords: those of `NetworkEnv`.
    """
    try:
        from wm_gym.network.parallel import ParallelNetwork
    except ImportError as error:
        raise ImportError(
            "this needs PettingZoo: install wm-gym with its multiagent extra, as in "
            "pip install '.[multiagent]' in a checkout, or pip install pettingzoo"
        ) from error
    return ParallelNetwork(max_cycles, render_mode, **keywords)
