"""Policies for a network: one table that all its nodes share."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import gymnasium as gym
import numpy as np

from wm_gym.agents.background import Background, is_model
from wm_gym.agents.names import Rule
from wm_gym.envs.spaces import Interface
from wm_gym.model.policy import MixedAction, Policy
from wm_gym.network.settings import NETWORK_KEYWORDS, SHAPE, NetworkSettings

REFERENCE = (
    "a network has no exact optimum, so its control loss and harm are means over all its nodes, "
    "measured from a lone node's optimum; they compare only within one network"
)
_DEFAULT_ROWS = 2 * 21 * 3 * 9


def network_keywords(
    opened: Iterable[tuple[Any, Background]], keywords: Mapping[str, Any]
) -> dict[str, Any] | None:
    """What `keywords` need to give the agents' own network; None if there is to be no network."""
    homes = []
    for source, known in opened:
        bare = (
            isinstance(source, Policy)
            and known.plant is None
            and {"mdp", "n_queue"}.isdisjoint(keywords)
        )
        if known.network or (bare and len(source.probabilities) == _DEFAULT_ROWS):
            homes.append(known.network)
    if not homes and not set(keywords) & set(NETWORK_KEYWORDS):
        return None
    given = {
        key: [home[key] for home in homes if key in home] for key in SHAPE if key not in keywords
    }
    return {
        key: each[0] for key, each in given.items() if each and each.count(each[0]) == len(each)
    }


def shared_table(source: Any, known: Background, run: NetworkSettings) -> tuple[Policy, list[str]]:
    """A table with a row for each of a node's observations, or of its states; and doubts."""
    shape = {key: getattr(run, key) for key in SHAPE}
    doubts = [f"it was made for the network {known.network}, and runs on {shape}"]
    doubts *= bool(known.network) and known.network != shape
    if isinstance(source, Rule):
        return source.on(run.mdp), []
    if not isinstance(source, Policy):
        table = Policy(_mixes(source, known, run), notes={"network": shape}, plant=run.mdp)
        return table, doubts
    rows = (run.mdp.n_states, math.prod(run.node_shape))
    if source.probabilities.shape not in [(each, 2) for each in rows]:
        raise ValueError(
            f"the policy's table has shape {source.probabilities.shape}, but on this network it "
            f"needs 2 actions, and {rows[0]} rows (a node's states) or {rows[1]:,} (a node's "
            "observations); give the n_nodes and n_queue that it was made for"
        )
    return source, doubts


def menu_of(policy: Policy, n_states: int) -> np.ndarray:
    """`[level * contexts + context, state, action]`; a context is the rest of an observation."""
    tables = policy.tables.reshape(len(policy.tables), n_states, -1, policy.tables.shape[-1])
    return tables.transpose(0, 2, 1, 3).reshape(-1, n_states, tables.shape[-1])


def _mixes(agent: Any, known: Background, run: NetworkSettings) -> np.ndarray:
    seen = np.indices(run.node_shape).reshape(len(run.node_shape), -1).T
    strengths = known.keywords.get("strengths", run.strengths)
    interface = Interface(run.but(strengths=strengths))
    if run.observe_statistic or known.keywords.get("observe_statistic"):
        raise ValueError(
            "an agent that observes the statistic has no table on a network; give a policy file "
            "with levels, or leave observe_statistic out"
        )
    if not is_model(agent):
        first, again = (
            np.array([_mix(agent(row.copy()), interface) for row in rows])
            for rows in (seen, seen[::-1])
        )
        if not np.array_equal(first, again[::-1]):
            raise ValueError(
                "a network's policy must give one answer to each observation; "
                "return a MixedAction for a random one"
            )
        return first
    space = gym.spaces.MultiDiscrete(list(run.node_shape))
    if agent.observation_space != space or hasattr(getattr(agent, "policy", None), "lstm_actor"):
        raise ValueError(
            f"a model on a network must have no memory, and observe one node, as {space}; this one "
            f"observes {agent.observation_space}. Use NetworkVecEnv, or tabulate a lone node's"
        )
    if agent.action_space != interface.action_space:
        raise ValueError(f"the model acts in {agent.action_space}; give its strengths")
    return interface.mixes(agent.predict(seen, deterministic=True)[0], len(seen))


def _mix(answer: Any, interface: Interface) -> np.ndarray:
    if isinstance(answer, MixedAction) or np.size(answer) == 1:
        return interface.mixes(answer, 1)[0]
    raise ValueError("a network's policy must return one node's action, or a MixedAction")
