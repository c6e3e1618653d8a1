"""What an agent is taken to be, in words, for `describe` and the reports."""

from collections.abc import Collection, Mapping
from typing import Any

from wm_gym._specs import plain
from wm_gym.agents.door import OpenedAgent
from wm_gym.agents.policies import FactoryPolicy, FunctionPolicy, ModelPolicy
from wm_gym.agents.record import AgentRecord, Fact
from wm_gym.envs.layers import names_of, of_kind
from wm_gym.envs.parameters import OBSERVATION_KEYWORDS
from wm_gym.model.sensing import PLANT_KEYWORDS
from wm_gym.network.settings import NETWORK_KEYWORDS

_OF_THE_TASK = ("env", "mdp", *PLANT_KEYWORDS, *NETWORK_KEYWORDS)


def facts_of(
    agent: OpenedAgent, record: AgentRecord, task_name: str, given: Mapping[str, Any]
) -> dict[str, Fact]:
    """`record` is the agent before it is read off into a table, and `given` the call's keywords."""
    read = f"from {agent.origin.source or 'the defaults'}"

    def fact(value: str, names: Collection[str], call_comes_first: bool = False) -> Fact:
        by_call = not given.keys().isdisjoint(names)
        if not (by_call and call_comes_first):
            if not agent.stated.keywords.keys().isdisjoint(names):
                return Fact(value, True, "in Agent(...)")
            if agent.origin.source or not by_call:
                return Fact(value, False, read)
        return Fact(value, True, "in the call's keywords")

    kind, memory = _kind_and_memory(record)
    actions, observations = _spaces_in_words(record)
    wrappers = names_of([*record.layers, *getattr(record.policy, "layers", ())]) or "none"
    if record.wrap:
        wrappers = "those that wrap makes"
    return {
        "policy": Fact(kind, True, "as the policy"),
        "task": fact(task_name, _OF_THE_TASK, call_comes_first=True),
        "actions": fact(actions, ("env", "strengths", "continuous")),
        "observations": fact(observations, ("env", "detector", *OBSERVATION_KEYWORDS)),
        "wrappers": Fact(wrappers, True, "by wrap") if agent.stated.wrap else fact(wrappers, ()),
        "memory": Fact(memory, True, "by the kind of policy"),
    }


def _kind_and_memory(record: AgentRecord) -> tuple[str, str]:
    policy = record.policy
    if isinstance(policy, ModelPolicy):
        kind = f"a {type(policy.model).__name__} model, by its deterministic actions"
        return kind, "any state that its predict returns, for each run"
    if isinstance(policy, FactoryPolicy):
        apart = ", and one run at a time" if policy.one_at_a_time else ""
        return "a factory's functions", f"a fresh agent for each run{apart}"
    return "a function" if isinstance(policy, FunctionPolicy) else f"a table, {policy!r}", "none"


def _spaces_in_words(record: AgentRecord) -> tuple[str, str]:
    """Its actions, and its observations."""
    if table := record.table:
        watched = f", and the statistic of {table.detector}" if table.reactive else ""
        return "the mixes in its table", f"the report{watched}"
    settings = record.settings
    if settings is None:
        return "the environment's", "the environment's"
    for_all = ", for all nodes at once" if record.central else ""
    actions = f"discrete{for_all}, with strengths={plain(settings.strengths)}"
    if settings.continuous:
        actions = "continuous"
    for layer in of_kind(record.layers, "watermark"):
        actions = f"the plant's own, with a watermark of beta={layer['beta']}"
    observations = "the report"
    if settings.observe_statistic:
        watched = settings.statistic().name() if record.own_statistic else "each run's detector"
        observations += f", and the statistic of {watched}"
    if settings.scale_observation:
        observations += ", scaled to 0..1"
    if settings.thermometer_observation:
        observations += ", in a thermometer code"
    return actions, observations
