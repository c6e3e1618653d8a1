"""What an agent is taken to be: in words, and as a table."""

import os
from typing import Any, Unpack

from wm_gym._progress import shows_progress
from wm_gym.agents.agent import Wrap
from wm_gym.agents.door import Rule, open_policy
from wm_gym.agents.record import AgentRecord
from wm_gym.agents.tables import table_of
from wm_gym.envs.keywords import TaskKeywords, spelled_out
from wm_gym.evaluation.tasks.choosing import on_finite_task, resolve
from wm_gym.model.mdp import FiniteMDP
from wm_gym.model.policy import Policy


@spelled_out
@shows_progress
def describe(
    policy: Any, *, wrap: Wrap | None = None, **keywords: Unpack[TaskKeywords]
) -> AgentRecord:
    """What `simulate` and the other functions take a policy to be, given the same arguments.

    Print the result. Its `facts` has `policy`, `task`, `actions`, `observations`, `wrappers` and
    `memory`. Each has a `value` in words, says whether it was `stated` or else is on record, and
    names its `source`. Its `notes` are those that results will carry.
    """
    agent, task = resolve(policy, keywords, wrap)
    return task.adapt(agent)


@spelled_out
@shows_progress
def tabulate(agent: Any, *, wrap: Wrap | None = None, **keywords: Unpack[TaskKeywords]) -> Policy:
    """The table of an SB3 model's deterministic actions, or of a function of the observation.

    A function returns an action, a `MixedAction`, or its probabilities over the discrete actions.
    An agent that answers differently twice is refused. One that sees the detector's statistic is
    read off in steps of 0.125 up to 20, and of 5% from there; a countdown's, at each balance.

    Args:
        agent: as for `simulate`.
        wrap: a function that wraps an environment as in training.
        **keywords: of the environment that it acts in, where the agent does not carry them.
    """
    record, _ = on_finite_task(agent, keywords, wrap)
    return table_of(record)


def load_policy(spec: str | os.PathLike[str], mdp: FiniteMDP) -> Policy:
    """The table of a POLICY: `optimal`, `threshold:3`, `zoo:NAME`, a policy file or a `.zip`."""
    policy = open_policy(spec)
    if isinstance(policy, Rule):
        return policy.on(mdp)
    return policy if isinstance(policy, Policy) else tabulate(policy, mdp=mdp)
