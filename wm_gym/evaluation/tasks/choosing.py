"""The one task of a call, from its keywords and from what its agents were made for.

`env` or `mdp` in the call decides. Otherwise it is the agents' own, and any keyword of the call
changes that one keyword. Agents keep their prices on any plant.
"""

from collections.abc import Iterable, Mapping
from typing import Any

from wm_gym._defaults import PENDULUM
from wm_gym._specs import plain
from wm_gym.agents.agent import Wrap
from wm_gym.agents.door import OpenedAgent, Rule, open_agent
from wm_gym.agents.record import AgentRecord
from wm_gym.detectors.names import make_detector
from wm_gym.detectors.python import adapted
from wm_gym.envs.parameters import DETECTOR_OPTIONS, TRUTH_KEYWORDS
from wm_gym.envs.settings import Settings
from wm_gym.envs.step import OVERHEAD_REWARDS
from wm_gym.evaluation.tasks.finite import finite_task
from wm_gym.evaluation.tasks.guarded import GuardedTask, PendulumTask
from wm_gym.evaluation.tasks.task import Task
from wm_gym.ids import (
    checked_keywords,
    countdown_of,
    is_guarded,
    make_settings,
    with_keywords_of_id,
    without_unset,
)
from wm_gym.model.plants import PLANTS, plant_name
from wm_gym.model.policy import Policy
from wm_gym.model.sensing import PLANT_KEYWORDS

_OF_PLANTS = {
    "mdp",
    *PLANT_KEYWORDS,
    *(key for each in PLANTS.values() for key in each.parameters()),
}
_NOT_IN_A_RANK = ("attacker", "attack_start", "attack_probability", "on_alarm")
_OF_REWARDS = ("detection_weight", "suspicion_weight", "attack_penalty", "false_alarm_penalty")


def resolve(
    policy: Any, keywords: Mapping[str, Any], wrap: Wrap | None = None
) -> tuple[OpenedAgent, Task]:
    """A call's agent and task."""
    agent = open_agent(policy, wrap)
    check_wrap(wrap, [agent])
    return agent, make_task(task_keywords([agent], keywords), keywords)


def on_finite_task(
    policy: Any, keywords: Mapping[str, Any], wrap: Wrap | None = None
) -> tuple[AgentRecord, Settings]:
    """For a call that needs a plant's table."""
    agent, task = resolve(policy, keywords, wrap)
    settings = task.settings
    return task.adapt(agent), settings


def under_own_detector(
    policy: Any, keywords: Mapping[str, Any], wrap: Wrap | None = None
) -> tuple[AgentRecord, Settings]:
    """Likewise, for a call in which alarms count."""
    agent = open_agent(policy, wrap)
    return on_finite_task(agent, with_default_detector(agent, keywords), wrap)


def with_default_detector(agent: OpenedAgent, given: Mapping[str, Any]) -> Mapping[str, Any]:
    """The call's keywords, with any `default_detector`."""
    own = default_detector(agent, given)
    return given if own is None else {"detector": own, **given}


def default_detector(agent: OpenedAgent, given: Mapping[str, Any]) -> Any:
    """The one that it was made for, unless the call names one; else None.

    One that the agent only trained under gives way to that of the call's `env`.
    """
    if given.keys() & {"detector", "min_samples", "window"} or is_guarded(given.get("env")):
        return None
    own, trained_under = agent.own_detector(), agent.origin.training_detector()
    if own is None:
        return None if given.get("env") else trained_under
    if "detector" in agent.stated.keywords or adapted(make_detector(own)).countdown():
        return own
    return trained_under or own  # the same statistic, with its threshold


def ranked_task(agent: OpenedAgent, given: Mapping[str, Any]) -> Task:
    """Under the call's detector, or else the agent's own, or else the task's countdown.

    It is on any `test_truth`, unless the call names a `truth` alone.
    """
    keywords = task_keywords([agent], given)
    if is_guarded(keywords.get("env")):
        return make_task(keywords, given)
    others = {k: v for k, v in keywords.items() if k not in ("detector", *DETECTOR_OPTIONS)}
    posed = with_keywords_of_id(others)
    countdown = countdown_of(posed.get("detector"), posed.get("mdp"))
    settings = make_settings({"detector": agent.own_detector() or countdown} | keywords)
    if settings.detector is None:
        raise ValueError("a rank needs a detector")
    if "test_truth" in given or "truth" not in given:
        settings = settings.as_tested()
    naming = {"detector", "threshold"}
    return finite_task(
        settings,
        given=given,
        fallback=None if naming & given.keys() else countdown,
        keeps_threshold=settings.states_threshold
        and bool(naming & {*given, *agent.stated.keywords}),
        caveats=_unused_caveats(agent, given),
    )


def make_task(keywords: Mapping[str, Any], given: Mapping[str, Any]) -> Task:
    """That of the result of `task_keywords`. The user has `given` some of them."""
    others = dict(keywords)
    env = others.pop("env", None)
    if not is_guarded(env):
        return finite_task(make_settings(keywords), given=given)
    return (PendulumTask if env in (PENDULUM, f"wm_gym:{PENDULUM}") else GuardedTask)(env, others)


def task_keywords(agents: Iterable[OpenedAgent], given: Mapping[str, Any]) -> dict[str, Any]:
    """The call's keywords, checked, on top of those that the agents bring."""
    given = without_unset(given)
    agreed: dict[str, Any] = {}
    plants = []
    for agent in agents:
        try:
            own = agent.origin.task_keywords(given)
        except ValueError as error:
            raise ValueError(f"{agent.name}: {error}") from None
        plants += [agent.origin.plant] if "mdp" in own else []
        for name, value in own.items():
            ours, theirs = _in_words(name, value), _in_words(name, agreed.setdefault(name, value))
            if ours != theirs and name not in given:
                raise ValueError(
                    f"all policies run on one task, but they were made for {name}={theirs} and "
                    f"{name}={ours}; give {name}= (--set), or env= (--env)"
                )
    if plants and _OF_PLANTS.isdisjoint(given):  # so it stays the very same plant
        agreed = {k: v for k, v in agreed.items() if k not in _OF_PLANTS} | {"mdp": plants[0]}
    return checked_keywords(agreed | given)


def check_wrap(wrap: Wrap | None, agents: Iterable[OpenedAgent]) -> None:
    """Refuse a call's `wrap` that would have no effect."""
    if wrap is not None and all(isinstance(each.policy, Policy | Rule) for each in agents):
        raise ValueError("wrap is for models and functions; a table acts on the state itself")


def _in_words(name: str, value: Any) -> Any:
    if name == "mdp" and value is None:
        return "the sensing node"
    return plant_name(value) if name in ("mdp", *TRUTH_KEYWORDS) else plain(value)


def _unused_caveats(agent: OpenedAgent, given: Mapping[str, Any]) -> list[str]:
    idle = list(_NOT_IN_A_RANK)
    if agent.stated.wrap is None:  # wrappers may show the agent its reward
        idle += _OF_REWARDS
        if given.get("reward") not in OVERHEAD_REWARDS:
            idle.append("reward")
    if "audit_rate" not in given:
        idle.append("audit_cost")
    unused = [name for name in idle if given.get(name) is not None]
    if not unused:
        return []
    return [
        f"a rank does not use {' or '.join(unused)}: its prices are delay_price and alarm_price, "
        "it goes on through its alarms, and its delay is the best blind attacker's, from a random "
        "moment. For other runs, use simulate"
    ]
